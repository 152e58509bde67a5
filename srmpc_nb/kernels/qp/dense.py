"""The feedback solve by a dense solver: minimise ½ wᵀw subject to rows · w ≥ limits.

The solution lies in the span of the active rows. So the solver gets only the limits that are violated or were
active, in an orthonormal basis of their span, and again with more whenever its answer violates others. Its
work then follows the number of active limits and not the horizon.
"""

import math

from ..language import Array, buffer, call, inline, kernel, rolled
from ..matrix import add, copy, dot, entry_sum, fill, is_finite
from ..workspace import CALLBACK, Workspace
from .condense import (
    ACTIVE,
    APPLIED,
    BASIS,
    CHOSEN,
    COUNTS,
    FREE,
    HESSIAN,
    LIMITS,
    LINEAR,
    MULTIPLIERS,
    ORIGINS,
    ROWS,
    SOLUTION,
    STEP,
    VALUE,
    WORK,
    D,
    add_to_gains,
    dense_matrix,
    dense_vector,
)
from .riccati import follow_gains, rounding
from .working_set import side_passed, side_reached

INDEPENDENT = 1e-13  # the least part of a unit row that counts as outside the span


@inline
def origins(ws: Workspace) -> Array:
    """For each chosen limit: its input, 1 for a rate limit, its side, and its value and then its distance."""
    return buffer(ws.dense_at[ORIGINS], 4 * ws.dense_size, 4)


@kernel
def choose_limits(ws: Workspace, warm: int) -> int:
    """List and count the new limits that the trial plan violates. If `warm`, list the old plan's too."""
    chosen, listed = buffer(ws.dense_at[CHOSEN], ws.dense_size, 4), origins(ws)
    violated = 0
    for k in range(ws.delay, ws.T):
        for i in rolled(ws.nu):
            # The first input's rate limit is already in its bounds.
            for rate in range(2 if ws.nv > 0 and k > ws.delay else 1):
                value, old, low, high = ws.trial_u[k, i], ws.u[k, i], ws.lower[k, i], ws.upper[k, i]
                slack = rounding(value, old)
                if ws.nv > 0 and rate:
                    value, old = value - ws.trial_u[k - 1, i], old - ws.u[k - 1, i]
                    low, high = -ws.du_max[i], ws.du_max[i]
                side = side_passed(value, low, high, slack)
                counted = abs(side)
                if side == 0 and warm:
                    side = side_reached(old, low, high, slack)
                    # A solver in Python runs in every step, so that a broken one shows before it is needed.
                    if side == 0 and ws.back_end == CALLBACK and k == ws.delay:
                        side = -1 if is_finite(low) else (1 if is_finite(high) else 0)
                r, slot = k * ws.nu + i, 2 * rate + max(side, 0)
                if side != 0 and low < high and chosen[r, slot] == 0.0:
                    chosen[r, slot] = 1.0
                    row = listed[ws.dense_rows]
                    row[0], row[1], row[2], row[3] = r, rate, side, high if side > 0 else low
                    ws.dense_rows += 1
                    violated += counted
    return violated


@kernel
def add_rows(ws: Workspace, first: int) -> None:
    """Extend the basis by the limits listed from `first` on, and write their rows in it."""
    sensitivity, basis, free, a = (
        dense_matrix(ws, D),
        dense_matrix(ws, BASIS),
        dense_vector(ws, FREE),
        dense_vector(ws, STEP),
    )
    width = min(ws.dense_rows, ws.dense_size)
    rows, narrower = (
        buffer(ws.dense_at[ROWS], ws.dense_rows, width),
        buffer(ws.dense_at[ROWS], first, min(first, width)),
    )
    for row in reversed(range(first)):
        for j in reversed(range(width)):
            rows[row, j] = narrower[row, min(j, first - 1)] if j < first else 0.0
    for row in range(first, ws.dense_rows):
        origin = origins(ws)[row]
        r, earlier = int(origin[0]), int(origin[0] - origin[1] * ws.nu)
        copy(a, sensitivity[r])
        add(a, -origin[1], sensitivity[earlier])
        length = math.sqrt(dot(a, a))
        scale = -origin[2] / length if length > 0.0 else 0.0
        origin[3] = scale * (origin[3] - free[r] + origin[1] * free[earlier])
        fill(rows[row], 0.0)
        for _ in rolled(2):  # one pass of Gram-Schmidt loses orthogonality
            for j in range(ws.dense_rank):
                along = dot(a, basis[j])
                add(a, -along, basis[j])
                rows[row, j] += scale * along
        rest = math.sqrt(dot(a, a))
        if rest > INDEPENDENT * length and ws.dense_rank < width:
            fill(basis[ws.dense_rank], 0.0)
            add(basis[ws.dense_rank], 1.0 / rest, a)
            rows[row, ws.dense_rank] = scale * rest
            ws.dense_rank += 1


@kernel
def call_solver(ws: Workspace) -> bool:
    """Solve for the listed limits, and bring the gains up to date. Whether that worked."""
    width = min(ws.dense_rows, ws.dense_size)
    hessian, limits = buffer(ws.dense_at[HESSIAN], width, width), buffer(ws.dense_at[LIMITS], ws.dense_rows)
    linear, solution, counts = dense_vector(ws, LINEAR), dense_vector(ws, SOLUTION), dense_vector(ws, COUNTS)
    worst = 0.0
    for row in range(ws.dense_rows):
        worst = max(worst, origins(ws)[row, 3])
    scale = ws.dense_scale / worst if worst > 0.0 else 1.0
    fill(limits, 0.0)
    add(limits, scale, origins(ws)[:, 3])
    if not is_finite(entry_sum(limits)):
        return False
    fill(hessian, 0.0)
    for j in range(width):
        hessian[j, j], linear[j] = 1.0, 0.0
    failed = call(
        ws.dense_solver,
        hessian,
        linear,
        width,
        solution,
        dense_vector(ws, MULTIPLIERS),
        dense_vector(ws, VALUE),
        dense_vector(ws, ROWS),
        limits,
        ws.dense_rows,
        0,
        dense_vector(ws, ACTIVE),
        counts,
        counts[1:],
        dense_vector(ws, WORK),
        1,
    )
    if failed or not is_finite(entry_sum(solution[:width])):
        return False
    w, applied = dense_vector(ws, STEP), dense_vector(ws, APPLIED)
    fill(w, 0.0)
    for j in range(ws.dense_rank):
        add(w, solution[j] / scale - applied[j], dense_matrix(ws, BASIS)[j])
        applied[j] = solution[j] / scale
    add_to_gains(ws, w)
    return True


@kernel
def solve_dense(ws: Workspace) -> bool:
    """Change the gains so that following them keeps to the input limits. Whether that worked."""
    follow_gains(ws, 0)
    for k in range(ws.T):
        for i in range(ws.nu):
            dense_vector(ws, FREE)[k * ws.nu + i] = ws.trial_u[k, i]
    fill(buffer(ws.dense_at[CHOSEN], 4 * ws.dense_size), 0.0)
    fill(dense_vector(ws, APPLIED), 0.0)
    ws.dense_rows, ws.dense_rank = 0, 0
    for rounds in range(4 * ws.dense_size):
        first = ws.dense_rows
        violated = choose_limits(ws, 1 if rounds == 0 else 0)
        if ws.dense_rows == first or (violated == 0 and ws.back_end != CALLBACK):
            break
        add_rows(ws, first)
        if not call_solver(ws):
            return False
        follow_gains(ws, 0)
    return True
