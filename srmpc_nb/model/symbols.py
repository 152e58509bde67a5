"""Scalars and arrays that record what a user's function does to them, as CasADi expressions.

CasADi's own symbols turn into NaN in `math.sin`, and make NumPy print warnings. These do neither.
"""

import functools
import math
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from typing import Any, ClassVar

import casadi as ca
import numpy as np

from .elementwise import ARITHMETIC, COMPARISONS, DROP_NAN, ELEMENTWISE, PREDICATES, TOTAL, is_nan, nan_of
from .graph import same


class TraceError(TypeError, ValueError):
    """A function does something that cannot be recorded."""


class TooLarge(TraceError):
    """No other way of tracing it would help."""


# Decides an `if` on a symbol, while the paths of a hand-derived function are explored.
branch_chooser: ContextVar[Callable[[Any], bool] | None] = ContextVar("branch_chooser", default=None)
# Collects what must hold for NumPy's result to mean anything, such as the order of a table's points.
premises: ContextVar[list[Any] | None] = ContextVar("premises", default=None)

# Counts the operations of the function that is being traced.
operation_count: ContextVar[list[int] | None] = ContextVar("operation_count", default=None)
MOST_TRACED = 150_000

CASADI = (ca.SX, ca.DM)
_LOGICAL = {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_NOT, ca.OP_AND, ca.OP_OR}
_KEEP_TRUTH = {"multiply", "minimum", "maximum", "fmin", "fmax", "absolute", "clip"}
_SUMS_AND_PRODUCTS = {"add": ca.OP_ADD, "subtract": ca.OP_SUB, "multiply": ca.OP_MUL}
_SEE_NAN = {"isnan", "isfinite", "fmin", "fmax", *COMPARISONS}
_INSTEAD = {"erfc": "1 - erf(x)", "ndtr": "0.5 + 0.5 * erf(x / np.sqrt(2))", "signbit": "x < 0"}


def assume(conditions: Iterable[Any]) -> None:
    collected = premises.get()
    if collected is not None:
        collected.extend(conditions)


def count_operations(done: int, coming: int = 0) -> None:
    count = operation_count.get()
    if count is not None:
        count[0] += done
        if count[0] + coming > MOST_TRACED:
            raise TooLarge(f"it takes over {MOST_TRACED:,} operations, which is the most that can be traced")


def unmasked(value: Any) -> Any:
    if np.ma.is_masked(value):
        raise TraceError("an array with masked entries cannot be traced: use its .filled(0) instead")
    return np.ma.getdata(value) if isinstance(value, np.ma.MaskedArray) else value


def expression(value: Any) -> Any:
    if type(value) is float:
        return ca.SX(value)
    if isinstance(value, np.ndarray) and value.size == 1:
        value = unmasked(value).item()
    if isinstance(value, Symbol):
        return value.sx
    if isinstance(value, complex | np.complexfloating):
        raise TraceError("complex numbers cannot be traced: write the real and imaginary parts instead")
    return ca.densify(value) if isinstance(value, ca.SX) else ca.SX(float(value))


def is_truth(value: Any) -> bool:
    """Whether NumPy would hold this scalar, or this whole array, as `bool`."""
    if isinstance(value, np.ndarray):
        return value.size > 0 and all(map(is_truth, value.flat))
    return value.truth if isinstance(value, Symbol) else isinstance(value, bool | np.bool_)


def _risky(value: Any) -> bool:
    return value.risky if isinstance(value, Symbol) else isinstance(value, ca.SX)


def _is_total(name: str, operands: list[Any]) -> bool:
    if name in ("divide", "power") and operands[1].is_constant():
        number = float(operands[1])
        return number != 0 and (name == "divide" or (number > 0 and number.is_integer()))
    return name in TOTAL


def _check_bits(name: str, values: tuple[Any, ...], operands: list[Any]) -> None:
    for value, sx in zip(values, operands, strict=True):
        bit = sx.op() in _LOGICAL or sx.is_zero() or sx.is_one()
        if not (is_truth(value) or (bit and (name != "invert" or isinstance(value, ca.SX)))):
            raise TraceError("&, |, ^ and ~ can be traced on truth values only: write (x != 0) instead of x")


def _cancelled(name: str, operands: list[Any], result: Any, inherited: list[Any]) -> Any:
    """Where NumPy has NaN, as for 0 / 0, in a quotient that CasADi has cancelled, such as x * u / x."""
    if name == "divide" and not operands[1].is_constant():
        a, b = operands
        if result.op() not in (ca.OP_DIV, ca.OP_INV) or not same(result.dep(result.n_dep() - 1), b):
            alike = ca.logic_and(ca.fabs(a) == ca.fabs(b), ca.logic_or(b == 0, ca.fabs(b) == math.inf))
            inherited = [*inherited, alike, is_nan(a), is_nan(b)]
    found = [condition for condition in inherited if condition is not None]
    if found and name == "where":
        return ca.if_else(operands[0], *(0 if item is None else item for item in inherited[1:]))
    return functools.reduce(ca.logic_or, found) if found else None


def _is_ordinary(value: Any) -> bool:
    return type(value) is float or (type(value) is Symbol and not value.truth and value.cancelled is None)


def _record(name: str, *values: Any) -> "Symbol":
    count_operations(1)
    if name in _SUMS_AND_PRODUCTS and all(map(_is_ordinary, values)):  # most of a large model, so a short cut
        sx = ca.SX.binary(_SUMS_AND_PRODUCTS[name], *map(expression, values))
        return Symbol(sx, risky=any(map(_risky, values)))
    operands = list(map(expression, values))
    truths = all(map(is_truth, values[1:] if name == "where" else values))
    if name == "add" and truths and branch_chooser.get() is None:  # in Numba, True + True is 2
        name = "logical_or"
    if name.startswith("bitwise") or name == "invert":
        _check_bits(name, values, operands)
    hidden = [getattr(value, "cancelled", None) for value in values]
    if name in _SEE_NAN:
        operands = [
            a if h is None else a + nan_of(ca.asin(2 * h)) for a, h in zip(operands, hidden, strict=True)
        ]
    sx = ELEMENTWISE[name](*operands)
    if name in PREDICATES or (truths and (name in _KEEP_TRUTH or name == "where")):
        return Symbol(sx, truth=True, risky=False)
    for value in values[: DROP_NAN.get(name, 0)]:
        sx = sx + nan_of(expression(value)) if _risky(value) else sx
    symbol = Symbol(sx, risky=any(map(_risky, values)) or not _is_total(name, operands))
    symbol.cancelled = None if name in _SEE_NAN else _cancelled(name, operands, sx, hidden)
    return symbol


def scalar_function(name: str) -> Callable[..., "Symbol"]:
    if name not in ELEMENTWISE:
        instead = _INSTEAD.get(name, "it with NumPy's elementary functions")
        raise TraceError(f"{name} cannot be differentiated here: write {instead} instead")
    return functools.partial(_record, name)


def has_symbols(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(has_symbols, value))
    if isinstance(value, np.ndarray) and not isinstance(value, SymbolArray) and value.dtype == object:
        return any(isinstance(item, Symbol) for item in np.asarray(value).flat)
    return isinstance(value, Symbol | SymbolArray)


def objects(value: Any) -> Any:
    """Any data as a plain array of objects, which NumPy does not hand back to us. CasADi's has two axes."""
    if isinstance(value, ca.SX):
        items = [Symbol(item) for item in ca.densify(value).nonzeros()]
        return np.array(items, dtype=object).reshape(value.shape, order="F")
    if isinstance(value, ca.DM):
        value = value.full()
    elif hasattr(type(value), "toarray"):
        value = value.toarray()
    elif isinstance(value, list | tuple):
        value = [Symbol(expression(a)) if isinstance(a, CASADI) and a.is_scalar() else a for a in value]
    return np.asarray(unmasked(value), dtype=object)


def numbers(value: Any) -> Any:
    """The same as floats, or None if any entry depends on x, u or p."""
    array = objects(value)
    if any(isinstance(item, Symbol) and not item.sx.is_constant() for item in array.flat):
        return None
    return np.array([float(expression(item)) for item in array.flat]).reshape(array.shape)


def as_symbols(value: Any) -> Any:
    """Make an array of objects one that NumPy's functions can be traced on."""
    if type(value) in (list, tuple):
        return type(value)(map(as_symbols, value))
    if isinstance(value, np.ndarray) and value.dtype == object and not np.ma.is_masked(value):
        return value.view(SymbolArray) if value.ndim else value.item()
    return value


def as_casadi(value: Any) -> Any:
    """A vector becomes a column."""
    array = objects(value)
    if array.ndim > 2:
        raise TraceError(f"CasADi's functions take at most two axes, got shape {array.shape}")
    column = ca.vertcat(ca.SX(0, 1), *map(expression, array.ravel(order="F")))
    return ca.reshape(column, *array.shape) if array.ndim == 2 else column


def each(function: Callable[..., Any], *values: Any) -> Any:
    count_operations(0, max(value.size if isinstance(value, np.ndarray) else 1 for value in values))
    with np.errstate(all="ignore"):  # CasADi's own arithmetic leaves floating-point flags set
        return as_symbols(np.frompyfunc(function, len(values), 1)(*map(objects, values)))


def apply(name: str, *values: Any) -> Any:
    """As with numbers, CasADi's matrices stay CasADi's, and a vector beside one is a column."""
    if not any(isinstance(value, CASADI) and not value.is_scalar() for value in values):
        scalars = (Symbol(expression(a)) if isinstance(a, CASADI) else a for a in values)
        return each(scalar_function(name), *scalars)
    arrays = (array[:, None] if array.ndim == 1 else array for array in map(objects, values))
    return as_casadi(each(scalar_function(name), *arrays))


def _as_number(item: Any) -> Any:
    if not is_truth(item):
        return item
    return Symbol(item.sx, risky=False) if isinstance(item, Symbol) else float(item)


def cast(value: Any, dtype: Any) -> Any:
    """Single precision is traced as double, and wide integers as whole numbers."""
    kind = np.dtype(dtype)
    if kind.kind == "b":
        return each(lambda item: item if is_truth(item) else _record("not_equal", item, 0), value)
    if kind.kind in "iu" and is_truth(objects(value)):
        return each(_as_number, value)
    if kind.kind not in "Ofi" or kind.itemsize < 4:
        raise TraceError(f"a cast to {kind} cannot be traced faithfully: use float or np.trunc(x) instead")
    if kind.kind != "i":
        return each(_as_number, value)
    assume(ca.fabs(expression(item)) < 2.0**31 for item in objects(value).flat)
    return apply("trunc", value)


def promoted(value: Any) -> Any:
    """Truth values in one array with numbers become numbers."""
    if isinstance(value, SymbolArray) and any(map(is_truth, value.flat)) and not is_truth(value):
        return cast(value, float)
    return value


class Traceable:
    """NumPy hands its functions of these objects to the methods below."""

    # Both build on this module, so whoever makes symbols supplies them.
    call_ufunc: ClassVar[Callable[..., Any]]
    call_function: ClassVar[Callable[..., Any]]

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return Traceable.call_ufunc(ufunc, method, *inputs, **options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return Traceable.call_function(function, *arguments, **options)

    def astype(self, dtype: Any, *arguments: Any, **options: Any) -> Any:
        if options == {"casting": "same_kind", "copy": False}:  # how CasADi asks whether these are numbers
            raise TraceError("symbols are not numbers: write x.astype(float) instead")
        return cast(self, dtype)

    def clip(self, min: Any = None, max: Any = None, *arguments: Any, **options: Any) -> Any:
        return np.clip(self, min, max, *arguments, **options)  # type: ignore[call-overload]


class SymbolArray(Traceable, np.ndarray):
    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(_known_index(key))

    def __setitem__(self, key: Any, value: Any) -> None:
        value = objects(value)
        value = value.reshape(()) if value.size == 1 else value
        value = cast(value, bool if self.size and is_truth(self.flat[0]) else float)
        if isinstance(key, SymbolArray) and is_truth(key) and key.shape == self.shape and not np.ndim(value):
            key, value = ..., apply("where", key, value, self)
        super().__setitem__(_known_index(key), value)

    def sort(self, axis: Any = -1, *arguments: Any, **options: Any) -> None:
        self[...] = np.sort(self, axis, *arguments, **options)


def _known_index(key: Any) -> Any:
    if isinstance(key, tuple):
        return tuple(map(_known_index, key))
    if not isinstance(key, Symbol | SymbolArray):
        return key
    known = numbers(key)
    if known is None:
        raise TraceError(
            "a mask or an index cannot depend on a state: write np.where(x < 0, a, b) instead of x[x < 0]"
        )
    return known.astype(bool if is_truth(key) else int)


class Symbol(Traceable):
    shape, ndim, size, imag = (), 0, 1, 0.0
    cancelled: Any = None  # a condition under which NumPy has NaN here, and the expression has not

    def __init__(self, sx: Any, truth: bool = False, risky: bool = True) -> None:
        self.sx = sx
        self.truth = truth  # NumPy would have a bool here
        self.risky = risky  # it may be NaN even if x, u and p are finite

    def __SX__(self) -> Any:  # lets CasADi's own functions take a Symbol
        return self.sx

    def __repr__(self) -> str:
        return f"Symbol({self.sx})"

    def __bool__(self) -> bool:
        if self.sx.is_constant():
            return bool(float(self.sx))
        chooser = branch_chooser.get()
        if chooser is None:
            raise TraceError(
                "`if`, `and`, `or`, `min` and `max` cannot depend on a state, an input or a parameter. Write "
                "np.where(x[0] > 0, a, b), (x[0] > 0) & (x[1] > 0), np.minimum(a, b) or np.maximum(a, b) "
                "instead. The `if` may be inside a function that you call"
            )
        return chooser(self.sx)

    def __float__(self) -> float:
        if self.sx.is_constant():
            return float(self.sx)
        raise TraceError(
            "a state, an input or a parameter cannot become a plain number, as `math`'s functions, `float` "
            "and arrays of numbers need. Write np.sin(x[0]) instead of math.sin(x[0]), and return a list. "
            "Wrap a SciPy spline or table in traceable()"
        )

    def __index__(self) -> int:
        return int(float(self))

    def __round__(self, decimals: int = 0) -> Any:
        return np.round(self, decimals)  # type: ignore[call-overload]

    def __divmod__(self, other: Any) -> Any:
        return apply("floor_divide", self, other), apply("remainder", self, other)

    def item(self) -> "Symbol":
        return self

    copy = conj = item
    real = T = property(item)


def _method(name: str, reflected: bool = False) -> Callable[..., Any]:
    def method(self: Symbol, *others: Any) -> Any:
        operands = (*others, self) if reflected else (self, *others)
        if all(isinstance(other, Symbol | float | int | np.number) for other in others):
            return _record(name, *operands)
        if name == "multiply" and hasattr(type(others[0]), "toarray"):
            return NotImplemented  # a sparse matrix knows what its `*` means
        return apply(name, *operands)

    return method


def _function_as_method(name: str) -> Callable[..., Any]:
    return lambda self, *arguments, **options: getattr(np, name)(self, *arguments, **options)


_OPERATORS = ARITHMETIC | {"power": "pow", "remainder": "mod", "floor_divide": "floordiv", "absolute": "abs"}
_OPERATORS |= {"positive": "pos", "invert": "invert"} | {f"bitwise_{a}": a for a in ("and", "or", "xor")}
for _name in ELEMENTWISE.keys() - {"clip"}:
    setattr(Symbol, _name, _method(_name))  # NumPy looks for `.sin()` on the items of a plain object array
for _name, _short in (_OPERATORS | COMPARISONS).items():
    setattr(Symbol, f"__{_short}__", _method(_name))
    setattr(Symbol, f"__r{_short}__", _method(_name, reflected=True))
_METHODS = "sum prod max min any all mean var std cumsum cumprod round dot trace"
for _name in _METHODS.split():
    setattr(Traceable, _name, _function_as_method(_name))


def symbol_array(sx: Any, risky: bool = True) -> Any:
    array = np.empty(sx.numel(), dtype=object)
    array[:] = [Symbol(item, risky=risky) for item in ca.densify(sx).nonzeros()]
    return array.view(SymbolArray)
