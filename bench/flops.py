"""Count the floating-point operations of kernels by following their specialised tree.

Loops and branches are decided from the settings in a workspace. Stages count once each, so SIMD lanes that
only pad a block do not count. A branch on computed data counts as its dearer side, and no loop is left early.
"""

import contextlib
import functools
from collections import Counter

from srmpc_nb.compiler.specialise import Specialiser
from srmpc_nb.compiler.tree import (
    INT,
    REAL,
    Assign,
    Call,
    Cell,
    If,
    Loop,
    Operation,
    Variable,
    is_constant,
    operate,
    read_by,
    walk,
)
from srmpc_nb.kernels.objectives.sweeps import run_sweeps
from srmpc_nb.kernels.qp.riccati import factorise_qp
from srmpc_nb.kernels.sqp.linearise import linearise

_KINDS = {"+": "additions", "-": "additions", "*": "multiplications"}
_NOT_ARITHMETIC = {"neg", "abs", "min", "max", "select"}


@functools.cache
def _scalar_kernels(layout):
    specialiser = Specialiser(
        layout.symbols(reuses_factors=False, updates_factors=False), simd=False, unroll=320
    )
    for root in (linearise, run_sweeps, factorise_qp):
        specialiser.kernel(root)
    return specialiser.kernels


def count_operations(ws, kernel, *scalars):
    """Additions, multiplications and others (divisions, roots and the like) in one call."""
    return _Follower(ws, _scalar_kernels(ws.layout)).kernel(kernel, *scalars)


class _Follower:
    def __init__(self, ws, kernels):
        self._ws, self._kernels = ws, kernels

    def kernel(self, name, *scalars):
        kernel = self._kernels[name]
        return self._block(kernel.body, dict(zip(kernel.arguments, scalars, strict=True)))

    def _block(self, block, known):
        counts = Counter()
        for statement in block:
            counts.update(
                _KINDS.get(part.name, "others")
                for part in read_by(statement)
                if isinstance(part, Operation) and part.kind == REAL and part.name not in _NOT_ARITHMETIC
            )
            match statement:
                case Assign(Variable() as target, value):
                    known[target] = self._value(value, known)
                case If():
                    counts += self._branch(statement, known)
                case Loop():
                    counts += self._loop(statement, known)
                case Call(_, name, arguments):
                    counts += self.kernel(name, *(self._value(argument, known) for argument in arguments))
        return counts

    def _loop(self, loop, known):
        limits = self._value(loop.start, known), self._value(loop.stop, known)
        if not all(map(is_constant, limits)):
            raise ValueError("the count depends on the data")
        rounds, counts = range(*limits, loop.step), Counter()
        # One round stands for all, unless it needs to know which it is.
        changed = {s.target for s in walk(loop.body) if isinstance(s, Assign)} | {loop.index}
        with contextlib.suppress(ValueError):
            once = self._block(loop.body, {name: v for name, v in known.items() if name not in changed})
            known.update({name: name for name in changed if isinstance(name, Variable)})
            return Counter({kind: count * len(rounds) for kind, count in once.items()})
        for value in rounds:
            known[loop.index] = value
            counts += self._block(loop.body, known)
        return counts

    def _branch(self, statement, known):
        condition = self._value(statement.condition, known)
        if is_constant(condition):
            return self._block(statement.then if condition else statement.otherwise, known)
        other_way = dict(known)
        counts = self._block(statement.then, known)
        counts = max(counts, self._block(statement.otherwise, other_way), key=Counter.total)
        known.update({name: name for name in known | other_way if known.get(name) != other_way.get(name)})
        return counts

    def _value(self, value, known):
        """A constant if the settings decide it."""
        match value:
            case Variable():
                return known.get(value, value)
            case Cell(storage, indices) if storage.home == "table":
                place = tuple(self._value(index, known) for index in indices)
                if all(map(is_constant, place)):
                    return int(storage.content[place])
            case Cell(storage, indices) if storage.home == "field" and (
                storage.kind == INT or self._ws.layout.fields[storage.name].role != "scratch"
            ):
                place = tuple(self._value(index, known) for index in indices)
                if all(map(is_constant, place)) and not storage.triangular:
                    return getattr(self._ws, storage.name)[place].item()
            case Operation(name, arguments):
                value = operate(name, *(self._value(argument, known) for argument in arguments))
        return value if is_constant(value) else Variable("unknown", value.kind)
