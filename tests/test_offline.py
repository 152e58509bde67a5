"""The converged plan, further real-time iterations, and steady states."""

import itertools

import numpy as np
import pytest
import scipy.linalg
from cases import (
    BACK_ENDS,
    LAMP_START,
    OBJECTIVES,
    REACTOR_START,
    lamp_rates,
    linear_problem,
    reactor_rates,
    twisted_measure,
    twisted_problem,
    twisted_rates,
)
from oracle import Oracle

import srmpc_nb as sr


def test_the_reactors_optimum_is_ipopts(reactor):
    plan = sr.solve(reactor, *REACTOR_START)
    assert plan.converged
    assert plan.cost == pytest.approx(10.0720288938, abs=1e-9)
    np.testing.assert_allclose(plan.u[0], [0.636069, 0.001946, 0.039456], atol=1e-6, rtol=0)
    u, cost = Oracle(reactor, reactor_rates, *REACTOR_START).minimum(np.tile([0.6, 0, 0.03], (20, 1)))
    assert plan.cost == pytest.approx(cost, abs=1e-9)
    np.testing.assert_allclose(plan.u, u, atol=1e-7, rtol=0)
    np.testing.assert_allclose(plan.x[5], reactor.model.step(plan.x[4], plan.u[4]), atol=1e-10, rtol=0)
    assert plan.cov.shape == (21, 3, 3)
    np.testing.assert_allclose(plan.cov[1], reactor.W)


def test_the_lamp_leaves_its_saddle_and_a_guess_picks_the_side(lamp):
    for sign in (1, -1):
        guess = np.tile([0, 0.2 * sign], (15, 1))
        u, cost = Oracle(lamp, lamp_rates, *LAMP_START).minimum(guess)
        np.testing.assert_allclose(sr.solve(lamp, *LAMP_START, guess=guess).u, u, atol=1e-7, rtol=0)
    assert sr.solve(lamp, *LAMP_START).cost == pytest.approx(cost, abs=1e-9)


@pytest.mark.parametrize(("bound", "side"), [({"u_min": [-2, 0]}, 1), ({"u_max": [2, 0]}, -1)])
def test_a_saddle_on_a_bound_is_left_too(lamp, bound, side):
    problem = lamp.replace(**bound)
    _, cost = Oracle(problem, lamp_rates, *LAMP_START).minimum(np.tile([0, 0.2 * side], (15, 1)))
    assert sr.solve(problem, *LAMP_START).cost == pytest.approx(cost, abs=1e-9)


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("delay", [0, 2])
def test_rate_limits_and_soft_bounds_match_ipopt(objective, delay):
    limits = {"du_max": [0.1, 0.15], "u_max": [0.25, np.inf], "x_max": [0.3, np.inf], "x_penalty": 3}
    problem = twisted_problem(
        np.random.default_rng(2), x_ref=[1, 1], u_ref=0, R=0.3, input_delay=delay, **limits
    )
    x0, cov0 = [0.1, 0.2], 0.05 * np.eye(2)
    oracle = Oracle(problem, twisted_rates, x0, cov0, twisted_measure)
    u, cost = oracle.minimum(np.zeros((6, 2)), learning=objective != "nominal")
    plan = sr.solve(problem, x0, cov0, objective=objective)
    assert plan.converged
    assert plan.x[:, 0].max() > 0.3
    assert np.abs(plan.u[1] - plan.u[0])[1] == pytest.approx(0.15)
    assert plan.cost == pytest.approx(cost, abs=1e-8)
    np.testing.assert_allclose(plan.u, u, atol=1e-7, rtol=0)
    for solver in BACK_ENDS:
        controller = sr.Controller(
            problem, [0, 0], cov0, objective=objective, qp_solver=solver, iterations=300
        )
        controller.prepare()
        controller.feedback_state(x0)
        assert controller.status == sr.Status.SOFT_BOUND_EXCEEDED
        np.testing.assert_allclose(controller.plan_u, u, atol=1e-7, rtol=0)


def plan_after(problem, x, **options):
    controller = sr.Controller(problem, *REACTOR_START, **options)
    controller.prepare()
    controller.feedback_state(x)
    return controller


@pytest.mark.parametrize("solver", BACK_ENDS)
def test_real_time_steps_on_a_frozen_state_contract_to_the_optimum(reactor, solver):
    x = [1.1, 4.5, 0.02]
    best = sr.solve(reactor, x, 0).u
    errors = [
        np.abs(plan_after(reactor, x, qp_solver=solver, iterations=n).plan_u - best).max()
        for n in (1, 5, 10, 15, 200)
    ]
    assert errors[0] > 1e-3
    assert all(later < 0.2 * earlier for earlier, later in itertools.pairwise(errors))
    assert errors[-1] < 1e-9


def test_a_held_gradient_solves_the_perturbed_problem(reactor):
    """It converges, at one evaluation of σ, and to another plan than refreshing σ does."""
    x = [1.1, 4.5, 0.02]
    first, few, many = (plan_after(reactor, x, iterations=n, hold_gradient=n > 1) for n in (1, 20, 200))
    np.testing.assert_array_equal(many.loss_gradient, first.loss_gradient)
    np.testing.assert_allclose(few.plan_u, many.plan_u, atol=1e-9, rtol=0)
    np.testing.assert_allclose(many.plan_x[1], reactor.model.step(x, many.plan_u[0]), atol=1e-10, rtol=0)
    assert 1e-6 < np.abs(many.plan_u - first.plan_u).max() < 0.05
    assert np.abs(many.plan_u - sr.solve(reactor, x, 0).u).max() > 1e-5


@pytest.mark.parametrize("solver", BACK_ENDS)
def test_a_linear_plant_gets_lqg(solver):
    A, B = np.array([[1.1, 0.3], [0, 0.8]]), np.array([[0.1, 0], [0.5, 1]])
    problem = linear_problem(A, B, P_N="lqr", R=[1, 2], W=[0.1, 0.2], V=[0.3, 0.1], u_max=100)
    P = scipy.linalg.solve_discrete_are(A, B, problem.Q, problem.R)
    K = np.linalg.solve(problem.R + B.T @ P @ B, B.T @ P @ A)
    Sigma = scipy.linalg.solve_discrete_are(A.T, np.eye(2), problem.W, problem.V)
    G = Sigma @ np.linalg.inv(Sigma + problem.V)
    controller, x = sr.Controller(problem, [1, -1], Sigma, qp_solver=solver), np.array([1.0, -1.0])
    for y in np.random.default_rng(0).normal(size=(30, 2)):
        controller.prepare()
        x = x + G @ (y - x)
        np.testing.assert_allclose(controller.feedback(y), -K @ x, atol=1e-10, rtol=0)
        assert not controller.loss_gradient.any()
        x = (A - B @ K) @ x


def test_a_shut_gate_keeps_the_nominal_plan(lamp):
    problem = lamp.replace(Q=[100, 1e-3], R=1e-3, u_min=0, u_max=0.01)
    plan = sr.solve(problem, [50, 0], 1)
    assert not plan.converged
    np.testing.assert_allclose(plan.u, sr.solve(problem, [50, 0], 1, objective="nominal").u)
    controller = sr.Controller(problem, [50, 0], 1)
    controller.prepare()
    controller.feedback([50])
    assert controller.status == sr.Status.LEARNING_SKIPPED
    assert controller.expected_loss == 0
    assert not controller.loss_gradient.any()
    assert sr.simulate(controller, 60).status[-1] == 0


def test_steady_states():
    board = sr.plants.tclab()
    x, u = sr.steady_state(board, states={"T1": 50.970, 3: 25.995 + 1e-3})
    np.testing.assert_allclose(u, [50, 0], atol=0.01)
    np.testing.assert_allclose(board.model.step(x, u), x, atol=1e-10, rtol=0)
    tank = sr.plants.jacketed_reactor()
    x, u = sr.steady_state(tank, states={"c_B": 0.9, "T_R": 130})
    assert (x[1], x[2]) == (0.9, 130)
    np.testing.assert_allclose(tank.model.step(x, u), x, atol=1e-9, rtol=0)
    x, u = sr.steady_state(sr.plants.lamp(), states={"glow": 0.5})
    assert x[1] * u[1] == pytest.approx(0.5)
    assert u[0] == pytest.approx(0.1 * x[1])
    x, u = sr.steady_state(linear_problem(0.5 * np.eye(2), np.eye(2)), states={0: 2, 1: 4})
    np.testing.assert_allclose(u, [1, 2])
    with pytest.raises(ValueError, match="no steady state"):
        sr.steady_state(board, states={"T1": 500})
    with pytest.raises(ValueError, match="T9"):
        sr.steady_state(board, states={"T9": 30})
