"""A copy of a user's function whose `np`, and for hand-derived code `math`, accept symbols."""

import functools
import math
import sys
import types
from collections.abc import Callable
from enum import IntEnum
from typing import Any

import casadi as ca
import numpy as np

from .array_functions import SPECIAL, WRITTEN_OUT
from .symbols import (
    Symbol,
    SymbolArray,
    TraceError,
    apply,
    as_symbols,
    cast,
    has_symbols,
    is_truth,
    objects,
    promoted,
)


class Reach(IntEnum):
    """How much is replaced. Each includes the one before."""

    ARRAYS = 0  # an array that NumPy makes from symbols can be traced on
    BLANKS = 1  # so can one from np.zeros and its like, to be filled later
    MATH = 2  # `math`, `min` and `max` take symbols


_MAKERS = {"eye", "identity"} | {a + b for a in ("zeros", "ones", "empty", "full") for b in ("", "_like")}
_CONVERTERS = (np.array, np.asarray, np.asanyarray, np.ascontiguousarray)
_LIBRARIES = {"scipy", "pandas", "casadi", "numba", *sys.stdlib_module_names} - {"__main__"}
_NUMPY_NAMES = {"pow": "power", "min": "minimum", "max": "maximum"}
_NUMPY_NAMES |= {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")}


def _traceable(value: Any, lists: bool) -> Any:
    """NumPy would treat a list or a plain array of symbols as objects, and skip its tests for NaN."""
    if isinstance(value, Symbol | SymbolArray):
        return value
    if lists and isinstance(value, ca.SX):
        return as_symbols(objects(value)) if value.is_scalar() else value
    if hasattr(value, "to_numpy") and has_symbols(np.asarray(value)):
        return as_symbols(objects(value)) if lists else value
    if has_symbols(value) and (lists or isinstance(value, np.ndarray)):
        return promoted(as_symbols(objects(value)))
    return value


def _converted(function: Any, value: Any, dtype: Any = None, **options: Any) -> Any:
    array = promoted(as_symbols(function(objects(value), dtype=object, **options)))
    as_it_is = dtype is None or (np.dtype(dtype).kind in "fO" and not any(map(is_truth, objects(array).flat)))
    return array if as_it_is else cast(array, dtype)


class _NumpyFunction:
    def __init__(self, function: Any, reach: Reach) -> None:
        self._function, self._reach = function, reach

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._function, name)
        return _NumpyFunction(found, self._reach) if isinstance(found, types.BuiltinMethodType) else found

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        function = self._function
        if function in _CONVERTERS and arguments and has_symbols(arguments[0]):
            return _converted(function, *arguments, **options)
        of_ufunc = isinstance(getattr(function, "__self__", function), np.ufunc)
        lists = of_ufunc or (function in WRITTEN_OUT and function is not np.select)
        arguments = tuple(_traceable(item, lists) for item in arguments)
        result = function(*arguments, **{key: _traceable(item, lists) for key, item in options.items()})
        if function.__name__ not in _MAKERS:
            return promoted(as_symbols(result))
        # An array of integers stays one: it would cut what is put into it.
        fillable = result.dtype.kind in ("Ofb" if self._reach >= Reach.BLANKS else "O")
        return objects(result).view(SymbolArray) if fillable else result


def _special_function(function: Any) -> Any:
    def traced(*arguments: Any, **options: Any) -> Any:
        symbolic = has_symbols([*arguments, *options.values()])
        return (SPECIAL[function.__name__] if symbolic else function)(*arguments, **options)

    return traced


def _scalar_function(function: Any) -> Any:
    def traced(*arguments: Any) -> Any:
        if not has_symbols(arguments):
            return function(*arguments)
        if function is math.remainder:
            raise TraceError("math.remainder is not NumPy's remainder, and cannot be traced")
        name = _NUMPY_NAMES.get(function.__name__, function.__name__)
        if function in (min, max):
            return functools.reduce(
                functools.partial(apply, name), arguments if arguments[1:] else arguments[0]
            )
        return apply(name, *arguments)

    return traced


class _Module:
    def __init__(self, module: types.ModuleType, reach: Reach) -> None:
        self._module, self._reach = module, reach

    def __getattr__(self, name: str) -> Any:
        return rebound(getattr(self._module, name), self._reach)


def _names_in(code: types.CodeType) -> set[str]:
    inner = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return set(code.co_names).union(*map(_names_in, inner))


def _python_function(function: types.FunctionType, reach: Reach) -> Callable[..., Any]:
    @functools.cache  # on first use, so that recursion ends
    def copy() -> Callable[..., Any]:
        scope = dict(function.__globals__)
        if reach == Reach.MATH:
            scope = {"min": _scalar_function(min), "max": _scalar_function(max), **scope}
        scope |= {name: rebound(scope[name], reach) for name in _names_in(function.__code__) & set(scope)}
        cells = tuple(
            types.CellType(rebound(cell.cell_contents, reach)) for cell in function.__closure__ or ()
        )
        copied = types.FunctionType(function.__code__, scope, function.__name__, function.__defaults__, cells)
        copied.__kwdefaults__ = function.__kwdefaults__
        return copied

    return lambda *arguments, **options: copy()(*arguments, **options)


def rebound(value: Any, reach: Reach) -> Any:
    """The stand-in for a function, or for anything that it refers to."""
    if isinstance(value, types.ModuleType):
        return value if value.__name__ == "casadi" else _Module(value, reach)
    if not callable(value) or isinstance(value, type) or getattr(value, "takes_symbols", None) is True:
        return value
    value = getattr(value, "py_func", value)
    name = getattr(value, "__name__", "")
    home = str(getattr(value, "__module__", ""))
    package = home.split(".")[0]
    if isinstance(value, np.ufunc) or (package == "numpy" and name):
        return _NumpyFunction(value, reach)
    if home.startswith("scipy.special") and name in SPECIAL:
        return _special_function(value)
    if reach == Reach.MATH and getattr(math, name, None) is value:
        return _scalar_function(value)
    if home.startswith(("scipy.sparse", "pandas")):  # they keep numbers in the arrays that they make
        return value
    if isinstance(value, types.MethodType):
        return types.MethodType(rebound(value.__func__, reach), value.__self__)
    if isinstance(value, functools.partial):
        return functools.partial(rebound(value.func, reach), *value.args, **value.keywords)
    if isinstance(value, types.FunctionType) and home != __name__:
        return value if reach == Reach.ARRAYS and package in _LIBRARIES else _python_function(value, reach)
    return value
