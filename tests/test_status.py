"""Flags and the report speak of the user's problem, and not of its QP."""

import functools

import numpy as np
import pytest
from cases import scalar_problem

import srmpc_nb as sr
from srmpc_nb import Status


def walk(**changes):
    problem = scalar_problem(**{"W": 1e-8, "V": 1e-8} | changes)
    return problem.replace(model=problem.model.with_params(a=1))


def step_from(controller, x):
    controller.prepare()
    return controller.feedback_state(x)


@pytest.mark.parametrize("origin", [0, 293.15, -4e6])
@pytest.mark.parametrize("objective", ["nominal", "dual"])
def test_a_hard_limit_that_cannot_be_kept_is_reported_by_stage_and_amount(objective, origin):
    problem = walk(x_ref=origin, x_max=origin, u_min=-0.25, u_max=0.25)
    controller = sr.Controller(problem, [origin + 0.6], 1e-8, objective=objective)
    assert step_from(controller, [origin + 0.6]) == -0.25
    assert controller.status == Status.INFEASIBLE
    names, stages, amounts = zip(*controller.report.violated, strict=True)
    assert (names, stages) == (("bounds of x[0]",) * 2, (1, 2))
    np.testing.assert_allclose(amounts, [0.35, 0.1], atol=1e-6)
    step_from(controller, [origin + 0.2])
    assert (controller.status, controller.report.violated) == (0, [])


@pytest.mark.parametrize("origin", [0, 293.15, -4e6])
def test_a_soft_limit_is_judged_alike_from_any_origin(origin):
    problem = walk(x_ref=origin, x_max=origin, x_penalty=1, u_min=-0.02, u_max=0.02)
    controller = sr.Controller(problem, [origin], 1e-8, objective="nominal")
    step_from(controller, [origin + 0.1])
    assert controller.status == Status.SOFT_BOUND_EXCEEDED
    assert controller.report.violated[1] == ("bounds of x[0]", 1, pytest.approx(0.08, abs=1e-6))


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_an_infeasible_plan_has_not_converged_in_any_unit(unit):
    weights = {"Q": unit**-2, "R": unit**-2, "W": 1e-8 * unit**2, "V": 1e-8 * unit**2}
    problem = walk(x_max=unit, u_min=-0.01 * unit, u_max=0.01 * unit, **weights)
    plan = sr.solve(problem, [1.015 * unit], 0, objective="nominal")
    assert not plan.converged
    assert plan.report.violated == [("bounds of x[0]", 1, pytest.approx(0.005 * unit, rel=1e-4))]
    assert sr.solve(problem, [1.005 * unit], 0, objective="nominal").converged


def test_after_a_jump_of_the_estimate_the_input_suits_the_new_state():
    """A fishery must keep its stock above a floor. From far below it, the only sensible catch is none."""
    model = sr.Model.from_map(lambda x, u, p: x + 0.4 * x * (1 - x / 10) - u * x, nx=1, nu=1)
    settings = {"u_min": 0, "u_max": 0.5, "x_min": 6, "W": 0, "V": 1e-6}
    problem = sr.Problem(model, horizon=15, cost=lambda x, u, p: -u[0] * x[0], **settings)
    controller = sr.Controller(problem, [9], 0, objective="nominal")
    for stock in (1, 9, 9, 3, 5.5, 12, 0.5, 7):
        u = step_from(controller, [stock])
        unfished, left = model.step([stock], [0])[0], model.step([stock], u)[0]
        assert bool(controller.status & Status.INFEASIBLE) == (unfished < 6), stock
        assert left > min(unfished, 6) - 1e-3, stock


@functools.cache
def _in_a_disc():
    model = sr.Model.from_map(lambda x, u, p: x + u, nx=2, nu=2)
    disc = sr.Constraint(lambda x, u, p: x @ x, upper=4, name="disc")
    return sr.Problem(model, horizon=8, Q=1, R=0.05, W=1e-10, V=1e-10, u_min=-3, u_max=3, constraints=[disc])


@pytest.mark.parametrize("objective", ["nominal", "dual"])
def test_no_new_target_carries_the_plant_over_a_curved_limit(objective):
    controller, x = sr.Controller(_in_a_disc(), [0, 0], 1e-10, objective=objective), np.zeros(2)
    for angle in np.random.default_rng(0).uniform(0, 2 * np.pi, 12):
        towards = np.array([np.cos(angle), np.sin(angle)])
        controller.set_reference(x_ref=5 * towards)
        for _ in range(15):
            controller.prepare()
            x = x + controller.feedback(x)
            assert np.hypot(*x) < 2.0001
        assert controller.status == 0
        np.testing.assert_allclose(x, 2 * towards, atol=2e-3)


def test_a_tolerance_that_is_not_met_is_flagged():
    def last_step(iterations):
        options = {"objective": "nominal", "tolerance": 1e-8, "iterations": iterations}
        controller = sr.Controller(_in_a_disc().replace(x_ref=[5, 0]), [1.9, 0], 1e-10, **options)
        step_from(controller, [1.9, 0])
        controller.set_reference(x_ref=[3, 4])
        step_from(controller, [1.9, 0])
        return controller.status, controller.report

    status, report = last_step(1)
    assert status == Status.NOT_CONVERGED
    assert report.residual > 1e-8
    status, report = last_step(50)
    assert status == 0
    assert report.residual <= 1e-8
    assert 1 < report.iterations < 20
    assert report.factorisations >= report.iterations
    # At rest on the rim, Q (x − x_ref) + 2 μ x = 0.
    assert report.multipliers["disc"][-2] == pytest.approx(0.75, rel=1e-5)


@pytest.mark.parametrize("solver", ["riccati", "quadprog", "condensed", "daqp"])
def test_an_infeasible_step_is_the_same_on_every_solver(solver):
    problem = walk(x_max=0, u_min=-0.25, u_max=0.25)
    controller = sr.Controller(problem, [0], 1e-8, objective="nominal", qp_solver=solver)
    for x in np.random.default_rng(0).uniform(-1, 3, 30):
        u = step_from(controller, [x])
        assert controller.status == (Status.INFEASIBLE if x > 0.25 else 0)
        assert x <= 0.25 or u == -0.25


def test_the_planned_readings_are_the_sensor_at_the_plan(lamp):
    controller = sr.Controller(lamp, [0, 0.3], [0.01, 0.1], objective="dual")
    sr.simulate(controller, 5)
    np.testing.assert_allclose(controller.plan_y, controller.plan_x @ lamp.C.T)
    np.testing.assert_allclose(controller.plan_y_std, controller.plan_std @ lamp.C.T, rtol=1e-9)


@pytest.mark.parametrize("R", [0, 2e-8, 1e-7])
def test_a_trace_of_curvature_beside_a_price_fails_no_qp(R):
    """With no R, it is what is left of the first plan's damping after 700 samples."""
    furnace = sr.Model.from_map(lambda x, u, p: 0.995 * x + 40 * u - 30 * (x / 1000) ** 4 + 1.5, nx=1, nu=1)
    terms = {"cost": lambda x, u, p: -u[0], "R": R, "u_min": 0, "u_max": 1, "x_max": 950, "input_delay": 5}
    run = sr.simulate(sr.Controller(sr.Problem(furnace, horizon=25, W=0.25, V=1, **terms), [850], 1), 1500)
    assert not run.status.any()
    assert 946 < run.x[500:].mean() < 949
