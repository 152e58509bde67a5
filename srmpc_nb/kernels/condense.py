"""The condensed dense QP, for quadprog and `qpsolvers`.

The Riccati gains turn the Hessian into the identity: with Δu_k = gain · (Δξ, 1, γ) + Y_k^(−½) v_k the cost is
½ vᵀ(I + ρ b bᵀ)v, and v = (I − β b bᵀ) w removes the rank-one term. What is left is

    minimise ½ wᵀw   subject to   rows · w ≥ limits,

where Δu = free + D w and each row is a row of D, or a difference of two, of length 1. The Hessian is never
formed, the work is quadratic in the horizon, and an unstable plant does not spoil the scaling.
"""

import math

from .language import Array, buffer, call, inline, kernel, lanes, zeros
from .matrix import add, add_product, is_finite, loaded, solve_upper
from .riccati import advance, follow_gains
from .workspace import QUADPROG, Workspace

# Indices into ws.dense_at.
D, DIRECTION, HESSIAN, LINEAR, ROWS, LIMITS, ORIGINS, SOLUTION, MULTIPLIERS, VALUE, ACTIVE, COUNTS, WORK = (
    range(13)
)


@inline
def dense_vector(ws: Workspace, which: int) -> Array:
    return buffer(ws.dense_at[which], 4 * ws.dense_size)


@inline
def dense_matrix(ws: Workspace, which: int) -> Array:
    return buffer(ws.dense_at[which], (4 if which == ROWS else 1) * ws.dense_size, ws.dense_size)


@inline
def unwhiten(ws: Workspace, k: int, v: Array) -> Array:
    """Y_k^(−½) v, which is 0 for pinned inputs."""
    du = zeros(ws.nu)
    for i in range(ws.nu):
        du[i] = v[i] * (math.sqrt(ws.Y_factor[k, i, i]) if ws.at_bound[k, i] == 0 else 0.0)
    solve_upper(ws.Y_factor[k], du)
    return du


@inline
def rank_one_direction(ws: Workspace) -> Array:
    """√β b, where Y_k^(−½) b_k is the gain's column for γ."""
    b = dense_vector(ws, DIRECTION)
    size = 1.0 - ws.rho * ws.change_in_E[ws.nc + 1]
    root_beta = math.sqrt(ws.rho / (size + math.sqrt(size)))
    for k in range(ws.T):
        column = loaded(ws.gain[k, :, ws.nc + 1])
        for i in range(ws.nu):
            for j in range(i + 1, ws.nu):
                column[i] += ws.Y_factor[k, j, i] * column[j]
            b[k * ws.nu + i] = root_beta * column[i] / math.sqrt(ws.Y_factor[k, i, i])
    return b


@kernel
def add_rows(ws: Workspace, variable: int) -> None:
    """The rows for one input's bounds, or with `variable` past the last input, for its rate limit."""
    n = ws.dense_size
    sensitivity, rows = dense_matrix(ws, D), dense_matrix(ws, ROWS)
    origins = buffer(ws.dense_at[ORIGINS], 4 * n, 5)
    is_rate = variable >= n
    r = variable - n if is_rate else variable
    k, i = r // ws.nu, r % ws.nu
    low, high = ws.lower[k, i], ws.upper[k, i]
    earlier, weight = r, 0.0
    if ws.nv > 0 and is_rate:
        low, high = -ws.du_max[i], ws.du_max[i]
        earlier, weight = r - ws.nu, 1.0
    length = 0.0
    for c in range(n):
        entry = sensitivity[r, c] - weight * sensitivity[earlier, c]
        length += entry * entry
    for side in range(2):
        limit = low if side == 0 else high
        if is_finite(limit) and length > 0.0:
            scale = (1.0 if side == 0 else -1.0) / math.sqrt(length)
            row = ws.dense_rows
            for m in lanes(0, n):
                rows[row, m] = scale * (sensitivity[r, m] - weight * sensitivity[earlier, m])
            origins[row, 0], origins[row, 1], origins[row, 2] = k, i, weight
            origins[row, 3], origins[row, 4] = scale, limit
            ws.dense_rows += 1


@kernel
def condense(ws: Workspace) -> None:
    """D, a column to a lane, and then a row for every finite limit."""
    n = ws.dense_size
    hessian, sensitivity = dense_matrix(ws, HESSIAN), dense_matrix(ws, D)
    for r in range(n):
        for m in lanes(0, n):
            hessian[r, m] = 0.0
        hessian[r, r] = 1.0
    b = rank_one_direction(ws)
    for c in lanes(0, n):
        step = zeros(ws.nc)
        for k in range(ws.T):
            v = zeros(ws.nu)
            for i in range(ws.nu):
                v[i] = hessian[k * ws.nu + i, c] - b[k * ws.nu + i] * b[c]
            du = unwhiten(ws, k, v)
            add_product(du, 1.0, ws.gain[k, :, : ws.nc], step)
            for i in range(ws.nu):
                sensitivity[k * ws.nu + i, c] = du[i]
            advance(ws, k, step, du)
    ws.dense_rows = 0
    for r in range(ws.delay * ws.nu, ws.T * ws.nu):
        add_rows(ws, r)
        # The first input's rate limit is already in its bounds.
        if ws.nv > 0 and r >= (ws.delay + 1) * ws.nu:
            add_rows(ws, n + r)


@kernel
def solve_dense(ws: Workspace) -> bool:
    """Solve, and add the answer to the gains, so that following them gives the plan. Whether it worked."""
    n = ws.dense_size
    origins = buffer(ws.dense_at[ORIGINS], 4 * n, 5)
    limits, linear, w = dense_vector(ws, LIMITS), dense_vector(ws, LINEAR), dense_vector(ws, SOLUTION)
    follow_gains(ws, 0)
    worst, checksum = 0.0, 0.0
    for row in range(ws.dense_rows):
        stage, index = int(origins[row, 0]), int(origins[row, 1])
        free = ws.trial_u[stage, index] - origins[row, 2] * ws.trial_u[max(stage - 1, 0), index]
        limits[row] = origins[row, 3] * (origins[row, 4] - free)
        worst = max(worst, limits[row])
        checksum += limits[row]
    if not is_finite(checksum):
        return False
    if worst == 0.0 and ws.back_end == QUADPROG:
        return True  # no limit is in the way, and quadprog would only confirm that w = 0
    scale = ws.dense_scale / worst if worst > 0.0 else 1.0
    for row in range(ws.dense_rows):
        limits[row] *= scale
    for c in range(n):
        linear[c] = 0.0
    counts = dense_vector(ws, COUNTS)
    failed = call(
        ws.dense_solver,
        dense_matrix(ws, HESSIAN),
        linear,
        n,
        w,
        dense_vector(ws, MULTIPLIERS),
        dense_vector(ws, VALUE),
        dense_matrix(ws, ROWS),
        limits,
        ws.dense_rows,
        0,
        dense_vector(ws, ACTIVE),
        counts,
        counts[1:],
        dense_vector(ws, WORK),
        1,
    )
    if failed != 0:
        return False
    b = dense_vector(ws, DIRECTION)
    along = 0.0
    for c in range(ws.T * ws.nu):
        along += b[c] * w[c]
    for k in range(ws.T):
        v = zeros(ws.nu)
        for i in range(ws.nu):
            v[i] = w[k * ws.nu + i] - along * b[k * ws.nu + i]
        add(ws.gain[k, :, ws.nc], 1.0 / scale, unwhiten(ws, k, v))
    return True
