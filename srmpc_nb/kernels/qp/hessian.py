"""The QP's Hessian, put together from its parts."""

from ..language import Array, inline, kernel, lanes, zeros
from ..linalg.matrix import add_lower, add_product, dot, loaded, lower_quadratic, product, scaled, symmetric
from .data import Solution, StageQP


@inline
def hessian_scale(qp: StageQP) -> float:
    return qp.hessian_scale if qp.scales_hessian else 1.0


@inline
def add_stage_hessian(qp: StageQP, k: int, H: Array, running: bool) -> None:
    """To the lower triangle of H: that of a stage before the last, or else of stage T."""
    scale = hessian_scale(qp)
    if running:
        add_lower(H, scale, qp.common_hessian)
        for i in range(qp.nu):
            H[qp.nc + i, qp.nc + i] += scale * qp.input_curvature[k, i]
    else:
        add_lower(H[: qp.nc, : qp.nc], scale, qp.terminal_hessian)
    if qp.has_stage_hessian:
        add_lower(H[qp.nv :, qp.nv :], scale, qp.stage_hessian[k])


@inline
def hessian_times(qp: StageQP, k: int, dw: Array, running: bool) -> Array:
    pull = product(qp.common_hessian, dw) if running else zeros(qp.nw)
    if running:
        for i in range(qp.nu):
            pull[qp.nc + i] += qp.input_curvature[k, i] * dw[qp.nc + i]
    else:
        add_product(pull[: qp.nc], 1.0, qp.terminal_hessian, dw[: qp.nc])
    if qp.has_stage_hessian:
        add_product(pull[qp.nv :], 1.0, symmetric(qp.stage_hessian[k]), dw[qp.nv :])
    return scaled(qp.hessian_scale, pull) if qp.scales_hessian else pull


@kernel
def common_curvature(qp: StageQP, solution: Solution) -> float:
    """ΔwᵀH Δw without the stages' own Hessians, and before its scale."""
    total = lower_quadratic(qp.terminal_hessian, loaded(solution.dw[qp.T, : qp.nc]))
    for k in lanes(0, qp.T):
        dw = loaded(solution.dw[k])
        curvature = lower_quadratic(qp.common_hessian, dw)
        for i in range(qp.nu):
            curvature += qp.input_curvature[k, i] * dw[qp.nc + i] * dw[qp.nc + i]
        total += curvature
    return total


@inline
def curvature_along(qp: StageQP, solution: Solution, common: float) -> float:
    """ΔwᵀH Δw, from its `common` part."""
    total = common
    if qp.has_stage_hessian:
        for k in lanes(0, qp.T + 1):
            total += lower_quadratic(qp.stage_hessian[k], loaded(solution.dw[k, qp.nv :]))
    return hessian_scale(qp) * total


@kernel
def slope_along(qp: StageQP, solution: Solution) -> float:
    """gradientᵀΔw."""
    total = 0.0
    for k in lanes(0, qp.T + 1):
        total += dot(qp.gradient[k], solution.dw[k])
    return total
