"""The linearised dynamics, which the integrator leaves for the QP, the sweeps and the filter."""

from ..language import Array, empty, inline, zeros
from ..linalg.matrix import add, add_product, copy, entry_sum, product
from ..roles import scratch
from ..stages import Stages, stagewise


class Jacobians(Stages):
    one_jacobian: bool  # whether all stages have the same, which is then stored once
    J: Array = scratch("sweep", "nx", "nz", when="many_jacobians")  # ∂f/∂z
    common_J: Array = scratch("nx", "nz", when="one_jacobian")


@inline
def jacobian(slopes: Jacobians, k: int) -> Array:
    """Outside lanes, or in a `stagewise` loop."""
    return slopes.common_J if slopes.one_jacobian else slopes.J[k]


@inline
def jacobians_sum(slopes: Jacobians, stop: int) -> float:
    """Of all entries up to this stage, to show whether they are finite."""
    total = entry_sum(slopes.common_J) if slopes.one_jacobian else 0.0
    if not slopes.one_jacobian:
        for k in stagewise(slopes, 0, stop):
            total += entry_sum(slopes.J[k])
    return total


@inline
def controlled_jacobian(slopes: Jacobians, k: int) -> Array:
    """[A B] for the controlled state. It is not to be written to."""
    if slopes.nv + slopes.nt == 0:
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
