"""Scalars and arrays that record what a user's function does to them, as CasADi expressions.

CasADi's own symbols turn into NaN in `math.sin`, and make NumPy print warnings. These do neither.
"""

import functools
import math
import operator
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import casadi as ca
import numpy as np


class TraceError(TypeError, ValueError):
    """A function does something that cannot be recorded."""


# Decides an `if` on a symbol, while the paths of a hand-derived function are explored.
branch_chooser: ContextVar[Callable[[Any], bool] | None] = ContextVar("branch_chooser", default=None)


def expression(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, Symbol):
        return value.sx
    return value if isinstance(value, ca.SX) else ca.SX(float(value))


def _root(function: Callable[[Any], Any], a: Any, at_zero: Any, slope: Any = 1) -> Any:
    """A root's infinite slope at 0 is taken to be 1. With 0, nothing could flow out of an empty tank."""
    return ca.if_else(at_zero, slope * a, function(ca.if_else(at_zero, 1, a)))


def _power(a: Any, b: Any) -> Any:
    if b.is_constant() and (float(b) < 0 or float(b).is_integer()):
        return a**b
    return _root(lambda base: base**b, a, ca.logic_and(a == 0, b > 0), b <= 1)


def _sqrt(a: Any) -> Any:
    return _root(ca.sqrt, a, a == 0)


def _rint(a: Any) -> Any:
    """Halves go to the even neighbour, as in NumPy."""
    up = ca.floor(a + 0.5)
    return ca.if_else(up - a == 0.5, 2 * ca.floor(up / 2), up)


_SAME_NAME = ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "log10", "log1p", "expm1", "floor")
_INVERSES = ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")
_OPERATORS = {"add": "add", "subtract": "sub", "multiply": "mul", "divide": "truediv"}
_OPERATORS |= {"less": "lt", "less_equal": "le", "greater": "gt", "greater_equal": "ge"}
_OPERATORS |= {"equal": "eq", "not_equal": "ne", "negative": "neg"}

# By the name of the NumPy function.
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(ca, name)
        for name in (*_SAME_NAME, "ceil", "fabs", "sign", "fmod", "fmin", "fmax", "erf")
    },
    **{f"arc{name}": getattr(ca, f"a{name}") for name in _INVERSES},
    **{name: getattr(operator, short) for name, short in _OPERATORS.items()},
    **dict.fromkeys(("positive", "conjugate"), lambda a: a),
    **dict.fromkeys(("power", "float_power"), _power),
    **dict.fromkeys(("logical_and", "bitwise_and"), ca.logic_and),
    **dict.fromkeys(("logical_or", "bitwise_or"), ca.logic_or),
    **dict.fromkeys(("logical_not", "invert"), ca.logic_not),
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * (180 / math.pi)),
    "expit": lambda a: 0.5 + 0.5 * ca.tanh(a / 2),
    "clip": lambda a, low, high: ca.fmin(ca.fmax(a, low), high),
    "absolute": ca.fabs,
    "minimum": ca.fmin,
    "maximum": ca.fmax,
    "sqrt": _sqrt,
    "rint": _rint,
    "trunc": lambda a: ca.sign(a) * ca.floor(ca.fabs(a)),
    "cbrt": lambda a: ca.sign(a) * _power(ca.fabs(a), ca.SX(1 / 3)),
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "exp2": lambda a: ca.exp(a * math.log(2)),
    "log2": lambda a: ca.log(a) / math.log(2),
    "logaddexp": lambda a, b: ca.if_else(a < b, b + ca.log1p(ca.exp(a - b)), a + ca.log1p(ca.exp(b - a))),
    "hypot": lambda a, b: _sqrt(a * a + b * b),
    "copysign": lambda a, b: ca.if_else(b < 0, -ca.fabs(a), ca.fabs(a)),
    "heaviside": lambda a, b: ca.if_else(a == 0, b, a > 0),
    "remainder": lambda a, b: a - b * ca.floor(a / b),
    "floor_divide": lambda a, b: ca.floor(a / b),
    "where": ca.if_else,
}


def _scalar_function(name: str) -> Callable[..., "Symbol"]:
    if name not in ELEMENTWISE:
        raise TraceError(f"{name} cannot be differentiated here: write it with NumPy's elementary functions")
    return lambda *values: Symbol(ELEMENTWISE[name](*map(expression, values)))


def _plain(value: Any) -> Any:
    """The same with object arrays in place of symbols, so that NumPy does not hand it back to us."""
    if isinstance(value, Symbol):
        return np.array([value], dtype=object).reshape(())
    if isinstance(value, list | tuple):
        return type(value)(
            _plain(item) if isinstance(item, np.ndarray | list | tuple | Symbol) else item for item in value
        )
    return value.view(np.ndarray) if isinstance(value, SymbolArray) else value


def as_symbols(value: Any) -> Any:
    """Make an array of objects one that NumPy's functions can be traced on."""
    if isinstance(value, list | tuple):
        return type(value)(map(as_symbols, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(SymbolArray) if value.ndim else value.item()
    return value


def apply(name: str, *values: Any) -> Any:
    with np.errstate(all="ignore"):  # CasADi's own arithmetic leaves floating-point flags set
        return as_symbols(np.frompyfunc(_scalar_function(name), len(values), 1)(*map(_plain, values)))


def _norm(a: Any, ord: Any = None, axis: Any = None) -> Any:
    if ord not in (None, 1, 2):
        raise TraceError(f"np.linalg.norm can be traced with ord 1 or 2, not {ord!r}")
    return np.sum(abs(a), axis=axis) if ord == 1 else apply("sqrt", np.sum(a * a, axis=axis))


def _matrix(value: Any) -> Any:
    rows = np.array(_plain(value), dtype=object).reshape(len(value), -1)
    return ca.blockcat([list(map(expression, row)) for row in rows])


def _solve(A: Any, b: Any) -> Any:
    solution = ca.solve(_matrix(A), _matrix(b))
    return symbol_array(ca.vec(solution.T)).reshape(np.shape(b))


def _sinc(x: Any) -> Any:
    """A series near 0, where the quotient's derivatives cancel."""
    near, angle = abs(x) < 0.05, math.pi * x
    series = sum((-1) ** n * angle ** (2 * n) / math.factorial(2 * n + 1) for n in range(7))
    far = apply("where", near, 1, angle)
    return apply("where", near, series, apply("sin", far) / far)


def _round(a: Any, decimals: int = 0) -> Any:
    return apply("rint", a * 10.0**decimals) / 10.0**decimals


def _clip(a: Any, a_min: Any = None, a_max: Any = None, **newer_names: Any) -> Any:
    a_min, a_max = newer_names.get("min", a_min), newer_names.get("max", a_max)
    a = a if a_min is None else apply("maximum", a, a_min)
    return a if a_max is None else apply("minimum", a, a_max)


def _interpolate(x: Any, xp: Any, fp: Any) -> Any:
    slopes = np.diff(fp) / np.diff(xp)
    return fp[0] + sum(slope * (_clip(x, xp[i], xp[i + 1]) - xp[i]) for i, slope in enumerate(slopes))


def _select(conditions: Any, choices: Any, default: Any = 0) -> Any:
    for condition, choice in zip(conditions[::-1], choices[::-1], strict=True):
        default = apply("where", condition, choice, default)
    return default


_REDUCTIONS = {np.sum: "sum", np.prod: "prod", np.max: "max", np.amax: "max", np.min: "min", np.amin: "min"}
_ARRAY_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.select: _select,
    np.where: functools.partial(apply, "where"),
    np.clip: _clip,
    np.interp: _interpolate,
    np.sinc: _sinc,
    np.round: _round,
    np.around: _round,
    np.linalg.det: lambda A: Symbol(ca.det(_matrix(A))),
    np.linalg.norm: _norm,
    np.linalg.solve: _solve,
    np.linalg.inv: lambda A: _solve(A, np.eye(len(A))),
}


class _Traceable:
    """NumPy hands its functions of these objects to the two methods below."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, out: Any = None, **options: Any) -> Any:
        if ufunc is np.matmul:
            result = as_symbols(np.matmul(*(np.asarray(item, dtype=object) for item in inputs)))
        elif method == "__call__":
            result = apply(ufunc.__name__, *inputs)
        else:
            pairwise = np.frompyfunc(_scalar_function(ufunc.__name__), 2, 1)
            kept = {key: options[key] for key in ("axis", "keepdims") if key in options}
            if kept.get("axis", 0) is None:
                inputs, kept = (inputs[0].ravel(),), {}
            result = as_symbols(getattr(pairwise, method)(*map(_plain, inputs), **kept))
        if out is None:
            return result
        out[0][...] = result
        return out[0]

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function in _ARRAY_FUNCTIONS:
            return _ARRAY_FUNCTIONS[function](*arguments, **options)
        if function in _REDUCTIONS and isinstance(arguments[0], SymbolArray):
            return getattr(arguments[0], _REDUCTIONS[function])(*arguments[1:], **options)
        return as_symbols(
            function(*_plain(arguments), **{key: _plain(item) for key, item in options.items()})
        )


class SymbolArray(_Traceable, np.ndarray):
    def astype(self, *arguments: Any, **options: Any) -> Any:
        return self.copy()

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(_known_index(key))

    def __setitem__(self, key: Any, value: Any) -> None:
        if isinstance(key, SymbolArray) and key.shape == self.shape and np.ndim(value) == 0:
            key, value = ..., apply("where", key, value, self)
        super().__setitem__(_known_index(key), value)


def _known_index(key: Any) -> Any:
    if isinstance(key, SymbolArray):
        raise TraceError("a mask cannot depend on a state: write np.where(x < 0, a, b), and not x[x < 0]")
    return key


class Symbol(_Traceable):
    def __init__(self, sx: Any) -> None:
        self.sx = sx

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
                "np.where(x[0] > 0, a, b), (x[0] > 0) & (x[1] > 0), np.minimum(a, b) or np.maximum(a, b). "
                "The `if` may be inside a function that you call"
            )
        return chooser(self.sx)

    def __float__(self) -> float:
        if self.sx.is_constant():
            return float(self.sx)
        raise TraceError(
            "a state, an input or a parameter cannot become a plain number, as `math`'s functions, `float` "
            "and arrays of floats need. Write np.sin(x[0]) for math.sin(x[0]), and return a list"
        )

    def __index__(self) -> int:
        return int(float(self))


def _method(name: str, reflected: bool = False) -> Callable[..., Any]:
    def method(self: Symbol, *others: Any) -> Any:
        operands = (*others, self) if reflected else (self, *others)
        scalars = not any(isinstance(other, np.ndarray | list | tuple) for other in others)
        return _scalar_function(name)(*operands) if scalars else apply(name, *operands)

    return method


_OPERATORS |= {"power": "pow", "remainder": "mod", "floor_divide": "floordiv", "absolute": "abs"}
_OPERATORS |= {"positive": "pos", "bitwise_and": "and", "bitwise_or": "or", "invert": "invert"}
for _name in ELEMENTWISE:
    setattr(Symbol, _name, _method(_name))  # NumPy looks for `.sin()` on the items of a plain object array
for _name, _short in _OPERATORS.items():
    setattr(Symbol, f"__{_short}__", _method(_name))
    setattr(Symbol, f"__r{_short}__", _method(_name, reflected=True))


def symbol_array(sx: Any) -> Any:
    array = np.empty(sx.numel(), dtype=object)
    array[:] = [Symbol(sx[i]) for i in range(sx.numel())]
    return array.view(SymbolArray)
