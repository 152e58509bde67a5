"""Which scratch fields may share their bytes, derived from the order in which kernels use them.

A field is held between any two of its uses that no `discard` parts. Since a caller may run the roots in any
order, so is what one of them uses before it discards it. Reordering kernels therefore cannot spoil a value.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from .tree import Assign, Call, Cell, If, Jump, Kernel, Loop, Statement, mentioned, read_by, walk

Names = frozenset[str]
_NONE = Names()


class _Effect(NamedTuple):
    """Of a statement, with all that it calls."""

    used: Names
    needed: Names  # what it may use before it discards it
    discarded: Names = _NONE  # on every way through
    jumps: bool = False


def conflicts(
    kernels: Mapping[str, Kernel], roots: Iterable[str], scratch: Collection[str]
) -> dict[str, set[str]]:
    """For each scratch field that a kernel discards, those it must lie apart from. Callees come first."""
    shared = Names(name for kernel in kernels.values() for name in kernel.discards if name in scratch)
    analysis = _Analysis(kernels, shared)
    between = _NONE.union(*(analysis.effects[root].needed for root in roots))
    analysis.held_after |= dict.fromkeys(roots, between)
    for name, kernel in reversed(list(kernels.items())):
        analysis.visit(
            kernel.body, shared - kernel.discards, analysis.held_after[name], analysis.held_after[name]
        )
    return {name: analysis.apart[name] for name in shared}


class _Analysis:
    def __init__(self, kernels: Mapping[str, Kernel], shared: Names) -> None:
        self.effects: dict[str, _Effect] = {}
        self.held_after: dict[str, Names] = defaultdict(Names)
        self.apart: dict[str, set[str]] = defaultdict(set)
        self._shared, self._known = shared, dict[int, _Effect]()
        for name, kernel in kernels.items():
            used, needed, discarded, _ = self._of_block(kernel.body)
            self.effects[name] = _Effect(used, needed - kernel.discards, discarded | kernel.discards)

    def _fields(self, parts: Iterable[object]) -> Names:
        cells = (part.storage for part in parts if isinstance(part, Cell))
        return self._shared.intersection(storage.name for storage in cells if storage.home == "field")

    def _own(self, statement: Statement) -> Names:
        """What it uses itself. That is all of it unless it calls a kernel."""
        if not isinstance(statement, Assign) and self._calls(statement):
            return self._fields(read_by(statement))
        return self._fields(mentioned([statement]))

    def _calls(self, statement: Statement) -> bool:
        return any(isinstance(s, Call) and s.function in self.effects for s in walk([statement]))

    def _of_block(self, block: list[Statement]) -> _Effect:
        used, needed, discarded, jumps = _NONE, _NONE, _NONE, False
        for effect in map(self._of, block):
            used, needed = used | effect.used, needed | (effect.needed - discarded)
            discarded, jumps = discarded if jumps else discarded | effect.discarded, jumps or effect.jumps
        return _Effect(used, needed, discarded, jumps)

    def _of(self, statement: Statement) -> _Effect:
        if id(statement) not in self._known:
            own, inner = self._own(statement), _Effect(_NONE, _NONE)
            if isinstance(statement, Call):
                inner = self.effects.get(str(statement.function), inner)
            elif self._calls(statement):
                blocks = list(map(self._of_block, _blocks(statement)))
                inner = _Effect(
                    _NONE.union(*(b.used for b in blocks)), _NONE.union(*(b.needed for b in blocks))
                )
            jumps = any(isinstance(s, Jump) for s in walk([statement]))
            self._known[id(statement)] = _Effect(own | inner.used, own | inner.needed, inner.discarded, jumps)
        return self._known[id(statement)]

    def visit(self, block: list[Statement], written: Names, needed: Names, after_jump: Names) -> None:
        """`written` may hold a value before the block, and `needed` may be used after it."""
        before = [written]
        for statement in block:
            before.append(before[-1] | self._of(statement).used)
        for statement, filled in zip(reversed(block), reversed(before[:-1]), strict=True):
            effect = self._of(statement)
            later = needed | after_jump if effect.jumps else needed
            needed = effect.needed | (later - effect.discarded)
            own = self._own(statement) if effect.used else _NONE
            held = ((needed | later) & filled) | own
            for name in own:
                self.apart[name] |= held - {name}
                for other in held - {name}:
                    self.apart[other].add(name)
            if isinstance(statement, Call) and statement.function in self.effects:
                self.held_after[str(statement.function)] |= later & (filled | effect.used)
            elif isinstance(statement, Loop) and self._calls(statement):
                self.visit(statement.body, filled | effect.used, needed, needed | after_jump)
            elif isinstance(statement, If) and self._calls(statement):
                for branch in _blocks(statement):
                    self.visit(branch, filled, later, after_jump)


def _blocks(statement: Statement) -> list[list[Statement]]:
    if isinstance(statement, If):
        return [statement.then, statement.otherwise]
    return [statement.body] if isinstance(statement, Loop) else []
