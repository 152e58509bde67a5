"""quadprog, or a solver from `qpsolvers`, finds which inequalities are active.

It gets the QP's dual on the rows that can matter, those that were active or turn out violated:

    minimise ½ yᵀ G y − bᵀy  subject to  y ≥ 0,      G = A H⁻¹ Aᵀ,      b = the violations at y = 0.

The Riccati factors stand for H⁻¹, so the work follows the number of those rows and not the horizon. A ridge
keeps G definite whatever rows coincide. The round after it removes the ridge's error and checks the result.
"""

import math

from ..dynamics.integrator import pull_back
from ..language import Array, buffer, call, empty, inline, kernel, lanes, rolled, zeros
from ..matrix import add_product, copy, dot, entry_sum, is_finite, loaded, solve_lower
from ..workspace import CALLBACK, Workspace
from .forces import ROUNDING, is_listable, move_iterate, project_direction
from .newton import NO_CHANGE, find_direction
from .riccati import sweep_forward
from .rows import add_forces

# Indices into ws.dense_at: of each listed row, of the dual, and of quadprog's arguments.
STAGES, ROWS, SIDES, ALONG_G, WHITE, GRAM, FREE = range(7)
HESSIAN, LINEAR, SOLUTION, MULTIPLIERS, VALUE, IDENTITY, ZEROS, ACTIVE, COUNTS, WORK = range(7, 17)

RIDGE = 1e-7
MOST_CALLS = 4


@inline
def vector(ws: Workspace, which: int) -> Array:
    return buffer(ws.dense_at[which], ws.dense_size)


@inline
def matrix(ws: Workspace, which: int, rows: int) -> Array:
    return buffer(ws.dense_at[which], rows, ws.dense_size)


@kernel
def list_rows(ws: Workspace, violated: int) -> bool:
    """Add the rows that are on a limit, or else those that are violated. Whether there was room."""
    for j in rolled(ws.n_rows):
        for k in range(ws.delay, ws.T + 1):
            side = ws.side[k, j]
            if violated:
                beyond = (
                    max(ws.over[k, j], ws.under[k, j]) * ws.firmness[k, j] > ROUNDING[ws.single] * ws.extent
                )
                side = (1.0 if ws.over[k, j] > 0.0 else -1.0) if beyond and side == 0.0 else 0.0
            if side != 0.0 and is_listable(ws, k, j):
                if ws.listed == ws.dense_size:
                    return False
                vector(ws, STAGES)[ws.listed], vector(ws, ROWS)[ws.listed] = k, j
                vector(ws, SIDES)[ws.listed] = side
                ws.side[k, j], ws.multiplier[k, j] = side, 0.0
                ws.listed += 1
    return True


@kernel
def whiten(ws: Workspace, first: int) -> None:
    """A column of L⁻¹ Aᵀ for each row listed from `first` on, with H = L Lᵀ. Each has its own lane."""
    white, along_g = matrix(ws, WHITE, ws.T * ws.nu), vector(ws, ALONG_G)
    stages, rows, sides = vector(ws, STAGES), vector(ws, ROWS), vector(ws, SIDES)
    for c in lanes(first, ws.listed):
        p, along = zeros(ws.nc), 0.0
        for k in reversed(range(ws.delay, ws.T + 1)):
            forces, q = empty(ws.n_rows), zeros(ws.nw)
            for j in rolled(ws.n_rows):
                forces[j] = sides[c] if stages[c] == k and rows[c] == j else 0.0
            add_forces(ws, k, q, forces)
            if k < ws.T:
                pull_back(ws, k, q, p)
                q_u = loaded(q[ws.nc :])
                add_product(q[: ws.nc], 1.0, ws.gain[k].T, q_u)
                if ws.learns:
                    along += dot(q_u, ws.feedforward[k, :, 1])
                solve_lower(ws.Y_factor[k], q_u)
                for i in range(ws.nu):
                    white[k * ws.nu + i, c] = q_u[i] * math.sqrt(ws.Y_factor[k, i, i])
            copy(p, q[: ws.nc])
        along_g[c] = along


@kernel
def extend_dual(ws: Workspace, first: int) -> None:
    """The lower triangle of G, and b, for the rows listed from `first` on."""
    white, gram = matrix(ws, WHITE, ws.T * ws.nu), matrix(ws, GRAM, ws.dense_size)
    stages, along_g, y = vector(ws, STAGES), vector(ws, ALONG_G), vector(ws, SOLUTION)
    rank_one = ws.rho / (1.0 - ws.rho * ws.change_in_E_fed[1]) if ws.learns else 0.0
    for a in range(first, ws.listed):
        k, j = int(stages[a]), int(vector(ws, ROWS)[a])
        for c in lanes(0, a + 1):
            total = -rank_one * along_g[a] * along_g[c]
            for r in range(ws.delay * ws.nu, min(k + 1, ws.T) * ws.nu):
                total += white[r, a] * white[r, c]
            gram[a, c] = total
        violation = ws.over[k, j] if vector(ws, SIDES)[a] > 0.0 else ws.under[k, j]
        vector(ws, FREE)[a] = violation + dot(gram[a, :first], y)


@kernel
def call_solver(ws: Workspace) -> bool:
    """Solve the dual, scaled to a unit diagonal, for the multipliers. Whether that worked."""
    count, gram = max(ws.listed, 1), matrix(ws, GRAM, ws.dense_size)
    hessian, identity = (
        buffer(ws.dense_at[HESSIAN], count, count),
        buffer(ws.dense_at[IDENTITY], count, count),
    )
    b, y, counts = vector(ws, LINEAR), vector(ws, SOLUTION), vector(ws, COUNTS)
    units = vector(ws, ZEROS)
    hessian[0, 0], identity[0, 0], b[0], largest = 1.0, 1.0, 0.0, 1e-200
    for a in range(ws.listed):
        units[a] = 1.0 / math.sqrt(gram[a, a]) if gram[a, a] > 1e-200 else 0.0
        b[a] = units[a] * vector(ws, FREE)[a]
        largest = max(largest, abs(b[a]))
        for c in range(a):
            hessian[a, c] = units[a] * gram[a, c] * units[c]
            hessian[c, a], identity[a, c], identity[c, a] = hessian[a, c], 0.0, 0.0
        hessian[a, a], identity[a, a] = 1.0 + RIDGE, 1.0
    scale = ws.dense_scale / largest
    for a in range(count):
        b[a], units[a] = scale * b[a], 0.0
    if not is_finite(entry_sum(b[:count]) + entry_sum(hessian)):
        return False
    failed = call(
        ws.dense_solver,
        hessian,
        b,
        count,
        y,
        vector(ws, MULTIPLIERS),
        vector(ws, VALUE),
        identity,
        units,
        count,
        0,
        vector(ws, ACTIVE),
        counts,
        counts[1:],
        vector(ws, WORK),
        0,
    )
    if failed or not is_finite(entry_sum(y[:count])):
        return False
    for a in range(ws.listed):
        pulls = y[a] > 1e-9 * ws.dense_scale and gram[a, a] > 1e-200
        y[a] = y[a] / (scale * math.sqrt(gram[a, a])) if pulls else 0.0
        ws.multiplier[int(vector(ws, STAGES)[a]), int(vector(ws, ROWS)[a])] = vector(ws, SIDES)[a] * y[a]
    return True


@kernel
def follow_multipliers(ws: Workspace, stale: int) -> bool:
    if not find_direction(ws, stale):
        return False
    sweep_forward(ws)
    project_direction(ws)
    move_iterate(ws)
    return True


@kernel
def consult(ws: Workspace) -> bool:
    """Put the inequalities on the sides that the dense solver finds. False if one in Python failed.

    If more rows matter than there is room for, the sides are a guess that the next rounds correct.
    """
    ws.listed, ws.loose, ws.length = 0, 1, 1.0
    done, worked = 0, True
    if list_rows(ws, 0) and follow_multipliers(ws, ws.T):
        for calls in rolled(MOST_CALLS):
            if not list_rows(ws, 1) or (ws.listed == done and (calls > 0 or ws.back_end != CALLBACK)):
                break
            whiten(ws, done)
            extend_dual(ws, done)
            worked = call_solver(ws)
            if not worked or not follow_multipliers(ws, NO_CHANGE):
                break
            done = ws.listed
    for a in range(ws.listed):
        k, j = int(vector(ws, STAGES)[a]), int(vector(ws, ROWS)[a])
        ws.side[k, j] = 0.0 if a < done and ws.multiplier[k, j] == 0.0 else ws.side[k, j]
        ws.multiplier[k, j] = 0.0
    ws.loose = 0
    return worked or ws.back_end != CALLBACK
