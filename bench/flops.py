"""Count the floating-point operations of kernels by following their specialised tree.

Loops and branches are decided from the settings in a workspace. Stages count once each, so SIMD lanes that
only pad a block do not count. A branch on computed data must cost the same either way.
"""

import functools
from collections import Counter

from srmpc_nb.compiler.specialise import Specialiser
from srmpc_nb.compiler.tree import (
    REAL,
    Assign,
    Call,
    Cell,
    If,
    Jump,
    Loop,
    Operation,
    Variable,
    is_constant,
    operate,
    read_by,
)
from srmpc_nb.kernels import plan

_KINDS = {"+": "additions", "-": "additions", "*": "multiplications"}
_NOT_ARITHMETIC = {"neg", "abs", "min", "max", "select"}
_UNKNOWN = Variable("unknown", REAL)


@functools.cache
def _scalar_kernels(layout):
    specialiser = Specialiser(layout.workspace(), simd=False, unroll=320)
    specialiser.kernel(plan.relinearise)
    return specialiser.kernels


def count_operations(ws, kernel_names):
    """Additions, multiplications and others (divisions, roots and the like) in one call of each kernel."""
    follower = _Follower(ws, _scalar_kernels(ws.layout))
    return sum((follower.kernel(name, 0) for name in kernel_names), Counter())


class _Follower:
    def __init__(self, ws, kernels):
        self._ws, self._kernels = ws, kernels

    def kernel(self, name, argument):
        kernel = self._kernels[name]
        return self._block(kernel.body, {kernel.argument: argument}, may_return=True)

    def _block(self, block, known, may_return=False):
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
                case Loop(index, start, stop, stride, body):
                    for value in range(self._value(start, known), self._value(stop, known), stride):
                        known[index] = value
                        counts += self._block(body, known)
                case Call(_, name, arguments):
                    counts += self.kernel(name, self._value(arguments[0], known) if arguments else 0)
                case Jump(keyword) if not may_return:
                    raise ValueError(f"cannot count past an early {keyword}")
        return counts

    def _branch(self, statement, known):
        condition = self._value(statement.condition, known)
        if is_constant(condition):
            return self._block(statement.then if condition else statement.otherwise, known)
        other_way = dict(known)
        counts = self._block(statement.then, known)
        if counts != self._block(statement.otherwise, other_way):
            raise ValueError("the count depends on the data")
        known.update({name: _UNKNOWN for name in known | other_way if known.get(name) != other_way.get(name)})
        return counts

    def _value(self, value, known):
        """A constant if the settings decide it."""
        match value:
            case Variable():
                return known.get(value, _UNKNOWN)
            case Cell(storage, indices) if storage.home == "table":
                return int(storage.content[tuple(self._value(index, known) for index in indices)])
            case Cell(storage, ()) if (
                storage.home == "field" and self._ws.layout.fields[storage.name].role != "scratch"
            ):
                return getattr(self._ws, storage.name).item()
            case Operation(name, arguments):
                value = operate(name, *(self._value(argument, known) for argument in arguments))
        return value if is_constant(value) else _UNKNOWN
