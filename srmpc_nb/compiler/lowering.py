"""Lower a specialised kernel into the function that Numba is building for it.

That takes `w`, a pointer to the record, whose fields are constant offsets from it, and `t`, a pointer to free
memory for the local arrays that did not become variables. Kernels call each other through a table of
addresses at the start of the record, so that none is optimised again in its callers.
"""

import functools
from collections import Counter
from collections.abc import Mapping
from typing import Any

from . import tiles
from .assembly import BIT, DOUBLE, INT8, INT32, INT64, VOID, Builder, Type, Value
from .data import symbol_of
from .instructions import call_kernel, clock_us, converted, instruction, type_of
from .tree import (
    BOOL,
    INT,
    LANE,
    LANES,
    REAL,
    Assign,
    Call,
    Cell,
    Declare,
    If,
    Jump,
    Kernel,
    Loop,
    Operation,
    Statement,
    Storage,
    Tiled,
    Variable,
    in_whole_blocks,
    is_constant,
    kind_of,
    operate,
    read_by,
    size_of,
)
from .vectors import Operand

LONGEST_IN_REGISTERS = 48


def words_of(local: Storage, lanes: int) -> int:
    return size_of(local) * (lanes if local.kind == LANES else 1)


@functools.lru_cache(maxsize=4096)
def _strides(storage: Storage, lanes: int) -> list[Any]:
    """In doubles. The stage axis is stored last."""
    shape, stride = storage.stored_shape, lanes if storage.kind == LANES else 1
    order, strides = list(range(len(shape))), [0] * len(shape)
    for axis in reversed([*order[1:], 0] if storage.staged else order):
        strides[axis], stride = stride, operate("*", stride, shape[axis])
    return strides


def _in_memory(block: list[Statement], visible: set[Variable], assigned: Counter[Variable]) -> set[Variable]:
    """The variables that are assigned twice, or read outside the block that assigns them."""
    found, own = set(), []
    for statement in block:
        found |= {part for part in read_by(statement) if isinstance(part, Variable) and part not in visible}
        match statement:
            case Assign(Variable() as target) | Call(Variable() as target):
                assigned[target] += 1
                found |= {target} if assigned[target] > 1 or target in visible else set()
                own.append(target)
                visible.add(target)
            case If(_, then, otherwise):
                found |= _in_memory(then, visible, assigned) | _in_memory(otherwise, visible, assigned)
            case Loop(index, body=body):
                visible.add(index)
                found |= _in_memory(body, visible, assigned)
    visible -= set(own)
    return found


def lower(
    kernel: Kernel,
    fields: Mapping[str, int],
    slots: Mapping[str, int],
    lanes: int,
    builder: Builder,
    given: Any,
) -> Any:
    """`fields` has the offsets of the fields, and `slots` those of the kernels' addresses."""
    builder.lanes = lanes
    return _Lowering(builder, fields, slots).kernel(kernel, given)


class _Lowering:
    def __init__(self, builder: Builder, fields: Mapping[str, int], slots: Mapping[str, int]) -> None:
        self._builder, self._fields, self._slots = builder, fields, slots
        self._values: dict[Variable, Any] = {}
        self._locals: dict[Storage, Value] = {}
        self._tables: dict[Storage, Value] = {}
        self._jumps: dict[str, Any] = {}  # the block that each keyword leads to
        self._top, self._lanes, self._type = 0, builder.lanes, functools.partial(type_of, builder)

    def kernel(self, kernel: Kernel, arguments: tuple[Any, ...]) -> Any:
        """Returns its result: a real, or else an integer."""
        builder, kind = self._builder, REAL if kernel.returns == REAL else INT
        self._is_rare = kernel.rare
        self._record, self._stack, *scalars = arguments
        self._homes = {
            variable: builder.variable(self._type(variable.kind))
            for variable in _in_memory(kernel.body, set(kernel.arguments), Counter())
        }
        for variable, value in zip(kernel.arguments, scalars, strict=True):
            self._assign(variable, self._received(variable, value))
        self._result, self._kind = builder.variable(self._type(kind)), kind
        self._jumps["return"] = builder.label()
        self._block(kernel.body, self._jumps["return"])
        builder.begin(self._jumps["return"])
        return builder.load(self._result)

    def _received(self, variable: Variable, value: Any) -> Any:
        """Truth values pass between kernels as integers."""
        return self._builder.compare("!=", value, INT64(0)) if variable.kind == BOOL else value

    def _block(self, block: list[Statement], following: Any) -> None:
        top = self._top
        for statement in block:
            if not self._builder.has_ended:
                self._statement(statement)
        self._builder.branch(following)
        self._top = top

    def _statement(self, statement: Statement) -> None:
        builder = self._builder
        match statement:
            case Assign(Variable() as target, value):
                self._assign(target, self._as(value, target.kind))
            case Assign(Cell() as target, value):
                builder.store(self._as(value, target.kind), self._address(target))
            case If(condition, then, otherwise):
                first, second, after = (builder.label() for _ in range(3))
                builder.branch_on(self._value(condition), first, second)
                for start, block in ((first, then), (second, otherwise)):
                    builder.begin(start)
                    self._block(block, after)
                builder.begin(after)
            case Loop():
                self._loop(statement)
            case Jump(keyword, returned):
                if returned is not None:
                    builder.store(self._as(returned, self._kind), self._result)
                builder.branch(self._jumps[keyword])
            case Call(result, function, arguments):
                value = self._call(function, arguments, result)
                if result:
                    self._assign(result, self._received(result, value))
            case Declare(storage, cleared):
                self._declare(storage, cleared)

    def _declare(self, local: Storage, cleared: bool) -> None:
        """LLVM may keep a short row in registers, if it has memory of its own."""
        builder, words = self._builder, words_of(local, self._lanes)
        if local.padded and len(local.shape) == 1 and words <= LONGEST_IN_REGISTERS:
            self._locals[local] = builder.array(in_whole_blocks(words))
        else:
            self._locals[local] = builder.at(self._stack, self._top)
            self._top += in_whole_blocks(words)
        if cleared and words:
            place = builder.cast("bitcast", self._locals[local], INT8.pointer())
            builder.call("llvm.memset.p0i8.i64", VOID, [place, INT8(0), INT64(8 * words), BIT(0)])

    def _assign(self, variable: Variable, value: Any) -> None:
        if variable in self._homes:
            self._builder.store(value, self._homes[variable])
        else:
            self._values[variable] = value

    def _loop(self, loop: Loop) -> None:
        builder, start, stop, step = self._builder, self._value(loop.start), self._value(loop.stop), loop.step
        if loop.index.kind == LANE:
            start, step = builder.binary("and", start, INT64(-self._lanes)), self._lanes
        # Unrolling takes long to compile. It gains nothing over a few blocks of lanes, and little where rare.
        known, outer = is_constant(loop.start) and is_constant(loop.stop), self._jumps
        has_tiles = any(isinstance(s, Call) and isinstance(s.function, Tiled) for s in loop.body)
        rolled = loop.index.kind == LANE or ((self._is_rare or has_tiles) and not known)
        with builder.loop(start, stop, step, rolled) as (self._values[loop.index], last, after):
            self._jumps = outer | {"break": after, "continue": last}
            self._block(loop.body, last)
        self._jumps = outer

    def _call(self, function: Any, arguments: tuple[Any, ...], result: Variable | None) -> Any:
        builder = self._builder
        if function == "clock_us":
            return clock_us(builder)
        if isinstance(function, Tiled):
            *corners, scale, depth = arguments
            operands = list(map(self._operand, corners, function.axes))
            return tiles.emit(builder, function, operands, self._as(scale, REAL), self._value(depth))
        if isinstance(function, str):
            address = builder.load(builder.at(self._record, self._slots[function]), INT64)
            scalars = [self._as(each, REAL if kind_of(each) == REAL else INT) for each in arguments]
            passed = [self._record, builder.at(self._stack, self._top), *scalars]
            return call_kernel(builder, address, passed, result is not None and result.kind == REAL)
        passed = [
            self._address(each) if isinstance(each, Cell) else builder.cast("trunc", self._value(each), INT32)
            for each in arguments
        ]
        return builder.cast("sext", builder.call(self._value(function), INT32, passed), INT64)

    def _operand(self, cell: Cell, axes: tuple[int, ...]) -> tuple[Any, Operand]:
        strides = _strides(cell.storage, self._lanes)
        down, across, *_ = (*(strides[min(axis, len(strides) - 1)] for axis in axes), 0)
        top = cell.indices[-2] if cell.storage.triangular else None
        return self._address(cell), Operand(down, across, cell.kind == LANES, top)

    def _address(self, cell: Cell) -> Any:
        """That of a lane's entry is the first of its block."""
        builder, storage, indices, strides = (
            self._builder,
            cell.storage,
            cell.indices,
            _strides(cell.storage, self._lanes),
        )
        if storage.home == "buffer":
            pointer, start = builder.cast("inttoptr", self._value(storage.content), DOUBLE.pointer()), 0
        elif storage.home == "table":
            pointer, start = self._table(storage), 0
        elif storage.home == "field":
            pointer, start = self._record, self._fields[storage.name]
        else:
            pointer, start = self._locals[storage], 0
        if storage.triangular:
            *outer, i, j = indices
            before = operate("//", operate("*", i, operate("+", i, 1)), 2)
            indices, strides = (*outer, before, j), [*strides, strides[-1]]
        for index, stride in zip(indices, strides, strict=True):
            if is_constant(index) and is_constant(stride):
                start += index * stride
            else:
                pointer = builder.at(
                    pointer, self._value(index if stride == 1 else Operation("*", (index, stride), INT))
                )
        return builder.at(pointer, int(start)) if start else pointer

    def _table(self, storage: Storage) -> Value:
        content = storage.content
        if symbol := symbol_of(storage):
            kind = DOUBLE if storage.kind == REAL else Type(f"i{8 * content.itemsize}")
            return self._builder.table(symbol, kind, content.size)
        if storage not in self._tables:
            values, name = [int(value) for value in content.flat] or [0], f"table_{len(self._tables)}"
            self._tables[storage] = self._builder.table(name, INT64, len(values), values)
        return self._tables[storage]

    def _looked_up(self, cell: Cell) -> Value:
        builder = self._builder
        if kind_of(cell.indices[0]) != LANES:
            return builder.cast("sext", builder.load(self._address(cell)), self._type(cell.kind))
        table, found = self._table(cell.storage), self._type(LANES)(None)
        places = builder.cast("fptosi", self._value(cell.indices[0]), INT32.vector(self._lanes))
        for lane in range(self._lanes):
            found = builder.with_lane(
                found, lane, builder.load(builder.at(table, builder.lane(places, lane)))
            )
        return found

    def _as(self, value: Any, kind: str) -> Any:
        return converted(self._builder, self._value(value), self._type(kind))

    def _value(self, value: Any) -> Any:
        match value:
            case Variable():
                return self._builder.load(self._homes[value]) if value in self._homes else self._values[value]
            case Cell(storage) if storage.home == "table":
                return self._looked_up(value)
            case Cell():
                return self._builder.load(self._address(value), self._type(value.kind))
            case Operation():
                return instruction(self._builder, value, list(map(self._value, value.arguments)))
        kind = kind_of(value)
        return self._type(kind)(float(value) if kind == REAL else int(value))
