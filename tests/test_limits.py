"""Hard and soft limits in closed loop, on plants whose answers can be worked out by hand."""

import copy
import functools

import numpy as np
import pytest
from cases import BACK_ENDS, everything_on, linear_problem, scalar_model, scalar_problem

import srmpc_nb as sr
from srmpc_nb import Status


@functools.cache
def _limited():
    limits = [
        sr.Constraint(lambda x, u, p: x[0], upper=np.inf, name="level"),
        sr.Constraint(lambda x, u, p: x + u, upper=np.inf, name="sum"),
    ]
    return sr.Problem(
        scalar_model(), horizon=10, Q=1, R=0.01, W=1e-8, V=1e-8, u_min=-1, u_max=1, constraints=limits
    )


def limited(solver="riccati", x0=0.0, **changes):
    """x⁺ = 0.9 x + u, with two constraints that are lifted."""
    return sr.Controller(_limited().replace(**changes), [x0], 1e-8, objective="nominal", qp_solver=solver)


def step(controller, x):
    controller.prepare()
    return controller.feedback_state([x])[0]


@pytest.mark.parametrize("solver", BACK_ENDS)
def test_no_plan_keeps_the_limit_and_then_one_does(solver):
    controller = limited(solver, x_ref=5)
    controller.set_constraint("level", upper=2)
    assert step(controller, 6) == -1
    assert controller.status == Status.INFEASIBLE
    np.testing.assert_allclose(controller.plan_x[1:4, 0], [4.4, 2.96, 2], atol=1e-6)
    assert step(controller, 2.5) == pytest.approx(2 - 0.9 * 2.5, abs=1e-9)
    assert controller.status == 0


@pytest.mark.parametrize("solver", BACK_ENDS)
def test_the_kinds_of_limit(solver):
    controller = limited(solver, x_ref=5)
    controller.set_constraint("sum", upper=1.5)
    assert step(controller, 1) == pytest.approx(0.5, abs=1e-9)  # a row with u holds at stage 0
    controller.set_constraint("sum", lower=0.3, upper=0.3)
    assert step(controller, 1) == pytest.approx(-0.7, abs=1e-9)
    controller.set_constraint("sum", lower=-np.inf, upper=np.inf)
    controller.set_constraint("level", upper=1)
    assert step(controller, 1.5) == pytest.approx(1 - 1.35, abs=1e-9)  # and one without from stage 1
    assert controller.status == 0


@pytest.mark.parametrize(
    ("prices", "level"), [({"penalty": 3}, 2), ({"linear_penalty": 1}, 4), ({"linear_penalty": 9}, 1)]
)
def test_a_soft_limit_gives_way_to_the_pull_of_the_cost(prices, level):
    controller = limited(x_ref=5, R=1e-9)
    controller.set_constraint("level", upper=1, **prices)
    run = sr.simulate(controller, 30)
    assert run.x[-1, 0] == pytest.approx(level, abs=1e-3)
    assert run.violation["level"][-1] == pytest.approx(level - 1, abs=1e-3)
    assert bool(run.status[-1] & Status.SOFT_BOUND_EXCEEDED) == (level > 1)


def test_riding_a_soft_bound_raises_no_flag():
    settings = {"x_ref": [5, 0], "x_max": [2, np.inf], "x_penalty": 1e4}
    controller = sr.Controller(
        linear_problem(0.9 * np.eye(2), np.eye(2), **settings), [2, 0], 1e-4, objective="nominal"
    )
    run = sr.simulate(controller, 500)
    assert (run.x[:, 0] > 2).mean() > 0.3
    assert np.count_nonzero(run.status) <= 2
    controller.prepare()
    controller.feedback_state([2.5, 0])
    assert controller.status == Status.SOFT_BOUND_EXCEEDED


@pytest.mark.parametrize("solver", BACK_ENDS)
@pytest.mark.slow
def test_rate_limits_on_an_unstable_plant(solver):
    """Rate limits that chain into bounds make the active rows dependent."""
    A = np.array([[-0.9, 0.3, -1.9], [0.7, 1.3, -0.5], [0.5, 0.3, -0.4]])
    B = np.array([[-2, 1.4], [0, 2.5], [0.8, 0.3]])
    model = sr.Model.from_map(lambda x, u, p: A @ x + B @ u, nx=3, nu=2)
    limits = {"u_min": -1, "u_max": 1, "du_max": [0.2, 0.1]}
    problem = sr.Problem(model, horizon=15, Q=[0.1, 1, 10], R=0.1, W=1e-2, V=1e-4, **limits)
    controller = sr.Controller(problem, [-0.7, 1.9, -2], 1e-2, qp_solver=solver, objective="nominal")
    controller.prepare()
    assert controller.feedback([-0.7, 1.9, -2]) == pytest.approx([0.2, -0.1])
    assert controller.status == 0


@pytest.mark.parametrize(
    "objective", ["nominal", "dual", "self-reflective", sr.ExperimentDesign("A", 0.3)], ids=str
)
@pytest.mark.slow("Design", "self-reflective")
def test_every_feature_with_each_objective_and_solver(objective):
    controllers = [
        sr.Controller(everything_on(), [0, 0], 0.01, objective=objective, qp_solver=solver, iterations=10)
        for solver in BACK_ENDS
    ]
    runs = [sr.simulate(controller, 60) for controller in controllers]
    for run in runs:
        assert not (run.status & (Status.FAULT | Status.QP_ITERATION_LIMIT)).any()
        assert 0.099 < (run.u**2).sum(axis=1).max() < 0.101
    if objective != "dual":
        np.testing.assert_allclose(runs[0].u, runs[1].u, atol=1e-7)


def test_both_solvers_take_the_same_dual_step(tmp_path):
    """From the same state, since dependent rows leave their multipliers, and so the next w, open."""
    leader, follower = (
        sr.Controller(everything_on(), [0, 0], 0.01, qp_solver=solver) for solver in BACK_ENDS
    )
    for y in sr.simulate(copy.copy(leader), 60).y:
        leader.save(tmp_path / "state")
        follower.restore(tmp_path / "state")
        for controller in (leader, follower):
            controller.prepare()
            controller.feedback(y)
        np.testing.assert_allclose(follower.plan_u, leader.plan_u, atol=1e-7)


@pytest.mark.parametrize("objective", ["nominal", "dual"])
def test_a_limit_that_is_long_out_of_reach_does_not_feed_the_curvature(objective):
    """Its multiplier is the solver's own. In the Hessian, it would grow a thousandfold in each iteration."""
    controller = sr.Controller(everything_on(), [0, 0], 0.01, objective=objective, iterations=10)
    controller.set_constraint("end", lower=30)
    run = sr.simulate(controller, 40)
    assert (run.status & Status.INFEASIBLE).all() and not (run.status & Status.FAULT).any()
    controller.set_constraint("end", lower=-0.1)
    assert not (
        sr.simulate(controller, 20).status[5:] & ~(Status.SOFT_BOUND_EXCEEDED | Status.RISK_EXCEEDED)
    ).any()


@pytest.mark.parametrize("objective", ["nominal", "dual"])
def test_a_curved_limit_on_the_inputs_holds_when_the_plan_changes_abruptly(objective):
    """From u = 0 the circle's tangent says nothing."""
    problem = everything_on(x_ref=0, u_ref=0, du_max=np.inf, u_max=np.inf)
    controller = sr.Controller(problem, [0, 0], 0.01, objective=objective, qp_solver="riccati")
    for target in ([5, 1], [-5, -1], [0, 3]):
        controller.set_plan(np.zeros((6, 2)))
        controller.set_reference(u_ref=target)
        squares = (sr.simulate(controller, 3).u ** 2).sum(axis=1)
        assert 0.09 < squares.max() < 0.1 + 1e-6


def test_a_cost_with_no_minimum_is_refused_or_flagged():
    problem = sr.Problem(scalar_model(), horizon=10, cost=lambda x, u, p: u[0], W=0.01, V=0.01)
    with pytest.raises(ValueError, match=r"the cost has no minimum.*'u.0.'"):
        sr.Controller(problem, [0], 1, objective="nominal")
    controller = sr.Controller(problem.replace(u_min=-1), [0], 1, objective="nominal")
    controller.set_bounds(u_min=-np.inf)
    run = sr.simulate(controller, 50, plant=scalar_problem().replace(model=deaf()))
    assert np.isfinite(run.u).all()
    assert sr.Status.QP_FAILED in run.flags


def deaf():
    return sr.Model.from_map(lambda x, u, p: [0 * u[0]], nx=1, nu=1)


def refused(message, kind=ValueError, **changes):
    return pytest.param(changes, kind, message, id=message)


@pytest.mark.parametrize(
    ("changes", "kind", "message"),
    [
        refused("cost must return 1 results, got 2", cost=lambda x, u, p: [x[0], u[0]]),
        refused("cost is not finite at the start", cost=lambda x, u, p: np.log(x[0])),
        refused("terminal_cost: ", TypeError, terminal_cost=lambda x, p: x[0] if x[0] > 0 else 0),
        refused("outputs must be a function", TypeError, outputs=3),
        refused("output_weight and output_ref need outputs", output_ref=1),
        refused(
            "'wall' is not finite", constraints=[sr.Constraint(lambda x, u, p: 1 / x[0], 0, name="wall")]
        ),
        refused(
            "lower of the constraint 'wall'",
            constraints=[sr.Constraint(lambda x, u, p: x, [0, 1], name="wall")],
        ),
        refused("cannot depend on u", constraints=[sr.Constraint(lambda x, u, p: u, 0, terminal=True)]),
        refused(
            "past the limit of 1000", constraints=[sr.Constraint(lambda x, u, p: x * np.arange(1001), 0)]
        ),
        refused("forecast names 'b'", forecast={"b": [1, 2]}),
        refused("x_risk must be above 0", x_max=1, x_risk=0.6),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(changes, kind, message):
    with pytest.raises(kind, match=message):
        sr.Controller(_limited().replace(**changes), [0], 1)
