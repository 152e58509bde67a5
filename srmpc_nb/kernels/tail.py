"""The terminal cost of a problem that gives no `P_N`.

It is Q, as long as the loop that results is stable near its reference, with a margin. Otherwise it gets a
tail: what all the stages after the horizon would cost the linearised plant. One pass of the Riccati recursion
over the horizon's length both judges the terminal cost and makes the tail that much longer, and a step takes
at most one pass. The variables are (1, w), with w counted from its reference, so the slope comes with it.
"""

from .cost import OUTPUTS, derive_hessians
from .dynamics.integrator import controlled_jacobian
from .dynamics.substeps import integrate
from .language import Array, empty, inline, kernel, rare, rolled, zeros
from .matrix import (
    add,
    add_lower,
    add_lower_product,
    add_product,
    copy,
    copy_symmetric,
    difference,
    entry_sum,
    factorise,
    fill,
    is_finite,
    loaded,
    lower_sandwich,
    product,
    scaled,
    solved,
)
from .settings import WEIGHTY
from .stages import point, wrapped
from .traced import dense_jacobian
from .workspace import Workspace

WEAKER = 0.7  # the loop round an unstable plant must stay stable with this share of its gain
SQUARINGS = 16, 12  # so growth shows within 2¹⁶ stages. Single precision would make up growth over as many
DISCOUNT = 1.0 - 2.0**-14  # a state that can be neither moved nor waited out has no finite cost without it
TAIL_STAGES = 4096  # added after a change, unless the tail has settled before
SETTLED = 1e-7, 1e-4
SAMPLES_AFTER_MOVE, SAMPLES_AT_REST = 32, 256  # from one judgement to the next


@inline
def resting_point(ws: Workspace) -> Array:
    """The reference of a state with no weight may be anything, and that of an input need not hold the plant.
    The middle of the plan stands in for those."""
    middle, state = (ws.longest_delay + ws.T) // 2, loaded(ws.estimate)
    for i in range(ws.nx):
        state[i] = ws.x_ref[ws.T, i] if ws.Q[i, i] > 0.0 else ws.x[middle, i]
    return point(ws, state, ws.u[middle], ws.forecast[ws.T])


@inline
def offset_of_point(ws: Workspace) -> Array:
    """The spare stage's w, from its reference."""
    offset = empty(ws.nw)
    copy(offset[ws.nv :], ws.z[ws.T, : ws.nz])
    add(offset[ws.nv : ws.nv + ws.nx], -1.0, ws.x_ref[ws.T])
    add(offset[ws.nc :], -1.0, ws.u_ref[ws.T])
    copy(offset[: ws.nv], offset[ws.nc : ws.nc + ws.nv])
    for j in ws.angle_states:
        offset[ws.nv + j] = wrapped(offset[ws.nv + j])
    return offset


@inline
def affine_dynamics(ws: Workspace, offset: Array) -> Array:
    F = zeros(1 + ws.nc, 1 + ws.nw)
    F[0, 0] = 1.0
    copy(F[1:, 1:], controlled_jacobian(ws, ws.T))
    copy(F[1:, 0], difference(offset[: ws.nc], product(F[1:, 1:], offset)))
    add(F[1 + ws.nv : 1 + ws.nv + ws.nx, 0], 1.0, difference(ws.f[ws.T], ws.z[ws.T, : ws.nx]))
    return F


@inline
def add_outputs(ws: Workspace, offset: Array, H: Array, at_end: Array) -> None:
    """To the weights of a stage, and to those that stage T has by itself."""
    values, slopes = empty(ws.costs.n_rows), empty(ws.costs.n_jacobian)
    ws.costs.slope(ws, ws.z[ws.T], values, slopes)
    E = zeros(ws.n_outputs, 1 + ws.nw)
    copy(E[:, 1 + ws.nv :], dense_jacobian(ws.costs, slopes, ws.nz)[OUTPUTS:])
    copy(E[:, 0], difference(values[OUTPUTS:], ws.output_ref[ws.T]))
    add(E[:, 0], -1.0, product(E[:, 1:], offset))
    add_product(H, 1.0, E.T, product(ws.output_weight, E))
    for row in range(ws.n_outputs):
        if ws.needs_input[OUTPUTS + row]:
            fill(E[row], 0.0)
    add_product(at_end, 1.0, E[:, : 1 + ws.nc].T, product(ws.output_weight, E[:, : 1 + ws.nc]))


@inline
def is_stable(ws: Workspace, J: Array, K: Array, share: float) -> bool:
    """With that share of the gain. A power's trace has no unit, and is at most nc unless a mode grows."""
    B, power = loaded(J[:, ws.nc :]), loaded(J[:, : ws.nc])
    add(B[ws.nv :], share - 1.0, J[ws.nv :, ws.nc :])
    add_product(power, -1.0, B, K)
    stable, before = True, 1.0
    for _ in rolled(SQUARINGS[ws.single]):
        copy(power, product(power, power))
        trace, size = 0.0, 0.0
        for i in range(ws.nc):
            trace, size = trace + power[i, i], size + abs(power[i, i])
        stable = abs(trace) < ws.nc + 1.0
        if not stable or size + before < 1e-3:
            break
        before = size
    return stable


@inline
def has_settled(ws: Workspace, V: Array, before: Array) -> bool:
    settled = True
    for i in rolled(ws.nx):
        a, slope = 1 + ws.nv + i, 0.0
        for j in rolled(ws.nx):
            slope += abs(V[a, 1 + ws.nv + j] * ws.z[ws.T, j])
        settled = settled and abs(V[a, a] - before[a, a]) <= SETTLED[ws.single] * V[a, a]
        settled = settled and abs(V[a, 0] - before[a, 0]) <= SETTLED[ws.single] * (abs(V[a, 0]) + slope)
    return settled


@rare
def lengthen_tail(ws: Workspace) -> bool:
    """One pass, which leaves no tail where Q will do. Whether more are wanted."""
    n, horizon = 1 + ws.nc, ws.T - ws.longest_delay
    copy(ws.z[ws.T], resting_point(ws))
    integrate(ws, ws.T)
    offset = offset_of_point(ws)
    F, H, at_end = affine_dynamics(ws, offset), zeros(1 + ws.nw, 1 + ws.nw), zeros(1 + ws.nc, 1 + ws.nc)
    copy(H[1:, 1:], ws.common_hessian)
    copy(at_end[1 + ws.nv : 1 + ws.nv + ws.nx, 1 + ws.nv : 1 + ws.nv + ws.nx], ws.Q)
    if ws.n_outputs > 0:
        add_outputs(ws, offset, H, at_end)
    before = loaded(at_end)
    add(before, 1.0, ws.tail)
    V, K = loaded(before), zeros(ws.nu, n)
    for _ in range(horizon):
        stage = lower_sandwich(F.T, scaled(DISCOUNT, V))
        add_lower(stage, H)
        Z, X, Y = stage[:n, :n], stage[n:, :n], stage[n:, n:]
        for i in range(ws.nu):  # an input may have no weight, and no effect within the stages left
            Y[i, i] = Y[i, i] * (1.0 + 1e2 * ws.rounding) + ws.tiny
        factorise(Y)
        copy(K, solved(Y, X))
        add_lower_product(Z, -1.0, X.T, K)
        copy_symmetric(V, Z)
        V[0, 0] = at_end[0, 0]  # a constant changes no plan, and this one would grow for ever
    stable, sound = False, False
    for trial in rolled(3):  # the loop, the plant alone, and if that needs holding the loop with less gain
        holds = is_stable(ws, F[1:, 1:], K[:, 1:], 1.0 if trial == 0 else 0.0 if trial == 1 else WEAKER)
        stable, sound = stable or holds, trial > 0 and holds
        if sound or not stable:
            break
    growing = ws.tail_stages > 0 or ws.tail_counts != 0
    ws.tail_stages = (ws.tail_stages if ws.tail_stages > 0 else TAIL_STAGES) - horizon
    if not is_finite(entry_sum(V)) or (sound and not growing):
        ws.tail_stages = 0
    else:
        copy(ws.tail, V)
        add(ws.tail, -1.0, at_end)
        ws.tail_counts = 1 if stable else ws.tail_counts
        ws.tail_stages = 0 if has_settled(ws, V, before) else max(ws.tail_stages, 0)
    if ws.tail_counts:
        derive_hessians(ws)
    elif ws.tail_stages == 0:  # not needed, or no tail holds this plant
        fill(ws.tail, 0.0)
    ws.tail_age, ws.tail_fits = 0, 1
    return ws.tail_stages > 0


@inline
def has_moved(ws: Workspace, last: Array, now: Array) -> bool:
    moved = 0.0
    for a in range(len(now)):
        moved += abs(now[a] - last[a])
    copy(last, now)
    return moved > 0.0


@kernel
def follow_tail(ws: Workspace, changed: int) -> None:
    """Before the plan is loaded. The gain of a linear problem does not depend on its references."""
    moved = has_moved(ws, ws.tail_forecast, ws.forecast[ws.T])
    if ws.controls_steps or ws.tail_counts:
        for pair in (
            (ws.tail_x_ref, ws.x_ref[ws.T]),
            (ws.tail_u_ref, ws.u_ref[ws.T]),
            (ws.tail_output_ref, ws.output_ref[ws.T]),
        ):
            moved = has_moved(ws, pair[0], pair[1]) or moved
    relearnt = ws.nt > 0 and ws.controls_steps and not ws.tail_counts
    ws.tail_fits = 0 if moved or changed or relearnt else ws.tail_fits
    ws.tail_age = min(ws.tail_age + 1, SAMPLES_AT_REST)
    at_once = ws.tail_counts != 0 or changed & WEIGHTY != 0 or ws.tail_age >= SAMPLES_AFTER_MOVE
    periodic = ws.controls_steps and ws.tail_age == SAMPLES_AT_REST
    if ws.tail_stages > 0 or (not ws.tail_fits and at_once) or periodic:
        lengthen_tail(ws)


@rare
def start_tail(ws: Workspace) -> bool:
    """All the passes at once. Whether there is a tail."""
    if ws.open_ended[0] > 0.0:
        follow_tail(ws, WEIGHTY)
        for _ in rolled(TAIL_STAGES):
            if ws.tail_stages == 0:
                break
            lengthen_tail(ws)
        ws.tail_age = SAMPLES_AFTER_MOVE
    return ws.tail_counts != 0
