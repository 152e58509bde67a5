"""Hand-derived functions that cannot be traced, compiled as they are for kernels to call by address.

They are no part of the cached kernels, so the cache cannot serve an old version of them.
"""

import math
from typing import Any

import numba
import numpy as np
from numba import types

from ..layout.function_code import FunctionCode

_POINTER = types.CPointer(types.float64)


def c_function(function: Any, nx: int, nu: int, n_params: int, shape: tuple[int, ...]) -> Any:
    """`int f(z, p, out)`. If the user's function raises, `out` is NaN, which the step flags."""
    compiled = function if hasattr(function, "py_func") else numba.njit(function, error_model="numpy")

    def wrapper(z_pointer: Any, p_pointer: Any, out_pointer: Any) -> int:
        z, out = numba.carray(z_pointer, nx + nu), numba.carray(out_pointer, shape)
        try:
            compiled(z[:nx], z[nx:], numba.carray(p_pointer, n_params), out)
        except Exception:
            out.fill(math.nan)
        return 0

    return numba.cfunc(types.int32(_POINTER, _POINTER, _POINTER))(wrapper)


def dense_code(first: int, n_rows: int, nz: int, order: int) -> FunctionCode:
    """For a function whose addresses start at `callbacks[first]`."""
    pairs = tuple((a, b) for a in range(nz) for b in range(a + 1)) if order > 1 else ()
    arguments = {"value": "values", "slope": "values, slopes", "hessian": "second", "third": "mu, M, out"}
    sources = [
        f"def {kind}(parameters, f, z, {passed}):\n"
        f"    {kind}_by_address(parameters, f, {first}, z, {passed})\n"
        for kind, passed in arguments.items()
    ]
    return FunctionCode(
        n_rows=n_rows,
        jacobian_at=tuple((i, a) for i, a in np.ndindex(n_rows, nz)),
        curved=tuple(range(nz)) if pairs else (),
        pair_at=pairs,
        hessian_at=tuple((i, q) for i in range(n_rows) for q in range(len(pairs))),
        sources=tuple(sources[: order + 1]),
        nonlinear_rows=tuple(range(n_rows)),
        smooth=False,
        by_address=True,
    )
