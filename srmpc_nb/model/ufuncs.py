"""NumPy's ufuncs on symbols, with their methods and keywords. What is not known here is refused."""

import math
import sys
from typing import Any

import numpy as np

from .elementwise import PREDICATES
from .symbols import (
    CASADI,
    SymbolArray,
    TraceError,
    apply,
    as_casadi,
    as_symbols,
    cast,
    count_operations,
    objects,
    scalar_function,
)

_NO_EFFECT_ON_VALUES = ("casting", "order", "subok")
_PAIRS = {
    "divmod": lambda a, b: (apply("floor_divide", a, b), apply("remainder", a, b)),
    "modf": lambda a: (apply("fmod", a, 1), apply("trunc", a)),
}


def given(options: dict[str, Any]) -> dict[str, Any]:
    """Without NumPy's own marks for an argument that was left out."""
    return {key: value for key, value in options.items() if type(value).__name__ != "_NoValueType"}


def refuse_options(name: str, options: dict[str, Any]) -> None:
    for key in options.keys() - set(_NO_EFFECT_ON_VALUES):
        raise TraceError(f"the option `{key}` of {name} cannot be traced: leave it out")


def stored(result: Any, out: Any, where: Any = True) -> Any:
    """What `out=` and `where=` make of a result."""
    if where is not True:
        if out is None:
            raise TraceError("`where=` with no `out=` leaves entries unset: write np.where(c, a, b) instead")
        result = apply("where", where, result, out)
    if out is None:
        return result
    if isinstance(result, CASADI):
        result = objects(result).reshape(out.shape)
    (out.view(SymbolArray) if out.dtype == object else out)[...] = result
    return out


def axes_last(array: Any, axis: Any) -> tuple[Any, list[int]]:
    """These axes as one at the end, and the shape that `keepdims` would give."""
    axes = list(range(array.ndim)) if axis is None or not array.ndim else np.atleast_1d(axis).tolist()
    moved = np.moveaxis(array, axes, range(-len(axes), 0))
    split = array.ndim - len(axes)
    kept = [1 if i in axes or i - array.ndim in axes else size for i, size in enumerate(array.shape)]
    return moved.reshape(*moved.shape[:split], math.prod(moved.shape[split:])), kept


def _reduce(
    ufunc: Any, a: Any, axis: Any = 0, keepdims: bool = False, initial: Any = None, where: Any = True
) -> Any:
    name = ufunc.__name__
    rows, kept = axes_last(a, axis)
    masks = None if where is True else axes_last(np.broadcast_to(objects(where), a.shape), axis)[0]
    if initial is None and (masks is not None or not rows.shape[-1]):
        initial = ufunc.identity
        if initial is None:
            raise TraceError(f"np.{name}.reduce needs `initial` for an empty array, or beside `where`")
    pairwise, choose = scalar_function(name), scalar_function("where")
    result = np.empty(rows.shape[:-1], dtype=object)
    for index in np.ndindex(result.shape):
        total = initial
        for i, item in enumerate(rows[index]):
            if masks is not None and name in ("add", "multiply"):
                total = pairwise(total, choose(masks[index][i], item, ufunc.identity))
            elif masks is not None:
                total = choose(masks[index][i], pairwise(total, item), total)
            else:
                total = item if total is None else pairwise(total, item)
        result[index] = total
    return as_symbols(result.reshape(kept) if keepdims else result)


def _fold(ufunc: Any, method: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    name, a = ufunc.__name__, objects(inputs[0])
    dtype = options.pop("dtype", None)
    if name.startswith("logical"):
        dtype = bool
    elif dtype is None and name in ("add", "multiply"):
        dtype = float  # truth values are counted
    a = a if dtype is None else objects(cast(a, dtype))
    if method == "reduce":
        return _reduce(ufunc, a, **options)
    pairwise = np.frompyfunc(scalar_function(name), 2, 1)
    return as_symbols(getattr(pairwise, method)(a, *inputs[1:], **options))


def _terms(factor: Any) -> int:
    """The least that a product with it has."""
    return int(np.count_nonzero(factor)) if isinstance(factor, np.ndarray) and factor.dtype != object else 0


def _product(ufunc: Any, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    if ufunc is np.matmul and any(isinstance(item, CASADI) for item in inputs):
        left, right = (item if isinstance(item, CASADI) else as_casadi(item) for item in inputs)
        return left @ right
    count_operations(0, 2 * max(map(_terms, inputs)))
    return as_symbols(ufunc(*map(objects, inputs), **options))


def _check_origin(ufunc: Any) -> None:
    """A ufunc is known by its name, which one made by `numba.vectorize` may share."""
    name = ufunc.__name__
    homes = (np, *map(sys.modules.get, ("scipy.special", "numpy._core.umath", "numpy.core.umath")))
    if not any(home is not None and vars(home).get(name) is ufunc for home in homes):
        raise TraceError(f"{name} cannot be differentiated here: call the plain Python function instead")


def call_ufunc(ufunc: Any, method: str, *inputs: Any, out: Any = (None, None), **options: Any) -> Any:
    _check_origin(ufunc)
    name, options = ufunc.__name__, given(options)
    with np.errstate(all="ignore"):
        if method in ("reduce", "accumulate", "reduceat"):
            return stored(_fold(ufunc, method, inputs, options), out[0])
        if method == "at":
            if inputs[0].dtype != object:
                raise TraceError(f"np.{name}.at cannot put a state into an array of numbers: use np.zeros")
            change = np.frompyfunc(scalar_function(name), ufunc.nin, 1)
            return change.at(objects(inputs[0]), inputs[1], *map(objects, inputs[2:]))
        where, dtype = options.pop("where", True), options.pop("dtype", None)
        if dtype is not None and name not in PREDICATES:
            inputs = tuple(cast(item, dtype) for item in inputs)
        if ufunc.signature:
            return stored(_product(ufunc, inputs, options), out[0])
    refuse_options(f"np.{name}", options)
    if method == "outer":
        left, right = map(objects, inputs)
        inputs = (left.reshape(left.shape + (1,) * right.ndim), right)
    if name in _PAIRS:
        parts = _PAIRS[name](*inputs)  # type: ignore[operator]
        return tuple(stored(part, place, where) for part, place in zip(parts, out, strict=True))
    return stored(apply(name, *inputs), out[0], where)
