"""Multi-start: the same iterations from another plan, which takes over if it ends up cheaper.

A first plan has two starts. In real time, a second plan starts once the first has ended against an obstacle
for a while, since that may be a local minimum that no step leaves. It gets one ordinary iteration in each
sample.
"""

import math

from ..codes import FAULT
from ..dynamics.jacobians import advance
from ..dynamics.states import error_between, move_state, shortest_error
from ..estimator.fields import Estimator
from ..fields import Limits, Plan
from ..language import Array, inline, kernel, lanes, rare, rolled, zeros
from ..limits import holds, is_hard, row_values, violation_of
from ..linalg.matrix import add, clip, copy, dot, fill, loaded
from ..objectives.backoffs import price_samples
from ..objectives.fields import BackOffs, Cost
from ..objectives.loss import HELD
from ..qp.data import Solution, StageQP
from ..qp.scaling import row_of
from ..sqp.driver import iterate
from ..sqp.fields import Scales
from ..sqp.linearise import build_qp, linearise
from ..sqp.nlp import Nlp
from ..sqp.scales import measure_scales
from ..sqp.start import ROUGH, clip_inputs, converge, forget_steps, roll_out, solve_by_stages
from ..stages import delay_of
from .fields import SecondPlan
from .shift import shift_plan

PATIENCE = 4  # the plan must have been blocked for this part of a horizon
LIFE = 5  # samples that a start gets, and more while it gains on the first plan
OUTLOOK = 0.5  # the share of a horizon for which a plan's last stage counts again
EAGER_STARTS, PAUSE = 24, 16  # after so many, the obstacle may be just where the plant should be
REACH = 20.0  # of an input with no bounds, in its scale
NUDGE, LEAP = 0.002, 0.4  # how far the first start and the others move an input, as shares of its reach
FEWEST_FACTORISATIONS, MOST_FACTORISATIONS = 4, 12  # in its QP. Starts get more once some have failed
FEASIBLE = 0.02  # of a scale: a gap or a violation that the next QP mends
DEEPER = 0.005  # of a scale: how far beyond those it may then be
LEEWAY = 1.1  # by so many of the first plan's violations the second's limits are moved out
SAVING = 0.001  # of the cost's scale in each stage, that it must bring
PART_OF_WORK = 3  # that each start of a first plan gets


@inline
def commit(second: SecondPlan) -> None:
    """A plan that the user gave stands for a horizon."""
    second.second_age, second.starts = -second.T, 0


@inline
def swap(a: Array, b: Array) -> None:
    first = loaded(a)
    copy(a, b)
    copy(b, first)


@rare
def swap_plans(plan: Plan, backoffs: BackOffs, solution: Solution, second: SecondPlan) -> None:
    for k in lanes(0, plan.T + 1):
        swap(plan.x[k], second.second_x[k])
        swap(plan.u[k], second.second_u[k])
        if second.has_obstacles:
            swap(solution.side[k], second.second_side[k])
            swap(solution.multiplier[k], second.second_multiplier[k])
            swap(solution.costate[k], second.second_costate[k])
            for face in (0, 1):
                swap(backoffs.limit_multiplier[k, face], second.second_limit_multiplier[k, face])
    if second.has_obstacles:
        solution.stopped_at, second.second_stopped_at = second.second_stopped_at, solution.stopped_at


@rare
def largest_gap(qp: StageQP, scales: Scales) -> float:
    """Of a plan that is linearised, in the scales. A shift leaves one at the end, which does not count."""
    worst = 0.0
    for k in lanes(0, qp.T - 1):
        for i in range(qp.nx):
            worst = max(worst, abs(qp.gap[k, i]) / scales.variable_scale[i])
    return worst


@inline
def deepest_violations(plan: Plan, limits: Limits) -> Array:
    """Of each hard limit."""
    deepest = zeros(limits.n_rows)
    for j in range(limits.n_fed, limits.n_rows):
        worst = 0.0
        for k in lanes(0, plan.T + 1):
            violation = violation_of(limits, j, row_values(plan, limits, k)[j])
            worst = max(worst, violation if holds(limits, k, j) else 0.0)
        deepest[j] = worst if is_hard(limits, j) else 0.0
    return deepest


@inline
def largest_in_scale(limits: Limits, scales: Scales, violations: Array) -> float:
    worst = 0.0
    for j in range(limits.n_fed, limits.n_rows):
        worst = max(worst, violations[j] / scales.limit_scale[j])
    return worst


@inline
def head_for_reference(plan: Plan, cost: Cost) -> bool:
    """Put the weighted states on a line from the estimate to their reference. Whether any moved."""
    moved = 0.0
    for k in range(1, plan.T + 1):
        error = shortest_error(plan, cost.x_ref[k], plan.x[k])
        for i in range(plan.nx):
            error[i] = error[i] if cost.Q[i, i] > 0.0 else 0.0
            moved += abs(error[i])
        move_state(plan.x[k], k / plan.T, error)
    return moved > 0.0


@rare
def choose_first_start(nlp: Nlp, second: SecondPlan, most: int) -> None:
    """Solve the ordinary problem roughly, from the resting plan and from one that heads for the reference."""
    plan, backoffs = nlp.plan, nlp.backoffs
    for k in lanes(0, nlp.T + 1):
        copy(second.second_x[k], plan.x[k])
        copy(second.second_u[k], plan.u[k])
    costs, errors = zeros(2), zeros(2)
    for start in rolled(2):
        if start == 1:
            swap_plans(plan, backoffs, nlp.solution, second)
            forget_steps(nlp)
        costs[start], errors[start] = math.inf, math.inf
        if start == 0 or head_for_reference(plan, nlp.cost):
            converge(nlp, ROUGH, nlp.sqp.linearisations + most // PART_OF_WORK)
            if not nlp.sqp.status & FAULT and linearise(nlp):
                costs[start] = price_samples(plan, nlp.cost, nlp.limits, backoffs, nlp.qp)
                violation = largest_in_scale(nlp.limits, nlp.scales, deepest_violations(plan, nlp.limits))
                errors[start] = max(max(largest_gap(nlp.qp, nlp.scales), violation), FEASIBLE)
    cheaper = costs[1] < costs[0] - SAVING * nlp.T * nlp.scales.cost_scale
    if not (errors[1] < 0.5 * errors[0] or (errors[1] <= errors[0] and cheaper)):
        swap_plans(plan, backoffs, nlp.solution, second)
        forget_steps(nlp)


@inline
def is_blocked(limits: Limits, qp: StageQP, solution: Solution, second: SecondPlan) -> bool:
    pressed = 0.0
    for j in range(limits.n_fed, qp.n_pieces):
        if second.is_obstacle[row_of(qp, j)]:
            for k in range(qp.T - qp.T // 8 - 1, qp.T + 1):
                pressed += abs(solution.side[k, j])
    return pressed > 0.0


@inline
def scatter(number: int) -> float:
    """Of either sign and a size between 0.25 and 1, with no pattern that matters."""
    n = number % 1009
    even = ((n * n * 317 + n * 571 + 97) % 1009) / 504.0 - 1.0
    return 0.75 * even + (0.25 if even > 0.0 else -0.25)


@rare
def start_second_plan(nlp: Nlp, second: SecondPlan) -> None:
    """With the plans swapped. The first start ignores the obstacles once, so it leaves by the nearer side.

    The others come in mirrored pairs, from the first plan and from rest in turn. They move each input by
    one amount in each half of the horizon.
    """
    limits, pair = nlp.limits, (second.starts + 1) // 2
    share = NUDGE if second.starts == 0 else LEAP if second.starts % 2 == 0 else -LEAP
    for k in range(nlp.T + 1):
        half = 0 if 2 * k < nlp.T + nlp.delay else 1
        for i in rolled(nlp.nu):
            rest = clip(nlp.cost.u_ref[k, i], limits.u_min[i], limits.u_max[i])
            base = rest if pair % 2 == 0 and pair > 0 and nlp.cost.R[i, i] > 0.0 else second.second_u[k, i]
            reach = min(limits.u_max[i] - limits.u_min[i], nlp.scales.variable_scale[nlp.nx + i] * REACH)
            nlp.plan.u[k, i] = base + reach * share * scatter((2 * pair + half) * nlp.nu + i)
        for field in (nlp.solution.side, nlp.solution.multiplier, nlp.backoffs.limit_multiplier):
            fill(field[k], 0.0)
        copy(nlp.solution.costate[k], second.second_costate[k])
    nlp.solution.stopped_at = 0.0
    copy(nlp.plan.x[0], nlp.estimator.estimate[: nlp.nx])


@rare
def price_start(plan: Plan, estimator: Estimator, qp: StageQP, solution: Solution) -> float:
    """What starting at the estimate adds, to first order. A second plan has not seen the last reading."""
    dw, total = zeros(qp.nw), 0.0
    copy(dw[qp.nv : qp.nc], error_between(estimator.estimate[: qp.nx], plan.x[0]))
    for k in rolled(qp.delay + 1):
        total += dot(qp.gradient[k], dw)
        copy(dw[: qp.nc], advance(qp, k, dw))
        add(dw[qp.nv : qp.nc], 1.0 if k < qp.delay else 0.0, qp.gap[k])
    return total + dot(dw[qp.nv : qp.nc], solution.costate[qp.delay + 1])


@inline
def price_outlook(nlp: Nlp) -> float:
    """A plan that ends stuck stays so beyond its horizon. By the time that shows, the way round is shut."""
    total = price_samples(nlp.plan, nlp.cost, nlp.limits, nlp.backoffs, nlp.qp)
    total += price_start(nlp.plan, nlp.estimator, nlp.qp, nlp.solution)
    return total + OUTLOOK * nlp.T * nlp.cost.priced[nlp.T - 1]


@inline
def price_gaps(qp: StageQP, solution: Solution) -> float:
    """The most that closing them would cost, to first order."""
    total = 0.0
    for k in lanes(0, qp.T - 1):
        total += abs(dot(qp.gap[k], solution.costate[k + 1]))
    return total


@inline
def distance(nlp: Nlp, k: int) -> float:
    """Of the estimate from a planned state, squared and in the scales."""
    error, total = error_between(nlp.estimator.estimate[: nlp.nx], nlp.plan.x[k]), 0.0
    for i in range(nlp.nx):
        total += error[i] * error[i] / nlp.scales.variable_scale[i] / nlp.scales.variable_scale[i]
    return total


@rare
def advance_second_plan(nlp: Nlp, second: SecondPlan) -> bool:
    """With the plans swapped: bring it to this sample, and linearise it. Whether it is finite."""
    plan = nlp.plan
    if second.second_age == 0:
        start_second_plan(nlp, second)
    elif distance(nlp, 1) < distance(nlp, 0):  # it waits for a plant that stands still
        shift_plan(plan, nlp.limits, nlp.backoffs, nlp.qp, nlp.solution)
    for i in range(nlp.nu):
        for sent in range(delay_of(nlp, i)):
            plan.u[sent, i] = second.second_u[sent, i]
    if second.second_age == 0:
        clip_inputs(plan, nlp.limits)
        roll_out(plan, nlp.parameters, nlp.integrator, nlp.estimator, nlp.T)
    finite = linearise(nlp)
    if finite:  # those of a plan that stands still are only its noise
        measure_scales(nlp, False)
    return finite


@rare
def iterate_second_plan(nlp: Nlp, second: SecondPlan, finite: bool, takes_over: bool) -> bool:
    """Once, as ordinary MPC. Whether that worked. Where a QP is stopped, rounding decides its answer."""
    nlp.loss.learning, nlp.loss.paused = 0, 1
    if nlp.backoffs.spreads_move:
        nlp.backoffs.sloped = 0
    most = min(FEWEST_FACTORISATIONS * max(second.starts, 1), MOST_FACTORISATIONS)
    solve_by_stages(nlp.settings, MOST_FACTORISATIONS if takes_over else most)
    build_qp(nlp, finite, HELD)
    iterate(nlp, 1, 0.0, 0, False)
    nlp.loss.paused, nlp.step.step_length = 0, 0.0
    return not nlp.sqp.status & FAULT


@rare
def compare_plans(nlp: Nlp, second: SecondPlan) -> None:
    """Work on the second plan, and leave the better one in force."""
    plan, limits, solution, scales = nlp.plan, nlp.limits, nlp.solution, nlp.scales
    # The second does not probe, and so saves what the first pays for that.
    cost = price_outlook(nlp) - 2.0 * abs(nlp.loss.E)
    violations, status = deepest_violations(plan, limits), nlp.sqp.status
    cost_scale, variable_scale = scales.cost_scale, loaded(scales.variable_scale)
    limit_scale = loaded(scales.limit_scale)
    # It need only be as feasible as the first, and a QP with no feasible point is slow to solve.
    lower, upper = loaded(limits.lower), loaded(limits.upper)
    for j in rolled(limits.n_rows):
        if second.is_obstacle[j] and second.starts == 0 and second.second_age == 0:
            violations[j] = math.inf
    add(limits.lower, -LEEWAY, violations)
    add(limits.upper, LEEWAY, violations)
    swap_plans(plan, nlp.backoffs, solution, second)
    finite = advance_second_plan(nlp, second)
    deficit, margin = price_outlook(nlp) - cost, SAVING * nlp.T * scales.cost_scale
    violation = largest_in_scale(limits, scales, deepest_violations(plan, limits))
    feasible = second.second_age > 0 and violation <= DEEPER
    better = feasible and deficit + price_gaps(nlp.qp, solution) < -margin
    gains, second.deficit = feasible and deficit < second.deficit - margin, deficit
    worked = iterate_second_plan(nlp, second, finite, better)
    nlp.sqp.status = status
    copy(limits.lower, lower)
    copy(limits.upper, upper)
    if better and worked:
        second.blocked, second.second_age = 0, 0
        return
    swap_plans(plan, nlp.backoffs, solution, second)
    copy(scales.variable_scale, variable_scale)
    copy(scales.limit_scale, limit_scale)
    scales.cost_scale = cost_scale
    second.second_age = min(second.second_age + 1, LIFE - 1 if gains else LIFE)
    if second.second_age == LIFE or not worked:
        second.starts = second.starts % 1000000 + 1
        second.second_age = 0 if second.starts < EAGER_STARTS else -PAUSE


@kernel
def try_second_plan(nlp: Nlp, second: SecondPlan) -> bool:
    """In `prepare`, at a plan that is linearised. Whether it ran, and so has spoilt that."""
    if second.second_age < 0:
        second.second_age += 1
        return False
    blocked = is_blocked(nlp.limits, nlp.qp, nlp.solution, second)
    second.blocked = min(second.blocked + 1, nlp.T) if blocked else 0
    if PATIENCE * second.blocked < nlp.T:
        second.second_age, second.starts = 0, 0
        return False
    compare_plans(nlp, second)
    return True
