"""The filter against a textbook one, and its guards against bad readings."""

import casadi as ca
import numpy as np
import pytest
from cases import (
    BACK_ENDS,
    LAMP_START,
    REACTOR_START,
    close_loop,
    linear_problem,
    scalar_problem,
    twisted_measure,
    twisted_problem,
    twisted_rates,
)
from oracle import next_state, padded

import srmpc_nb as sr
from srmpc_nb import Status


@pytest.mark.parametrize("delay", [0, 2])
def test_it_is_the_textbook_extended_kalman_filter(delay):
    """With missing readings, lost samples, a schedule and inputs that were overridden."""
    rng = np.random.default_rng(delay)
    problem = twisted_problem(rng, measure_every=[1, 2], input_delay=delay)
    state, u = ca.SX.sym("state", 3), ca.SX.sym("u", 2)
    p = ca.vertcat(*(state[2] if name == "p1" else value for name, value in problem.model.params.items()))
    following = ca.vertcat(next_state(problem.model, twisted_rates, state[:2], u, p), state[2])
    reading = ca.vertcat(*twisted_measure(state, u, p, ca))
    f, h = (
        ca.Function("f", [state, u], [value, ca.jacobian(value, state)]) for value in (following, reading)
    )

    controller = sr.Controller(problem, [0.3, -0.2], 0.1)
    x, P = np.array([0.3, -0.2, problem.model.params["p1"]]), np.diag([0.1, 0.1, 0.05])
    sent = [problem.u_ref] * (delay + 1)
    for k in range(60):
        override = rng.normal(0, 0.3, 2) if k % 7 == 3 else None
        controller.prepare(override)
        sent[-1] = sent[-1] if override is None else override
        held = sent[-1 - delay]
        if k:
            x, A = (part.full() for part in f(x, held))
            x, P = x.ravel(), A @ P @ A.T + padded(problem.W, 3) + np.diag([0, 0, 1e-3])
        np.testing.assert_allclose(controller.x_hat, x[:2], atol=1e-12)
        if k % 11 == 5:
            sent.append(sent[-1])
            continue
        expected, C = (part.full() for part in h(x, held))
        y = np.where(rng.random(2) < 0.2, np.nan, expected.ravel() + rng.normal(0, 0.1, 2))
        due = np.array([True, k % 2 == 0])
        use = due & ~np.isnan(y)
        C = C[use]
        G = P @ C.T @ np.linalg.inv(C @ P @ C.T + problem.V[np.ix_(use, use)])
        x, P = x + G @ (y - expected.ravel())[use], P - G @ C @ P
        sent.append(controller.feedback(y))
        assert controller.status == (Status.MEASUREMENT_MISSING if (use != due).any() else 0)
        np.testing.assert_allclose([*controller.x_hat, controller.params["p1"]], x, atol=1e-12)
        np.testing.assert_allclose(controller.cov, P, atol=1e-12)


@pytest.mark.parametrize("solver", BACK_ENDS)
@pytest.mark.parametrize("junk", [np.nan, np.inf, -np.inf, 1e6, -1e300])
def test_one_junk_reading_counts_as_none(reactor, solver, junk):
    def run(value):
        controller = sr.Controller(reactor, *REACTOR_START, qp_solver=solver)
        tamper = {"corrupt": lambda k, y: [value] if k == 20 else y, "rng": np.random.default_rng(0)}
        return close_loop(controller, REACTOR_START[0], 40, **tamper)

    _, u, status = run(junk)
    flag = Status.MEASUREMENT_MISSING if np.isnan(junk) else Status.MEASUREMENT_REJECTED
    assert status.tolist() == [0] * 20 + [flag] + [0] * 19
    assert (np.isfinite(u) & (u >= reactor.u_min)).all()
    np.testing.assert_array_equal(u, run(np.nan)[1])


@pytest.mark.parametrize("value", [3, 30, 1e3, 1e6, 1e300])
@pytest.mark.parametrize("samples", [1, 6, 30])
@pytest.mark.parametrize("name", ["lamp", "reactor"])
def test_the_plant_recovers_from_a_stuck_sensor(name, samples, value):
    problem, start = getattr(sr.plants, name)(), LAMP_START if name == "lamp" else REACTOR_START
    problem = problem.replace(u_max=problem.u_max.clip(max=3))
    tamper = {
        "corrupt": lambda k, y: [value] if 30 <= k < 30 + samples else y,
        "rng": np.random.default_rng(1),
    }
    x, u, status = close_loop(sr.Controller(problem, *start), start[0], 400, **tamper)
    assert ((problem.u_min <= u) & (u <= problem.u_max)).all()
    assert not status[250:].any()
    assert np.abs(x[250:].mean(axis=0) - problem.x_ref).max() < 1


def test_the_gate_rejects_an_outlier_and_keeps_the_other_reading():
    controller = sr.Controller(linear_problem(np.eye(2), np.eye(2)), [0, 0], 1e-4, outlier_gate=4)
    controller.prepare()
    controller.feedback([0.1, 0.02])
    assert controller.status == Status.MEASUREMENT_REJECTED
    np.testing.assert_allclose(controller.x_hat, [0, 0.01])


@pytest.mark.parametrize(("gate", "jump"), [(4, [1, 0]), (4, [0, 1]), (None, [100, 0]), (None, [0, 500])])
def test_the_gate_lets_go_after_a_real_jump(gate, jump):
    """Of the measured position, or of the hidden speed."""
    problem = linear_problem(
        [[1, 0.1], [0, 1]], [[0.005, 0], [0.1, 0]], C=[[1, 0]], W=[1e-6, 1e-4], P_N="lqr"
    )
    controller, rng = sr.Controller(problem, [0, 0], 1e-4, outlier_gate=gate), np.random.default_rng(0)
    x, _, _ = close_loop(controller, np.zeros(2), 50, rng=rng)
    x, _, status = close_loop(controller, x[-1] + jump, 250, rng=rng)
    assert (status[:5] & Status.MEASUREMENT_REJECTED).any()
    assert not (status[10:] & Status.MEASUREMENT_REJECTED).any()
    assert not status[100:].any()
    assert np.abs(x[-1]).max() < 0.2


def test_angles_wrap():
    problem = linear_problem(np.eye(2), np.eye(2), angles=[0], x_ref=np.pi)
    controller = sr.Controller(problem, [np.pi, np.pi], 1e-4)
    controller.prepare()
    controller.feedback([0.02 - np.pi, 0.02 + np.pi])
    assert controller.status == 0
    np.testing.assert_allclose(controller.x_hat, np.pi + 0.01)


def test_a_filter_that_stops_fitting_is_flagged_until_it_fits_again():
    problem = scalar_problem()
    controller = sr.Controller(problem, [0], 0.01)
    noisy = sr.simulate(controller, 200, plant=problem.replace(V=0.5))
    assert (noisy.status[20:] == Status.ESTIMATE_INCONSISTENT).mean() > 0.95
    assert not sr.simulate(controller, 200).status[40:].any()


@pytest.mark.parametrize("name", ["lamp", "reactor"])
@pytest.mark.slow("reactor")
def test_false_alarms_are_rarer_than_one_in_10_000(name):
    controller = sr.Controller(getattr(sr.plants, name)(), *(LAMP_START if name == "lamp" else REACTOR_START))
    assert np.count_nonzero(sr.simulate(controller, 100_000).status & Status.ESTIMATE_INCONSISTENT) < 10


def test_an_outside_estimator(lamp):
    controller = sr.Controller(lamp, *LAMP_START)
    controller.prepare()
    with pytest.raises(ValueError, match="cov must be symmetric and positive"):
        controller.feedback_state([0, 1], cov=[[1, 2], [2, 1]])
    u = controller.feedback_state([0, 1], cov=[0.0, 0.2])
    assert u[0] < -0.5
    np.testing.assert_array_equal(controller.x_hat, [0, 1])
    np.testing.assert_array_equal(controller.cov, np.diag([0, 0.2]))
    for x, flag in (([0.3, np.nan], Status.MEASUREMENT_MISSING), ([1e300, 0], Status.MEASUREMENT_REJECTED)):
        controller.prepare()
        predicted = controller.x_hat
        assert np.isfinite(controller.feedback_state(x)).all()
        assert controller.status == flag
        assert controller.x_hat[1] == predicted[1]
