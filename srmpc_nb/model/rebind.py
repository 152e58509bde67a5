"""A copy of a user's function whose `np`, and for hand-derived code `math`, accept symbols."""

import functools
import math
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from .symbols import Symbol, SymbolArray, apply, as_symbols

_MAKERS = ("zeros", "ones", "empty", "full", "eye", "identity", "zeros_like", "ones_like", "empty_like")
_NUMPY_NAMES = {"pow": "power", "min": "minimum", "max": "maximum"}
_NUMPY_NAMES |= {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")}


def _has_symbols(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_has_symbols, value))
    return isinstance(value, Symbol | SymbolArray)


def _numpy_function(function: Any) -> Any:
    def traced(*arguments: Any, **options: Any) -> Any:
        if function.__name__ in _MAKERS:
            return as_symbols(np.asarray(function(*arguments, **options)).astype(object))
        if function in (np.array, np.asarray) and _has_symbols(arguments[0]):
            return as_symbols(np.array(arguments[0], dtype=object))
        if isinstance(function, np.ufunc) or function in (np.where, np.linalg.norm, np.linalg.solve):
            arguments = tuple(
                as_symbols(np.array(a, dtype=object)) if _has_symbols(a) else a for a in arguments
            )
        return as_symbols(function(*arguments, **options))

    return traced


def _scalar_function(function: Any) -> Any:
    def traced(*arguments: Any) -> Any:
        if not _has_symbols(arguments):
            return function(*arguments)
        name = _NUMPY_NAMES.get(function.__name__, function.__name__)
        if function in (min, max):
            return functools.reduce(
                functools.partial(apply, name), arguments if arguments[1:] else arguments[0]
            )
        return apply(name, *arguments)

    return traced


class _Module:
    def __init__(self, module: types.ModuleType, with_math: bool) -> None:
        self._module, self._with_math = module, with_math

    def __getattr__(self, name: str) -> Any:
        return rebound(getattr(self._module, name), self._with_math)


def _names_in(code: types.CodeType) -> set[str]:
    inner = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return set(code.co_names).union(*map(_names_in, inner))


def _python_function(function: types.FunctionType, with_math: bool) -> Callable[..., Any]:
    @functools.cache  # on first use, so that recursion ends
    def copy() -> Callable[..., Any]:
        scope = dict(function.__globals__)
        if with_math:
            scope = {"min": _scalar_function(min), "max": _scalar_function(max), **scope}
        scope |= {name: rebound(scope[name], with_math) for name in _names_in(function.__code__) & set(scope)}
        cells = tuple(
            types.CellType(rebound(cell.cell_contents, with_math)) for cell in function.__closure__ or ()
        )
        copied = types.FunctionType(function.__code__, scope, function.__name__, function.__defaults__, cells)
        copied.__kwdefaults__ = function.__kwdefaults__
        return copied

    return lambda *arguments, **options: copy()(*arguments, **options)


def rebound(value: Any, with_math: bool) -> Any:
    """The stand-in for a function, or for anything that it refers to."""
    if isinstance(value, types.ModuleType):
        return value if value.__name__ == "casadi" else _Module(value, with_math)
    if not callable(value) or isinstance(value, type):
        return value
    value = getattr(value, "py_func", value)
    name = getattr(value, "__name__", "")
    home = str(getattr(value, "__module__", ""))
    if isinstance(value, np.ufunc) or home.split(".")[0] == "numpy":
        return _numpy_function(value)
    if with_math and getattr(math, name, None) is value:
        return _scalar_function(value)
    if isinstance(value, types.MethodType):
        return types.MethodType(rebound(value.__func__, with_math), value.__self__)
    if isinstance(value, functools.partial):
        return functools.partial(rebound(value.func, with_math), *value.args, **value.keywords)
    if isinstance(value, types.FunctionType) and home != __name__:
        return _python_function(value, with_math)
    return value
