"""The iterations: from bad starts, after changes in mid-run, to a tolerance, and with bounded work."""

import copy
import functools

import casadi as ca
import numpy as np
import pytest
from cases import LAMP_START, REACTOR_START, STARTS, close_loop, linear_problem, scalar_problem
from exported import Exported
from oracle import next_state
from scipy.optimize import lsq_linear

import srmpc_nb as sr
from srmpc_nb import Status
from srmpc_nb.kernels.mpc.start import FIRST_LINEARISATIONS


def swing(x, u, p, m=np):
    return [x[1], -p["g"] * m.sin(x[0]) - 0.3 * x[1] + p["gain"] * u[0]]


@functools.cache
def _pendulum():
    model = sr.Model.from_ode(swing, nx=2, nu=1, dt=0.1, substeps=2, params={"g": 8.0, "gain": 1.0})
    limits = {"u_min": -6, "u_max": 6, "x_min": [-np.inf, -1], "x_max": [np.inf, 1]}
    targets = {"x_ref": [0.4, 0], "u_ref": 8 * np.sin(0.4)}
    return sr.Problem(model, horizon=12, Q=[1, 0.1], R=0.02, W=[1e-6, 1e-4], V=1e-4, **limits, **targets)


def pendulum(x0=(0, 0), **options):
    return sr.Controller(_pendulum(), x0, 1e-4, **{"objective": "nominal", "qp_solver": "riccati"} | options)


@pytest.mark.parametrize("wrong", [{"g": 8e3}, {"g": -8e5}, {"gain": 1e6}, {"gain": -1}])
def test_control_returns_once_a_wrong_parameter_is_put_right(wrong):
    first, model = pendulum(), _pendulum().model
    for seed in range(5):
        controller, rng = copy.copy(first), np.random.default_rng(seed)
        x = close_loop(controller, np.zeros(2), 30, rng=rng)[0][-1]
        controller.set_params(**wrong)
        states, _, flags = close_loop(controller, x, 20, rng=rng, plant=model)
        assert flags.any()
        controller.set_params(**model.params)
        states, _, flags = close_loop(controller, states[-1], 400, rng=rng)
        assert not flags[-200:].any(), seed
        assert abs(states[-200:] - [0.4, 0]).max() < 0.1, seed


def test_nothing_of_a_weight_is_left_after_it_is_lowered():
    problem = _pendulum().replace(estimate={"gain": sr.Estimate(0.04, 1e-6, 0.2, 3)}, x_min=None, x_max=None)
    runs = []
    for weight in (1000, 1):
        controller = sr.Controller(problem.replace(Q=[weight, 0.1]), [-2, -2], 1e-3, qp_solver="riccati")
        controller.set_weights(Q=[1, 0.1])
        runs.append(sr.simulate(controller, 400))
    np.testing.assert_allclose(runs[0].x[-100:], runs[1].x[-100:], atol=5e-3)
    assert runs[0].x[-100:, 0].mean() == pytest.approx(0.4, abs=0.02)


def test_a_cost_on_the_last_state_alone_reaches_its_target_with_no_flag():
    model = sr.Model.from_map(lambda x, u, p: [x[0] + 0.1 * x[1], x[1] + 0.1 * u[0]], nx=2, nu=1)
    settings = {"terminal_cost": lambda x, p: (x[0] + 2) ** 2 + 3 * x[1] ** 2, "u_min": -4, "u_max": 4}
    run = sr.simulate(sr.Controller(sr.Problem(model, horizon=15, W=0, V=1e-6, **settings), [0, 0], 0), 400)
    assert not run.flags
    assert abs(run.x[200:, 0] + 2).max() < 0.01


@functools.cache
def _rectifier():
    """It charges by |u|, so at u = 0 the slope is 0 and yet every step is cheaper."""
    model = sr.Model.from_map(lambda x, u, p: 0.9 * x + 0.2 * np.abs(u), nx=1, nu=1)
    return sr.Problem(model, horizon=10, Q=1, R=1e-3, x_ref=8, u_min=-10, u_max=10, W=1e-8, V=1e-6)


def test_solve_leaves_a_kink_from_which_every_step_is_cheaper():
    lag = np.subtract.outer(np.arange(10), np.arange(10))
    matrix = np.r_[np.tril(0.2 * 0.9**lag), np.sqrt(1e-3) * np.eye(10)]
    least = 32 + lsq_linear(matrix, np.r_[np.full(10, 8), np.zeros(10)], bounds=(0, 10), tol=1e-14).cost
    plan = sr.solve(_rectifier(), [0], 1e-6, objective="nominal")
    assert plan.converged
    assert plan.cost == pytest.approx(least, rel=1e-6)


def test_a_plant_whose_best_input_is_on_a_kink_settles():
    controller, x = sr.Controller(_rectifier(), [0], 1e-6, objective="nominal"), np.zeros(1)
    for target in (8, 2, 6):
        controller.set_reference(x_ref=target)
        x = close_loop(controller, x, 80)[0][-1]
        assert x == pytest.approx(target, abs=0.02)


def test_more_iterations_do_not_spoil_a_good_plan_for_an_unstable_plant():
    problem, start = sr.plants.cart_pole(), STARTS["cart_pole"]
    guess, costs = sr.solve(problem, *start, objective="nominal").u, []
    for iterations in (1, 3, 20):
        controller = sr.Controller(problem, *start, objective="nominal", guess=guess, iterations=iterations)
        run = sr.simulate(controller, 150, true_x0=start[0], plant=problem.replace(W=0, V=1e-30))
        assert abs(np.sin(run.x[-1, 1] / 2)) < 0.01
        costs.append(run.mean_cost)
    assert max(costs[1:]) < 1.005 * costs[0]


def ipopt_step(problem, x0):
    """The first input, and the multipliers of the inputs' and the speed's bounds."""
    N, opti = problem.horizon, ca.Opti()
    x, u = opti.variable(2, N + 1), opti.variable(1, N)
    opti.subject_to(x[:, 0] == x0)
    for k in range(N):
        opti.subject_to(x[:, k + 1] == next_state(problem.model, swing, x[:, k], u[k], problem.model.params))
    limits = [u <= 6, -u <= 6, x[1, 1:] <= 1, -x[1, 1:] <= 1]
    for limit in limits:
        opti.subject_to(limit)
    errors = [x[:, k] - problem.x_ref for k in range(N + 1)]
    opti.minimize(sum(ca.bilin(problem.Q, e, e) for e in errors) / 2 + 0.01 * ca.sumsqr(u - problem.u_ref))
    options = {"print_level": 0, "sb": "yes", "tol": 1e-13, "bound_relax_factor": 0}
    opti.solver("ipopt", {"print_time": False}, options)
    found = opti.solve()
    above, below, fast, slow = (found.value(opti.dual(limit)) for limit in limits)
    return found.value(u)[0], above - below, np.r_[0, fast - slow]


@pytest.mark.parametrize("solver", ["riccati", "quadprog", "condensed"])
def test_at_a_tight_tolerance_the_input_and_the_multipliers_are_ipopts(solver):
    problem, pressed = _pendulum().replace(P_N=_pendulum().Q), np.zeros(2)
    options = {"objective": "nominal", "qp_solver": solver, "tolerance": 1e-8, "iterations": 100}
    controller = sr.Controller(problem, [0, 0], 1e-4, **options)
    for x in ([-1.0, 0], [1.2, -0.5], [0.5, -1.0], [-0.3, 0.9], [0.9, 0.9]):
        controller.prepare()
        u, report = controller.feedback_state(x), controller.report
        assert (controller.status, report.violated) == (0, [])
        expected, on_input, on_speed = ipopt_step(problem, x)
        assert u == pytest.approx(expected, abs=1e-6)
        np.testing.assert_allclose(report.multipliers["bounds of u[0]"], on_input, atol=1e-6)
        np.testing.assert_allclose(report.multipliers["bounds of x[1]"], on_speed, atol=1e-6)
        pressed += abs(on_input).max(), abs(on_speed).max()
    assert (pressed > 1e-3).all()


def test_a_step_that_is_stopped_returns_a_plan_that_follows_the_model():
    problem = scalar_problem(u_min=-1, u_max=1)
    controller = sr.Controller(problem, [0], 0, objective="nominal", qp_solver="riccati", qp_iterations=1)
    controller.prepare()
    assert controller.feedback_state([5]) == -1
    assert controller.status == Status.QP_ITERATION_LIMIT
    x, u = controller.plan_x, controller.plan_u
    np.testing.assert_allclose(x[1:], 0.9 * x[:-1] + u, atol=1e-12)


def kicked(cap):
    """Two carts' worth of limits: a position, a speed, two thrusts and their rates."""
    limits = {
        "u_min": -1,
        "u_max": 1,
        "du_max": 0.5,
        "x_min": [-3, -0.8],
        "x_max": [1, 0.8],
        "x_ref": [0.9, 0],
    }
    problem = linear_problem([[1, 0.2], [0, 1]], [[0.02, 0.01], [0.2, 0.1]], Q=[1, 0.01], R=0.01, **limits)
    controller = sr.Controller(
        problem, [0, 0], 0, objective="nominal", qp_solver="riccati", qp_iterations=cap
    )
    x, rng, beyond, cost, stopped = np.zeros(2), np.random.default_rng(0), 0, 0, 0
    for k in range(1200):
        controller.prepare()
        u = controller.feedback_state(x)
        cost, x = cost + problem.stage_cost(x, u), problem.model.step(x, u)
        beyond += np.maximum(x - problem.x_max, problem.x_min - x).clip(0).sum()
        stopped += bool(controller.status & Status.QP_ITERATION_LIMIT)
        x = x + rng.uniform([-2, -0.9], [0, 0.9]) * (k % 30 == 0)
    return beyond, cost, stopped


def test_four_factorisations_keep_a_kicked_plant_nearly_as_well_as_any_number():
    (beyond, cost, stopped), (least_beyond, least_cost, _) = kicked(4), kicked(None)
    print(f"beyond {beyond:.3f} / {least_beyond:.3f}, cost {cost:.1f} / {least_cost:.1f}, stopped {stopped}")
    assert stopped > 20
    assert (beyond - least_beyond) / 40 < 0.01  # for each kick, where the limits are near 1
    assert cost < 1.2 * least_cost


def test_a_first_plan_has_a_ceiling_on_its_work():
    start = [4, 2, np.pi], [0.01, 0.01, 0.001]
    ws = sr.Controller(sr.plants.wall(), *start, qp_solver="riccati")._ws
    ws.run("start_controller")
    assert 0 < ws.linearisations <= FIRST_LINEARISATIONS + 10


@pytest.mark.parametrize(("name", "start"), [("reactor", REACTOR_START), ("lamp", LAMP_START)])
def test_python_and_c_leave_the_saddle_alike(name, start):
    """The ordinary plan is a stationary point of the whole objective, and far from its minimum."""
    problem = getattr(sr.plants, name)()
    controller = sr.Controller(problem, *start, qp_solver="riccati")
    ordinary = sr.solve(problem, *start, objective="nominal")
    assert controller.expected_loss < 0.6 * sr.expected_loss(problem, *start, ordinary.u)[0]
    compiled = Exported(sr.Controller(problem, np.add(start[0], 0.3), 1, qp_solver="riccati"))
    assert compiled.call("reset", np.array(start[0], float), controller.cov) == 0
    costs = []
    for each in (controller, compiled):
        x, u, _ = close_loop(each, start[0], 1000, rng=np.random.default_rng(0))
        costs.append(np.mean([problem.stage_cost(*point) for point in zip(x, u, strict=True)]))
    assert costs[1] == pytest.approx(costs[0], rel=1e-3)
