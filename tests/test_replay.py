"""`replay` against a textbook filter, and the circle from a live loop through its CSV and back."""

import functools

import matplotlib
import numpy as np
import pytest
from allocations import result_in_a_new_process
from cases import LAMP_START, noisy_everything
from logged import lags, pendulum, simulated
from scipy import stats
from scipy.integrate import solve_ivp

import srmpc_nb as sr
from bench.memory import peak_bytes

matplotlib.use("Agg")


def thinned(log, rng, jitter=0.0):
    """With gaps and missing readings."""
    kept = np.flatnonzero(rng.random(len(log)) < 0.85)
    y = np.where(rng.random(log.y.shape) < 0.15, np.nan, log.y)
    return sr.Log(log.t[kept] + rng.uniform(-jitter, jitter, len(kept)), log.u[kept], y[kept]), kept


@pytest.mark.parametrize("delay", [0, 3])
def test_it_is_the_textbook_filter_with_its_likelihood(delay):
    problem = lags().replace(V=[[0.02, 0.004], [0.004, 0.005]], input_delay=delay)
    log, samples = thinned(simulated(lags(), 3000, 0), np.random.default_rng(0), jitter=0.2)
    found, (A, B) = sr.replay(problem, log, [0, 0], 1), problem.model.linearize([0, 0], [0])
    x, P, likelihood, row = np.zeros(2), np.eye(2), 0.0, 0
    for k in range(samples[0], samples[-1] + 1):
        if k == samples[row]:
            use = ~np.isnan(log.y[row])
            np.testing.assert_allclose(found.innovation[row], log.y[row] - x, atol=1e-9)
            np.testing.assert_allclose(found.innovation_std[row] ** 2, np.diag(P + problem.V), rtol=1e-9)
            if use.any():
                S = (P + problem.V)[np.ix_(use, use)]
                likelihood += stats.multivariate_normal.logpdf(log.y[row, use], x[use], S)
                G = P[:, use] @ np.linalg.inv(S)
                x, P = x + G @ (log.y[row] - x)[use], P - G @ P[use]
            np.testing.assert_allclose(np.c_[found.x_hat[row], found.cov[row]], np.c_[x, P], atol=1e-9)
            assert bool(found.status[row] & sr.Status.MEASUREMENT_MISSING) != use.all()
            row += 1
        sent = max(np.searchsorted(samples, k - delay, "right") - 1, 0)
        x, P = A @ x + B @ log.u[sent], A @ P @ A.T + problem.W
    assert found.log_likelihood == pytest.approx(likelihood, rel=1e-9)


@pytest.mark.parametrize("delay", [0, 2])
def test_an_ode_follows_the_true_intervals(delay):
    """With no readings and no uncertainty the estimate is the free run. A state at rest only gathers W."""
    rng = np.random.default_rng(0)
    t, u = rng.choice([0.03, 0.1, 0.17, 1.3], 40).cumsum(), rng.normal(0, 0.5, 40)
    log, problem = sr.Log(t, u, np.full(40, np.nan)), pendulum().replace(input_delay=delay)

    def rates(time, x):
        return [
            x[1],
            -4 * np.sin(x[0]) - 0.5 * x[1] + 2 * u[max(np.searchsorted(t + 0.1 * delay, time) - 1, 0)],
        ]

    truth = solve_ivp(rates, t[[0, -1]], [1, 0], t_eval=t, rtol=1e-9, atol=1e-9, max_step=0.01).y.T
    np.testing.assert_allclose(sr.replay(problem, log, [1, 0], 0).x_hat, truth, atol=2e-4)
    still = problem.replace(model=problem.model.with_params(gravity=0, friction=0))
    np.testing.assert_allclose(
        sr.replay(still, log, [1, 0], 0).cov[:, 1, 1], 1e-3 * (t - t[0]) / 0.1, rtol=1e-9
    )


def test_measured_disturbances():
    load = np.arange(20.0)
    log = sr.Log(np.arange(20), np.zeros(20), np.full((20, 2), np.nan), {"load": load})
    x = sr.replay(lags(), log, [0, 0], 0).x_hat[:, 0]
    np.testing.assert_allclose(x[1:], 0.8 * x[:-1] + load[:-1])
    with pytest.raises(ValueError, match="forecast of 'load', which the log lacks"):
        sr.replay(lags().replace(forecast={"load": [1, 2]}), sr.Log(log.t, log.u, log.y), [0, 0], 0)


@pytest.mark.parametrize(
    ("t", "readings", "message"),
    [
        ([0, 1, 2, 3.5, 4.5, 5.5], 2, r"own rate, every 1, but t\[3\] = 3.5"),
        (range(6), 1, "has 1 readings, and the problem has 2"),
    ],
)
def test_a_log_that_does_not_fit_the_model(t, readings, message):
    with pytest.raises(ValueError, match=message):
        sr.replay(lags(), sr.Log(list(t), np.zeros(6), np.zeros((6, readings))), [0, 0], 1)


def test_the_plot_says_whether_the_innovations_are_white():
    log = simulated(pendulum(), 2000, 0)
    for problem, verdict in ((pendulum(), "white"), (pendulum().replace(W=[0, 1e-5]), "not white")):
        _, band, whiteness = sr.replay(problem, log, [0.3, 0], 0.01).plot().axes
        assert whiteness.get_title().startswith(verdict)
        assert (93 <= int(band.get_title().split("%")[0]) <= 97) == (verdict == "white")


def test_a_recorded_loop_is_the_simulated_one():
    problem = noisy_everything(measure_every=[1, 2])
    live, simulation = (sr.Controller(problem, [0, 0], 0.01) for _ in range(2))
    expected, recorder = sr.simulate(simulation, 50), sr.Recorder(live, 50)
    for y in expected.y:
        live.prepare()
        live.feedback(np.nan_to_num(y, nan=7.0))
        recorder.record()
    run = recorder.run()
    for name in ("x_hat", "x_std", "y", "u", "status", "x_ref", "u_ref", "output_ref", "params", "forecast"):
        np.testing.assert_equal(getattr(run, name), getattr(expected, name), name)
    assert run.recorded
    np.testing.assert_array_equal(run.x, run.x_hat)


def test_the_circle_from_a_live_loop_to_its_replay(lamp, tmp_path):
    """With lost samples, inputs that were overridden, and a change of weights."""
    controller, rng = sr.Controller(lamp, *LAMP_START), np.random.default_rng(0)
    recorder, answered, costs = sr.Recorder(controller, 100), [], []
    for k in range(60):
        if k == 30:
            controller.set_weights(Q=3)
        controller.prepare([0.1, 0.4] if k % 7 == 3 else None)
        if k % 11 in (4, 5) and k % 7 == 3:
            recorder.record()  # or the override would go unseen
        elif k % 11 not in (4, 5):
            u = controller.feedback(controller.x_hat[:1] + rng.normal(0, 0.01))
            recorder.record()
            answered.append(k)
            costs.append(controller.problem.stage_cost(controller.x_hat, u))
    run = recorder.run()
    np.testing.assert_allclose(run.cost[answered], costs)
    assert np.flatnonzero(~np.isnan(run.y)).tolist() == answered
    run.to_csv(tmp_path / "run.csv")
    run.save(tmp_path / "run.npz")
    assert sr.Run.load(tmp_path / "run.npz").recorded
    assert "true state" not in [text.get_text() for text in run.plot().legends[0].texts]
    log = sr.read_log(tmp_path / "run.csv", time="time", inputs=["u.pump", "u.lamp"], readings=["y.0"])
    np.testing.assert_allclose(
        sr.replay(lamp, log, *LAMP_START).x_hat[answered], run.x_hat[answered], atol=1e-9
    )


def recorder_peaks():
    controller, y, u = sr.Controller(sr.plants.lamp(), *LAMP_START), np.zeros(1), np.zeros(2)
    recorder, rounds = sr.Recorder(controller, 10), [None] * 500

    def loop(record):
        for _ in rounds:
            controller.prepare()
            controller.feedback(y, out=u)
            record()

    records = recorder.record, recorder.record, lambda: np.zeros(50)
    return [peak_bytes(functools.partial(loop, record)) for record in records]


def test_a_full_recorder_allocates_nothing():
    _, recording, allocating = result_in_a_new_process(recorder_peaks)
    assert recording < 100 < allocating


def test_a_full_recorder_keeps_the_latest(lamp):
    controller = sr.Controller(lamp, *LAMP_START)
    recorder = sr.Recorder(controller, 10)
    with pytest.raises(RuntimeError, match="needs a sample"):
        recorder.record()
    for _ in range(1000):
        controller.prepare()
        controller.feedback([0.0])
        recorder.record()
    with pytest.warns(UserWarning, match="lacks the first 990 samples"):
        assert len(recorder.run().u) == 10


def test_a_second_replay_does_not_place_the_fields_again(monkeypatch):
    """That takes longer than ten thousand rows do."""
    problem, log = lags(), simulated(lags(), 50, 0)
    first = sr.replay(problem, log, [0, 0], 1)
    monkeypatch.delattr("srmpc_nb.layout.layout.placed")
    assert sr.replay(problem, log, [0, 0], 1).log_likelihood == first.log_likelihood
