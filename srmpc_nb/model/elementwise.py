"""NumPy's and SciPy's functions of scalars, as CasADi expressions with the same values."""

import math
import operator
from collections.abc import Callable
from typing import Any

import casadi as ca


def is_nan(a: Any) -> Any:
    """CasADi would simplify `a != a` to 0."""
    return ca.logic_not(a <= math.inf)


def nan_of(a: Any) -> Any:
    """NaN if `a` is, and otherwise 0. It has no slope, so it adds nothing to the derivatives."""
    sign = ca.sign(a)
    return ca.fabs(sign) - sign * sign


def _ignoring_nan(extreme: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda a, b: ca.if_else(is_nan(a), b, ca.if_else(is_nan(b), a, extreme(a, b)))


def _comparison(compare: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """CasADi takes `a == a` and `a * a >= 0` to be true, and so would drop a test for NaN."""

    def faithful(a: Any, b: Any) -> Any:
        result = compare(a, b)
        if not result.is_constant() or (a.is_constant() and b.is_constant()):
            return result
        unordered = ca.logic_or(is_nan(a), is_nan(b))
        if compare is operator.ne:
            return result if float(result) else unordered
        return ca.logic_not(unordered) if float(result) else result

    return faithful


def _rint(a: Any) -> Any:
    """Halves go to the even neighbour."""
    up = ca.floor(a + 0.5)
    return ca.if_else(up - a == 0.5, 2 * ca.floor(up / 2), up)


def _remainder(a: Any, b: Any) -> Any:
    """`a - b * floor(a / b)` is off by a whole `b` where the quotient rounds up, as in 1 % 0.1."""
    rest = ca.fmod(a, b)
    wraps = rest * ca.sign(b) < 0
    return rest + (b * wraps if b.is_constant() and b.is_regular() else ca.if_else(wraps, b, 0))


def _floor_divide(a: Any, b: Any) -> Any:
    rest = ca.fmod(a, b + (b == 0)) * (b != 0)
    return ca.floor((a - rest) / b + 0.5) - (rest * ca.sign(b) < 0)


def _logaddexp(a: Any, b: Any) -> Any:
    larger, smaller = ca.if_else(a < b, b, a), ca.if_else(a < b, a, b)
    return larger + ca.log1p(ca.exp(smaller - larger))


def _times_log(a: Any, logarithm: Any, of: Any) -> Any:
    """0 where `a` is, whatever the logarithm."""
    return ca.if_else(
        ca.logic_and(a == 0, ca.logic_not(ca.fabs(logarithm) < math.inf)), nan_of(of), a * logarithm
    )


def _with_series(a: Any, near: float, coefficients: list[float], quotient: Callable[[Any], Any]) -> Any:
    """A series near 0, where the quotient's derivatives cancel."""
    series = ca.SX(0)
    for coefficient in reversed(coefficients):
        series = series * a + coefficient
    small = ca.fabs(a) < near
    return ca.if_else(small, series, quotient(ca.if_else(small, 1, a)))


_SINC = [0 if n % 2 else (-1) ** (n // 2) / math.factorial(n + 1) for n in range(13)]
_EXPREL = [1 / math.factorial(n + 1) for n in range(13)]
_SAME_NAME = (
    "sin cos tan sinh cosh tanh exp log log10 log1p expm1 sqrt floor ceil fabs sign fmod copysign erf"
)
_INVERSES = ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")
ARITHMETIC = {"add": "add", "subtract": "sub", "multiply": "mul", "divide": "truediv", "negative": "neg"}
COMPARISONS = {"less": "lt", "less_equal": "le", "greater": "gt", "greater_equal": "ge"}
COMPARISONS |= {"equal": "eq", "not_equal": "ne"}

# Those that give truth values.
PREDICATES: dict[str, Callable[..., Any]] = {
    **{name: _comparison(getattr(operator, short)) for name, short in COMPARISONS.items()},
    **dict.fromkeys(("logical_and", "bitwise_and"), ca.logic_and),
    **dict.fromkeys(("logical_or", "bitwise_or"), ca.logic_or),
    **dict.fromkeys(("logical_xor", "bitwise_xor"), lambda a, b: ca.logic_not(a) != ca.logic_not(b)),
    **dict.fromkeys(("logical_not", "invert"), ca.logic_not),
    "isnan": is_nan,
    "isinf": lambda a: ca.fabs(a) == math.inf,
    "isfinite": lambda a: ca.fabs(a) < math.inf,
}

# By the name of the function in NumPy or in scipy.special.
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **PREDICATES,
    **{name: getattr(ca, name) for name in _SAME_NAME.split()},
    **{f"arc{name}": getattr(ca, f"a{name}") for name in _INVERSES},
    **{name: getattr(operator, short) for name, short in ARITHMETIC.items()},
    **dict.fromkeys(("positive", "conjugate"), lambda a: a),
    **dict.fromkeys(("power", "float_power"), operator.pow),
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * (180 / math.pi)),
    "absolute": ca.fabs,
    "minimum": ca.fmin,
    "maximum": ca.fmax,
    "clip": lambda a, low, high: ca.fmin(ca.fmax(a, low), high),
    "fmin": _ignoring_nan(ca.fmin),
    "fmax": _ignoring_nan(ca.fmax),
    "rint": _rint,
    "trunc": lambda a: ca.sign(a) * ca.floor(ca.fabs(a)),
    "cbrt": lambda a: ca.sign(a) * ca.fabs(a) ** (1 / 3),
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "exp2": lambda a: ca.exp(a * math.log(2)),
    "exp10": lambda a: ca.exp(a * math.log(10)),
    "log2": lambda a: ca.log(a) / math.log(2),
    "logaddexp": _logaddexp,
    "logaddexp2": lambda a, b: _logaddexp(a * math.log(2), b * math.log(2)) / math.log(2),
    "hypot": lambda a, b: ca.sqrt(a * a + b * b),
    "heaviside": lambda a, b: (a > 0) + ca.if_else(a == 0, b, 0),
    "remainder": _remainder,
    "floor_divide": _floor_divide,
    "where": ca.if_else,
    "sinc": lambda a: _with_series(math.pi * a, 0.05 * math.pi, _SINC, lambda t: ca.sin(t) / t),
    "exprel": lambda a: _with_series(a, 0.1, _EXPREL, lambda t: ca.expm1(t) / t),
    "expit": lambda a: 1 / (1 + ca.exp(-a)),
    "log_expit": lambda a: -_logaddexp(ca.SX(0), -a),
    "logit": lambda a: ca.log(a / (1 - a)),
    "xlogy": lambda a, b: _times_log(a, ca.log(b), b),
    "xlog1py": lambda a, b: _times_log(a, ca.log1p(b), b),
}

# CasADi's forms of these drop a NaN in so many of their first arguments, and NumPy's do not.
DROP_NAN = {"minimum": 2, "maximum": 2, "clip": 3, "heaviside": 1}
# These give numbers for all numbers, short of overflow.
TOTAL = {"add", "subtract", "multiply", "negative", "positive", "square", "absolute", "fabs", "sign", "where"}
TOTAL |= {"sin", "cos", "tanh", "arctan", "arctan2", "exp", "floor", "ceil", "hypot", *DROP_NAN}
