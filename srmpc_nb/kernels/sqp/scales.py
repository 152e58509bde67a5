"""The scales, by which every threshold of the SQP goes.

What is at stake in a stage is what the cost changes by when each variable moves as far as it does: in the
plan, in the step and by its noise. A variable's scale is how far it must move to cost that much, within its
range.
"""

import math

from ..dynamics.jacobians import jacobian
from ..fields import Limits, Plan
from ..language import Array, empty, inline, kernel, lanes, rolled, zeros
from ..limits import holds, is_limited
from ..linalg.matrix import copy, difference, fill, is_finite, loaded
from ..objectives.fields import Cost
from ..plan import stage_point
from ..qp.data import Solution, StageQP
from .fields import Scales, Sqp
from .nlp import Nlp

# Only their rough size matters, so in real time they last for some samples, or until a step is so long.
LIFE, OUTGROWN = 8, 2.0


@inline
def controlled_values(plan: Plan, k: int) -> Array:
    """(x, u)."""
    values = empty(plan.nx + plan.nu)
    copy(values[: plan.nx], plan.x[k])
    copy(values[plan.nx :], plan.u[k])
    return values


@inline
def ranges(limits: Limits) -> Array:
    """Of (x, u). One that is pinned has none that means anything."""
    room = empty(limits.nx + limits.nu)
    fill(room, 0.0)
    copy(room[: limits.n_bounded], difference(limits.x_max, limits.x_min))
    copy(room[limits.nx :], difference(limits.u_max, limits.u_min))
    for a in range(len(room)):
        room[a] = room[a] if room[a] > 0.0 else math.inf
    return room


@inline
def survey(
    cost: Cost, qp: StageQP, solution: Solution, sqp: Sqp, values: Array, a: int, stop: int, stepped: bool
) -> tuple[float, float, float]:
    """How far an entry of (x, u) moves, and the mean size of the cost's slope and curvature in it."""
    motion, slope, curvature, origin = 0.0, 0.0, 0.0, values[0]
    for k in lanes(0, stop):
        change = solution.dw[k, qp.nv + a] if stepped else 0.0
        motion = max(motion, max(abs(change), abs(values[k] + change - origin)))
        slope += abs(qp.gradient[k, qp.nv + a])
        if cost.varying_cost:
            curvature += sqp.cost_diagonal[k, a] if stepped else 0.0
    share = 1.0 / qp.T
    return (
        motion + qp.tol.resolution * abs(origin),
        share * slope,
        share * curvature + qp.common_hessian[qp.nv + a, qp.nv + a],
    )


@kernel
def scale_limits(plan: Plan, limits: Limits, qp: StageQP, scales: Scales) -> None:
    """A constraint's is how much it changes when each variable moves by its own, as far as its tangent holds.

    It is at least how far the plan is from it.
    """
    f, sizes = limits.constraints, zeros(plan.nz)
    copy(sizes[: plan.nx], scales.variable_scale[: plan.nx])
    copy(sizes[plan.ne :], scales.variable_scale[plan.nx :])
    copy(scales.limit_scale[limits.n_fed : limits.n_simple], sizes)
    for j in range(f.n_rows):
        row, largest, nearest = limits.n_simple + j, math.sqrt(plan.tol.tiny), math.inf
        for k in lanes(0, plan.T + 1):
            change, bend, second = 0.0, plan.tol.tiny, empty(f.n_hessian)
            if f.n_hessian > 0:
                f.hessian(stage_point(plan, k), second)
            for e in range(f.n_jacobian):
                if f.jacobian_at[e, 0] == j:
                    change += abs(qp.c_z[k, e]) * sizes[f.jacobian_at[e, 1]]
            for e in range(f.n_hessian):
                if f.hessian_at[e, 0] == j:
                    pair = f.pair_at[f.hessian_at[e, 1]]
                    bend += abs(second[e]) * sizes[f.curved[pair[0]]] * sizes[f.curved[pair[1]]]
            distance = min(abs(limits.c[k, j] - limits.upper[row]), abs(limits.c[k, j] - limits.lower[row]))
            largest = max(largest, change * (change / (change + bend)))
            nearest = min(nearest, distance if holds(limits, k, row) else math.inf)
        scales.limit_scale[row] = max(largest, nearest) if is_finite(nearest) else largest


@inline
def stake_of_penalties(limits: Limits, scales: Scales) -> float:
    """Where the cost is flat. With no penalty either, it has no unit."""
    stake = 0.0
    for j in range(limits.n_fed, limits.n_rows):
        size = scales.limit_scale[j] if is_limited(limits, j) else 0.0
        stake += size * (limits.linear_penalty[j] + limits.penalty[j] * size)
    return stake if stake > 0.0 else 1.0


@inline
def add_slopes_through_limits(qp: StageQP, scales: Scales, stake: float, slopes: Array) -> None:
    """An input that costs nothing itself may be tied by a constraint to those that do."""
    for e in rolled(len(qp.pattern.entries)):
        row, a = qp.pattern.entries[e, 1], qp.pattern.entries[e, 2] - qp.nv
        if a >= qp.nx and slopes[a] == 0.0:
            slopes[a] = (
                stake * abs(qp.c_z[qp.longest_delay, qp.pattern.entries[e, 0]]) / scales.limit_scale[row]
            )


@kernel
def measure_scales(nlp: Nlp, stepped: bool) -> None:
    """At a plan that is linearised. If `stepped`, its QP is solved, and the step counts."""
    plan, limits, qp = nlp.plan, nlp.limits, nlp.qp
    solution, scales = nlp.solution, nlp.scales
    n, stake, room, B = (
        nlp.nx + nlp.nu,
        0.0,
        ranges(limits),
        loaded(jacobian(qp, nlp.longest_delay)[:, nlp.ne :]),
    )
    motions, slopes, curvatures = empty(n), empty(n), empty(n)
    for a in range(nlp.nx, n):
        motions[a], slopes[a], curvatures[a] = survey(
            nlp.cost, qp, solution, nlp.sqp, plan.u[:, a - nlp.nx], a, nlp.T, stepped
        )
        if qp.may_be_singular and is_finite(room[a]):  # a price may move it all the way at once
            motions[a] = max(motions[a], min(room[a], slopes[a] / (curvatures[a] + nlp.tol.tiny)))
    for a in range(nlp.nx):
        motions[a], slopes[a], curvatures[a] = survey(
            nlp.cost, qp, solution, nlp.sqp, plan.x[:, a], a, nlp.T + 1, stepped
        )
        motions[a] += math.sqrt(nlp.noise.W_estimated[a, a]) + (0.0 if stepped else abs(qp.gap[0, a]))
        curvatures[a] += qp.terminal_hessian[nlp.nv + a, nlp.nv + a] * (1.0 / nlp.T)
        for i in range(nlp.nu if qp.may_be_singular else 0):
            motions[a] = max(motions[a], abs(B[a, i]) * motions[nlp.nx + i])
    for a in range(n):
        stake += motions[a] * (slopes[a] + curvatures[a] * motions[a])
    for a in range(nlp.nx):
        if solution.has_costates:
            steepest = slopes[a]
            for k in lanes(0, nlp.T + 1):
                steepest = max(steepest, abs(solution.costate[k, a]))
            slopes[a] = steepest
        for i in range(nlp.nu):
            slopes[nlp.nx + i] += abs(B[a, i]) * slopes[a] if qp.may_be_singular else 0.0
            curvatures[nlp.nx + i] += B[a, i] * B[a, i] * curvatures[a]
    if qp.may_be_singular and qp.n_rows > limits.n_fed:
        flat = not stake > nlp.tol.tiny
        for i in range(nlp.nu):
            flat = flat or slopes[nlp.nx + i] == 0.0
        if flat:
            copy(scales.variable_scale, motions)
            scale_limits(plan, limits, qp, scales)
            stake = stake if stake > nlp.tol.tiny else stake_of_penalties(limits, scales)
            add_slopes_through_limits(qp, scales, stake, slopes)
    stake = stake if stake > nlp.tol.tiny else 1.0 if qp.may_be_singular else nlp.tol.tiny
    values, remoteness, root = controlled_values(plan, 0), 0.0, math.sqrt(stake)
    for a in range(n):
        reach = min(stake / (slopes[a] + root * math.sqrt(curvatures[a])), room[a])
        scale = max(max(motions[a], reach if is_finite(reach) else 0.0), math.sqrt(nlp.tol.tiny))
        scales.variable_scale[a], remoteness = scale, max(remoteness, abs(values[a]) / scale)
        if nlp.loss.learns and a >= nlp.nx:
            scales.input_stiffness[a - nlp.nx] = max(curvatures[a], stake / scale / scale)
    scales.cost_scale, scales.remoteness, scales.scales_age = stake, remoteness, 0
    if qp.n_rows > limits.n_fed:
        scale_limits(plan, limits, qp, scales)


@inline
def set_floors(qp: StageQP, scales: Scales) -> None:
    """A factor on next to no curvature limits no step, so ω above 1 also raises these, as Levenberg did."""
    share = max(qp.tol.floor, 1.0 - 1.0 / qp.hessian_scale if qp.scales_hessian else 0.0)
    qp.floor_magnitude = math.sqrt(share * scales.cost_scale)
    for i in range(qp.nu):
        scale = scales.variable_scale[qp.nx + i]
        qp.floor[i] = share * scales.cost_scale / scale / scale


@kernel
def scaled_step(qp: StageQP, solution: Solution, scales: Scales) -> float:
    """The largest entry of the QP's step, less what the plan's own rounding explains.

    It is the residual of the KKT conditions, with the QP as the preconditioner, and 0 only where they hold.
    """
    largest, inverse = 0.0, empty(qp.nx + qp.nu)
    for a in range(len(inverse)):
        inverse[a] = 1.0 / scales.variable_scale[a]
    for k in lanes(0, qp.T + 1):
        entry = 0.0
        for a in range(len(inverse)):
            entry = max(entry, abs(solution.dw[k, qp.nv + a]) * inverse[a])
        largest = max(largest, entry)
    largest = max(largest - qp.tol.accumulated * scales.remoteness, 0.0)
    return largest * max(qp.hessian_scale, 1.0) if qp.scales_hessian else largest


@inline
def measure_step(nlp: Nlp) -> float:
    """The QP's step in the scales, which it first brings up to date."""
    # Floors follow from the scales, and so shape the next step.
    lasts = nlp.scales.scales_age > 0 and nlp.scales.scales_age < LIFE and not nlp.qp.may_be_singular
    step = scaled_step(nlp.qp, nlp.solution, nlp.scales) if lasts else math.inf
    if step > OUTGROWN:
        measure_scales(nlp, True)
        step = scaled_step(nlp.qp, nlp.solution, nlp.scales)
    return step
