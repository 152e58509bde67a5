"""Codes and spikes in readings, inputs, forecasts and logs, and sensors that fall silent."""

import functools

import numpy as np
import pytest
from wrong_plants import CART, FLOOR, controller, real, run_loop, stated

import srmpc_nb as sr
from srmpc_nb import Status

LAG = sr.Model.from_ode(
    lambda x, u, p: (p["gain"] * u - x) / p["tau"], nx=1, nu=1, dt=1, params={"gain": 1.5, "tau": 8.0}
)


@pytest.mark.parametrize("size", [12, 100, 999])
def test_a_lone_spike_is_left_out(size):
    def statuses_and_states(glitch):
        return run_loop(
            controller("room"), real("room"), 100, read=lambda k, y: y + (glitch if k == 50 else 0)
        )

    (spiked, status), (missing, _) = statuses_and_states(0.2 * size), statuses_and_states(np.nan)
    assert np.flatnonzero(status).tolist() == [50]
    np.testing.assert_array_equal(spiked, missing)


def test_a_code_in_a_third_of_the_readings_is_never_believed():
    faulty = np.random.default_rng(1).random(3000) < 1 / 3
    states, status = run_loop(
        controller("cart"), real("cart"), 3000, read=lambda k, y: [-999] if k > 20 and faulty[k] else y
    )
    assert np.abs(states[100:, 0]).max() < 0.3
    np.testing.assert_array_equal(status[21:] & Status.MEASUREMENT_REJECTED != 0, faulty[21:])


@pytest.mark.parametrize(("code", "samples"), [(85, 1), (-127, 10), (85, 100), (0, 400)])
def test_a_code_does_not_spoil_a_learnt_gain(code, samples):
    problem = sr.plants.room()
    loop = sr.Controller(problem, [21, 19], [0.01, 0.25])
    states, _ = run_loop(loop, problem, 1200, read=lambda k, y: [code] if 100 <= k < 100 + samples else y)
    assert loop.params["gain"] == pytest.approx(0.6, abs=0.1)
    assert 20 < states[-200:, 0].mean() < 21


@pytest.mark.parametrize("jump", [[3, 0], [300, 0], [0, 5]], ids=str)
def test_a_true_jump_is_followed(jump):
    loop = controller("cart")
    states, _ = run_loop(loop, real("cart"), 100)
    states, _ = run_loop(loop, real("cart"), 8, x=states[-1] + jump, seed=1)
    assert loop.x_hat[0] == pytest.approx(states[-2, 0], abs=0.3)


@pytest.mark.parametrize("factor", [1e2, 1e4, 1e8])
def test_without_adaptation_a_sensor_that_is_far_noisier_is_still_used_and_flagged(factor):
    loop = controller("room", adapt=False)
    _, status = run_loop(loop, real("room", v=factor), 500)
    assert np.mean(status[100:] & Status.MEASUREMENT_REJECTED != 0) < 0.05
    assert np.mean(status[100:] & Status.ESTIMATE_INCONSISTENT != 0) > 0.95


@functools.cache
def on_a_slope():
    return stated("cart").replace(x_min=None, x_ref=0, forecast={"slope": 0.0})


@pytest.mark.parametrize("code", [9.9e37, -3.4e38, 1e20, 1e9, 9999])
@pytest.mark.parametrize("way_in", ["u_applied", "forecast", "feedback_state"])
def test_one_overload_code_does_not_lock_the_filter_out(way_in, code):
    """It lands in the speed, which is not read."""
    loop, x = sr.Controller(on_a_slope(), [0, 0], 1e-4, objective="nominal", qp_solver="riccati"), np.zeros(2)
    for k in range(1000):
        bad = way_in if k == 50 else None
        loop.set_forecast(slope=code if bad == "forecast" else 0.0)
        loop.prepare([code] if bad == "u_applied" else None)
        x = CART.step(
            x, loop.feedback_state([x[0], code]) if bad == "feedback_state" else loop.feedback(x[:1])
        )
        assert not (bad and abs(code) > 1e35) or loop.status == Status.MEASUREMENT_REJECTED
    assert np.abs(loop.x_hat - x).max() < 0.01
    assert loop.status == 0


@pytest.mark.parametrize(
    "comes",
    [lambda k, rng: k % 200 < 100, lambda k, rng: k % 10 == 0, lambda k, rng: rng.random() < 0.7],
    ids=["outages", "1 in 10", "7 in 10"],
)
def test_the_margin_widens_while_readings_are_missing(comes):
    rng = np.random.default_rng(1)
    states, _ = run_loop(
        controller("room"), real("room"), 20_000, read=lambda k, y: y if comes(k, rng) else [np.nan]
    )
    assert 0.001 < np.mean(states[:, 0] < FLOOR["room"]) <= 0.015


def test_it_narrows_again_and_a_lost_sample_counts_as_missing():
    loop = controller("room")
    run_loop(loop, real("room"), 100)
    usual = loop.plan_std[5, 0]
    for _ in range(30):
        loop.prepare()
    assert loop.plan_std[5, 0] > 1.5 * usual
    run_loop(loop, real("room"), 150)
    assert loop.plan_std[5, 0] == pytest.approx(usual, rel=0.02)


def lag_log(rows=500, hold=20):
    rng = np.random.default_rng(0)
    u, x, decay = np.repeat(rng.normal(size=rows // hold), hold), np.zeros(rows), np.exp(-1 / 10)
    for k in range(rows - 1):
        x[k + 1] = decay * x[k] + (1 - decay) * 2 * u[k]
    return u, rng.normal(x, 0.01)


def fitted(u, y, **options):
    problem, log = sr.Problem(LAG, horizon=5, Q=1, R=1, W=1e-5, V=1e-4), sr.Log(np.arange(len(u)), u, y)
    return sr.fit(problem, log, params=["gain", "tau"], x0=[0], progress=False, **options)


@pytest.mark.parametrize("method", ["prediction", "simulation"])
@pytest.mark.parametrize(
    ("rows", "code"),
    [
        ([250], 85),
        ([0], 85),
        ([499], -9999),
        ([7, 300], 9.9e37),
        (range(100, 110), -127),
        (range(3, 500, 7), -999),
    ],
    ids=str,
)
def test_a_fit_leaves_glitches_out_and_lists_them(rows, code, method):
    u, y = lag_log()
    y[list(rows)] = code
    found = fitted(u, y, method=method)
    assert [(glitch.row, glitch.value) for glitch in found.glitches] == [(row, code) for row in rows]
    assert f"left out: {len(rows)} (" in repr(found)
    y[list(rows)] = np.nan
    assert found.params == pytest.approx(fitted(u, y, method=method).params, rel=1e-6)


def test_it_finds_a_spike_inside_the_range_of_the_readings():
    u, y = lag_log()
    y[255] += 0.3
    assert [glitch.row for glitch in fitted(u, y).glitches] == [255]


@pytest.mark.parametrize("kind", ["clean", "dead time", "coarse", "pulses"])
def test_it_takes_no_true_reading_for_one(kind):
    u, y = lag_log(hold=1 if kind == "pulses" else 50)
    y = {"dead time": np.r_[y[:3], y[:-3]], "coarse": np.round(y, 1)}.get(kind, y)
    assert fitted(u, y).glitches == ()


@pytest.mark.parametrize("wrong", [1e-5, 1e-8, 1e-30, 1e-2])
def test_a_rejected_reading_counts_against_the_likelihood(wrong):
    y = np.random.default_rng(0).normal(0, 0.01, 500)
    y[250] = 9
    log, problem = sr.Log(np.arange(500), np.zeros(500), y), sr.Problem(LAG, horizon=5, Q=1, R=1, W=0, V=1e-4)
    right, other = (sr.replay(problem.replace(V=V), log, [0], 1e-6).log_likelihood for V in (1e-4, wrong))
    assert right > other


def test_an_overload_code_among_a_logs_inputs_is_held_over():
    u, y = lag_log()
    problem = sr.Problem(LAG, horizon=5, Q=1, R=1, W=1e-2, V=1e-4)
    logs = (
        sr.Log(np.arange(500), np.where(np.arange(500) == 105, value, u), y) for value in (9.9e37, np.nan)
    )
    np.testing.assert_array_equal(*(sr.replay(problem, log, [0], 1e-4).x_hat for log in logs))


def test_a_reading_that_no_state_in_range_gives_is_never_believed():
    loop = sr.Controller(stated("tanks").replace(x_range=(0, None)), [1.3, 0.8], 1e-3, qp_solver="riccati")
    states, status = run_loop(loop, real("tanks"), 300, read=lambda k, y: [-999] if 50 <= k < 250 else y)
    assert np.flatnonzero(status).tolist() == list(range(50, 250))
    assert states[:, 0].max() < 1.5


def test_fit_leaves_out_a_glitch_that_throws_the_filter_out_of_the_models_domain():
    plant = real("tanks", drain=0.45).replace(W=1e-3, V=1e-5)
    run = sr.simulate(controller("tanks"), 600, plant=plant)
    y = np.where(np.arange(600)[:, None] == 200, -999, run.y)
    found = sr.fit(stated("tanks"), sr.Log(run.time, run.u, y), params=["drain"], x0=run.x[0])
    assert [glitch.row for glitch in found.glitches] == [200]
    assert found.params["drain"] == pytest.approx(0.45, rel=0.02)
