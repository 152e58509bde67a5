"""NumPy's functions of arrays on symbols.

Most only move entries about, or add and multiply them, and NumPy's own code runs on arrays of objects. Those
that compare entries or look at their type are written out here.
"""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from .symbols import (
    CASADI,
    Symbol,
    SymbolArray,
    TraceError,
    apply,
    as_casadi,
    as_symbols,
    cast,
    is_truth,
    numbers,
    objects,
    promoted,
    symbol_array,
    unmasked,
)
from .tables import interpolate
from .ufuncs import axes_last, call_ufunc, given, refuse_options, stored

Function = Callable[..., Any]


def _reduction(ufunc: Any, instead_of_nan: float | None = None) -> Function:
    def reduce(a: Any, axis: Any = None, **options: Any) -> Any:
        return call_ufunc(ufunc, "reduce", _without_nan(a, instead_of_nan), axis=axis, **options)

    return reduce


def _running(ufunc: Any, instead_of_nan: float | None = None) -> Function:
    def accumulate(a: Any, axis: Any = None, dtype: Any = None) -> Any:
        a = objects(_without_nan(a, instead_of_nan))
        return call_ufunc(ufunc, "accumulate", a.ravel() if axis is None else a, axis=axis or 0, dtype=dtype)

    return accumulate


def _without_nan(a: Any, value: float | None) -> Any:
    return a if value is None else apply("where", apply("isnan", a), value, a)


_sum, _max, _min = map(_reduction, (np.add, np.maximum, np.minimum))


def _count(a: Any, axis: Any, keepdims: bool, where: Any) -> Any:
    return _sum(np.broadcast_to(objects(where), objects(a).shape), axis, keepdims=keepdims)


def _mean(a: Any, axis: Any = None, dtype: Any = None, keepdims: bool = False, where: Any = True) -> Any:
    total = _sum(a, axis, dtype=dtype, keepdims=keepdims, where=where)
    return cast(apply("divide", total, _count(a, axis, keepdims, where)), dtype or float)


def _var(
    a: Any, axis: Any = None, dtype: Any = None, ddof: float = 0, keepdims: bool = False, where: Any = True
) -> Any:
    if np.dtype(dtype).kind not in "fO":
        raise TraceError(f"a variance in {np.dtype(dtype)} cannot be traced: use float instead")
    squares = apply("square", apply("subtract", a, _mean(a, axis, dtype, True, where)))
    freedom = apply("maximum", apply("subtract", _count(a, axis, keepdims, where), ddof), 0)
    return apply("divide", _sum(squares, axis, keepdims=keepdims, where=where), freedom)


def _std(a: Any, **options: Any) -> Any:
    return apply("sqrt", _var(a, **options))


def _skipping_nan(function: Function) -> Function:
    def skipping(a: Any, where: Any = True, **options: Any) -> Any:
        return function(a, where=apply("logical_and", where, ~apply("isnan", a)), **options)

    return skipping


def _sort(a: Any, axis: Any = -1, kind: Any = None, stable: Any = None) -> Any:
    """By a fixed network of exchanges, with NaN last."""
    rows = objects(a).flatten() if axis is None else objects(a).copy()
    view = np.moveaxis(rows, axis or 0, 0)
    for sweep in range(len(view)):
        low, high = view[sweep % 2 : -1 : 2], view[sweep % 2 + 1 :: 2]
        swap = apply("less", high, low) | apply("isnan", low)
        low[...], high[...] = apply("where", swap, high, low), apply("where", swap, low, high)
    return as_symbols(rows)


def _median(a: Any, axis: Any = None, overwrite_input: bool = False, keepdims: bool = False) -> Any:
    rows, kept = axes_last(objects(a), axis)
    ordered, n = objects(_sort(rows)), rows.shape[-1]
    middle = _mean(ordered[..., (n - 1) // 2 : n // 2 + 1], -1)
    middle = objects(apply("where", apply("isnan", ordered[..., -1]), ordered[..., -1], middle))
    return as_symbols(middle.reshape(kept) if keepdims else middle)


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = cast(x, float)
    if ord is not None and np.size(range(np.ndim(x)) if axis is None else axis) == 2 and ord != "fro":
        if ord not in (1, -1, math.inf, -math.inf):
            raise TraceError(
                f"a matrix's norm with ord={ord!r} cannot be traced: use 'fro', 1 or inf instead"
            )
        axes = (0, 1) if axis is None else axis
        sums = _sum(abs(x), axes[abs(ord) != 1], keepdims=True)
        return (_max if ord > 0 else _min)(sums, axes, keepdims=keepdims)
    if ord in (None, 2, "fro"):
        return apply("sqrt", _sum(x * x, axis, keepdims=keepdims))
    if abs(ord) == math.inf:
        return (_max if ord > 0 else _min)(abs(x), axis, keepdims=keepdims)
    if ord == 0:
        return _sum(x != 0, axis, keepdims=keepdims)
    return _sum(abs(x) ** ord, axis, keepdims=keepdims) ** (1 / ord)


def _square_matrix(a: Any) -> Any:
    shape = objects(a).shape
    if len(shape) != 2 or shape[0] != shape[1]:
        raise TraceError(f"solve, inv and det can be traced for one square matrix, got shape {shape}")
    return as_casadi(a)


def _solve(a: Any, b: Any) -> Any:
    solution = ca.solve(_square_matrix(a), as_casadi(b))
    return symbol_array(ca.vec(solution.T)).reshape(objects(b).shape)


def _matrix_power(a: Any, n: int) -> Any:
    return as_symbols(np.linalg.matrix_power(objects(a if n >= 0 else _solve(a, np.eye(len(a)))), abs(n)))


def _round(a: Any, decimals: int = 0) -> Any:
    there, back = ("multiply", "divide") if decimals >= 0 else ("divide", "multiply")
    return apply(back, apply("rint", apply(there, a, 10.0 ** abs(decimals))), 10.0 ** abs(decimals))


def _clip(a: Any, a_min: Any = None, a_max: Any = None, **options: Any) -> Any:
    a_min, a_max = options.pop("min", a_min), options.pop("max", a_max)
    a = cast(a, options.pop("dtype", None) or (bool if is_truth(objects(a)) else float))
    refuse_options("np.clip", options)
    a = a if a_min is None else apply("maximum", a, a_min)
    return a if a_max is None else apply("minimum", a, a_max)


def _where(condition: Any, *choices: Any, **named: Any) -> Any:
    if len(choices) + len(named) != 2:
        raise TraceError("positions cannot depend on a state: write np.where(condition, a, b) instead")
    return apply("where", condition, *choices, *named.values())


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in zip(list(condlist)[::-1], list(choicelist)[::-1], strict=True):
        default = apply("where", condition, choice, default)
    return default


def _nan_to_num(x: Any, copy: bool = True, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    largest, result = np.finfo(float).max, _without_nan(x, nan)
    for sign, value in ((1, posinf), (-1, neginf)):
        infinite = apply("equal", x, sign * math.inf)
        result = apply("where", infinite, sign * largest if value is None else value, result)
    return stored(result, None if copy or not isinstance(x, np.ndarray) else x)


def _isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8, equal_nan: bool = False) -> Any:
    near = abs(apply("subtract", a, b)) <= atol + rtol * apply("absolute", b)
    close = (near & apply("isfinite", b)) | apply("equal", a, b)
    return close | (apply("isnan", a) & apply("isnan", b)) if equal_nan else close


def _copyto(dst: Any, src: Any, casting: str = "same_kind", where: Any = True) -> None:
    stored(src, dst, where)


def _like(function: Function) -> Function:
    def make(*arguments: Any, dtype: Any = None, **options: Any) -> Any:
        options.pop("device", None)
        first, *rest = *arguments, *(options.pop(key) for key in ("a", "prototype") if key in options)
        made = function(objects(first), *map(objects, rest), **_plain(options))
        if dtype is not None and np.dtype(dtype).kind in "iu":
            return made.astype(dtype)
        return objects(cast(made, dtype or (bool if is_truth(objects(first)) else float))).view(SymbolArray)

    return make


def _diff(a: Any, n: int = 1, **options: Any) -> Any:
    if is_truth(objects(a)):
        raise TraceError("np.diff of truth values cannot be traced: write a[1:] != a[:-1] instead")
    return as_symbols(np.diff(objects(a), n, **_plain(options)))


# Their arguments come by NumPy's names, and `out` is dealt with for them.
WRITTEN_OUT: dict[Any, Function] = {
    np.sum: _sum,
    np.prod: _reduction(np.multiply),
    **dict.fromkeys((np.max, np.amax), _max),
    **dict.fromkeys((np.min, np.amin), _min),
    np.any: _reduction(np.logical_or),
    np.all: _reduction(np.logical_and),
    np.nansum: _reduction(np.add, 0),
    np.nanprod: _reduction(np.multiply, 1),
    np.nanmax: _reduction(np.fmax),
    np.nanmin: _reduction(np.fmin),
    np.cumsum: _running(np.add),
    np.cumprod: _running(np.multiply),
    np.nancumsum: _running(np.add, 0),
    np.nancumprod: _running(np.multiply, 1),
    np.mean: _mean,
    np.var: _var,
    np.std: _std,
    np.nanmean: _skipping_nan(_mean),
    np.nanvar: _skipping_nan(_var),
    np.nanstd: _skipping_nan(_std),
    np.ptp: lambda a, **options: _max(a, **options) - _min(a, **options),
    np.count_nonzero: lambda a, **options: _sum(cast(a, bool), **options),
    np.sort: _sort,
    np.median: _median,
    np.diff: _diff,
    np.where: _where,
    np.select: _select,
    np.copyto: _copyto,
    np.clip: _clip,
    np.nan_to_num: _nan_to_num,
    np.isclose: _isclose,
    np.isposinf: lambda x: apply("equal", x, math.inf),
    np.isneginf: lambda x: apply("equal", x, -math.inf),
    np.interp: interpolate,
    np.sinc: lambda x: apply("sinc", x),
    np.fix: lambda x: apply("trunc", x),
    **dict.fromkeys((np.round, np.around), _round),
    **{like: _like(like) for like in (np.zeros_like, np.ones_like, np.full_like)},
    np.empty_like: _like(np.zeros_like),
    np.linalg.det: lambda a: Symbol(ca.det(_square_matrix(a))),
    np.linalg.norm: _norm,
    np.linalg.solve: _solve,
    np.linalg.inv: lambda a: _solve(a, np.eye(len(a))),
    np.linalg.matrix_power: _matrix_power,
}


def _log_sum_exp(a: Any, axis: Any = None, b: Any = 1, keepdims: bool = False) -> Any:
    shift = apply("floor", _max(a, axis, keepdims=True))  # a whole number has no slope, and so no kink
    total = _sum(apply("multiply", b, apply("exp", apply("subtract", a, shift))), axis, keepdims=keepdims)
    return apply("log", total) + as_symbols(objects(shift).reshape(np.shape(total)))


def _log_softmax(x: Any, axis: Any = None) -> Any:
    return apply("subtract", x, _log_sum_exp(x, axis, keepdims=True))


# Those of scipy.special that are no ufuncs, by name.
SPECIAL: dict[str, Function] = {
    "logsumexp": _log_sum_exp,
    "log_softmax": _log_softmax,
    "softmax": lambda x, axis=None: apply("exp", _log_softmax(x, axis)),
    "softplus": lambda x: apply("logaddexp", 0, x),
}


def _plain(value: Any) -> Any:
    """The same with object arrays in place of symbols, so that NumPy does not hand it back to us."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    if isinstance(value, ca.SX):
        return objects(Symbol(value) if value.is_scalar() else value)
    return objects(value) if isinstance(value, Symbol | SymbolArray) else unmasked(value)


@functools.cache
def _positional_names(function: Any) -> list[str]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # it is written in C
        return []
    return [
        item.name for item in parameters if item.kind in (item.POSITIONAL_ONLY, item.POSITIONAL_OR_KEYWORD)
    ]


def _by_numpy(function: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    dtype = options.pop("dtype", None)
    if dtype is not None and np.dtype(dtype).kind not in "fO":
        raise TraceError(
            f"{function.__name__} cannot be traced with dtype {np.dtype(dtype)}: use float instead"
        )
    if function.__name__ in ("trace", "average", "cumulative_sum") and arguments:  # they count truth values
        arguments = (cast(arguments[0], float), *arguments[1:])
    try:
        result = promoted(as_symbols(function(*_plain(arguments), **_plain(options))))
    except TraceError:
        raise
    except (TypeError, AttributeError) as error:
        known = [numbers(item) if isinstance(item, SymbolArray) else item for item in arguments]
        if all(item is not None and not isinstance(item, (Symbol, list, tuple, *CASADI)) for item in known):
            return function(*known, **_plain(options))
        raise TraceError(
            f"{function.__name__} cannot be traced ({error}): write it with elementary functions instead"
        ) from error
    return result if dtype is None else cast(result, dtype)


def call_function(function: Any, *arguments: Any, **options: Any) -> Any:
    names = _positional_names(function)
    if function in WRITTEN_OUT:
        first = 1 if names else len(arguments)
    else:
        first = min([len(arguments), *(names.index(key) for key in ("dtype", "out") if key in names)])
    options = given(dict(zip(names[first:], arguments[first:], strict=False)) | options)
    arguments, out = arguments[:first], options.pop("out", None)
    if function not in WRITTEN_OUT:
        return stored(_by_numpy(function, arguments, options), out)
    where = options.pop("where", True) if function is np.clip else True
    try:
        return stored(WRITTEN_OUT[function](*arguments, **options), out, where)
    except TypeError as error:
        _, unknown, key = str(error).partition("got an unexpected keyword argument ")
        if unknown:
            key = key.split("'")[1]
            raise TraceError(f"the option `{key}` of np.{function.__name__} cannot be traced") from None
        raise
