"""Lower a specialised kernel into the function that Numba is building for it.

That takes `w`, a pointer to the record, whose fields are constant offsets from it, and `t`, a pointer to free
memory for the local arrays that did not become variables. Kernels call each other through a table of
addresses at the start of the record, so that none is optimised again in its callers.
"""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from . import tiles
from .instructions import DOUBLE, INT32, INT64, TYPES, call_kernel, clock_us, converted, instruction
from .tree import (
    BOOL,
    INT,
    LANE,
    LANES,
    REAL,
    WIDTH,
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


def words_of(local: Storage) -> int:
    return in_whole_blocks(size_of(local) * (WIDTH if local.kind == LANES else 1))


def _strides(storage: Storage) -> list[Any]:
    """In doubles. The stage axis is stored last."""
    shape, stride = storage.stored_shape, WIDTH if storage.kind == LANES else 1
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
    kernel: Kernel, fields: Mapping[str, int], slots: Mapping[str, int], builder: Any, given: Any
) -> Any:
    """`fields` has the offsets of the fields, and `slots` those of the kernels' addresses."""
    return _Lowering(builder, fields, slots).kernel(kernel, given)


class _Lowering:
    def __init__(self, builder: Any, fields: Mapping[str, int], slots: Mapping[str, int]) -> None:
        self._builder, self._fields, self._slots = builder, fields, slots
        self._values: dict[Variable, Any] = {}
        self._locals: dict[Storage, int] = {}
        self._tables: dict[Storage, Any] = {}
        self._jumps: dict[str, Any] = {}  # the block that each keyword leads to
        self._top = 0

    def kernel(self, kernel: Kernel, arguments: tuple[Any, ...]) -> Any:
        """Returns its result: a real, or else an integer."""
        builder, kind = self._builder, REAL if kernel.returns == REAL else INT
        self._record, self._stack, *scalars = arguments
        self._homes = {
            variable: cgutils.alloca_once(builder, TYPES[variable.kind])
            for variable in _in_memory(kernel.body, set(kernel.arguments), Counter())
        }
        for variable, value in zip(kernel.arguments, scalars, strict=True):
            self._assign(variable, self._received(variable, value))
        self._result, self._kind = cgutils.alloca_once(builder, TYPES[kind]), kind
        self._jumps["return"] = builder.append_basic_block("return")
        self._block(kernel.body, self._jumps["return"])
        builder.position_at_end(self._jumps["return"])
        return builder.load(self._result)

    def _received(self, variable: Variable, value: Any) -> Any:
        """Truth values pass between kernels as integers."""
        return self._builder.icmp_signed("!=", value, INT64(0)) if variable.kind == BOOL else value

    def _block(self, block: list[Statement], following: Any) -> None:
        top = self._top
        for statement in block:
            if not self._builder.block.is_terminated:
                self._statement(statement)
        if not self._builder.block.is_terminated:
            self._builder.branch(following)
        self._top = top

    def _statement(self, statement: Statement) -> None:
        builder = self._builder
        match statement:
            case Assign(Variable() as target, value):
                self._assign(target, self._as(value, target.kind))
            case Assign(Cell() as target, value):
                builder.store(self._as(value, target.kind), self._entry(target), align=8)
            case If(condition, then, otherwise):
                first, second, after = (builder.append_basic_block() for _ in range(3))
                builder.cbranch(self._value(condition), first, second)
                for start, block in ((first, then), (second, otherwise)):
                    builder.position_at_end(start)
                    self._block(block, after)
                builder.position_at_end(after)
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
                self._locals[storage] = self._top
                if cleared:
                    cgutils.memset(builder, self._at(self._stack, self._top), INT64(8 * words_of(storage)), 0)
                self._top += words_of(storage)

    def _assign(self, variable: Variable, value: Any) -> None:
        if variable in self._homes:
            self._builder.store(value, self._homes[variable])
        else:
            self._values[variable] = value

    def _loop(self, loop: Loop) -> None:
        builder, start, stop, step = self._builder, self._value(loop.start), self._value(loop.stop), loop.step
        if loop.index.kind == LANE:
            start, step = builder.and_(start, INT64(-WIDTH)), WIDTH
        before, outer = builder.block, dict(self._jumps)
        head, body, last, after = (builder.append_basic_block() for _ in range(4))
        builder.branch(head)
        builder.position_at_end(head)
        index = self._values[loop.index] = builder.phi(INT64)
        builder.cbranch(builder.icmp_signed("<" if step > 0 else ">", index, stop), body, after)
        builder.position_at_end(body)
        self._jumps |= {"break": after, "continue": last}
        self._block(loop.body, last)
        self._jumps = outer
        builder.position_at_end(last)
        index.add_incoming(start, before)
        index.add_incoming(builder.add(index, INT64(step), flags=["nsw"]), last)
        builder.branch(head)
        builder.position_at_end(after)

    def _call(self, function: Any, arguments: tuple[Any, ...], result: Variable | None) -> Any:
        builder = self._builder
        if function == "clock_us":
            return clock_us(builder)
        if isinstance(function, Tiled):
            operands = list(map(self._operand, arguments[:-1], function.axes))
            return tiles.emit(builder, function, operands, self._as(arguments[-1], REAL))
        if isinstance(function, str):
            slot = builder.bitcast(self._at(self._record, self._slots[function]), INT64.as_pointer())
            scalars = [self._as(each, REAL if kind_of(each) == REAL else INT) for each in arguments]
            passed = [self._record, self._at(self._stack, self._top), *scalars]
            return call_kernel(
                builder, builder.load(slot), passed, result is not None and result.kind == REAL
            )
        passed = [
            self._address(each) if isinstance(each, Cell) else builder.trunc(self._value(each), INT32)
            for each in arguments
        ]
        kind = ir.FunctionType(INT32, [each.type for each in passed]).as_pointer()
        return builder.sext(builder.call(builder.inttoptr(self._value(function), kind), passed), INT64)

    def _operand(self, cell: Cell, axes: tuple[int, ...]) -> tuple[Any, tiles.Operand]:
        strides = _strides(cell.storage)
        down, across, *_ = (*(strides[min(axis, len(strides) - 1)] for axis in axes), 0)
        top = cell.indices[-2] if cell.storage.triangular else None
        return self._address(cell), tiles.Operand(down, across, cell.kind == LANES, top)

    def _at(self, pointer: Any, offset: Any) -> Any:
        return self._builder.gep(pointer, [INT64(offset) if is_constant(offset) else offset], inbounds=True)

    def _address(self, cell: Cell) -> Any:
        """That of a lane's entry is the first of its block."""
        builder, storage, indices, strides = self._builder, cell.storage, cell.indices, _strides(cell.storage)
        if storage.home == "buffer":
            pointer, start = builder.inttoptr(self._value(storage.content), DOUBLE.as_pointer()), 0
        elif storage.home == "table":
            pointer, start = self._table(storage), 0
        else:
            pointer = self._record if storage.home == "field" else self._stack
            start = self._fields[storage.name] if storage.home == "field" else self._locals[storage]
        if storage.triangular:
            *outer, i, j = indices
            before = operate("//", operate("*", i, operate("+", i, 1)), 2)
            indices, strides = (*outer, before, j), [*strides, strides[-1]]
        for index, stride in zip(indices, strides, strict=True):
            if is_constant(index) and is_constant(stride):
                start += index * stride
            else:
                pointer = self._at(
                    pointer, self._value(index if stride == 1 else Operation("*", (index, stride), INT))
                )
        return self._at(pointer, start) if start else pointer

    def _table(self, storage: Storage) -> Any:
        if storage not in self._tables:
            values = [int(value) for value in storage.content.flat] or [0]
            content = ir.Constant(ir.ArrayType(INT64, len(values)), values)
            self._tables[storage] = cgutils.global_constant(self._builder, storage.name, content)
        return self._builder.bitcast(self._tables[storage], INT64.as_pointer())

    def _entry(self, cell: Cell) -> Any:
        address = self._address(cell)
        return address if cell.kind == REAL else self._builder.bitcast(address, TYPES[cell.kind].as_pointer())

    def _as(self, value: Any, kind: str) -> Any:
        return converted(self._builder, self._value(value), TYPES[kind])

    def _value(self, value: Any) -> Any:
        match value:
            case Variable():
                return self._builder.load(self._homes[value]) if value in self._homes else self._values[value]
            case Cell():
                return self._builder.load(self._entry(value), align=8)
            case Operation():
                return instruction(self._builder, value, list(map(self._value, value.arguments)))
        kind = kind_of(value)
        return TYPES[kind](float(value) if kind == REAL else int(value))
