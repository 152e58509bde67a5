"""The returned input, on the model itself: where it leads, and whether it keeps the hard limits there.

The QP sees a curved limit as its tangent, and from deep inside one that may hide it altogether. So Newton's
method brings the input back to the true limit. At a solution of the whole problem it moves nothing.
"""

from ..dynamics.fields import Integrator
from ..dynamics.jacobians import jacobian
from ..dynamics.states import error_between, move_state
from ..dynamics.substeps import next_state
from ..fields import Limits, Plan
from ..language import Array, empty, inline, kernel, rare, rolled, zeros
from ..limits import first_limit, input_bounds, is_hard, row_values, violation_of
from ..linalg.matrix import add, clip, copy, difference, dot, entry_sum, is_finite, loaded, product
from ..plan import stage_point
from ..qp.data import SOLVED, Solution
from ..qp.rows import row_moves
from ..stages import delay_of
from .fields import Scales
from .flags import filter_jitter, rows_on_model
from .nlp import Nlp
from .risk import keeps_first_margins

AGREES, LIMITS_KEPT, MARGINS_KEPT, MOVED = 1, 2, 4, 8  # what the check finds, as bits

MISMATCH = 0.1  # of a scale, between the model and the QP: in a state, or in the input after its correction
CORRECTIONS = 24  # each at least halves the distance to a circle
# What a tangent may miss of a hard limit, in the filter's jitter and at most in the limit's scale.
DEVIATIONS, LARGEST_MISS = 0.1, 1e-3


@inline
def stepped_point(plan: Plan, solution: Solution, k: int, length: float) -> Array:
    z = stage_point(plan, k)
    move_state(z[: plan.nx], length, solution.dw[k, plan.nv : plan.nc])
    add(z[plan.ne : plan.nz], length, solution.dw[k, plan.nc :])
    return z


@inline
def input_slope(integrator: Integrator, limits: Limits, k: int, j: int, c_z: Array) -> Array:
    """Of a row that starts at this stage, in the first input."""
    slope, states = zeros(integrator.nu), zeros(integrator.nx)
    for i in range(limits.n_bounded):
        states[i] = 1.0 if j == limits.n_fed + i else 0.0
    for e in range(limits.constraints.n_jacobian):
        entry, a = (
            c_z[e] if j == limits.n_simple + limits.constraints.jacobian_at[e, 0] else 0.0,
            limits.constraints.jacobian_at[e, 1],
        )
        if a < integrator.nx:
            states[a] += entry
        elif a >= integrator.ne:
            slope[a - integrator.ne] += entry
    if k > integrator.delay:
        copy(slope, product(jacobian(integrator, integrator.delay)[:, integrator.ne :].T, states))
    return slope


@rare
def correct_input(
    plan: Plan, integrator: Integrator, limits: Limits, scales: Scales, k: int, j: int, excess: float
) -> bool:
    """One step of Newton's towards this row's limit, inside the input's own. Whether it could move."""
    c_z, u, way = (
        empty(limits.constraints.n_jacobian),
        integrator.z[plan.delay, plan.ne : plan.nz],
        empty(plan.nu),
    )
    if limits.constraints.n_rows > 0:
        limits.constraints.slope(integrator.z[k], empty(limits.constraints.n_rows), c_z)
    slope, low, high = input_slope(integrator, limits, k, j, c_z), loaded(limits.u_min), loaded(limits.u_max)
    for i in range(plan.nu if limits.levels.has_discrete else 0):
        low[i], high[i] = input_bounds(limits, plan.delay, i)
    for i in range(plan.nv):
        low[i], high[i] = first_limit(plan, limits, i, -1.0), first_limit(plan, limits, i, 1.0)
    for i in range(plan.nu):
        free = (u[i] > low[i] if excess * slope[i] > 0.0 else u[i] < high[i]) and delay_of(
            plan, i
        ) == plan.delay
        way[i] = (
            slope[i] * scales.variable_scale[plan.nx + i] * scales.variable_scale[plan.nx + i]
            if free
            else 0.0
        )
    reach = dot(slope, way)
    if not (reach > 0.0 and is_finite(excess / reach)):
        return False
    for i in range(plan.nu):
        u[i] = clip(u[i] - excess / reach * way[i], low[i], high[i]) if way[i] != 0.0 else u[i]
    return True


@kernel
def keep_first_rows(nlp: Nlp, k: int, length: float, on_states: bool) -> int:
    """At the model's point in `z[k]`, the hard limits that start there: all, or those on inputs alone.

    Returns 0 if each is kept as well as the QP says. Otherwise the input is corrected for the first that is
    not, and this returns 1, or −1 if that is not possible.
    """
    plan, integrator, limits, scales = nlp.plan, nlp.integrator, nlp.limits, nlp.scales
    values, jitters, sizes = rows_on_model(
        limits, integrator.z[k], filter_jitter(plan, integrator, nlp.noise, nlp.estimator)
    )
    planned = row_values(plan, limits, k)
    add(planned, length, row_moves(limits.pattern, nlp.qp.c_z[k], loaded(nlp.solution.dw[k])))
    before = loaded(planned)
    if limits.has_curved_rows and nlp.sqp.qp_outcome != SOLVED and k > plan.delay:
        limits.constraints.value(integrator.z[k - 1], before[limits.n_simple :])
    for j in rolled(limits.n_rows):
        if (
            j >= limits.n_fed
            and k == limits.first_stage[j]
            and is_hard(limits, j)
            and (on_states or limits.on_inputs[j])
        ):
            slack = min(DEVIATIONS * jitters[j], LARGEST_MISS * scales.limit_scale[j])
            slack += nlp.tol.tangent * scales.limit_scale[j] + nlp.tol.accumulated * sizes[j]
            # What the QP itself could not keep is already violated least.
            given_up = (
                violation_of(limits, j, planned[j])
                if nlp.sqp.qp_outcome != SOLVED and not limits.on_inputs[j]
                else 0.0
            )
            # But no deeper if the input can help it: later tangents may lie beyond an obstacle.
            allowed = min(given_up, violation_of(limits, j, before[j])) if limits.is_curved[j] else given_up
            excess = values[j] - clip(values[j], limits.lower[j] - allowed, limits.upper[j] + allowed)
            if not abs(excess) <= slack:
                if correct_input(plan, integrator, limits, scales, k, j, excess):
                    return 1
                if not abs(excess) <= slack + given_up - allowed:
                    return -1
    return 0


@kernel
def check_first_input(nlp: Nlp, length: float) -> int:
    """With this much of the step. The model's points, up to the state that it decides, are left in `z`.

    Returns the bits AGREES if they are about the QP's, LIMITS_KEPT, MOVED if that took a correction, and
    MARGINS_KEPT.
    """
    plan, parameters, integrator, solution = nlp.plan, nlp.parameters, nlp.integrator, nlp.solution
    lenient, parameters.lenient = parameters.lenient, 1
    k, outcome, moved = nlp.delay, 0, 0
    for stage in range(k + 1):
        z = stepped_point(plan, solution, stage, length)
        copy(z[: nlp.nx], nlp.estimator.estimate[: nlp.nx])
        if stage > 0:
            copy(z[: nlp.nx], next_state(parameters, integrator, integrator.z[stage - 1]))
        copy(integrator.z[stage], z)
    on_states, corrections = True, 0
    for _ in rolled(2 * CORRECTIONS if nlp.qp.has_hard_rows else 1):
        reached = stepped_point(plan, solution, k + 1, length)
        copy(reached[: nlp.nx], next_state(parameters, integrator, integrator.z[k]))
        copy(integrator.z[k + 1], reached)
        if nlp.qp.has_hard_rows:
            outcome = keep_first_rows(nlp, k, length, on_states)
            if outcome == 0 and on_states:
                outcome = keep_first_rows(nlp, k + 1, length, True)
        moved, corrections = MOVED if outcome > 0 else moved, corrections + 1
        if on_states and (outcome < 0 or (outcome > 0 and corrections == CORRECTIONS)):
            # No input near this one keeps them all. The actuators' own limits then come first.
            on_states = False
            copy(integrator.z[k, nlp.ne : nlp.nz], stepped_point(plan, solution, k, length)[nlp.ne : nlp.nz])
        elif outcome <= 0:
            break
    checks = nlp.backoffs.spreads_move and nlp.backoffs.any_margin != 0 and nlp.loss.learning != 0
    widened = checks and not keeps_first_margins(nlp)
    parameters.lenient = lenient
    states = error_between(
        integrator.z[k + 1, : nlp.nx], stepped_point(plan, solution, k + 1, length)[: nlp.nx]
    )
    inputs, agrees = (
        difference(
            integrator.z[k, nlp.ne : nlp.nz], stepped_point(plan, solution, k, length)[nlp.ne : nlp.nz]
        ),
        True,
    )
    for a in range(nlp.nx):
        agrees = agrees and abs(states[a]) <= MISMATCH * nlp.scales.variable_scale[a]
    for i in range(nlp.nu):
        agrees = agrees and abs(inputs[i]) <= MISMATCH * nlp.scales.variable_scale[nlp.nx + i]
    kept = (LIMITS_KEPT if outcome == 0 and on_states else 0) | (0 if widened else MARGINS_KEPT)
    return (AGREES if agrees else 0) | kept | moved


@inline
def follow_model(plan: Plan, integrator: Integrator, corrected: bool) -> None:
    """The plan's first states become the model's own, and its first input the corrected one."""
    for k in range(plan.delay + 2):
        if is_finite(entry_sum(integrator.z[k, : plan.nx])):
            copy(plan.x[k], integrator.z[k, : plan.nx])
    if corrected:
        copy(plan.u[plan.delay], integrator.z[plan.delay, plan.ne : plan.nz])
