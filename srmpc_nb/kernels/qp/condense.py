"""The condensed QP, for quadprog and `qpsolvers`.

The Riccati gains turn the Hessian into the identity: with Δu_k = gain · (Δξ, 1, γ) + Y_k^(−½) v_k the cost is
½ vᵀ(I + ρ b bᵀ)v, and v = (I − β b bᵀ) w removes the rank-one term. What is left is

    minimise ½ wᵀw   subject to the limits on   u = free + D w.

The Hessian is never formed, the work is quadratic in the horizon, and an unstable plant does not spoil the
scaling.
"""

import math

from ..language import Array, buffer, inline, kernel, lanes, zeros
from ..matrix import add, add_product, loaded, solve_upper
from ..workspace import Workspace
from .riccati import advance

# Indices into ws.dense_at. COLUMNS holds 0, 1, 2, … and the rest belong to `dense`.
D, DIRECTION, COLUMNS, FREE, CHOSEN, ORIGINS, BASIS, STEP, APPLIED = range(9)
HESSIAN, LINEAR, ROWS, LIMITS, SOLUTION, MULTIPLIERS, VALUE, ACTIVE, COUNTS, WORK = range(9, 19)


@inline
def dense_vector(ws: Workspace, which: int) -> Array:
    return buffer(ws.dense_at[which], ws.dense_size)


@inline
def dense_matrix(ws: Workspace, which: int) -> Array:
    return buffer(ws.dense_at[which], ws.dense_size, ws.dense_size)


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
def condense(ws: Workspace) -> None:
    """D, with a column in each lane."""
    sensitivity, columns, b = dense_matrix(ws, D), dense_vector(ws, COLUMNS), rank_one_direction(ws)
    for c in lanes(0, ws.dense_size):
        step = zeros(ws.nc)
        for k in range(ws.T):
            v = zeros(ws.nu)
            for i in range(ws.nu):
                r = k * ws.nu + i
                v[i] = (1.0 if columns[c] == columns[r] else 0.0) - b[r] * b[c]
            du = unwhiten(ws, k, v)
            add_product(du, 1.0, ws.gain[k, :, : ws.nc], step)
            for i in range(ws.nu):
                sensitivity[k * ws.nu + i, c] = du[i]
            advance(ws, k, step, du)


@inline
def add_to_gains(ws: Workspace, w: Array) -> None:
    """So that following the gains adds D w to the inputs, with the feedback still acting."""
    b = dense_vector(ws, DIRECTION)
    along = 0.0
    for c in range(ws.T * ws.nu):
        along += b[c] * w[c]
    for k in range(ws.T):
        v = zeros(ws.nu)
        for i in range(ws.nu):
            v[i] = w[k * ws.nu + i] - along * b[k * ws.nu + i]
        add(ws.gain[k, :, ws.nc], 1.0, unwhiten(ws, k, v))
