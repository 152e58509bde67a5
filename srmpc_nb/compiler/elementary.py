"""The common elementary functions of all lanes at once. The C library would take a call for each lane.

Each brings its argument near 0 with fused multiply-adds, and sums a Taylor series there. That is right to a
few units in the last place, for angles up to 10¹⁴. LLVM shares the work of a sine and a cosine.
"""

import functools
import math
from collections.abc import Callable, Iterable

from numba.core.registry import cpu_target

from .assembly import INT64, Builder, Value

_ROUNDER = 1.5 * 2.0**52  # a sum with it is whole, and holds that integer in its last bits
_HALF_PI = 1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33
_LOG_2 = 0.6931471805599453, 2.3190468138462996e-17
_FRACTION_BITS, _EXPONENT_BIAS = 52, 1023


@functools.cache
def has_fused_multiply_add() -> bool:
    triple, _, features = cpu_target.target_context.codegen().magic_tuple()
    return "+fma" in features.split(",") or triple.startswith(("aarch64", "arm64"))


class _Lanes:
    """Arithmetic that LLVM may not reorder."""

    def __init__(self, builder: Builder, x: Value) -> None:
        self.builder, self.x, self.real, self.whole = builder, x, x.type, INT64.vector(x.type.width)

    def constant(self, number: Value | float) -> Value:
        return number if isinstance(number, Value) else self.real([number] * self.real.width)

    def call(self, name: str, *arguments: Value | float) -> Value:
        values = list(map(self.constant, arguments))
        return self.builder.call(f"llvm.{name}.v{self.real.width}f64", self.real, values)

    def fma(self, a: Value | float, b: Value | float, c: Value | float) -> Value:
        return self.call("fma", a, b, c)

    def exact(self, operation: str, a: Value | float, b: Value | float) -> Value:
        return self.builder.binary(operation, self.constant(a), self.constant(b), exact=True)

    def bits(self, operation: str, a: Value, number: int) -> Value:
        b = self.builder
        return b.binary(operation, b.cast("bitcast", a, self.whole), self.whole([number] * self.real.width))

    def where(self, a: Value, test: str, b: float, then: Value | float, otherwise: Value | float) -> Value:
        condition = self.builder.compare(test, a, self.constant(b))
        return self.builder.select(condition, self.constant(then), self.constant(otherwise))

    def clipped(self, a: Value, size: float) -> Value:
        """NaN stays."""
        return self.where(a, ">", size, size, self.where(a, "<", -size, -size, a))

    def series(self, a: Value, coefficients: Iterable[float]) -> Value:
        """From the highest power down."""
        first, *others = map(self.constant, coefficients)
        return functools.reduce(lambda total, term: self.fma(total, a, term), others, first)

    def reduced(self, a: Value, period: tuple[float, ...]) -> tuple[Value, Value]:
        """The nearest multiple's number plus the rounder, and the remainder."""
        rounded = self.fma(a, 1 / period[0], _ROUNDER)
        count = self.exact("fsub", rounded, _ROUNDER)
        return rounded, functools.reduce(lambda rest, part: self.fma(count, -part, rest), period, a)

    def power_of_2(self, rounded: Value) -> Value:
        exponent = self.bits("shl", self.bits("add", rounded, _EXPONENT_BIAS), _FRACTION_BITS)
        return self.builder.cast("bitcast", exponent, self.real)

    def near_expm1(self, r: Value) -> Value:
        higher = self.series(r, (1 / math.factorial(n) for n in range(13, 1, -1)))
        return self.fma(self.exact("fmul", r, r), higher, r)


def _sine(quarter_turns: int, v: _Lanes) -> Value:
    b, (rounded, r) = v.builder, v.reduced(v.x, _HALF_PI)
    r = v.clipped(r, 1.0)  # beyond the angles that have any digits
    square, quadrant = v.exact("fmul", r, r), v.bits("add", rounded, quarter_turns)
    odd = v.series(square, ((-1) ** (n // 2) / math.factorial(n) for n in range(17, 1, -2)))
    sine = v.fma(v.exact("fmul", r, square), odd, r)
    cosine = v.series(square, ((-1) ** (n // 2) / math.factorial(n) for n in range(16, -1, -2)))
    size = b.select(b.compare("<", v.bits("shl", quadrant, 63), v.whole(None)), cosine, sine)
    sign = v.bits("shl", v.bits("and", quadrant, 2), 62)
    return b.cast("bitcast", b.binary("xor", b.cast("bitcast", size, v.whole), sign), v.real)


def _tan(v: _Lanes) -> Value:
    return v.exact("fdiv", _sine(0, v), _sine(1, v))


def _exp(v: _Lanes) -> Value:
    """The power of 2 comes in two halves, so that the result may overflow and underflow."""
    rounded, r = v.reduced(v.clipped(v.x, 750.0), _LOG_2)
    half = v.fma(v.exact("fsub", rounded, _ROUNDER), 0.5, _ROUNDER)
    first, second = map(v.power_of_2, (half, v.exact("fadd", v.exact("fsub", rounded, half), _ROUNDER)))
    return v.exact("fmul", v.fma(first, v.near_expm1(r), first), second)


def _tanh(v: _Lanes) -> Value:
    rounded, r = v.reduced(v.clipped(v.exact("fmul", 2.0, v.call("fabs", v.x)), 50.0), _LOG_2)
    scale = v.power_of_2(rounded)
    grown = v.fma(scale, v.near_expm1(r), v.exact("fsub", scale, 1.0))
    return v.call("copysign", v.exact("fdiv", grown, v.exact("fadd", grown, 2.0)), v.x)


def _log(v: _Lanes) -> Value:
    """With x = 2ⁿ m and m near 1, it is n log 2 + 2 atanh((m − 1) / (m + 1))."""
    b, x, subnormal = v.builder, v.x, 2.0**-1022
    normal = v.where(x, "<", subnormal, v.exact("fmul", x, 2.0**64), x)
    biased = v.bits("lshr", v.exact("fmul", normal, math.sqrt(0.5)), _FRACTION_BITS)
    rounded = b.binary("add", biased, b.cast("bitcast", v.constant(_ROUNDER - _EXPONENT_BIAS + 1), v.whole))
    n = v.exact("fsub", b.cast("bitcast", rounded, v.real), _ROUNDER)
    moved = b.binary("sub", b.cast("bitcast", normal, v.whole), v.bits("shl", rounded, _FRACTION_BITS))
    m, n = b.cast("bitcast", moved, v.real), v.exact("fsub", n, v.where(x, "<", subnormal, 64.0, 0.0))
    s = v.exact("fdiv", v.exact("fsub", m, 1.0), v.exact("fadd", m, 1.0))
    odd = v.series(v.exact("fmul", s, s), (2 / power for power in range(21, 0, -2)))
    value = v.fma(n, _LOG_2[0], v.fma(s, odd, v.exact("fmul", n, _LOG_2[1])))
    return v.where(
        x, ">", 0.0, v.where(x, "<", math.inf, value, x), v.where(x, "==", 0.0, -math.inf, math.nan)
    )


_FUNCTIONS: dict[str, Callable[[_Lanes], Value]] = {
    "sin": functools.partial(_sine, 0),
    "cos": functools.partial(_sine, 1),
    "tan": _tan,
    "exp": _exp,
    "tanh": _tanh,
    "log": _log,
}


def in_all_lanes(builder: Builder, name: str, x: Value) -> Value | None:
    """None where that is left to the C library."""
    return _FUNCTIONS[name](_Lanes(builder, x)) if name in _FUNCTIONS and has_fused_multiply_add() else None
