"""The tree's operations as LLVM's instructions, for scalars and for lanes."""

import ctypes
import sys

from llvmlite import binding

from .assembly import BIT, DOUBLE, INT32, INT64, Builder, Type, Value
from .elementary import in_all_lanes
from .tree import BOOL, COMPARISONS, INT, LANE, LANES, OVER_LANES, REAL, Operation, kind_of

_SCALAR_TYPES = {REAL: DOUBLE, INT: INT64, LANE: INT64, BOOL: BIT}

_OF_REALS = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}
_OF_INTEGERS = {"+": "add nsw", "-": "sub nsw", "*": "mul nsw"}
_OF_BITS = {"&": "and", "and": "and", "|": "or", "or": "or"}
_KNOWN_TO_LLVM = {"sqrt", "fabs", "floor", "ceil", "copysign", "sin", "cos", "exp", "log", "pow"}


def type_of(builder: Builder, kind: str) -> Type:
    return _SCALAR_TYPES.get(kind) or (DOUBLE if kind == LANES else BIT).vector(builder.lanes)


def spread(builder: Builder, value: Value, kind: Type) -> Value:
    """One value in every lane."""
    if value.name[0] != "%":
        return Value(kind, f"<{', '.join([str(value)] * kind.width)}>")
    return builder.shuffled(builder.with_lane(kind(None), 0, value), [0] * kind.width)


def converted(builder: Builder, value: Value, kind: Type) -> Value:
    if value.type == kind:
        return value
    if kind.width:
        return spread(builder, converted(builder, value, kind.element), kind)
    return builder.cast("sitofp" if kind == DOUBLE else "zext", value, kind)


def instruction(builder: Builder, operation: Operation, values: list[Value]) -> Value:
    name, kinds = operation.name, list(map(kind_of, operation.arguments))
    if name == "float" and kinds == [LANE]:
        vector = type_of(builder, LANES)
        return builder.binary(
            "fadd", converted(builder, values[0], vector), vector(map(float, range(vector.width)))
        )
    if name == "int":
        return builder.cast("fptosi", values[0], INT64)
    if name == "any":
        bits = Type(f"i{builder.lanes}")
        return builder.compare("!=", builder.cast("bitcast", values[0], bits), bits(0))
    if name in OVER_LANES:
        return over_lanes(builder, OVER_LANES[name], values[0])
    if name == "select":
        return builder.select(
            values[0], *(converted(builder, v, type_of(builder, operation.kind)) for v in values[1:])
        )
    kind = operation.kind
    if name in COMPARISONS or name == "isnan":
        kind = LANES if LANES in kinds else INT if set(kinds) == {INT} else REAL
    return _of_like_values(
        builder, name, [converted(builder, value, type_of(builder, kind)) for value in values]
    )


def _of_like_values(builder: Builder, name: str, values: list[Value]) -> Value:
    first, whole = values[0], values[0].type == INT64
    if name in (table := _OF_INTEGERS if whole else _OF_REALS):
        return builder.binary(table[name], first, values[1])
    if name == "isnan":
        return builder.compare("!=", first, first)
    if name in COMPARISONS:
        return builder.compare(name, *values)
    if name in ("min", "max"):  # as in Python, the first stands unless the second beats it
        return builder.select(
            builder.compare("<" if name == "min" else ">", values[1], first), values[1], first
        )
    if name in _OF_BITS:
        return builder.binary(_OF_BITS[name], first, values[1])
    if name in ("~", "not"):
        return builder.binary("xor", first, INT64(-1) if whole else converted(builder, BIT(1), first.type))
    if name in ("//", "%"):
        return _floored(builder, *values)[name == "%"]
    if name == "neg":
        return builder.binary("sub", INT64(0), first) if whole else builder.negated(first)
    if whole and name == "abs":
        return _of_like_values(builder, "max", [first, _of_like_values(builder, "neg", values)])
    return first if name == "float" else _libm(builder, "fabs" if name == "abs" else name, values)


def _floored(builder: Builder, a: Value, b: Value) -> tuple[Value, Value]:
    """The quotient and the remainder. The processor rounds towards 0, and Python down."""
    quotient, rest, zero = builder.binary("sdiv", a, b), builder.binary("srem", a, b), INT64(0)
    opposite = builder.compare("<", builder.binary("xor", a, b), zero)
    above = builder.binary("and", builder.compare("!=", rest, zero), opposite)
    lower = builder.binary("sub", quotient, builder.cast("zext", above, INT64))
    return lower, builder.binary("add", rest, builder.select(above, b, zero))


def over_lanes(builder: Builder, name: str, value: Value) -> Value:
    count = value.type.width
    while count > 1:
        count //= 2
        halves = [builder.shuffled(value, range(first, first + count)) for first in (0, count)]
        value = _of_like_values(builder, name, halves)
    return builder.lane(value, 0)


def _libm(builder: Builder, name: str, values: list[Value]) -> Value:
    kind = values[0].type
    if kind.width and (found := in_all_lanes(builder, name, values[0])):
        return found
    if kind.width and name not in _KNOWN_TO_LLVM:
        result = kind(None)
        for lane in range(kind.width):
            one = _libm(builder, name, [builder.lane(value, lane) for value in values])
            result = builder.with_lane(result, lane, one)
        return result
    suffix = f"v{kind.width}f64" if kind.width else "f64"
    return builder.call(f"llvm.{name}.{suffix}" if name in _KNOWN_TO_LLVM else name, kind, values)


def call_kernel(builder: Builder, address: Value, arguments: list[Value], real: bool) -> Value:
    """Numba's functions first take where to put the result, and an exception, which no kernel raises."""
    result = builder.variable(DOUBLE if real else INT64)
    builder.call(address, INT32, [result, INT64.pointer()(None), *arguments])
    return builder.load(result)


# The C function behind time.perf_counter, which CPython has on every platform.
_CLOCK_FILLS_ARGUMENT = sys.version_info >= (3, 13)
_clock = ctypes.pythonapi["PyTime_PerfCounterRaw" if _CLOCK_FILLS_ARGUMENT else "_PyTime_GetPerfCounter"]
binding.add_symbol("srmpc_clock", ctypes.cast(_clock, ctypes.c_void_p).value)


def clock_us(builder: Builder) -> Value:
    slot = builder.variable(INT64)
    returned = builder.call("srmpc_clock", INT64, [slot])
    nanoseconds = builder.load(slot) if _CLOCK_FILLS_ARGUMENT else returned
    return builder.binary("fmul", builder.cast("sitofp", nanoseconds, DOUBLE), DOUBLE(1e-3))
