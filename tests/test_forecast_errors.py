"""A forecast that is uncertain: its error is estimated, drawn, and in the margins."""

import functools

import numpy as np
import pytest
from exported import Exported
from scipy.stats import norm
from wrong_plants import ROOM, START, stated

import srmpc_nb as sr

WEATHER = 5 + 3 * np.sin(np.arange(20_100) / 30)


@functools.cache
def uncertain_room(correlation=0.9, risk=0.01):
    error = {"outside": sr.Estimate(36, correlation=correlation)}
    return stated("room").replace(forecast={"outside": WEATHER}, estimate=error, x_risk=risk)


@pytest.mark.parametrize("risk", [0.01, 0.05])
@pytest.mark.parametrize("correlation", [None, 0.9])
def test_the_risk_is_kept_and_used(correlation, risk):
    run = sr.simulate(sr.Controller(uncertain_room(correlation, risk), *START["room"]), 20_000)
    assert 0.5 * risk <= np.mean(run.x[:, 0] < 20) <= 1.5 * risk
    errors = run.forecast["outside"] - WEATHER[:20_000]
    assert errors.var() == pytest.approx(36, rel=0.1)
    assert np.corrcoef(errors[1:], errors[:-1])[0, 1] == pytest.approx(correlation or 0, abs=0.02)
    missed = (run.params["outside"] - run.forecast["outside"]) / run.params_std["outside"]
    assert missed.std() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("variance", [4, 200])
def test_so_it_is_where_the_stated_error_is_wrong(variance):
    plant = uncertain_room()
    wrong = plant.replace(estimate={"outside": sr.Estimate(variance, correlation=0.9)})
    run = sr.simulate(sr.Controller(wrong, *START["room"]), 20_000, plant=plant)
    assert 0.005 <= np.mean(run.x[:, 0] < 20) <= 0.015
    missed = (run.params["outside"] - run.forecast["outside"]) / run.params_std["outside"]
    assert missed[2000:].std() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("risk", [0.01, 0.05])
def test_a_row_on_the_inputs_gets_a_margin_at_the_first_stage(risk):
    """A heater shares a fuse with a load that no reading sees."""
    model = sr.Model.from_map(lambda x, u, p: 0.9 * x + 0.1 * u, nx=1, nu=1, params={"load": 0.0})
    fuse = sr.Constraint(lambda x, u, p: u[0] + p["load"], upper=5, risk=risk, name="fuse")
    problem = sr.Problem(
        model,
        horizon=10,
        Q=1,
        R=0.01,
        x_ref=9,
        W=1e-4,
        V=1e-4,
        constraints=[fuse],
        forecast={"load": 2.0},
        estimate={"load": sr.Estimate(0.25, correlation=0.5)},
    )
    run = sr.simulate(sr.Controller(problem, [0], 1e-4), 10_000)
    assert run.u[:, 0] == pytest.approx(3 - 0.5 * norm.isf(risk), abs=1e-3)
    assert 0.5 * risk <= np.mean(run.violation["fuse"] > 0) <= 1.5 * risk
    assert not run.status.any()


@pytest.mark.parametrize("objective", ["nominal", "dual"])
def test_the_error_acts_as_a_state_that_decays_would(objective):
    shared = {"horizon": 8, "R": 0.1, "V": 0.01, "u_min": -1, "u_max": 1, "x_penalty": 50}
    shared["forecast"] = {"load": np.linspace(0.4, -0.2, 30)}
    models = [
        sr.Model.from_map(step, nx=nx, nu=1, params={"load": 7.0})
        for nx, step in [
            (1, lambda x, u, p: 0.9 * x + u + p["load"]),
            (2, lambda x, u, p: [0.9 * x[0] + u[0] + p["load"] + x[1], 0.8 * x[1]]),
        ]
    ]
    error = {"load": sr.Estimate(0.2, correlation=0.8)}
    as_error = sr.Problem(models[0], Q=1, P_N=1, W=1e-3, x_max=0.1, estimate=error, **shared)
    as_state = sr.Problem(
        models[1], Q=[1, 0], P_N=[1, 0], C=[[1, 0]], W=[1e-3, 0.2 * 0.36], x_max=[0.1, np.inf], **shared
    )
    ours = sr.Controller(as_error, [0], 0.01, objective=objective, adapt=False)
    theirs = sr.Controller(as_state, [0, 0], [0.01, 0.2], objective=objective, adapt=False)
    assert ours._ws.dw.shape[1] == 2
    for y in np.random.default_rng(0).normal(0, 0.3, 20):
        for controller in (ours, theirs):
            controller.prepare()
        assert ours.feedback([y]) == pytest.approx(theirs.feedback([y]), abs=1e-6)
        np.testing.assert_allclose(ours.cov, theirs.cov, atol=1e-12)
    assert ours.params["load"] == pytest.approx(theirs.params["load"] + theirs.x_hat[1])


def test_what_the_plant_is_told_to_do_is_not_drawn_and_all_controllers_meet_the_same_weather():
    problem = uncertain_room()
    told = sr.simulate(sr.Controller(problem, *START["room"]), 50, plant_forecast={"outside": 0.0})
    assert not told.forecast["outside"].any()
    first, second = (
        sr.simulate(sr.Controller(problem, *START["room"], objective=objective), 50, plant=ROOM)
        for objective in ("dual", "nominal")
    )
    np.testing.assert_array_equal(first.forecast["outside"], second.forecast["outside"])
    unaware = sr.Controller(problem.replace(estimate=None), *START["room"])
    assert np.mean(sr.simulate(unaware, 60, plant=problem).forecast["outside"] != WEATHER[:60]) == 1


def test_it_is_saved_replayed_recorded_and_exported(tmp_path):
    problem = uncertain_room().replace(forecast={"outside": WEATHER[:60]})
    loop, twin = (sr.Controller(problem, *START["room"], qp_solver="riccati") for _ in range(2))
    chip, recorder, run = Exported(loop), sr.Recorder(twin, 40), sr.simulate(loop, 40)
    for y, u in zip(run.y, run.u, strict=True):
        for each in (chip, twin):
            each.prepare()
            assert each.feedback(y) == pytest.approx(u, abs=1e-7)
        recorder.record()
    replayed = sr.replay(problem, sr.Log(run.time, run.u, run.y, {"outside": WEATHER[:40]}), *START["room"])
    for other in (replayed, recorder.run()):
        np.testing.assert_allclose(other.params["outside"], run.params["outside"], atol=1e-8)
    loop.save(tmp_path / "saved")
    with pytest.raises(ValueError, match="differs in correlation"):
        other = problem.replace(estimate={"outside": sr.Estimate(36, correlation=0.5)})
        sr.Controller(other, *START["room"], qp_solver="riccati").restore(tmp_path / "saved")
    assert chip.call("reset", [21.0, 20.0], np.eye(2)) == 0
    assert chip.estimate[2] == 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sr.Estimate(1, correlation=1.1), "correlation must be between"),
        (lambda: uncertain_room().replace(forecast=None), "'outside' has no forecast"),
        (lambda: uncertain_room().replace(estimate={"outside": sr.Estimate(1, 0.1)}), "no drift_variance"),
        (lambda: uncertain_room().replace(estimate={"outside": sr.Estimate(1, lower=0)}), "lower or upper"),
    ],
)
def test_an_error_that_cannot_be_meant(make, message):
    with pytest.raises(ValueError, match=message):
        make()
