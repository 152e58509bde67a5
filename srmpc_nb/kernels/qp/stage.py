"""The stage QP's Hessian, put together from its parts."""

from ..language import Array, inline
from ..matrix import add_lower
from ..workspace import Workspace


@inline
def add_common_hessian(ws: Workspace, k: int, H: Array) -> None:
    """The parts that need no traced function, to the lower triangle of a stage before the last."""
    add_lower(H, ws.common_hessian)
    for i in range(ws.nu):
        H[ws.nc + i, ws.nc + i] += ws.input_curvature[k, i]


@inline
def is_preconditioned(ws: Workspace) -> bool:
    return ws.learns and ws.learning != 0 and (not ws.flat_loss or ws.barrier[0] > 0.0)


@inline
def add_running_hessian(ws: Workspace, k: int, H: Array) -> None:
    """All that stage T does not have."""
    add_common_hessian(ws, k, H)
    if is_preconditioned(ws):
        add_lower(H, ws.blocks[k])
        if ws.curved_noise:
            add_lower(H[ws.nv :, ws.nv :], ws.noise_curvature[k])


@inline
def add_varying_hessian(ws: Workspace, k: int, H: Array) -> None:
    if ws.varying_hessian:
        add_lower(H[ws.nv :, ws.nv :], ws.stage_hessian[k])
