"""Tidy a specialised kernel. This is where structural zeros vanish."""

import math
from collections.abc import Iterable
from itertools import product
from typing import Any

from .tree import (
    INT,
    Assign,
    Call,
    Cell,
    Comment,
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
    mentioned,
    operate,
    parts,
    read_by,
    walk,
)
from .views import cell


def simplify(body: list[Statement]) -> list[Statement]:
    folded = _Folder(body).block(body, {})
    while True:
        read = {owner for statement in walk(folded) for owner in _needed_by(statement)}
        before = sum(1 for _ in walk(folded))
        folded = _without_dead(folded, read)
        if sum(1 for _ in walk(folded)) == before:
            return folded


def drop_unread_fields(kernels: Iterable[Kernel], wanted: set[str]) -> None:
    """Remove the stores to each field that no kernel reads and that is not wanted outside them."""
    before, size = -1, 0
    while size != before:
        read = {
            owner for kernel in kernels for statement in walk(kernel.body) for owner in _needed_by(statement)
        }
        before, size = size, 0
        for kernel in kernels:
            kernel.body = _without_dead(kernel.body, read, wanted)
            size += sum(1 for _ in walk(kernel.body))


def _owner(part: Any) -> Any:
    return part.storage if isinstance(part, Cell) else part if isinstance(part, Variable) else None


def _needed_by(statement: Statement) -> set[Any]:
    """What a statement reads, but for the sum that it adds to."""
    owners = set(map(_owner, read_by(statement)))
    return owners - {_owner(statement.target)} if isinstance(statement, Assign) else owners


class _Folder:
    """Turns local arrays with only constant indices into variables, and propagates constants and copies."""

    def __init__(self, body: list[Statement]) -> None:
        cells = (part for part in mentioned(body) if isinstance(part, Cell))
        self.in_memory = {part.storage for part in cells if not all(map(is_constant, part.indices))}
        for call in (statement for statement in walk(body) if isinstance(statement, Call)):
            if not isinstance(call.function, str):
                self.in_memory |= {item.storage for item in call.arguments if isinstance(item, Cell)}
        self.registers: dict[tuple[Storage, tuple[Any, ...]], Variable] = {}
        self.written: set[Variable] = set()  # the variables that the statements so far assign

    def place(self, target: Any) -> Any:
        if not isinstance(target, Cell) or target.storage.home != "local" or target.storage in self.in_memory:
            return target
        key = (target.storage, target.indices)
        if key not in self.registers:
            name = "_".join([target.storage.name or "entry", *map(str, target.indices)])
            self.registers[key] = Variable(name, target.storage.kind)
        return self.registers[key]

    def value(self, expression: Any, known: dict[Variable, Any]) -> Any:
        entry, expression = isinstance(expression, Cell), self.place(expression)
        if isinstance(expression, Variable):
            if entry and expression not in self.written:
                return math.nan  # what `empty` holds, which a select may read and drop
            return known.get(expression, expression)
        if isinstance(expression, Cell):
            return cell(expression.storage, tuple(self.value(index, known) for index in expression.indices))
        if isinstance(expression, Operation):
            return operate(expression.name, *(self.value(item, known) for item in expression.arguments))
        return expression

    def forget(self, block: list[Statement], known: dict[Variable, Any]) -> None:
        changed = {self.place(s.target) for s in walk(block) if isinstance(s, Assign)}
        for variable, value in list(known.items()):
            if variable in changed or (isinstance(value, Variable) and value in changed):
                del known[variable]

    def start_entries(self, out: list[Statement], body: list[Statement], known: dict[Variable, Any]) -> None:
        """An entry of `empty` that a loop writes first must outlast the round that wrote it."""
        own = {s.storage for s in walk(body) if isinstance(s, Declare)}
        for target in (s.target for s in walk(body) if isinstance(s, Assign)):
            if isinstance(target, Cell) and target.storage not in own:
                register = self.place(target)
                if isinstance(register, Variable) and register not in self.written:
                    self.assign(out, register, math.nan, known)

    def block(self, block: list[Statement], known: dict[Variable, Any]) -> list[Statement]:
        out: list[Statement] = []
        for statement in block:
            match statement:
                case Assign(target, value):
                    self.assign(out, self.place(target), self.value(value, known), known)
                case If(condition, then, otherwise):
                    condition = self.value(condition, known)
                    if is_constant(condition):
                        out += self.block(then if condition else otherwise, known)
                    else:
                        out.append(
                            If(condition, self.block(then, dict(known)), self.block(otherwise, dict(known)))
                        )
                        self.forget([statement], known)
                case Loop(index, start, stop, step, body):
                    start = self.value(start, known)
                    self.start_entries(out, body, known)
                    self.forget(body, known)
                    stop = self.value(stop, known)  # C reads it in every round
                    if not (is_constant(start) and is_constant(stop)) or range(start, stop, step):
                        out.append(Loop(index, start, stop, step, self.block(body, dict(known))))
                case Jump(keyword, returned):
                    return [*out, Jump(keyword, self.value(returned, known))]
                case Call(result, function, arguments):
                    passed = tuple(self.value(argument, known) for argument in arguments)
                    out.append(Call(result, self.value(function, known), passed))
                case Declare(storage, cleared) if storage not in self.in_memory:
                    for indices in product(*map(range, storage.shape)) if cleared else ():
                        self.assign(out, self.place(Cell(storage, indices)), 0.0, known)
                case _:
                    out.append(statement)
        return out

    def assign(self, out: list[Statement], target: Any, value: Any, known: dict[Variable, Any]) -> None:
        if isinstance(target, Cell):
            target = self.value(target, known)
        if is_constant(value) and kind_of(value) == INT and target.kind != INT:
            value = float(value)
        if value == target:
            return
        if isinstance(target, Variable):
            self.written.add(target)
            known.pop(target, None)
            for variable in [variable for variable, same in known.items() if same is target]:
                del known[variable]
            if is_constant(value) or (isinstance(value, Variable) and kind_of(value) == target.kind):
                known[target] = value
        last = out[-1] if out else None
        # Two buffers may overlap, and a[a[0]] may be another entry once it is written.
        aliased = isinstance(target, Cell) and (
            target.storage.home == "buffer"
            or sum(_owner(part) is target.storage for part in parts(target)) > 1
        )
        if isinstance(last, Assign) and last.target == target and not aliased:
            # One statement for a whole sum, in place of one for each term.
            uses = sum(_owner(part) is _owner(target) for part in parts(value))
            if uses == 0:
                out.pop()
            elif uses == 1 and _continues(last, value):
                out.pop()
                value = operate(value.name, last.value, *value.arguments[1:])
        out.append(Assign(target, value))


def _continues(last: Assign, value: Any) -> bool:
    """Whether `value` starts from what `last` assigned, and that is short enough to recurse through."""
    starts = isinstance(value, Operation) and value.arguments[0] == last.target
    return starts and kind_of(last.value) == last.target.kind and sum(1 for _ in parts(last.value)) < 200


def _without_dead(block: list[Statement], read: set[Any], wanted: set[str] | None = None) -> list[Statement]:
    out: list[Statement] = []
    for statement in block:
        match statement:
            case Assign(target):
                lasts = isinstance(target, Cell) and target.storage.home != "local"
                if isinstance(target, Cell) and wanted is not None:
                    lasts = lasts and target.storage.name in wanted
                if not lasts and _owner(target) not in read:
                    continue
            case Declare(storage) if storage not in read:
                continue
            case Call(result, function, arguments) if result not in read:
                statement = Call(None, function, arguments)
            case If(condition, then, otherwise):
                statement = If(
                    condition, _without_dead(then, read, wanted), _without_dead(otherwise, read, wanted)
                )
                if _is_empty(statement.then) and _is_empty(statement.otherwise):
                    continue
            case Loop(index, start, stop, step, body):
                statement = Loop(index, start, stop, step, _without_dead(body, read, wanted))
                if _is_empty(statement.body):
                    continue
        out.append(statement)
    return out


def _is_empty(block: list[Statement]) -> bool:
    return all(isinstance(statement, Comment | Declare) for statement in block)
