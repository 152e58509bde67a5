"""Setters, actuators and long runs."""

import copy
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from cases import BACK_ENDS, LAMP_START, OBJECTIVES, REACTOR_START, close_loop, hidden_load, linear_problem

import srmpc_nb as sr

A, B = np.array([[0.9, 0.1], [0, 0.8]]), np.array([[0.2, 0], [0.1, 0.3]])


def plant(**changes):
    limits = {"u_min": -2, "u_max": 2, "du_max": 0.7, "x_max": 5, "x_penalty": 10}
    return linear_problem(A, B, **{"R": 0.01, "R_du": 0.1, "x_ref": [1, 0.5], **limits} | changes)


def one_step(controller, y=(0.1, 0.2), applied=None):
    controller.prepare(applied)
    return controller.feedback(y)


SETTERS = [
    ("set_reference", {"x_ref": [0.2, 0.1]}),
    ("set_reference", {"u_ref": np.linspace([9, 0], [0, 9], 12)}),
    ("set_bounds", {"u_max": [0.4, np.inf]}),
    ("set_bounds", {"du_max": np.inf}),
    ("set_bounds", {"x_max": 0.3, "x_min": -1}),
    ("set_weights", {"Q": [0.1, 3]}),
    ("set_weights", {"R": 1, "R_du": 2, "P_N": "lqr", "x_penalty": 1}),
    ("set_noise", {"W": 0.1, "V": [1, 2]}),
]


@pytest.mark.parametrize("solver", BACK_ENDS)
@pytest.mark.parametrize(("setter", "changes"), SETTERS)
def test_a_setter_gives_the_controller_of_the_changed_problem(solver, setter, changes):
    changed, unchanged = (sr.Controller(plant(), [0, 0], 0.01, qp_solver=solver) for _ in range(2))
    getattr(changed, setter)(**changes)
    built = sr.Controller(plant(**changes), [0, 0], 0.01, qp_solver=solver)
    for _ in range(3):
        np.testing.assert_allclose(one_step(changed), one_step(built), atol=1e-10)
        one_step(unchanged)
    np.testing.assert_allclose(changed.cov, built.cov)
    assert np.abs(changed.plan_u - unchanged.plan_u).max() > 1e-3


def test_a_setter_waits_for_the_next_prepare_and_keeps_the_filter(reactor):
    controller = sr.Controller(reactor, *REACTOR_START)
    sr.simulate(controller, 10)
    controller.prepare()
    twin, y = copy.deepcopy(controller), controller.x_hat[:1] + 0.1
    controller.set_reference(x_ref=[2, 4, 0])
    controller.set_weights(Q=5, barrier=0)
    controller.set_noise(V=1)
    controller.set_params(k1=0.1)
    np.testing.assert_array_equal(controller.feedback(y), twin.feedback(y))
    np.testing.assert_array_equal(controller.cov, twin.cov)
    expected = reactor.model.with_params(k1=0.1).step(controller.x_hat, controller.plan_u[0])
    controller.prepare()
    np.testing.assert_allclose(controller.x_hat, expected)
    assert controller.params["k1"] == 0.1


def test_setting_a_learnt_parameter_moves_its_estimate():
    controller = sr.Controller(hidden_load(), [0, 0], 0)
    sr.simulate(controller, 20)
    learnt = controller.params["theta"]
    controller.set_weights(Q=[2, 0])
    controller.prepare()
    assert controller.params["theta"] == learnt != 1
    controller.set_params({"theta": 2})
    controller.prepare()
    assert controller.params["theta"] == 2


@pytest.mark.parametrize("solver", BACK_ENDS)
def test_a_new_bound_holds_at_once_and_beats_the_rate_limit(solver):
    controller = sr.Controller(plant(du_max=0.1), [0, 0], 0.01, qp_solver=solver)
    controller.prepare([1.5, 1.5])
    controller.set_bounds(u_max=[0.5, 2])
    assert controller.feedback([0, 0])[0] == 0.5
    controller.set_bounds(u_max=[-1, 2])
    assert one_step(controller)[0] == -1
    assert not controller.status & sr.Status.FAULT


@pytest.mark.parametrize("solver", BACK_ENDS)
def test_the_return_from_manual_mode_is_bumpless(solver):
    controller, x, manual = (
        sr.Controller(plant(du_max=0.05), [0, 0], 0.01, qp_solver=solver),
        np.zeros(2),
        [-1, 1.2],
    )
    for _ in range(30):
        u = one_step(controller, x, applied=manual)
        assert controller.status == 0
        np.testing.assert_allclose(controller.x_hat, x, atol=1e-12)
        x = A @ x + B @ manual
    assert np.abs(u - manual).max() == pytest.approx(0.05)


@pytest.mark.parametrize("delay", [0, 3])
def test_a_preview_is_met_on_time_and_its_last_row_is_held(delay):
    """With cheap inputs and an invertible B, the state can follow the rows exactly."""
    rows = np.zeros((13, 2))
    rows[6:] = np.linspace([1, 2], [3, -1], 7)
    controller = sr.Controller(linear_problem(A, B, R=1e-10, input_delay=delay), [0, 0], 0)
    quiet = controller.problem.replace(W=0, V=1e-30)
    sr.simulate(controller, 4, plant=quiet)
    controller.set_reference(x_ref=rows)
    run = sr.simulate(controller, 20, plant=quiet)
    np.testing.assert_allclose(run.x, rows[np.arange(20).clip(max=12)], atol=1e-6)
    np.testing.assert_allclose(controller.plan_x[1], A @ controller.plan_x[0] + B @ run.u[-1])


def test_a_soft_bound_gives_way_and_says_so():
    controller = sr.Controller(plant(x_max=[0.5, 5], x_penalty=1e4), [3, 0], 0, objective="nominal")
    x, _, status = close_loop(controller, np.array([3.0, 0]), 60)
    assert status[0] == sr.Status.SOFT_BOUND_EXCEEDED
    assert x[-1, 0] == pytest.approx(0.5, abs=1e-3)
    controller.set_reference(x_ref=0)
    assert close_loop(controller, x[-1], 20)[2][-1] == 0


@pytest.mark.parametrize("solver", BACK_ENDS)
@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("seed", range(5))
def test_any_mix_of_events_keeps_the_input_safe_and_is_survived(lamp, tmp_path, solver, objective, seed):
    rng = np.random.default_rng(seed)
    u_ref = np.array([0, 0.6])
    problem = lamp.replace(u_ref=u_ref, du_max=0.5, x_min=-3, x_max=3, x_penalty=10, W=[1e-6, 1e-3])
    options = {"qp_solver": solver, "objective": objective, "outlier_gate": 6 if seed % 2 else None}
    controller = sr.Controller(problem, *LAMP_START, **options)
    x, u, low, high, rate, junk_left = np.zeros(2), u_ref, problem.u_min, problem.u_max, 0.5, 0
    for _ in range(600):
        event = rng.random()
        controller.prepare()
        if event < 0.03:
            controller.save(tmp_path / "state")
            controller.restore(tmp_path / "state")
        limit = rate
        if 0.03 < event < 0.06:
            low, high = np.sort(rng.choice([-1, -0.5, 0, 0.5, 1], (2, 2)), axis=0)
            rate = rng.choice([0.1, 0.25, 0.5])
            controller.set_bounds(u_min=low, u_max=high, du_max=rate)
        elif 0.06 < event < 0.09:
            controller.set_reference(x_ref=rng.normal(0, 3, (16, 2)))
            controller.set_weights(Q=10 ** rng.uniform(-2, 2, 2))
        elif 0.09 < event < 0.15:
            junk, junk_left = rng.choice([np.nan, np.inf, -np.inf, 1e6, 1e300]), rng.choice([1, 1, 3, 12])
        if event < 0.93:
            before, junk_left = u, junk_left - 1
            u = controller.feedback([junk if junk_left >= 0 else x[0] + rng.normal(0, 0.01)])
            assert ((low <= u) & (u <= high)).all()
            assert (np.abs(u - before.clip(low, high)) <= limit + 1e-12).all()
        x = problem.model.step(x, u)
    controller.set_bounds(u_min=problem.u_min, u_max=problem.u_max, du_max=0.5)
    controller.set_reference(x_ref=0)
    controller.set_weights(Q=problem.Q)
    x, _, status = close_loop(controller, x, 150, rng=rng)
    assert not status[100:].any()
    assert np.abs(x[100:]).max() < 0.3


def test_two_threads_give_the_answers_of_each_alone(reactor):
    def run(seed):
        return sr.simulate(
            sr.Controller(reactor.replace(u_max=[0.7, 0.1, 0.05]), *REACTOR_START), 2000, seed=seed
        ).u

    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(run, range(2)))
    np.testing.assert_array_equal(together, [run(0), run(1)])
