"""quadprog's own C routine, which works in the caller's arrays, and its Python interface as the fallback."""

import ctypes
import functools
import importlib

import numpy as np

from ..model.checks import Floats

_POINTER, _INT = ctypes.c_void_p, ctypes.c_int

# G, a, n, x, multipliers, value, C, b, rows, equalities, active, active count, iterations, work, factorised
Routine = ctypes.CFUNCTYPE(_INT, *[_POINTER] * 2, _INT, *[_POINTER] * 5, _INT, _INT, *[_POINTER] * 4, _INT)

# quadprog ignores violations below 1e-15, and can cycle for ever on larger ones that are only rounding. With
# the largest entry of b scaled to this, the ridge keeps every iterate below 1, and its rounding below that.
VIOLATION_SCALE = 1e-8


@functools.cache
def routine_address() -> int | None:
    """None if this build does not export the private symbol, or if it gets a known QP wrong."""
    module = importlib.import_module("quadprog")
    try:
        routine = Routine(("qpgen2_", ctypes.CDLL(module.__file__)))
    except (AttributeError, OSError):
        return None
    # The point nearest to (1, 0) with x + y ≥ 3 is (2, 1).
    G, a, C, b, x = np.eye(2), np.array([1.0, 0.0]), np.ones(2), np.array([3.0]), np.zeros(2)
    spare = np.zeros((6, 16))
    at = [row.ctypes.data for row in spare]
    code = routine(
        G.ctypes.data,
        a.ctypes.data,
        2,
        x.ctypes.data,
        *at[:2],
        C.ctypes.data,
        b.ctypes.data,
        1,
        0,
        *at[2:],
        0,
    )
    return ctypes.cast(routine, _POINTER).value if code == 0 and np.allclose(x, [2, 1]) else None


def solve_in_python(hessian: Floats, b: Floats) -> Floats:
    import quadprog

    return np.asarray(quadprog.solve_qp(hessian, b, np.eye(len(b)), np.zeros(len(b)))[0])
