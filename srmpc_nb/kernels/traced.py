"""One kind of traced function, for the dynamics, the sensor, the costs and the constraints.

Its derivatives are in z, and are stored as their non-zeros. "Curved" variables are those in a second one.
"""

from collections.abc import Callable

from .language import Array, empty, inline, zeros
from .linalg.matrix import add, is_finite


class Function:
    """Only the derivatives that a controller needs are there."""

    n_rows: int
    n_jacobian: int
    jacobian_at: Array  # (row, variable) of each non-zero of the Jacobian, by rows
    row_start: Array  # where each row's start
    by_column: Array  # their numbers in the order of their variables
    column_start: Array  # where each variable's start in that, for as many as there are rows
    n_curved: int
    curved: Array
    n_pairs: int
    pair_at: Array  # (a, b), a ≥ b, counted among the curved variables: the non-zeros of any row's Hessian
    n_hessian: int
    hessian_at: Array  # (row, pair) of each non-zero of the Hessians
    n_bent: int
    bent_at: Array  # (row, curved variable) of each entry of the Jacobian that depends on z
    bends_at: Array  # for each non-zero of the Hessians, those two entries: in a, and in b

    # Each takes a point, and then the arguments listed.
    value: Callable[..., None]  # the rows
    slope: Callable[..., None]  # the rows, the non-zeros of the Jacobian
    hessian: Callable[..., None]  # the non-zeros of the Hessians
    third: Callable[..., None]  # μ, M at the pairs, out += ∇ tr(M ∇²(μᵀrows))

    # Large dynamics have these in place of `hessian`. Each is a few times the work of `slope`.
    by_direction: bool
    weighted_hessian: Callable[..., None]  # μ, ∇²(μᵀrows) at the pairs
    traces: Callable[..., None]  # M at the pairs, tr(M ∇²row) for each row
    jacobian_gradient: Callable[..., None]  # J̄ at the bent entries, out += ∇⟨J̄, J⟩


@inline
def dense_jacobian(f: Function, slopes: Array, columns: int) -> Array:
    """Its first so many columns."""
    J = zeros(f.n_rows, columns)
    for e in range(f.n_jacobian):
        if f.jacobian_at[e, 1] < columns:
            J[f.jacobian_at[e, 0], f.jacobian_at[e, 1]] = slopes[e]
    return J


@inline
def add_jacobian_transposed(f: Function, out: Array, slopes: Array, v: Array) -> None:
    """out += Jᵀ v, on as many rows as `out` has."""
    for e in range(f.n_jacobian):
        i, a = f.jacobian_at[e, 0], f.jacobian_at[e, 1]
        if a < len(out):
            if out.ndim == 1:
                out[a] += slopes[e] * v[i]
            else:
                add(out[a], slopes[e], v[i])


@inline
def finite_or_zero(value: float) -> float:
    return value if is_finite(value) else 0.0


@inline
def weighted(weight: float, value: float) -> float:
    """A row need not be finite where it has no weight."""
    return weight * value if weight != 0.0 else 0.0


@inline
def add_hessians(f: Function, H: Array, second: Array, mu: Array) -> None:
    """Add ∇²(μᵀrows) to the lower triangle of H."""
    for e in range(f.n_hessian):
        q = f.hessian_at[e, 1]
        H[f.curved[f.pair_at[q, 0]], f.curved[f.pair_at[q, 1]]] += weighted(mu[f.hessian_at[e, 0]], second[e])


@inline
def add_jacobian_gradient(f: Function, out: Array, second: Array, J_bar: Array) -> None:
    """out += ∇⟨J̄, J⟩, where J̄ has the first so many columns."""
    for e in range(f.n_hessian):
        i, q = f.hessian_at[e, 0], f.hessian_at[e, 1]
        a, b = f.curved[f.pair_at[q, 0]], f.curved[f.pair_at[q, 1]]
        if b < J_bar.shape[1]:
            out[a] += weighted(J_bar[i, b], second[e])
        if a != b and a < J_bar.shape[1]:
            out[b] += weighted(J_bar[i, a], second[e])


@inline
def at_pairs(f: Function, M: Array) -> Array:
    """From the lower triangle of M. A pair off the diagonal stands for both of its entries."""
    packed = empty(f.n_pairs)
    for q in range(f.n_pairs):
        a, b = f.curved[f.pair_at[q, 0]], f.curved[f.pair_at[q, 1]]
        packed[q] = (1.0 if a == b else 2.0) * M[a, b]
    return packed
