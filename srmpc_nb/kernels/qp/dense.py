"""The dense back ends. Each leaves an iterate and its sides, which the solver's rounds check and refine.

quadprog gets either the condensed QP, or like any solver from `qpsolvers` the QP's dual on the rows that can
matter, those that were active or turn out violated:

    minimise ½ yᵀ G y − bᵀy  subject to  y ≥ 0,      G = A H⁻¹ Aᵀ,      b = the violations at y = 0.

There the Riccati factors stand for H⁻¹, so the work follows the number of those rows and not the horizon. A
ridge keeps G definite whatever rows coincide.
"""

import math

from ..dynamics.jacobians import pull_back
from ..language import Array, buffer, call, inline, kernel, lanes, rolled, zeros
from ..linalg.matrix import add_product, copy, dot, fill, is_finite, loaded, solve_lower
from .condensed import (
    ACTIVE,
    COUNTS,
    FREE,
    GRAM,
    HESSIAN,
    LIMITS,
    LINEAR,
    MULTIPLIERS,
    NORMALS,
    PIECES,
    SIDES,
    SLACKS,
    SOLUTION,
    STAGES,
    UNITS,
    VALUE,
    WHITE,
    WORK,
    free_inputs,
    list_row,
    reduce_gradient,
    respond,
    vector,
)
from .data import DenseWork, QpWork, Solution, StageQP
from .pieces import factor_of, is_inequality, move_iterate, project_direction, weigh_rows
from .riccati import factorise_qp, sweep_back, sweep_forward
from .rows import add_rows
from .scaling import row_of

DONE, INCONSISTENT, BROKEN = range(3)  # what quadprog returns

RIDGE = 1e-7
MOST_CALLS = 4
NEGLIGIBLE = 1e-9  # a multiplier, as a share of the largest violation


@kernel
def call_solver(dense: DenseWork, unknowns: int, rows: int) -> int:
    """On HESSIAN, LINEAR, NORMALS and LIMITS, which it spoils. Its tolerances are absolute.

    Leaves the SOLUTION in the data's units, and the MULTIPLIERS in the same.
    """
    a, b, y = vector(dense, LINEAR), vector(dense, LIMITS), vector(dense, SOLUTION)
    G, t, largest, total = (
        buffer(dense.dense_at[HESSIAN], unknowns * unknowns),
        vector(dense, MULTIPLIERS),
        1e-200,
        0.0,
    )
    for i in range(unknowns):
        largest, total = max(largest, abs(a[i])), total + a[i]
    for r in range(rows):
        largest, total = max(largest, b[r]), total + b[r]
    for i in range(len(G)):
        total += G[i]
    if not is_finite(total):
        return BROKEN
    scale = dense.dense_scale / largest
    for entries in (a[:unknowns], b[:rows]):
        for i in range(len(entries)):
            entries[i] *= scale
    counts = vector(dense, COUNTS)
    code = call(
        dense.dense_solver,
        G,
        a,
        unknowns,
        y,
        t,
        vector(dense, VALUE),
        vector(dense, NORMALS),
        b,
        rows,
        0,
        vector(dense, ACTIVE),
        counts,
        counts[1:],
        vector(dense, WORK),
        0,
    )
    for entries in (y[:unknowns], t[:rows]):
        for i in range(len(entries)):
            entries[i] = 0.0 if abs(entries[i]) < NEGLIGIBLE * dense.dense_scale else entries[i] / scale
    return code if code != DONE or is_finite(dot(y[:unknowns], y)) else BROKEN


@kernel
def solve_condensed(qp: StageQP, solution: Solution, work: QpWork) -> bool:
    """Whether quadprog worked. If it finds no feasible point, the iterate stays where it is."""
    dense, inputs = work.dense, free_inputs(qp)
    n, units, factors = dense.unknowns, vector(dense, UNITS), vector(dense, FREE)
    a, y, t = vector(dense, LINEAR), vector(dense, SOLUTION), vector(dense, MULTIPLIERS)
    fill(y, 0.0)
    respond(qp, solution, work, dense.dense_at[SOLUTION], True)
    reduce_gradient(qp, work, dense.dense_at[LINEAR], True)
    for column in range(inputs):
        a[column] *= -units[column]
    for r in range(dense.listed):
        k, j, side = int(vector(dense, STAGES)[r]), int(vector(dense, PIECES)[r]), vector(dense, SIDES)[r]
        beyond = side * work.moves[k, row_of(qp, j)] + (qp.over[k, j] if side > 0.0 else qp.under[k, j])
        vector(dense, LIMITS)[r] = factors[r] * beyond if side != 0.0 else 0.0
        slack = int(vector(dense, SLACKS)[r])
        if slack >= 0:
            a[slack] = -qp.price[j] * factor_of(qp, k, j) * units[slack]
    copy(buffer(dense.dense_at[HESSIAN], n * n), buffer(dense.dense_at[GRAM], n * n))
    code = call_solver(dense, n, dense.listed)
    if code != DONE:
        return code == INCONSISTENT
    for column in range(inputs):
        y[column] *= units[column]
    respond(qp, solution, work, dense.dense_at[SOLUTION], True)
    move_iterate(qp, solution, work, 1.0)
    for k in lanes(0, qp.T + 1):
        for j in rolled(qp.n_pieces):
            solution.side[k, j] = 1.0 if qp.over[k, j] + qp.under[k, j] == 0.0 else 0.0
            solution.multiplier[k, j] = 0.0
    for r in range(dense.listed):
        k, j, side = int(vector(dense, STAGES)[r]), int(vector(dense, PIECES)[r]), vector(dense, SIDES)[r]
        if side != 0.0 and t[r] > 0.0:
            solution.multiplier[k, j] += side * t[r] * factors[r]
            pays = qp.price[j] > 0.0 and y[max(int(vector(dense, SLACKS)[r]), 0)] > 0.0
            solution.side[k, j] = 2.0 * side if pays else side
    work.stale = qp.T
    return True


@inline
def columns(dense: DenseWork, which: int, rows: int) -> Array:
    return buffer(dense.dense_at[which], rows, dense.dense_size)


@kernel
def list_inequalities(qp: StageQP, solution: Solution, work: QpWork, violated: bool) -> bool:
    """Add those that are on a limit, or else those that are violated. Whether there was room."""
    margin = qp.tol.side * work.extent + work.primal_noise
    for j in rolled(qp.n_pieces):
        for k in range(qp.delay, qp.T + 1):
            side = solution.side[k, j]
            if violated:
                beyond = max(qp.over[k, j], qp.under[k, j]) * work.row_scale[k, row_of(qp, j)] > margin
                side = (1.0 if qp.over[k, j] > 0.0 else -1.0) if beyond and side == 0.0 else 0.0
            if side != 0.0 and is_inequality(qp, solution, work, k, j):
                if work.dense.listed == work.dense.dense_size:
                    return False
                list_row(work.dense, k, j, side, 0.0)
                solution.side[k, j], solution.multiplier[k, j] = side, 0.0
    return True


@kernel
def whiten(qp: StageQP, work: QpWork, first: int) -> None:
    """A column of L⁻¹ Aᵀ for each row listed from `first` on, with H = L Lᵀ. Each has its own lane."""
    white = columns(work.dense, WHITE, qp.T * qp.nu)
    stages, pieces, sides = vector(work.dense, STAGES), vector(work.dense, PIECES), vector(work.dense, SIDES)
    for c in lanes(first, work.dense.listed):
        p = zeros(qp.nc)
        for k in reversed(range(qp.delay, qp.T + 1)):
            weights, q = zeros(qp.n_rows), zeros(qp.nw)
            for j in range(qp.n_pieces):
                weights[row_of(qp, j)] += sides[c] if stages[c] == k and pieces[c] == j else 0.0
            add_rows(qp.pattern, qp.c_z[k], q, weights)
            if k < qp.T:
                pull_back(qp, k, q, p)
                q_u = loaded(q[qp.nc :])
                add_product(q[: qp.nc], -1.0, work.gain[k].T, q_u)
                solve_lower(work.Y_factor[k], q_u)
                for i in range(qp.nu):
                    white[k * qp.nu + i, c] = q_u[i] * math.sqrt(work.Y_factor[k, i, i])
            copy(p, q[: qp.nc])


@kernel
def extend_dual(qp: StageQP, dense: DenseWork, first: int) -> None:
    """The lower triangle of G, and b, for the rows listed from `first` on."""
    white, gram = columns(dense, WHITE, qp.T * qp.nu), columns(dense, GRAM, dense.dense_size)
    for a in range(first, dense.listed):
        k, j = int(vector(dense, STAGES)[a]), int(vector(dense, PIECES)[a])
        for c in lanes(0, a + 1):
            total = 0.0
            for r in range(qp.delay * qp.nu, min(k + 1, qp.T) * qp.nu):
                total += white[r, a] * white[r, c]
            gram[a, c] = total
        violation = qp.over[k, j] if vector(dense, SIDES)[a] > 0.0 else qp.under[k, j]
        vector(dense, FREE)[a] = violation + dot(gram[a, :first], vector(dense, SOLUTION))


@kernel
def solve_dual(solution: Solution, dense: DenseWork) -> bool:
    """For the multipliers, with G scaled to a unit diagonal. Whether that worked."""
    count, gram, units = max(dense.listed, 1), columns(dense, GRAM, dense.dense_size), vector(dense, UNITS)
    G, C = buffer(dense.dense_at[HESSIAN], count, count), buffer(dense.dense_at[NORMALS], count, count)
    b, y = vector(dense, LINEAR), vector(dense, SOLUTION)
    G[0, 0], C[0, 0], b[0] = 1.0, 1.0, 0.0
    fill(vector(dense, LIMITS)[:count], 0.0)
    for a in range(dense.listed):
        units[a] = 1.0 / math.sqrt(gram[a, a]) if gram[a, a] > 1e-200 else 0.0
        b[a] = units[a] * vector(dense, FREE)[a]
        for c in range(a):
            G[a, c] = units[a] * gram[a, c] * units[c]
            G[c, a], C[a, c], C[c, a] = G[a, c], 0.0, 0.0
        G[a, a], C[a, a] = 1.0 + RIDGE, 1.0
    if call_solver(dense, count, count) != DONE:
        return False
    for a in range(dense.listed):
        y[a] = max(y[a], 0.0) * units[a]
        k, j = int(vector(dense, STAGES)[a]), int(vector(dense, PIECES)[a])
        solution.multiplier[k, j] = vector(dense, SIDES)[a] * y[a]
    return True


@kernel
def follow_multipliers(qp: StageQP, solution: Solution, work: QpWork, factorises: bool) -> bool:
    weigh_rows(qp, solution, work)
    if (factorises and not factorise_qp(qp, work, qp.T, False)) or not sweep_back(qp, solution, work):
        return False
    sweep_forward(qp, solution, work)
    project_direction(qp, solution, work)
    move_iterate(qp, solution, work, 1.0)
    return True


@kernel
def solve_dual_form(qp: StageQP, solution: Solution, work: QpWork, always: bool) -> bool:
    """Put the inequalities on the sides that the dense solver finds. Whether it worked.

    If more rows matter than there is room for, the sides are a guess that the next rounds correct. `always`
    calls it even with none, so that a broken one shows before it is needed.
    """
    dense = work.dense
    dense.listed, work.loose = 0, 1
    done, worked = 0, True
    if list_inequalities(qp, solution, work, False) and follow_multipliers(qp, solution, work, True):
        for calls in rolled(MOST_CALLS):
            if not list_inequalities(qp, solution, work, True) or (
                dense.listed == done and (calls > 0 or not always)
            ):
                break
            whiten(qp, work, done)
            extend_dual(qp, dense, done)
            worked = solve_dual(solution, dense)
            if not worked or not follow_multipliers(qp, solution, work, False):
                break
            done = dense.listed
    for a in range(dense.listed):
        k, j = int(vector(dense, STAGES)[a]), int(vector(dense, PIECES)[a])
        solution.side[k, j] = 0.0 if a < done and solution.multiplier[k, j] == 0.0 else solution.side[k, j]
        solution.multiplier[k, j] = 0.0
    work.loose, work.stale = 0, qp.T
    return worked
