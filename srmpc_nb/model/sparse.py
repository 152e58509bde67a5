"""Products of SciPy's sparse matrices with symbols.

SciPy hands no operation to an array of another type, and a matrix may sit where it cannot be replaced, such
as in an attribute. So while a function is traced, the operators are wrapped. On numbers they are as before.
"""

import contextlib
import functools
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import casadi as ca
import numpy as np

from .symbols import Symbol, SymbolArray, apply, as_symbols, has_symbols, objects

_OPERATORS = ("__matmul__", "__rmatmul__", "__mul__", "__rmul__", "dot", "multiply")
_BY_ENTRY = {"__add__": "add", "__sub__": "subtract", "__truediv__": "divide"}
_lock = threading.RLock()


class _Matrix(SymbolArray):
    """Stands for a sparse matrix of symbols, whose `*` is the matrix product."""

    def __mul__(self, other: Any) -> Any:
        return self @ other if np.ndim(other) else apply("multiply", self, other).view(_Matrix)


def _wrapped(name: str, original: Callable[..., Any], sparse: Any) -> Callable[..., Any]:
    @functools.wraps(original)
    def operator(matrix: Any, other: Any) -> Any:
        if not (has_symbols(other) or isinstance(other, ca.SX)):
            return original(matrix, other)
        star = name in ("__mul__", "__rmul__")
        is_matrix = isinstance(matrix, sparse.spmatrix)
        if name in ("multiply", *_BY_ENTRY) or (star and not is_matrix) or isinstance(other, Symbol):
            result = apply(_BY_ENTRY.get(name, "multiply"), matrix, objects(other))
            return result.view(_Matrix) if is_matrix else result
        pair = objects(matrix), objects(other)
        with np.errstate(all="ignore"):
            return as_symbols(np.matmul(*(pair[::-1] if name.startswith("__r") else pair)))

    return operator


@contextlib.contextmanager
def sparse_products() -> Iterator[None]:
    sparse: Any = sys.modules.get("scipy.sparse")
    kinds = (
        [kind for name, kind in vars(sparse).items() if name.endswith(("_matrix", "_array"))]
        if sparse
        else []
    )
    owners = {owner for kind in kinds if isinstance(kind, type) for owner in kind.__mro__}
    with _lock:
        originals = [
            (owner, name, vars(owner)[name])
            for owner in owners
            for name in (*_OPERATORS, *_BY_ENTRY)
            if name in vars(owner) and owner.__module__.startswith("scipy.sparse")
        ]
        try:
            for owner, name, original in originals:
                setattr(owner, name, _wrapped(name, original, sparse))
            yield
        finally:
            for owner, name, original in originals:
                setattr(owner, name, original)
