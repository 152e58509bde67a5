"""The condensed QP: its unknowns are the inputs, and a slack for each soft piece.

    minimise ½ yᵀ G y − aᵀy  subject to  C y ≥ b

`condense` builds G and C, which need no `initial`. Each unknown is scaled to a unit diagonal of G.
"""

import math

from ..dynamics.jacobians import advance, pull_back
from ..language import Array, Pointer, buffer, inline, kernel, rolled, zeros
from ..linalg.matrix import add, copy, fill, loaded
from .data import DenseWork, QpWork, Solution, StageQP
from .hessian import hessian_times
from .pieces import factor_of, project_direction, spring_of
from .scaling import row_of

# Indices into `dense_at`: what is known of each listed row, of the dense QP, and quadprog's arguments.
STAGES, PIECES, SIDES, SLACKS, UNITS, WHITE, GRAM, FREE = range(8)
HESSIAN, LINEAR, SOLUTION, MULTIPLIERS, VALUE, NORMALS, LIMITS, ACTIVE, COUNTS, WORK = range(8, 18)

NO_SLACK = -1.0
SLACK_CURVATURE = 1e-4  # over the cost's, where a piece has only a price. The refinement removes it


@inline
def vector(dense: DenseWork, which: int) -> Array:
    return buffer(dense.dense_at[which], dense.dense_size)


@inline
def free_inputs(qp: StageQP) -> int:
    return (qp.T - qp.delay) * qp.nu


@kernel
def respond(qp: StageQP, solution: Solution, work: QpWork, inputs: Pointer, affine: bool) -> None:
    """The direction that these Δu give, and its moves. If `affine`, from `initial` and with the gaps."""
    du, dw = buffer(inputs, qp.T - qp.delay, qp.nu), zeros(qp.nw)
    if affine:
        copy(dw[: qp.nc], qp.initial)
    for k in range(qp.T):
        if k >= qp.delay:
            copy(dw[qp.nc :], du[k - qp.delay])
        copy(work.direction[k], dw)
        copy(dw[: qp.nc], advance(qp, k, dw))
        add(dw[qp.nv : qp.nc], 1.0 if affine else 0.0, qp.gap[k])
    fill(dw[qp.nc :], 0.0)
    copy(work.direction[qp.T], dw)
    project_direction(qp, solution, work)


@kernel
def reduce_gradient(qp: StageQP, work: QpWork, out: Pointer, affine: bool) -> None:
    """The slope in the inputs at the direction: of the whole cost if `affine`, else of its square."""
    slopes, share = buffer(out, qp.T - qp.delay, qp.nu), 1.0 if affine else 0.0
    p = hessian_times(qp, qp.T, loaded(work.direction[qp.T]), False)[: qp.nc]
    add(p, share, qp.gradient[qp.T, : qp.nc])
    for k in reversed(range(qp.delay, qp.T)):
        q = hessian_times(qp, k, loaded(work.direction[k]), True)
        add(q, share, qp.gradient[k])
        pull_back(qp, k, q, p)
        copy(p, q[: qp.nc])
        copy(slopes[k - qp.delay], q[qp.nc :])


@inline
def list_row(dense: DenseWork, k: int, j: int, side: float, slack: float) -> None:
    n = dense.listed
    vector(dense, STAGES)[n], vector(dense, PIECES)[n], vector(dense, SIDES)[n] = k, j, side
    vector(dense, SLACKS)[n], dense.listed = slack, n + 1


@kernel
def list_pieces(qp: StageQP, work: QpWork) -> None:
    """A row for each finite limit, and one on side 0 that keeps a slack with a price from being negative."""
    dense = work.dense
    dense.listed, dense.unknowns = 0, free_inputs(qp)
    for j in rolled(qp.n_pieces):
        for k in range(qp.delay, qp.T + 1):
            if max(qp.over[k, j], qp.under[k, j]) > -math.inf:
                slack = NO_SLACK
                if qp.curvature[j] + qp.price[j] > 0.0:
                    scale, slack = work.row_scale[k, row_of(qp, j)], float(dense.unknowns)
                    curvature = max(qp.curvature[j] * factor_of(qp, k, j), SLACK_CURVATURE * scale * scale)
                    curvature = curvature if qp.price[j] > 0.0 else spring_of(qp, work, k, j)
                    vector(dense, UNITS)[dense.unknowns] = 1.0 / math.sqrt(curvature)
                    dense.unknowns += 1
                for side in rolled(3):
                    limit = qp.under[k, j] if side == 0 else qp.over[k, j]
                    if qp.price[j] > 0.0 if side == 1 else limit > -math.inf:
                        list_row(dense, k, j, side - 1.0, slack)


@kernel
def condense(qp: StageQP, solution: Solution, work: QpWork) -> None:
    """A column of G and of C for each input. Each row of C has the length 1, and `FREE` keeps its factor."""
    list_pieces(qp, work)
    dense, inputs = work.dense, free_inputs(qp)
    n, units, impulse = dense.unknowns, vector(dense, UNITS), vector(dense, SOLUTION)
    G, C = buffer(dense.dense_at[GRAM], n, n), buffer(dense.dense_at[NORMALS], dense.listed, n)
    for matrix in (G, C, impulse):
        fill(matrix, 0.0)
    for column in range(inputs):
        impulse[column] = 1.0
        respond(qp, solution, work, dense.dense_at[SOLUTION], False)
        reduce_gradient(qp, work, dense.dense_at[GRAM] + 8 * n * column, False)
        impulse[column], units[column] = 0.0, 1.0 / math.sqrt(G[column, column])
        for r in range(dense.listed):
            move = work.moves[int(vector(dense, STAGES)[r]), row_of(qp, int(vector(dense, PIECES)[r]))]
            C[r, column] = -vector(dense, SIDES)[r] * move * units[column]
    for a in range(n):
        for b in range(min(a, inputs)):
            G[a, b] *= units[a] * units[b]
            G[b, a] = G[a, b]
        G[a, a] = 1.0
    for r in range(dense.listed):
        slack, size = int(vector(dense, SLACKS)[r]), 0.0
        if slack >= 0:
            C[r, slack] = units[slack]
        for a in range(n):
            size += C[r, a] * C[r, a]
        vector(dense, FREE)[r] = 1.0 / math.sqrt(size) if size > 0.0 else 0.0
        for a in range(n):
            C[r, a] *= vector(dense, FREE)[r]
