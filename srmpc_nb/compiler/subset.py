"""The rules that every tree obeys, before and after it is simplified. `kernels/language.py` states them.

The kinds of operands and indices are checked where an expression is made, in `tree` and `views`.
"""

from collections.abc import Iterator
from typing import Any

from .tree import (
    BOOL,
    INT,
    LANE,
    LANES,
    MASK,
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
    Variable,
    is_constant,
    kind_of,
    read_by,
    walk,
    written_by,
)

HOLDS = {
    BOOL: {BOOL},
    INT: {INT},
    REAL: {INT, REAL},
    LANES: {INT, REAL, LANES},
    MASK: {BOOL, MASK},
    LANE: {LANE},
}

Breach = tuple[Statement | None, str]


def breaches(kernel: Kernel) -> Iterator[Breach]:
    if kernel.returns and not always_jumps(kernel.body):
        yield None, "the kernel can end without returning a value"
    for statement in walk(kernel.body):
        match statement:
            case Assign(target, value) if kind_of(value) not in HOLDS[target.kind]:
                yield statement, f"a {kind_of(value)} value cannot be stored as {target.kind}"
            case Assign(Cell(storage)) if storage.home == "table":
                yield statement, f"the table {storage.name} is constant"
            case If(condition) if kind_of(condition) != BOOL:
                yield statement, "lanes may select, but not branch"
            case Loop(index) if index.kind == LANE:
                yield from _lane_breaches(statement)
            case Jump("return", None) if kernel.returns:
                yield statement, f"the kernel must return a {kernel.returns} value"
            case Jump("return", value) if value is not None and (
                kind_of(value) not in HOLDS.get(kernel.returns or "", ())
            ):
                yield statement, f"a {kind_of(value)} value cannot be returned as {kernel.returns}"


def always_jumps(block: list[Statement]) -> bool:
    """Whether control never reaches the end of the block."""
    return any(
        isinstance(s, Jump) or (isinstance(s, If) and always_jumps(s.then) and always_jumps(s.otherwise))
        for s in block
    )


def _leaving(block: list[Statement]) -> Iterator[Statement]:
    """The `break` and `continue` statements of the loop whose body this is."""
    for statement in block:
        if isinstance(statement, Jump):
            yield statement
        elif isinstance(statement, If):
            yield from _leaving(statement.then + statement.otherwise)


def _lane_breaches(loop: Loop) -> Iterator[Breach]:
    """Rounds that run at once must not be able to tell."""
    statements = list(walk(loop.body))
    own = {s.storage for s in statements if isinstance(s, Declare)}
    written: dict[Storage, Any] = {}
    for statement in _leaving(loop.body):
        yield statement, "a loop over lanes cannot be left early"
    for statement in statements:
        match statement:
            case Call() | Jump("return") if not written_by(statement):
                yield statement, "a loop over lanes cannot call a kernel or return"
            case Loop(index) if index.kind == LANE:
                yield statement, "loops over lanes cannot be nested"
            case _ if (target := written_by(statement)) and target.storage not in own:
                if _lane_of(target) is not loop.index:
                    yield statement, f"lanes may write {target.storage.name} only at their own index"
                written[target.storage] = target
    for statement in statements:
        for part in read_by(statement):
            foreign = isinstance(part, Cell) and part.storage in written and _lane_of(part) is not loop.index
            if foreign and not (_is_shift(statement, loop.index) and _is_first_write(statement, loop)):
                yield statement, f"lanes write {part.storage.name}, so each may read only its own part of it"


def _lane_of(cell: Cell) -> Any:
    return next((index for index in cell.indices if kind_of(index) == LANE), None)


def _writes(
    block: list[Statement], loops: tuple[Variable, ...] = ()
) -> Iterator[tuple[Any, tuple[Any, ...]]]:
    """Each assignment to a cell, with the indices of the loops around it."""
    for statement in block:
        match statement:
            case Assign(Cell()):
                yield statement, loops
            case If(_, then, otherwise):
                yield from _writes(then + otherwise, loops)
            case Loop(index, body=body):
                yield from _writes(body, (*loops, index))


def _is_first_write(shift: Any, loop: Loop) -> bool:
    """Whether no round can have written its entry before: the next lane would have done so too."""
    writes, target = list(_writes(loop.body)), shift.target
    position, loops = next((n, loops) for n, (write, loops) in enumerate(writes) if write is shift)
    if not set(loops) <= set(map(_without_offset, target.indices)):
        return False
    return all(
        write is shift
        or write.target.storage is not target.storage
        or (n > position and not set(around) & set(loops))
        or any(
            is_constant(a) and is_constant(b) and a != b
            for a, b in zip(write.target.indices, target.indices, strict=True)
        )
        for n, (write, around) in enumerate(writes)
    )


def _without_offset(index: Any) -> Any:
    match index:
        case Operation("+", (int(), moving) | (moving, int())):
            return _without_offset(moving)
    return index


def _is_shift(statement: Statement, lane: Variable) -> bool:
    """a[k] = a[k + 1] reads what no earlier round has written."""
    match statement:
        case Assign(Cell(storage, (_, *rest)), Cell(source, (Operation("+", (index, step)), *same))):
            return source is storage and rest == same and index is lane and is_constant(step) and step > 0
    return False
