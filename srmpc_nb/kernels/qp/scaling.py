"""Each row's scale, 1 / √(aᵀH⁻¹a): how firmly the cost alone holds it. It makes the solver blind to units."""

import math

from ..dynamics.jacobians import controlled_jacobian
from ..language import inline, kernel, lanes, rolled, zeros
from ..linalg.matrix import (
    add_lower_product,
    add_product,
    copy,
    copy_symmetric,
    fill,
    identity,
    lower_sandwich,
    quadratic,
    solved,
    symmetric,
)
from .data import QpWork, StageQP
from .riccati import factorise_qp
from .rows import row_variances


@inline
def variances_of_all_rows(qp: StageQP, work: QpWork) -> None:
    """H⁻¹ is the covariance of the closed loop, when each stage's input gets noise of covariance Y⁻¹."""
    cov, norm = zeros(qp.nw, qp.nw), 0.0
    for k in range(qp.T + 1):
        if k >= qp.delay and k < qp.T:
            fill(cov[qp.nc :, : qp.nc], 0.0)
            add_product(cov[qp.nc :, : qp.nc], -1.0, work.gain[k], cov[: qp.nc, : qp.nc])
            copy(cov[qp.nc :, qp.nc :], solved(work.Y_factor[k], identity(qp.nu, qp.nu)))
            add_lower_product(cov[qp.nc :, qp.nc :], -1.0, cov[qp.nc :, : qp.nc], work.gain[k].T)
        copy(work.row_scale[k], row_variances(qp.pattern, qp.c_z[k], cov))
        if qp.n_extra > 0:
            norm += quadratic(symmetric(cov), qp.gradient[k])
        if k < qp.T:
            copy_symmetric(cov[: qp.nc, : qp.nc], lower_sandwich(controlled_jacobian(qp, k), symmetric(cov)))
    work.gradient_norm = math.sqrt(abs(qp.T * norm))


@inline
def variances_of_inputs(qp: StageQP, work: QpWork) -> None:
    """The pivots of Y are near enough."""
    for k in range(qp.T + 1):
        for j in rolled(qp.n_rows):
            work.row_scale[k, j] = work.Y_factor[min(max(k, qp.delay), qp.T - 1), j % qp.nu, j % qp.nu]


@kernel
def scale_rows(qp: StageQP, work: QpWork) -> bool:
    """Factorises the QP without its rows, and regularises it if it is singular. Whether it was convex."""
    for k in lanes(0, qp.T + 1):
        fill(work.weight[k], 0.0)
    work.regularised = 0
    if not factorise_qp(qp, work, qp.T, True):
        work.regularised = 1
        if not (qp.may_be_singular and factorise_qp(qp, work, qp.T, False)):
            return False
    if qp.n_rows > qp.nu + qp.nv:
        variances_of_all_rows(qp, work)
    else:
        variances_of_inputs(qp, work)
    for j in rolled(qp.n_rows):
        best = 0.0
        for k in lanes(0, qp.T + 1):
            best = max(best, work.row_scale[k, j])
        least = qp.tol.weakest_row * best if qp.tol.weakest_row * best > qp.tol.tiny else 1.0
        for k in lanes(0, qp.T + 1):
            work.row_scale[k, j] = 1.0 / math.sqrt(max(least, work.row_scale[k, j]))
    work.scaled = 1
    return True


@inline
def least_scale(qp: StageQP, work: QpWork, j: int) -> float:
    """Of a piece's row, over the stages at which the piece has a limit."""
    least = math.inf
    for k in lanes(0, qp.T + 1):
        limited = max(qp.over[k, j], qp.under[k, j]) > -math.inf
        least = min(least, work.row_scale[k, row_of(qp, j)] if limited else math.inf)
    return least


@inline
def row_of(qp: StageQP, j: int) -> int:
    return qp.row_of[j] if qp.n_extra > 0 else j
