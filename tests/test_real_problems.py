"""Ordinary MPC on problems as users bring them, beside IPOPT."""

import functools

import numpy as np
import pytest
import real_problems
from cases import BACK_ENDS
from ipopt_oracle import Ipopt

import srmpc_nb as sr

NAMES = ["economic_reactor", "building", "robot", "car", "pendulum", "arm", "fed_batch"]


@functools.cache
def ipopt_for(name):
    problem, rates, _ = getattr(real_problems, name)()
    return Ipopt(problem, rates)


def ordinary(problem, x0, **options):
    return sr.Controller(problem, x0, 1e-6, **{"objective": "nominal", "qp_solver": "riccati"} | options)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow("fed_batch", "car")
def test_solve_agrees_with_ipopt(name):
    problem, _, x0 = getattr(real_problems, name)()
    if name == "robot":
        x0, problem = [1.2, 0, 0], problem.replace(x_ref=problem.x_ref[15:])  # the disc is in its way
    plan = sr.solve(problem, x0, 1e-6, objective="nominal")
    assert plan.converged
    oracle = Ipopt(problem, getattr(real_problems, name)().rates)
    rng = np.random.default_rng(0)
    cost, _, _ = oracle.solve(x0, plan.u * rng.normal(1, 0.01, plan.u.shape), plan.x)
    assert plan.cost == pytest.approx(cost, rel=1e-6)


def quiet_cost(controller, x0, steps):
    run = sr.simulate(controller, steps, true_x0=x0, plant=controller.problem.replace(W=0, V=1e-30))
    assert not run.flags
    return run.mean_cost


@pytest.mark.parametrize(("name", "steps"), [("economic_reactor", 80), ("building", 96), ("robot", 80)])
def test_the_closed_loop_costs_what_ipopts_does(name, steps):
    problem, _, x0 = getattr(real_problems, name)()
    theirs = ipopt_for(name).mean_cost(x0, sr.solve(problem, x0, 1e-6, objective="nominal"), steps)
    for iterations, share in ((1, 0.05), (30, 0.01)):
        for solver in BACK_ENDS:
            ours = quiet_cost(ordinary(problem, x0, iterations=iterations, qp_solver=solver), x0, steps)
            assert ours <= theirs + share * abs(theirs), (iterations, solver)


@pytest.mark.parametrize("offset", [0.05, 0])
@pytest.mark.parametrize("solver", BACK_ENDS)
def test_the_robot_gets_round_the_disc_by_itself(solver, offset):
    problem, _, x0 = real_problems.robot()
    problem = problem.replace(model=problem.model.with_params(centre=[2.5, offset]))
    runs = [sr.simulate(ordinary(problem, x0, qp_solver=solver), 90, seed=seed) for seed in range(20)]
    assert sum(run.x[-1, 0] > 6.5 for run in runs) >= 18
    assert max(run.violation["disc"].max() for run in runs) < 0.03


@pytest.mark.parametrize("offset", [0, 0.03])
def test_a_short_horizon_finds_no_way_through_the_disc(offset):
    problem, _, x0 = real_problems.robot()
    heading = 0.8 * np.sin(0.05 * np.arange(200))
    path = np.c_[0.08 * np.cumsum([np.cos(heading), np.sin(heading)], axis=1).T, heading]
    disc = sr.Constraint(problem.constraints[0].function, lower=0.09, name="disc")
    model = problem.model.with_params(centre=path[60, :2] + [0, offset])
    problem = problem.replace(model=model, horizon=10, constraints=[disc], x_ref=path)
    runs = [sr.simulate(ordinary(problem, x0, qp_solver="riccati"), 150, seed=seed) for seed in range(20)]
    assert sum(run.x[-1, 0] > 6.5 for run in runs) >= 18
    assert max(run.violation["disc"].max() for run in runs) < 0.03


def test_a_robot_that_stands_facing_the_disc_turns_and_gets_round():
    """Noise puts it just inside half of the time, and it cannot reverse."""
    problem = real_problems.robot().problem
    problem = problem.replace(model=problem.model.with_params(centre=[2.5, 0]), x_ref=problem.x_ref[26:])
    for seed in range(30):
        run = sr.simulate(ordinary(problem, [2, 0, 0], guess=np.zeros((20, 2))), 110, seed=seed)
        assert run.x[-1, 0] > 6.5, seed
        assert ((run.x[:, :2] - [2.5, 0]) ** 2).sum(axis=1).min() > 0.4**2, seed


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("how", ["guess", "set_plan", "set_plan when prepared"])
def test_a_plan_chooses_the_side(how, side):
    problem, x0 = real_problems.robot().problem, [1.4, 0, 0]
    problem = problem.replace(x_ref=problem.x_ref[17:])
    swerve = np.c_[np.ones(20), side * np.repeat([1.5, -1.2, -0.5], [5, 10, 5])]
    controller = ordinary(problem, x0, guess=swerve if how == "guess" else -swerve * [-1, 1])
    if "prepared" in how:
        controller.prepare()
    if how != "guess":
        controller.set_plan(swerve)
        np.testing.assert_allclose(controller.plan_u, swerve)
    run = sr.simulate(controller, 40)
    assert side * run.x[np.abs(run.x[:, 0] - 2.5).argmin(), 1] > 0.4


def test_quadprog_finishes_on_the_fed_batch_reactor():
    problem, _, x0 = real_problems.fed_batch()
    runs = [sr.simulate(ordinary(problem, x0, qp_solver=solver), 150) for solver in BACK_ENDS]
    for run in runs:
        assert set(run.flags) <= {sr.Status.SOFT_BOUND_EXCEEDED}
    assert runs[0].mean_cost == pytest.approx(runs[1].mean_cost, rel=1e-6)


def test_a_linear_price_does_not_alternate():
    """With no curvature in the cost, whole steps would swing between the bounds."""
    model = sr.Model.from_map(lambda x, u, p: [0.5 * x[0] + u[0] - u[0] ** 2], nx=1, nu=1)
    problem = sr.Problem(model, horizon=10, cost=lambda x, u, p: -x[0], W=1e-8, V=1e-8, u_min=-1, u_max=2)
    controller = ordinary(problem, [0])
    controller.set_plan(np.tile([-1.0, 2.0], 5))
    run = sr.simulate(controller, 40)
    np.testing.assert_allclose(run.u[15:], 0.5, atol=1e-3)


def test_steps_do_not_alternate_far_from_a_target_out_of_reach():
    """Gauss-Newton's model of the distance to a point far outside a circle has too little curvature."""
    model = sr.Model.from_map(lambda x, u, p: [np.cos(u[0]), np.sin(u[0])], nx=2, nu=1)
    problem = sr.Problem(model, horizon=10, Q=1, R=1e-3, W=1e-8, V=1e-8, x_ref=[5, 0])
    controller = ordinary(problem, [1, 0])
    controller.set_plan(np.full(10, 0.3))
    run = sr.simulate(controller, 60)
    np.testing.assert_allclose(run.x[30:], np.tile([1, 0], (30, 1)), atol=0.02)
