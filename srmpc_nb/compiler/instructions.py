"""The tree's operations as LLVM's instructions, for scalars and for lanes."""

import ctypes
import math
import sys
from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils

from .tree import BOOL, COMPARISONS, INT, LANE, LANES, MASK, OVER_LANES, REAL, WIDTH, Operation, kind_of

DOUBLE, INT32, INT64, _BIT = ir.DoubleType(), ir.IntType(32), ir.IntType(64), ir.IntType(1)
_VECTOR = ir.VectorType(DOUBLE, WIDTH)
TYPES = {REAL: DOUBLE, INT: INT64, LANE: INT64, BOOL: _BIT, LANES: _VECTOR, MASK: ir.VectorType(_BIT, WIDTH)}

_OF_REALS = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv", "neg": "fneg"}
_OF_INTEGERS = {"+": "add", "-": "sub", "*": "mul", "neg": "neg"}
_OF_BITS = {"&": "and_", "and": "and_", "|": "or_", "or": "or_", "~": "not_", "not": "not_"}
_KNOWN_TO_LLVM = {"sqrt", "fabs", "floor", "ceil", "copysign", "sin", "cos", "exp", "log", "pow"}


def spread(builder: Any, value: Any, kind: Any) -> Any:
    """One value in every lane."""
    if isinstance(value, ir.Constant):
        return kind([value] * kind.count)
    first = builder.insert_element(kind(None), value, INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(INT32, kind.count)(None))


def converted(builder: Any, value: Any, kind: Any) -> Any:
    if value.type == kind:
        return value
    if isinstance(kind, ir.VectorType):
        return spread(builder, converted(builder, value, kind.element), kind)
    return builder.sitofp(value, kind) if kind == DOUBLE else builder.zext(value, kind)


def instruction(builder: Any, operation: Operation, values: list[Any]) -> Any:
    name, kinds = operation.name, list(map(kind_of, operation.arguments))
    if name == "float" and kinds == [LANE]:
        return builder.fadd(converted(builder, values[0], _VECTOR), _VECTOR(list(map(float, range(WIDTH)))))
    if name == "int":
        return builder.fptosi(values[0], INT64)
    if name == "any":
        return builder.icmp_unsigned(
            "!=", builder.bitcast(values[0], ir.IntType(WIDTH)), ir.IntType(WIDTH)(0)
        )
    if name in OVER_LANES:
        return _over_lanes(builder, OVER_LANES[name], values[0])
    if name == "select":
        return builder.select(values[0], *(converted(builder, v, TYPES[operation.kind]) for v in values[1:]))
    kind = operation.kind
    if name in COMPARISONS or name == "isnan":
        kind = LANES if LANES in kinds else INT if set(kinds) == {INT} else REAL
    return _of_like_values(builder, name, [converted(builder, value, TYPES[kind]) for value in values])


def _of_like_values(builder: Any, name: str, values: list[Any]) -> Any:
    whole = values[0].type == INT64
    if name == "isnan":
        return _of_like_values(builder, "!=", values * 2)
    if name in COMPARISONS:
        real = builder.fcmp_unordered if name == "!=" else builder.fcmp_ordered
        return (builder.icmp_signed if whole else real)(name, *values)
    if name in ("min", "max"):  # as in Python, the first stands unless the second beats it
        return builder.select(
            _of_like_values(builder, "<" if name == "min" else ">", values[::-1]), *values[::-1]
        )
    if name in _OF_BITS:
        return getattr(builder, _OF_BITS[name])(*values)
    if name in ("//", "%"):
        return _floored(builder, *values)[name == "%"]
    if whole and name == "abs":
        return _of_like_values(builder, "max", [values[0], builder.neg(values[0])])
    if whole:
        return getattr(builder, _OF_INTEGERS[name])(*values, **({} if name == "neg" else {"flags": ["nsw"]}))
    if name in _OF_REALS:
        return getattr(builder, _OF_REALS[name])(*values)
    return values[0] if name == "float" else _libm(builder, "fabs" if name == "abs" else name, values)


def _floored(builder: Any, a: Any, b: Any) -> tuple[Any, Any]:
    """The quotient and the remainder. The processor rounds towards 0, and Python down."""
    quotient, rest, zero = builder.sdiv(a, b), builder.srem(a, b), INT64(0)
    above = builder.and_(
        builder.icmp_signed("!=", rest, zero), builder.icmp_signed("<", builder.xor(a, b), zero)
    )
    return builder.sub(quotient, builder.zext(above, INT64)), builder.add(
        rest, builder.select(above, b, zero)
    )


def _over_lanes(builder: Any, name: str, value: Any) -> Any:
    count = WIDTH
    while count > 1:
        count //= 2
        picks = (ir.VectorType(INT32, count)(list(range(first, first + count))) for first in (0, count))
        value = _of_like_values(builder, name, [builder.shuffle_vector(value, value, each) for each in picks])
    return builder.extract_element(value, INT32(0))


def _libm(builder: Any, name: str, values: list[Any]) -> Any:
    kind = values[0].type
    if kind == _VECTOR and name not in _KNOWN_TO_LLVM:
        result = _VECTOR([math.nan] * WIDTH)
        for lane in map(INT32, range(WIDTH)):
            one = _libm(builder, name, [builder.extract_element(value, lane) for value in values])
            result = builder.insert_element(result, one, lane)
        return result
    suffix = f"v{WIDTH}f64" if kind == _VECTOR else "f64"
    symbol = f"llvm.{name}.{suffix}" if name in _KNOWN_TO_LLVM else name
    signature = ir.FunctionType(kind, [kind] * len(values))
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, symbol), values)


def call_kernel(builder: Any, address: Any, arguments: list[Any], real: bool) -> Any:
    """Numba's functions first take where to put the result, and an exception, which no kernel raises."""
    result, raised = cgutils.alloca_once(builder, DOUBLE if real else INT64), INT64.as_pointer()(None)
    passed = [result, raised, *arguments]
    kind = ir.FunctionType(INT32, [each.type for each in passed])
    builder.call(builder.inttoptr(address, kind.as_pointer()), passed)
    return builder.load(result)


# The C function behind time.perf_counter, which CPython has on every platform.
_CLOCK_FILLS_ARGUMENT = sys.version_info >= (3, 13)
_clock = ctypes.pythonapi["PyTime_PerfCounterRaw" if _CLOCK_FILLS_ARGUMENT else "_PyTime_GetPerfCounter"]
binding.add_symbol("srmpc_clock", ctypes.cast(_clock, ctypes.c_void_p).value)


def clock_us(builder: Any) -> Any:
    slot = cgutils.alloca_once(builder, INT64)
    kind = ir.FunctionType(INT64, [slot.type])
    returned = builder.call(cgutils.get_or_insert_function(builder.module, kind, "srmpc_clock"), [slot])
    nanoseconds = builder.load(slot) if _CLOCK_FILLS_ARGUMENT else returned
    return builder.fmul(builder.sitofp(nanoseconds, DOUBLE), DOUBLE(1e-3))
