"""How firmly the cost alone holds each row: 1 / √(aᵀH⁻¹a). It makes the solver blind to units and scales."""

import math

from ..dynamics.integrator import controlled_jacobian
from ..language import inline, kernel, lanes, rolled, zeros
from ..matrix import (
    add_lower_product,
    copy,
    copy_symmetric,
    fill,
    identity,
    lower_sandwich,
    product,
    quadratic,
    solved,
    symmetric,
)
from ..workspace import Workspace
from .riccati import MEASURING, factorise_qp
from .rows import row_variances

WEAKEST = 1e-12, 1e-8  # a row that inputs hardly reach counts as reached by this share of its best stage


@inline
def reach_of_all_rows(ws: Workspace) -> None:
    """H⁻¹ is the covariance of the closed loop, when each stage's input gets noise of covariance Y⁻¹."""
    cov, pull = zeros(ws.nw, ws.nw), 0.0
    for k in range(ws.T + 1):
        if k >= ws.delay and k < ws.T:
            copy(cov[ws.nc :, : ws.nc], product(ws.gain[k], cov[: ws.nc, : ws.nc]))
            copy(cov[ws.nc :, ws.nc :], solved(ws.Y_factor[k], identity(ws.nu, ws.nu)))
            add_lower_product(cov[ws.nc :, ws.nc :], 1.0, cov[ws.nc :, : ws.nc], ws.gain[k].T)
        copy(ws.firmness[k], row_variances(ws, k, cov))
        if ws.guards:
            pull += quadratic(symmetric(cov), ws.gradient[k])
        if k < ws.T:
            copy_symmetric(cov[: ws.nc, : ws.nc], lower_sandwich(controlled_jacobian(ws, k), symmetric(cov)))
    ws.pull = math.sqrt(abs(ws.T * pull))


@inline
def reach_of_inputs(ws: Workspace) -> None:
    """The pivots of Y are near enough."""
    for k in range(ws.T + 1):
        for j in rolled(ws.n_rows):
            ws.firmness[k, j] = ws.Y_factor[min(max(k, ws.delay), ws.T - 1), j % ws.nu, j % ws.nu]


@kernel
def measure_rows(ws: Workspace) -> bool:
    """Factorises the QP without its rows. Whether that was convex."""
    for k in lanes(0, ws.T + 1):
        fill(ws.weight[k], 0.0)
    if not factorise_qp(ws, MEASURING):
        return False
    if ws.n_rows > ws.nu + ws.nv:
        reach_of_all_rows(ws)
    else:
        reach_of_inputs(ws)
    for j in rolled(ws.n_rows):
        best = 0.0
        for stage in range(ws.T + 1):
            best = max(best, ws.firmness[stage, j])
        least = WEAKEST[ws.single] * best if WEAKEST[ws.single] * best > ws.tiny else 1.0
        for k in lanes(0, ws.T + 1):
            ws.firmness[k, j] = 1.0 / math.sqrt(max(least, ws.firmness[k, j]))
    ws.measured = 1
    return True
