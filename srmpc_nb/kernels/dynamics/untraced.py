"""A `Function` for hand-derived code that cannot be traced: calls by address, with no sparsity.

`parameters.callbacks[first + n]` is the address of its derivative of order n.
"""

from ..language import Array, call, inline, zeros
from ..linalg.matrix import copy, loaded
from ..traced import Function
from .parameters import Parameters

DIFFERENCE_STEP = 6e-6  # the cube root of the machine precision


@inline
def evaluate(parameters: Parameters, function: int, z: Array, out: Array) -> Array:
    params = loaded(parameters.params)
    for i in range(parameters.n_forecast):
        params[parameters.forecast_at[i]] = z[parameters.nz + i]
    call(parameters.callbacks[function], loaded(z), params, out)
    return out


@inline
def value_by_address(parameters: Parameters, f: Function, first: int, z: Array, values: Array) -> None:
    copy(values, evaluate(parameters, first, z, zeros(f.n_rows)))


@inline
def slope_by_address(
    parameters: Parameters, f: Function, first: int, z: Array, values: Array, slopes: Array
) -> None:
    value_by_address(parameters, f, first, z, values)
    copy(slopes, evaluate(parameters, first + 1, z, zeros(f.n_rows * parameters.nz)))


@inline
def hessian_by_address(parameters: Parameters, f: Function, first: int, z: Array, second: Array) -> None:
    dense = evaluate(parameters, first + 2, z, zeros(f.n_rows, parameters.nz, parameters.nz))
    for e in range(f.n_hessian):
        q = f.hessian_at[e, 1]
        second[e] = dense[f.hessian_at[e, 0], f.pair_at[q, 0], f.pair_at[q, 1]]


@inline
def contracted(f: Function, dense: Array, mu: Array, M: Array) -> float:
    """tr(M ∇²(μᵀrows)) for dense Hessians."""
    total = 0.0
    for i in range(f.n_rows):
        for q in range(f.n_pairs):
            total += mu[i] * M[q] * dense[i, f.pair_at[q, 0], f.pair_at[q, 1]]
    return total


@inline
def third_by_address(
    parameters: Parameters, f: Function, first: int, z: Array, mu: Array, M: Array, out: Array
) -> None:
    if parameters.callbacks[first + 3] != 0:
        dense = evaluate(
            parameters, first + 3, z, zeros(f.n_rows, parameters.nz, parameters.nz, parameters.nz)
        )
        for c in range(parameters.nz):
            out[c] += contracted(f, dense[:, :, :, c], mu, M)
    else:
        for c in range(parameters.nz):
            step = DIFFERENCE_STEP * max(abs(z[c]), 1.0)
            for side in range(-1, 2, 2):
                moved = loaded(z)
                moved[c] += side * step
                hessian = evaluate(
                    parameters, first + 2, moved, zeros(f.n_rows, parameters.nz, parameters.nz)
                )
                out[c] += side * contracted(f, hessian, mu, M) / (2.0 * step)
