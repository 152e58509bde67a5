"""Every limit is a row: lower ≤ value + aᵀΔw ≤ upper. A simple row's a is known when compiling."""

import math

from ..language import Array, empty, inline, kernel, lanes, rolled, zeros
from ..matrix import add, clip, copy, difference, entry_sum, fill, loaded
from ..stages import delay_of, number_of, stage_point
from ..traced import add_jacobian_transposed
from ..workspace import INPUT_ROW, MIXED_ROW, STATE_ROW, TERMINAL_ROW, Workspace

YIELDING = 1e-4, 1e-2


@inline
def derive_rows(ws: Workspace) -> None:
    """The settings as rows, and the stages at which each holds."""
    states = ws.nu + ws.nv
    fill(ws.lower, 0.0)
    copy(ws.lower[: ws.nu], ws.u_min)
    copy(ws.upper[: ws.nu], ws.u_max)
    add(ws.lower[ws.nu : states], -1.0, ws.du_max)
    copy(ws.upper[ws.nu : states], ws.du_max)
    copy(ws.lower[states : ws.n_simple], ws.x_min)
    copy(ws.upper[states : ws.n_simple], ws.x_max)
    copy(ws.lower[ws.n_simple :], ws.c_lower)
    copy(ws.upper[ws.n_simple :], ws.c_upper)
    fill(ws.penalty[:states], 0.0)
    copy(ws.penalty[states : ws.n_simple], ws.x_penalty)
    copy(ws.penalty[ws.n_simple :], ws.c_penalty)
    fill(ws.linear_penalty[: ws.n_simple], 0.0)
    copy(ws.linear_penalty[ws.n_simple :], ws.c_linear_penalty)
    for j in rolled(ws.n_rows):
        kind = ws.row_kind[j]
        free = delay_of(ws, j % ws.nu) if j < states else ws.delay
        first = free if kind == INPUT_ROW or kind == MIXED_ROW else free + 1
        ws.first_stage[j] = ws.T if kind == TERMINAL_ROW else first
        ws.last_stage[j] = ws.T if kind == STATE_ROW or kind == TERMINAL_ROW else ws.T - 1


@inline
def holds(ws: Workspace, k: int, j: int) -> bool:
    return number_of(ws, k) >= ws.first_stage[j] and number_of(ws, k) <= ws.last_stage[j]


@inline
def is_hard(ws: Workspace, j: int) -> bool:
    return ws.penalty[j] == 0.0 and ws.linear_penalty[j] == 0.0


@inline
def rank_of(ws: Workspace, j: int) -> float:
    """Where hard limits conflict, one on the inputs alone is as good as a bound, and the others give way."""
    return YIELDING[ws.single] if ws.yields[j] else 1.0


@inline
def least_firmness(ws: Workspace, j: int) -> float:
    least = math.inf
    for k in range(int(ws.first_stage[j]), int(ws.last_stage[j]) + 1):
        least = min(least, ws.firmness[k, j])
    return least


@inline
def is_limited(ws: Workspace, j: int) -> bool:
    return ws.upper[j] < math.inf or ws.lower[j] > -math.inf


@inline
def penalty_of(ws: Workspace, j: int, violation: float) -> float:
    return violation * (0.5 * ws.penalty[j] * violation + ws.linear_penalty[j])


@inline
def simple_rows(ws: Workspace, u: Array, before: Array, x: Array) -> Array:
    """Their values, followed by a cleared entry for each constraint."""
    values = zeros(ws.n_rows)
    copy(values[: ws.nu], u)
    if ws.nv > 0:
        copy(values[ws.nu : ws.nu + ws.nv], difference(u, before))
    copy(values[ws.nu + ws.nv : ws.n_simple], x)
    return values


@inline
def row_moves(ws: Workspace, k: int, dw: Array) -> Array:
    """aᵀΔw for each row."""
    moves = simple_rows(ws, dw[ws.nc :], dw[: ws.nv], dw[ws.nv : ws.nv + ws.n_bounded])
    for e in range(ws.limits.n_jacobian):
        moves[ws.n_simple + ws.limits.jacobian_at[e, 0]] += (
            ws.c_z[k, e] * dw[ws.nv + ws.limits.jacobian_at[e, 1]]
        )
    return moves


@inline
def add_forces(ws: Workspace, k: int, q: Array, forces: Array) -> None:
    """q += Σ force · a."""
    add(q[ws.nc :], 1.0, forces[: ws.nu])
    add(q[ws.nc : ws.nc + ws.nv], 1.0, forces[ws.nu : ws.nu + ws.nv])
    add(q[: ws.nv], -1.0, forces[ws.nu : ws.nu + ws.nv])
    add(q[ws.nv : ws.nv + ws.n_bounded], 1.0, forces[ws.nu + ws.nv : ws.n_simple])
    add_jacobian_transposed(ws.limits, q[ws.nv :], ws.c_z[k], forces[ws.n_simple :])


@inline
def add_row_curvature(ws: Workspace, k: int, H: Array, weights: Array) -> None:
    """The lower triangle of H += Σ weight · a aᵀ."""
    for i in range(ws.nu):
        H[ws.nc + i, ws.nc + i] += weights[i]
    for i in range(ws.nv):
        H[ws.nc + i, ws.nc + i] += weights[ws.nu + i]
        H[ws.nc + i, i] -= weights[ws.nu + i]
        H[i, i] += weights[ws.nu + i]
    for i in range(ws.n_bounded):
        H[ws.nv + i, ws.nv + i] += weights[ws.nu + ws.nv + i]
    at = ws.limits.jacobian_at
    for j in range(ws.limits.n_rows):
        for e in range(ws.row_start[j], ws.row_start[j + 1]):
            weighted = weights[ws.n_simple + j] * ws.c_z[k, e]
            for other in range(ws.row_start[j], e + 1):
                H[ws.nv + at[e, 1], ws.nv + at[other, 1]] += weighted * ws.c_z[k, other]


@inline
def row_variances(ws: Workspace, k: int, cov: Array) -> Array:
    """aᵀ cov a for each row, from the lower triangle of a covariance of w."""
    variances = zeros(ws.n_rows)
    for i in range(ws.nu):
        variances[i] = cov[ws.nc + i, ws.nc + i]
    for i in range(ws.nv):
        variances[ws.nu + i] = variances[i] - 2.0 * cov[ws.nc + i, i] + cov[i, i]
    for i in range(ws.n_bounded):
        variances[ws.nu + ws.nv + i] = cov[ws.nv + i, ws.nv + i]
    at = ws.limits.jacobian_at
    for j in range(ws.limits.n_rows):
        for e in range(ws.row_start[j], ws.row_start[j + 1]):
            for other in range(ws.row_start[j], e + 1):
                term = ws.c_z[k, e] * cov[ws.nv + at[e, 1], ws.nv + at[other, 1]] * ws.c_z[k, other]
                variances[ws.n_simple + j] += term if other == e else 2.0 * term
    return variances


@kernel
def evaluate_constraints(ws: Workspace) -> None:
    """Where one does not hold it is 0. Adds to the tally's first column what is not finite if one is not."""
    for k in lanes(0, ws.T + 1):
        c, c_z = empty(ws.limits.n_rows), empty(ws.limits.n_jacobian)
        ws.limits.slope(ws, stage_point(ws, k), c, c_z)
        for j in range(ws.limits.n_rows):
            c[j] = c[j] if holds(ws, k, ws.n_simple + j) else 0.0
        for e in range(ws.limits.n_jacobian):
            c_z[e] = c_z[e] if holds(ws, k, ws.n_simple + ws.limits.jacobian_at[e, 0]) else 0.0
        copy(ws.c[k], c)
        copy(ws.c_z[k], c_z)
        ws.tally[k, 0] += entry_sum(c) + entry_sum(c_z)


@inline
def first_limit(ws: Workspace, i: int, sign: float) -> float:
    """The first input's rate limit is a bound too. Where the two conflict, the true bound wins."""
    return clip(ws.u_before[delay_of(ws, i), i] + sign * ws.du_max[i], ws.u_min[i], ws.u_max[i])


@kernel
def load_rows(ws: Workspace) -> None:
    """How far the plan is beyond each limit."""
    for k in lanes(0, ws.T + 1):
        values = simple_rows(ws, loaded(ws.u[k]), ws.u_before[k], ws.x[k, : ws.n_bounded])
        copy(values[ws.n_simple :], ws.c[k])
        for j in rolled(ws.n_rows):
            held = holds(ws, k, j)
            ws.over[k, j] = values[j] - ws.upper[j] if held else -math.inf
            ws.under[k, j] = ws.lower[j] - values[j] if held else -math.inf
    for i in range(ws.nv):
        first = delay_of(ws, i)
        ws.over[first, i] = ws.u[first, i] - first_limit(ws, i, 1.0)
        ws.under[first, i] = first_limit(ws, i, -1.0) - ws.u[first, i]


@kernel
def price_rows(ws: Workspace) -> None:
    """Each stage's penalties, in the tally's second column."""
    for k in lanes(0, ws.T + 1):
        cost = 0.0
        for j in range(ws.nu + ws.nv, ws.n_rows):
            cost += penalty_of(ws, j, max(max(ws.over[k, j], ws.under[k, j]), 0.0))
        ws.tally[k, 1] = cost
