"""The terminal cost of a problem that gives no `P_N`.

It is Q, as long as the loop that results is stable near its reference, with a margin. Otherwise it gets a
tail: what all the stages after the horizon would cost the linearised plant. One pass of the Riccati recursion
over the horizon's length both judges the terminal cost and makes the tail that much longer, and a step takes
at most one pass. The variables are (1, w), with w counted from its reference, so the slope comes with it.
"""

from ..codes import WEIGHTS_CHANGED
from ..dynamics.fields import Integrator
from ..dynamics.parameters import Parameters, augmented_jacobian
from ..dynamics.states import error_between, normalise, shortest_error
from ..dynamics.substeps import following_state, integrate
from ..estimator.fields import Estimator
from ..estimator.noise import is_awake
from ..fields import Plan
from ..language import Array, discard, empty, inline, kernel, rare, rolled, zeros
from ..linalg.matrix import (
    add,
    add_lower,
    add_product,
    copy,
    difference,
    entry_sum,
    fill,
    is_finite,
    loaded,
    product,
    quadratic,
    scaled,
)
from ..linalg.riccati import carried_back, riccati_step
from ..plan import point
from ..sqp.nlp import Nlp
from ..stages import Stages
from ..traced import dense_jacobian
from .fields import Cost
from .nominal import OUTPUTS, add_augmented_hessian, derive_hessians

WEAKER = 0.7  # the loop round an unstable plant must stay stable with this share of its gain
DISCOUNT = 1.0 - 2.0**-14  # a state that can be neither moved nor waited out has no finite cost without it
TAIL_STAGES = 4096  # added after a change, unless the tail has settled before
SAMPLES_WITH_PLAN, SAMPLES_AFTER_MOVE, SAMPLES_AT_REST = 8, 32, 256  # from one judgement to the next


@inline
def tracking_cost(plan: Plan, cost: Cost, z: Array) -> float:
    """Of the states and the outputs, from their last references."""
    values = empty(cost.costs.n_rows)
    cost.costs.value(z, values)
    total = quadratic(cost.output_weight, difference(values[OUTPUTS:], cost.output_ref[plan.T]))
    return total + quadratic(cost.Q, shortest_error(plan, z[: plan.nx], cost.x_ref[plan.T]))


@inline
def resting_point(plan: Plan, estimator: Estimator, cost: Cost) -> Array:
    """The reference of a state with no weight may be anything, and that of an input need not hold the plant.

    The middle of the plan stands in for those, and for all states where outputs draw it to a better place.
    """
    middle, state = (plan.longest_delay + plan.T) // 2, loaded(estimator.estimate)
    for i in range(plan.nx):
        state[i] = cost.x_ref[plan.T, i] if cost.Q[i, i] > 0.0 else plan.x[middle, i]
    normalise(plan, state)
    z = point(plan, state, plan.u[middle], plan.forecast[plan.T])
    if cost.n_outputs > 0:
        planned = loaded(z)
        copy(planned[: plan.nx], plan.x[middle])
        if tracking_cost(plan, cost, planned) < tracking_cost(plan, cost, z):
            copy(z, planned)
    return z


@inline
def follows_plan(cost: Cost) -> bool:
    follows = cost.n_outputs > 0
    for i in range(cost.nx):
        follows = follows or cost.Q[i, i] == 0.0
    return follows


@inline
def offset_of_point(integrator: Integrator, cost: Cost) -> Array:
    """The spare stage's w, from its reference."""
    offset = empty(integrator.naw)
    copy(offset[integrator.nv :], integrator.z[integrator.T, : integrator.nz])
    copy(
        offset[integrator.nv : integrator.nc],
        shortest_error(integrator, integrator.z[integrator.T, : integrator.nx], cost.x_ref[integrator.T]),
    )
    add(offset[integrator.na :], -1.0, cost.u_ref[integrator.T])
    copy(offset[: integrator.nv], offset[integrator.na : integrator.na + integrator.nv])
    return offset


@inline
def affine_dynamics(parameters: Parameters, integrator: Integrator, cost: Cost, offset: Array) -> Array:
    """A state with no weight counts as at rest, where its motion would leave the linearisation."""
    F = zeros(1 + integrator.na, 1 + integrator.naw)
    F[0, 0] = 1.0
    copy(F[1:, 1:], augmented_jacobian(integrator, parameters, integrator.T))
    copy(F[1:, 0], difference(offset[: integrator.na], product(F[1:, 1:], offset)))
    motion = error_between(
        following_state(integrator, integrator.T), integrator.z[integrator.T, : integrator.nx]
    )
    for i in range(integrator.nx):
        F[1 + integrator.nv + i, 0] += motion[i] if integrator.linear or cost.Q[i, i] > 0.0 else 0.0
    return F


@inline
def add_outputs(integrator: Integrator, cost: Cost, offset: Array, H: Array, at_end: Array) -> None:
    """To the weights of a stage, and to those that stage T has by itself."""
    values, slopes = empty(cost.costs.n_rows), empty(cost.costs.n_jacobian)
    cost.costs.slope(integrator.z[integrator.T], values, slopes)
    E = zeros(cost.n_outputs, 1 + integrator.naw)
    copy(E[:, 1 + integrator.nv :], dense_jacobian(cost.costs, slopes, integrator.nz)[OUTPUTS:])
    copy(E[:, 0], difference(values[OUTPUTS:], cost.output_ref[integrator.T]))
    add(E[:, 0], -1.0, product(E[:, 1:], offset))
    add_product(H, 1.0, E.T, product(cost.output_weight, E))
    for row in range(cost.n_outputs):
        if cost.needs_input[OUTPUTS + row]:
            fill(E[row], 0.0)
    add_product(
        at_end, 1.0, E[:, : 1 + integrator.na].T, product(cost.output_weight, E[:, : 1 + integrator.na])
    )


@inline
def is_stable(stages: Stages, J: Array, K: Array, share: float) -> bool:
    """With that share of the gain. A power's trace has no unit, and is at most nc unless a mode grows."""
    B, power = loaded(J[:, stages.na :]), loaded(J[:, : stages.na])
    add(B[stages.nv :], share - 1.0, J[stages.nv :, stages.na :])
    add_product(power, -1.0, B, K)
    stable, before = True, 1.0
    for _ in rolled(stages.tol.squarings):
        copy(power, product(power, power))
        trace, size = 0.0, 0.0
        for i in range(stages.na):
            trace, size = trace + power[i, i], size + abs(power[i, i])
        stable = abs(trace) < stages.na + 1.0
        if not stable or size + before < 1e-3:
            break
        before = size
    return stable


@inline
def has_settled(integrator: Integrator, P: Array, before: Array) -> bool:
    settled = True
    for i in rolled(integrator.nx):
        a, slope = 1 + integrator.nv + i, 0.0
        for j in rolled(integrator.nx):
            slope += abs(P[a, 1 + integrator.nv + j] * integrator.z[integrator.T, j])
        settled = settled and abs(P[a, a] - before[a, a]) <= integrator.tol.settled_tail * P[a, a]
        settled = settled and abs(P[a, 0] - before[a, 0]) <= integrator.tol.settled_tail * (
            abs(P[a, 0]) + slope
        )
    return settled


@rare
def lengthen_tail(nlp: Nlp) -> bool:
    """One pass, which leaves no tail where Q will do. Whether more are wanted."""
    integrator, cost, terminal = nlp.integrator, nlp.cost, nlp.terminal
    discard(integrator.points)
    n, horizon = 1 + nlp.na, nlp.T - nlp.longest_delay
    copy(integrator.z[nlp.T], resting_point(nlp.plan, nlp.estimator, cost))
    integrate(nlp.parameters, integrator, nlp.noise, nlp.T)
    offset = offset_of_point(integrator, cost)
    F, H, at_end = (
        affine_dynamics(nlp.parameters, integrator, cost, offset),
        zeros(1 + nlp.naw, 1 + nlp.naw),
        zeros(1 + nlp.na, 1 + nlp.na),
    )
    add_augmented_hessian(nlp.qp, H[1:, 1:])
    copy(at_end[1 + nlp.nv : 1 + nlp.nv + nlp.nx, 1 + nlp.nv : 1 + nlp.nv + nlp.nx], cost.Q)
    if cost.n_outputs > 0:
        add_outputs(integrator, cost, offset, H, at_end)
    before = loaded(at_end)
    add(before, 1.0, cost.tail)
    P, K = loaded(before), zeros(nlp.nu, n)
    for _ in range(horizon):
        stage = carried_back(F, scaled(DISCOUNT, P))
        add_lower(stage, 1.0, H)
        for i in range(n, n + nlp.nu):  # an input may have no weight, and no effect within the stages left
            stage[i, i] = stage[i, i] * (1.0 + nlp.tol.singular) + nlp.tol.tiny
        riccati_step(stage, P, K)
        P[0, 0] = at_end[0, 0]  # a constant changes no plan, and this one would grow for ever
    stable, sound = False, False
    for trial in rolled(3):  # the loop, the plant alone, and if that needs holding the loop with less gain
        holds = is_stable(nlp, F[1:, 1:], K[:, 1:], 1.0 if trial == 0 else 0.0 if trial == 1 else WEAKER)
        stable, sound = stable or holds, trial > 0 and holds
        if sound or not stable:
            break
    growing = terminal.tail_stages > 0 or cost.tail_counts != 0
    terminal.tail_stages = (terminal.tail_stages if terminal.tail_stages > 0 else TAIL_STAGES) - horizon
    if not is_finite(entry_sum(P)) or (sound and not growing):
        terminal.tail_stages = 0
    else:
        copy(cost.tail, P)
        add(cost.tail, -1.0, at_end)
        cost.tail_counts = 1 if stable else cost.tail_counts
        terminal.tail_stages = 0 if has_settled(integrator, P, before) else max(terminal.tail_stages, 0)
    if cost.tail_counts:
        derive_hessians(cost, nlp.limits, nlp.qp, nlp.work)
    elif terminal.tail_stages == 0:  # not needed, or no tail holds this plant
        fill(cost.tail, 0.0)
    terminal.tail_age, terminal.tail_fits = 0, 1
    return terminal.tail_stages > 0


@inline
def has_moved(stages: Stages, last: Array, now: Array) -> bool:
    moved = 0.0
    for a in range(len(now)):
        moved += abs(now[a] - last[a])
    copy(last, now)
    return moved > 0.0


@kernel
def follow_tail(nlp: Nlp, changed: int) -> None:
    """Before the plan is loaded. The gain of a linear problem does not depend on its references."""
    cost, terminal, step = nlp.cost, nlp.terminal, nlp.step
    moved = has_moved(nlp, terminal.tail_forecast, nlp.plan.forecast[nlp.T])
    if step.nonlinear or cost.tail_counts:
        for pair in (
            (terminal.tail_x_ref, cost.x_ref[nlp.T]),
            (terminal.tail_u_ref, cost.u_ref[nlp.T]),
            (terminal.tail_output_ref, cost.output_ref[nlp.T]),
        ):
            moved = has_moved(nlp, pair[0], pair[1]) or moved
    relearnt = nlp.nt > 0 and step.nonlinear and not cost.tail_counts
    disturbed = cost.tail_counts != 0 and is_awake(nlp.adaptation)
    terminal.tail_fits = 0 if moved or changed or relearnt or disturbed else terminal.tail_fits
    terminal.tail_age = min(terminal.tail_age + 1, SAMPLES_AT_REST)
    at_once = (
        cost.tail_counts != 0 or changed & WEIGHTS_CHANGED != 0 or terminal.tail_age >= SAMPLES_AFTER_MOVE
    )
    period = SAMPLES_WITH_PLAN if cost.tail_counts != 0 and follows_plan(cost) else SAMPLES_AT_REST
    periodic = step.nonlinear and terminal.tail_age >= period
    if terminal.tail_stages > 0 or (not terminal.tail_fits and at_once) or periodic:
        lengthen_tail(nlp)


@rare
def start_tail(nlp: Nlp) -> bool:
    """All the passes at once. Whether there is a tail."""
    if nlp.cost.open_ended[0] > 0.0:
        follow_tail(nlp, WEIGHTS_CHANGED)
        for _ in rolled(TAIL_STAGES):
            if nlp.terminal.tail_stages == 0:
                break
            lengthen_tail(nlp)
        nlp.terminal.tail_age = SAMPLES_AFTER_MOVE
    return nlp.cost.tail_counts != 0
