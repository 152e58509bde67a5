"""The linearised dynamics, which the integrator leaves for the QP, the sweeps and the filter."""

from ..language import Array, empty, inline, is_lane, zeros
from ..linalg.matrix import add, add_product, copy, product
from ..roles import scratch
from ..stages import Stages


class Jacobians(Stages):
    large: bool  # whether matrices are tiled, and sensitivities taken a column at a time
    J: Array = scratch("stage", "nx", "nz")  # ∂f/∂z
    J_rows: Array = scratch("serial", "nx", "nz", when="large")  # the same, for the recursions


@inline
def jacobian(slopes: Jacobians, k: int) -> Array:
    return slopes.J_rows[k] if slopes.large and not is_lane(k) else slopes.J[k]


@inline
def controlled_jacobian(slopes: Jacobians, k: int) -> Array:
    """[A B] for the controlled state. It is not to be written to."""
    if slopes.large and slopes.nw == slopes.nz and slopes.nv == 0:
        return jacobian(slopes, k)
    J = zeros(slopes.nc, slopes.nw)
    for i in range(slopes.nv):
        J[i, slopes.nc + i] = 1.0
    copy(J[slopes.nv :, slopes.nv : slopes.nc], jacobian(slopes, k)[:, : slopes.nx])
    copy(J[slopes.nv :, slopes.nc :], jacobian(slopes, k)[:, slopes.ne :])
    return J


@inline
def advance(slopes: Jacobians, k: int, dw: Array) -> Array:
    """A Δξ + B Δu, the same product without the matrix."""
    following, J = empty(slopes.nc), jacobian(slopes, k)
    copy(following[: slopes.nv], dw[slopes.nc : slopes.nc + slopes.nv])
    if slopes.nt == 0:
        copy(following[slopes.nv :], product(J, dw[slopes.nv :]))
    else:
        copy(following[slopes.nv :], product(J[:, : slopes.nx], dw[slopes.nv : slopes.nc]))
        add_product(following[slopes.nv :], 1.0, J[:, slopes.ne :], dw[slopes.nc :])
    return following


@inline
def pull_back(slopes: Jacobians, k: int, q: Array, p: Array) -> None:
    """q += [A B]ᵀ p."""
    J = jacobian(slopes, k)
    add(q[slopes.nc : slopes.nc + slopes.nv], 1.0, p[: slopes.nv])
    if slopes.nt == 0:
        add_product(q[slopes.nv :], 1.0, J.T, p[slopes.nv :])
    else:
        add_product(q[slopes.nv : slopes.nc], 1.0, J[:, : slopes.nx].T, p[slopes.nv :])
        add_product(q[slopes.nc :], 1.0, J[:, slopes.ne :].T, p[slopes.nv :])
