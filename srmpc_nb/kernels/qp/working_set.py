"""The working set: the bounds and rate limits that hold inputs, and the soft bounds that states exceed."""

from ..language import Array, inline, kernel, lanes, zeros
from ..matrix import add, copy, difference, dot, product, quadratic
from ..workspace import RICCATI, Workspace
from .riccati import rounding, stage_gradients, stage_step, state_step

BOUND, RATE, SOFT = range(3)


@inline
def side_reached(value: float, low: float, high: float, slack: float) -> int:
    return -1 if value <= low + slack else (1 if value >= high - slack else 0)


@inline
def side_passed(value: float, low: float, high: float, slack: float) -> int:
    return -1 if value < low - slack else (1 if value > high + slack else 0)


@kernel
def guess_working_set(ws: Workspace) -> None:
    """Take the limits that the best plan sits on. A dense solver finds its own, and gets only the pins."""
    held = 0
    for i in range(ws.nu):
        anchored = False
        for k in range(ws.T):
            value = ws.best_u[k, i]
            slack = rounding(value, ws.u[k, i])
            bound = -1 if ws.lower[k, i] >= ws.upper[k, i] else 0
            if ws.back_end == RICCATI:
                bound = side_reached(value, ws.lower[k, i], ws.upper[k, i], slack)
            ws.at_bound[k, i] = bound
            held += abs(bound)
            if ws.nv > 0:
                rate = 0
                # A ramp that is fixed at both ends would make the set dependent.
                if ws.back_end == RICCATI and k > ws.delay and not (anchored and bound != 0):
                    before = ws.best_u[k - 1, i]
                    limit = ws.du_max[i]
                    rate = side_reached(value - before, -limit, limit, slack + rounding(before, 0.0))
                ws.at_rate[k, i] = rate
                held += abs(rate)
                anchored = bound != 0 or (anchored and rate != 0)
    ws.n_held = held
    if ws.soft:
        for k in range(1, ws.T + 1):
            for j in range(ws.nx):
                ws.outside[k, j] = side_passed(ws.best_x[k, j], ws.x_min[j], ws.x_max[j], 0.0)


@inline
def soft_side(ws: Workspace, k: int, j: int) -> int:
    """Which side of its soft bounds a trial state is on. Within rounding, the working set is right."""
    value, assumed = ws.trial_x[k, j], ws.outside[k, j]
    slack = rounding(value, ws.x[k, j])
    stays = assumed != 0 and side_reached(value, ws.x_min[j], ws.x_max[j], slack) == assumed
    return assumed if stays else side_passed(value, ws.x_min[j], ws.x_max[j], slack)


@kernel
def count_soft_surprises(ws: Workspace) -> int:
    surprises = 0
    for k in range(1, ws.T + 1):
        for j in range(ws.nx):
            surprises += 1 if soft_side(ws, k, j) != ws.outside[k, j] else 0
    return surprises


@kernel
def release_limits(ws: Workspace) -> float:
    """Drop each limit that the cost pulls the trial plan away from. Returns the sum of those pulls."""
    released = 0.0
    ramp = zeros(ws.nu)  # the pull on the inputs so far of a ramp that ends on a bound
    for k in range(ws.T):
        step = state_step(ws, k, ws.trial_x, ws.trial_u)
        for i in range(ws.nu):
            # `pull` is stale for a free input. Such an input starts no ramp that ends on a bound.
            pull = dot(ws.pull[k, i], step)
            noise = rounding(ws.pull[k, i, ws.nc], ws.l_u[k, i])
            if ws.nv > 0 and ws.at_rate[k, i] != 0:
                follows = ws.gain[k, i, i] == 1.0
                on_rate = ws.at_rate[k, i] * (pull if follows else -ramp[i])
                ramp[i] += pull
                if on_rate > noise:
                    ws.at_rate[k, i] = 0
                    released += on_rate
            else:
                ramp[i] = pull
            on_bound = ws.at_bound[k, i] * ramp[i]
            if on_bound > noise and ws.lower[k, i] < ws.upper[k, i]:
                ws.at_bound[k, i] = 0
                released += on_bound
    return released


@inline
def soft_cost(ws: Workspace, x: Array) -> float:
    total = 0.0
    if ws.soft:
        for j in range(ws.nx):
            violation = max(max(x[j] - ws.x_max[j], ws.x_min[j] - x[j]), 0.0)
            total += 0.5 * ws.x_penalty[j] * violation * violation
    return total


@kernel
def trial_cost(ws: Workspace) -> float:
    """The QP's objective at the trial plan."""
    total, e = 0.0, 0.0
    for k in range(ws.T):
        dw = stage_step(ws, k, ws.trial_x, ws.trial_u)
        dx, du = dw[ws.nv : ws.nv + ws.nx], dw[ws.nc :]
        linear = product(stage_gradients(ws, k).T, dw)
        curved = quadratic(ws.Q, dx) + quadratic(ws.R, du)
        if ws.learning:
            curved += quadratic(ws.blocks[k], dw)
        for i in range(ws.nu):
            curved += ws.barrier_uu[k, i] * du[i] * du[i]
        if ws.nv > 0:
            curved += quadratic(ws.R_du, difference(du, dw[: ws.nv]))
        total += linear[0] + 0.5 * curved + soft_cost(ws, ws.trial_x[k + 1])
        e += linear[1]
    last = difference(ws.trial_x[ws.T], ws.x[ws.T])
    total += dot(last, ws.l_x[ws.T]) + 0.5 * quadratic(ws.P_N, last)
    e += dot(last, ws.g[ws.T, : ws.nx])
    return total + ws.gamma_start * e + 0.5 * ws.rho * e * e


@kernel
def keep_trial(ws: Workspace) -> None:
    for k in lanes(0, ws.T + 1):
        copy(ws.best_x[k], ws.trial_x[k])
        copy(ws.best_u[k], ws.trial_u[k])


@inline
def note_block(
    first: Array, start: float, end: float, limit: float, kind: int, k: int, i: int, side: int
) -> None:
    """`first` is the fraction of the step at which the earliest block so far stands, and then what it is."""
    fraction = (limit - start) / (end - start)
    if fraction < first[0]:
        first[0], first[1], first[2], first[3], first[4] = fraction, kind, k, i, side


@kernel
def step_to_first_block(ws: Workspace) -> None:
    """Pull the trial plan back towards the best one until it meets a limit or a soft bound, and note that."""
    first = zeros(5)
    first[0] = 1.0
    for k in range(ws.T):
        if ws.back_end == RICCATI:
            for i in range(ws.nu):
                start, end = ws.best_u[k, i], ws.trial_u[k, i]
                slack = rounding(end, ws.u[k, i])
                side = side_passed(end, ws.lower[k, i], ws.upper[k, i], slack)
                if side != 0:
                    limit = ws.upper[k, i] if side > 0 else ws.lower[k, i]
                    note_block(first, start, end, limit, BOUND, k, i, side)
                if ws.nv > 0 and k > ws.delay:
                    before = ws.trial_u[k - 1, i]
                    side = side_passed(
                        end - before, -ws.du_max[i], ws.du_max[i], slack + rounding(before, 0.0)
                    )
                    if side != 0:
                        change = start - ws.best_u[k - 1, i]
                        note_block(first, change, end - before, side * ws.du_max[i], RATE, k, i, side)
        if ws.soft:
            for j in range(ws.nx):
                assumed, found = ws.outside[k + 1, j], soft_side(ws, k + 1, j)
                if found != assumed:
                    edge = ws.x_max[j] if (assumed if assumed != 0 else found) > 0 else ws.x_min[j]
                    entered = 0 if assumed != 0 else found
                    note_block(
                        first, ws.best_x[k + 1, j], ws.trial_x[k + 1, j], edge, SOFT, k + 1, j, entered
                    )
    if first[0] < 1.0:
        kind, stage, index, sign = int(first[1]), int(first[2]), int(first[3]), int(first[4])
        if kind == SOFT:
            ws.outside[stage, index] = sign
        elif ws.nv > 0 and kind == RATE:
            ws.at_rate[stage, index] = sign
        else:
            ws.at_bound[stage, index] = sign
        ws.n_held += 1
        back = 1.0 - max(first[0], 0.0)
        for m in lanes(0, ws.T + 1):
            add(ws.trial_x[m], back, difference(ws.best_x[m], ws.trial_x[m]))
            add(ws.trial_u[m], back, difference(ws.best_u[m], ws.trial_u[m]))
