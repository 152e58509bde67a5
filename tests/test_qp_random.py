"""Both solvers on QPs built backwards. SRMPC_LONG=500 runs 200,000."""

import os

import numpy as np
import pytest
from cases import BACK_ENDS
from random_qps import STAGES, N, Units, known_qp, solve_next

import srmpc_nb as sr

GROUPS, IN_A_GROUP = 20 * int(os.environ.get("SRMPC_LONG", "1")), 20


def cost_and_violation(qp, u, units):
    """In the units in which the QP was drawn, from the manual's words."""
    problem, x = qp.problem, [qp.x0]
    p = problem.model.params
    for row in u:
        x.append(p["A"].reshape(len(qp.x0), -1) @ x[-1] + p["B"].reshape(len(qp.x0), -1) @ row)
    x, changes = np.array(x), np.diff(u, axis=0, prepend=qp.before[None])
    squares = ((x, problem.Q), (u - problem.u_ref, problem.R), (changes, problem.R_du))
    cost = sum(np.sum(error @ weight * error) for error, weight in squares) / 2
    worst = (
        np.maximum.reduce([u - problem.u_max, problem.u_min - u, abs(changes) - problem.du_max]) / units.u
    ).max()
    values = x @ p["C"].reshape(len(STAGES), -1).T - problem.forecast["offset"]
    values[:N] += u @ p["D"].reshape(len(STAGES), -1).T
    for j, constraint in enumerate(problem.constraints):
        row = values[STAGES[j], j]
        beyond = np.maximum(row - constraint.upper, constraint.lower - row).clip(0)
        cost += np.sum(beyond * ((constraint.penalty or 0) / 2 * beyond + (constraint.linear_penalty or 0)))
        if not (constraint.penalty or constraint.linear_penalty):
            worst = max(worst, beyond.max() / units.rows[j])
    return cost / units.cost, worst


@pytest.mark.parametrize("solver", BACK_ENDS)
def test_the_answer_is_optimal_or_flagged(solver):
    """Where rows are nearly dependent, rounding moves the optimum but not its cost."""
    flagged, infeasible, wrong = 0, 0, []
    for group in range(GROUPS):
        rng = np.random.default_rng(group)
        units, controller = Units.random(rng), None
        for number in range(IN_A_GROUP):
            qp = known_qp(rng, units)
            controller = controller or sr.Controller(
                qp.problem, qp.x0, 0, objective="nominal", qp_solver=solver
            )
            u, case = solve_next(controller, qp), (group, number)
            flags = controller.status & ~sr.Status.SOFT_BOUND_EXCEEDED
            assert ((qp.problem.u_min <= u) & (u <= qp.problem.u_max)).all(), case
            if qp.u is None:
                infeasible += 1
                wrong += [] if flags else [case]
            elif flags:
                flagged += 1
            elif np.abs((u - qp.u) / units.u).max() > 1e-6:
                (cost, violation), (least, _) = (cost_and_violation(qp, plan, units) for plan in (u, qp.u))
                excess = (cost - least) / (1 + abs(least))
                wrong += [(case, violation, excess)] if max(violation, excess) > 1e-7 else []
    print(f"{solver}: {GROUPS * IN_A_GROUP} QPs, {infeasible} infeasible, {flagged} others flagged")
    assert not wrong, str(wrong)
    assert infeasible > 0
    assert flagged <= GROUPS * IN_A_GROUP / 200


@pytest.mark.parametrize("group", [1278, 3576, 5312, 8480])
def test_the_way_back_from_a_huge_plan_leaves_no_error(group):
    """The constructor does not know the input before, and its rate limits then ask for a million scales."""
    rng = np.random.default_rng(group)
    units = Units.random(rng)
    qp = known_qp(rng, units)
    controller = sr.Controller(qp.problem, qp.x0, 0, objective="nominal", qp_solver="riccati")
    assert np.abs(controller.plan_u / units.u).max() > 1e5
    u = solve_next(controller, qp)
    assert bool(controller.status & sr.Status.INFEASIBLE) == (qp.u is None)
    if qp.u is not None:
        np.testing.assert_allclose(u / units.u, qp.u / units.u, atol=1e-9, rtol=0)


def test_a_plan_that_is_optimal_already_stays():
    """Dependent rows contradict each other by their rounding, which must not pass for infeasibility."""
    rng = np.random.default_rng(170)
    units = Units.random(rng)
    qp = known_qp(rng, units)
    controller = sr.Controller(qp.problem, qp.x0, 0, objective="nominal", qp_solver="riccati")
    np.testing.assert_allclose(solve_next(controller, qp) / units.u, qp.u / units.u, atol=1e-9, rtol=0)


@pytest.mark.parametrize("solver", BACK_ENDS)
@pytest.mark.slow("quadprog")
def test_margins_never_cost_a_limit(solver):
    """The same QPs with noise, under the dual objective. Many have no room for any margin."""
    flagged, wrong = 0, []
    for group in range(GROUPS):
        rng = np.random.default_rng(group)
        units, controller = Units.random(rng), None
        for number in range(IN_A_GROUP):
            qp, noise = known_qp(rng, units), (10 ** rng.uniform(-3, -1) * units.x) ** 2
            controller = controller or sr.Controller(qp.problem, qp.x0, 0, qp_solver=solver)
            controller.set_noise(W=noise, V=noise)
            u = solve_next(controller, qp)
            flags = controller.status & ~(sr.Status.SOFT_BOUND_EXCEEDED | sr.Status.RISK_EXCEEDED)
            flagged += bool(flags & ~sr.Status.INFEASIBLE if qp.u is None else flags)
            violation = cost_and_violation(qp, u, units)[1]
            wrong += [(group, number, violation)] if violation > 1e-2 and not flags else []
    print(f"{solver}: {GROUPS * IN_A_GROUP} QPs, {flagged} flagged")
    assert not wrong, str(wrong)
    assert flagged <= GROUPS * IN_A_GROUP / 50
