"""What specialised kernels need of Numba beyond scalars: a SIMD type, raw addresses and foreign calls."""

import ctypes
import functools
import operator
import sys
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import ConcreteTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, models, register_model

from .tree import WIDTH

_DOUBLE, _INT32, _INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
POINTER = types.CPointer(types.float64)
_VECTOR = ir.VectorType(_DOUBLE, WIDTH)


class _Simd(types.Type):
    def __init__(self, name: str, element: Any) -> None:
        super().__init__(name)
        self.element = element


@register_model(_Simd)
class _SimdModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Simd) -> None:
        super().__init__(manager, kind, ir.VectorType(kind.element, WIDTH))


lanes, mask = _Simd("srmpc_lanes", _DOUBLE), _Simd("srmpc_mask", ir.IntType(1))


lanes_pointer = types.Opaque("srmpc_lanes_pointer")  # to doubles, of which it reads and writes a block


def _overload(function: Any, result: Any, operands: tuple[Any, ...], emit: Callable[..., Any]) -> None:
    infer_global(function)(type("Simd", (ConcreteTemplate,), {"cases": [signature(result, *operands)]}))
    lower_builtin(function, *operands)(lambda context, builder, sig, values: emit(builder, *values))


def _splat(builder: Any, value: Any) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    vector = builder.insert_element(ir.VectorType(value.type, WIDTH)(None), value, _INT32(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INT32, WIDTH)(None))


def _overload_infix(name: str, result: Any, emit: Callable[..., Any]) -> None:
    """For lanes on either side or on both."""
    for operands in ((lanes, lanes), (lanes, types.float64), (types.float64, lanes)):
        _overload(
            getattr(operator, name), result, operands, lambda b, x, y: emit(b, _splat(b, x), _splat(b, y))
        )


def _comparison(symbol: str) -> Callable[..., Any]:
    compare = ir.IRBuilder.fcmp_unordered if symbol == "!=" else ir.IRBuilder.fcmp_ordered
    return lambda builder, a, b: compare(builder, symbol, a, b)


for _name, _method in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _overload_infix(_name, lanes, getattr(ir.IRBuilder, _method))
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _overload_infix(_name, mask, _comparison(_symbol))
_overload(operator.neg, lanes, (lanes,), ir.IRBuilder.fneg)
_overload(operator.and_, mask, (mask, mask), ir.IRBuilder.and_)
_overload(operator.or_, mask, (mask, mask), ir.IRBuilder.or_)
_overload(operator.invert, mask, (mask,), ir.IRBuilder.not_)


def _emitting(sig: Any, emit: Callable[..., Any]) -> tuple[Any, Callable[..., Any]]:
    return sig, lambda context, builder, _, values: emit(builder, *values)


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    return _emitting(
        mask(types.boolean) if isinstance(value, types.Boolean) else lanes(types.float64), _splat
    )


def _block_at(builder: Any, pointer: Any, index: Any) -> Any:
    doubles = builder.bitcast(pointer, _DOUBLE.as_pointer())
    return builder.bitcast(builder.gep(doubles, [index]), _VECTOR.as_pointer())


def _store(builder: Any, pointer: Any, index: Any, value: Any) -> None:
    builder.store(value, _block_at(builder, pointer, index), align=8)


_overload(
    operator.getitem, lanes, (lanes_pointer, types.int64), lambda b, p, i: b.load(_block_at(b, p, i), align=8)
)
_overload(operator.setitem, types.none, (lanes_pointer, types.int64, lanes), _store)


@intrinsic
def as_lanes(typing: Any, pointer: Any) -> Any:
    return _emitting(lanes_pointer(pointer), lambda b, p: b.bitcast(p, ir.IntType(8).as_pointer()))


@intrinsic
def any_lane(typing: Any, condition: Any) -> Any:
    bits = ir.IntType(WIDTH)
    return _emitting(types.boolean(mask), lambda b, m: b.icmp_unsigned("!=", b.bitcast(m, bits), bits(0)))


@intrinsic
def select(typing: Any, condition: Any, a: Any, b: Any) -> Any:
    kind = typing.unify_types(types.unliteral(a), types.unliteral(b))
    return _emitting(kind(types.unliteral(condition), kind, kind), ir.IRBuilder.select)


def _extreme(symbol: str) -> Any:
    """As Python's `min` and `max`: the first argument stands unless the second beats it."""

    def define(typing: Any, a: Any, b: Any) -> Any:
        kind = typing.unify_types(types.unliteral(a), types.unliteral(b))
        beats = ir.IRBuilder.icmp_signed if isinstance(kind, types.Integer) else ir.IRBuilder.fcmp_ordered
        return _emitting(
            kind(kind, kind), lambda builder, x, y: builder.select(beats(builder, symbol, y, x), y, x)
        )

    return intrinsic(define)


smaller, larger = _extreme("<"), _extreme(">")

_KNOWN_TO_LLVM = {"sqrt", "fabs", "floor", "ceil", "copysign", "sin", "cos", "exp", "log", "pow"}


@functools.cache
def libm(name: str, arity: int) -> Any:
    """A function of the C library, for reals or lanes."""

    def emit(builder: Any, *values: Any) -> Any:
        kind = values[0].type
        if kind == _VECTOR and name not in _KNOWN_TO_LLVM:
            result = _VECTOR(None)
            for lane in map(_INT32, range(WIDTH)):
                one = emit(builder, *(builder.extract_element(value, lane) for value in values))
                result = builder.insert_element(result, one, lane)
            return result
        suffix = f"v{WIDTH}f64" if kind == _VECTOR else "f64"
        symbol = f"llvm.{name}.{suffix}" if name in _KNOWN_TO_LLVM else name
        function = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(kind, [kind] * arity), symbol
        )
        return builder.call(function, values)

    def typed(argument: Any) -> Any:
        kind = lanes if argument == lanes else types.float64
        return _emitting(kind(*[kind] * arity), emit)

    return intrinsic((lambda typing, a: typed(a)) if arity == 1 else (lambda typing, a, b: typed(a)))


@intrinsic
def reals_at(typing: Any, address: Any) -> Any:
    return _emitting(POINTER(types.int64), lambda b, a: b.inttoptr(a, _DOUBLE.as_pointer()))


@intrinsic
def as_integers(typing: Any, pointer: Any) -> Any:
    return _emitting(types.CPointer(types.int64)(pointer), lambda b, p: b.bitcast(p, _INT64.as_pointer()))


@intrinsic
def pointer_to(typing: Any, pointer: Any, index: Any) -> Any:
    return _emitting(pointer(pointer, types.int64), lambda b, p, i: b.gep(p, [i]))


@intrinsic
def call_address(typing: Any, address: Any, arguments: Any) -> Any:
    def emit(builder: Any, target: Any, packed: Any) -> Any:
        values = cgutils.unpack_tuple(builder, packed)
        values = [builder.trunc(value, _INT32) if value.type == _INT64 else value for value in values]
        kind = ir.FunctionType(_INT32, [value.type for value in values])
        return builder.sext(builder.call(builder.inttoptr(target, kind.as_pointer()), values), _INT64)

    return _emitting(types.int64(types.int64, types.unliteral(arguments)), emit)


def _kernel_caller(result: Any) -> Any:
    """Call a compiled kernel by its address. A plain call would optimise it again in every caller."""
    operands = (POINTER, POINTER, types.int64)

    def emit(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        convention = context.call_conv
        callee = builder.inttoptr(values[0], convention.get_function_type(result, operands).as_pointer())
        # What Numba passes first: where to put the result, and an exception, which no kernel raises.
        returned, raised = (
            cgutils.alloca_once(builder, kind.pointee) for kind in callee.type.pointee.args[:2]
        )
        builder.call(callee, [returned, raised, *values[1:]])
        return builder.load(returned)

    return intrinsic(lambda typing, address, w, t, argument: (result(types.int64, *operands), emit))


whole_kernel, real_kernel = _kernel_caller(types.int64), _kernel_caller(types.float64)


@intrinsic
def clear(typing: Any, pointer: Any, index: Any, words: Any) -> Any:
    def emit(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        cgutils.memset(builder, builder.gep(values[0], [values[1]]), builder.mul(values[2], _INT64(8)), 0)
        return context.get_dummy_value()

    return types.none(pointer, types.int64, types.int64), emit


# The C function behind time.perf_counter, which CPython has on every platform.
_CLOCK_FILLS_ARGUMENT = sys.version_info >= (3, 13)
_clock = ctypes.pythonapi["PyTime_PerfCounterRaw" if _CLOCK_FILLS_ARGUMENT else "_PyTime_GetPerfCounter"]
binding.add_symbol("srmpc_clock", ctypes.cast(_clock, ctypes.c_void_p).value)


@intrinsic
def clock_us(typing: Any) -> Any:
    def emit(builder: Any) -> Any:
        slot = cgutils.alloca_once(builder, _INT64)
        kind = ir.FunctionType(_INT64, [slot.type])
        returned = builder.call(cgutils.get_or_insert_function(builder.module, kind, "srmpc_clock"), [slot])
        nanoseconds = builder.load(slot) if _CLOCK_FILLS_ARGUMENT else returned
        return builder.fmul(builder.sitofp(nanoseconds, _DOUBLE), _DOUBLE(1e-3))

    return _emitting(types.float64(), emit)
