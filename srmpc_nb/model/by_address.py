"""Hand-derived functions that cannot be traced, compiled as they are for kernels to call by address.

They are no part of the cached kernels, so the cache cannot serve an old version of them.
"""

import math
from typing import Any

import numba
import numpy as np
from numba import types

from ..compiler.layout import ModelCode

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


def dense_code(nx: int, nu: int, ny: int, n_params: int) -> ModelCode:
    nz = nx + nu
    pairs = tuple((a, b) for a in range(nz) for b in range(a + 1))
    return ModelCode(
        nx=nx,
        nu=nu,
        ny=ny,
        n_params=n_params,
        learnt=(),
        jacobian_at=tuple((i, a) for i, a in np.ndindex(nx, nz)),
        curved=tuple(range(nz)),
        pair_at=pairs,
        hessian_at=tuple((i, q) for i, q in np.ndindex(nx, len(pairs))),
        sources=(),
    )
