"""A large formula as data: a tape of operations on a work array, and the short loop that runs it.

So what is compiled does not grow with the model. Nearly every operation is the one form k a b + c, which
makes a matrix product a loop over its weights. In lanes, eight stages share each reading of the tape.
"""

import re
from array import array

import casadi as ca
import numpy as np

from ..compiler.progress import shown
from ..layout.function_code import Data
from .instructions import LOOP, RESULT, Instruction

TOLERANCE = "parameters.tol.newton"

_ZERO, _ONE = 0, 1  # the first places of the work array
_TARGET, _A, _B, _C = (f"work[tape[e, {column}]]" for column in range(1, 5))
_INDEX = "int(weights[e])"
_PRODUCT = f"{_TARGET} = weights[e] * {_A} * {_B} + {_C}"
_REPEAT, _END = f"e = {_INDEX} if any_lane({_A} != 0.0) else e", "break"
_SCALINGS = {ca.OP_NEG: -1.0, ca.OP_TWICE: 2.0, ca.OP_ASSIGN: 1.0}

# So many operations are sorted by their depth, which puts independent ones side by side for the processor.
# More would keep more values alive than its cache holds.
_WINDOW = 512

Term = tuple[float, int, int]  # k a b, not yet on the tape


class _Tape:
    """Values are numbered by the row that makes them, until `tables` gives them places."""

    def __init__(self) -> None:
        self.statements = {_PRODUCT: 0}
        self.rows = array("i", [0] * 10)  # statement, target, a, b, c
        self.weights, self.depths = array("d", [0, 0]), array("q", [0, 0])
        self.kept = [_ZERO, _ONE]  # their places are never reused
        self.known: dict[tuple[int, float, int, int, int], int] = {}
        self.floor, self.room = 0, _WINDOW

    def close_window(self) -> None:
        self.floor, self.room = self.floor + _WINDOW + 1, _WINDOW

    def add(self, statement: int, k: float, a: int, b: int, c: int, target: int | None = None) -> int:
        row, depths = len(self.weights), self.depths
        self.rows.extend((statement, row if target is None else target, a, b, c))
        self.weights.append(k)
        depths.append(max(depths[a], depths[b], depths[c], self.floor) + 1)
        self.room -= 1
        if not self.room:
            self.close_window()
        return row

    def once(self, statement: int, k: float, a: int, b: int, c: int = _ZERO) -> int:
        key = statement, k, a, b, c
        if key not in self.known:
            self.known[key] = self.add(*key)
        return self.known[key]

    def state(self, text: str, k: float = 0, a: int = _ZERO, b: int = _ZERO) -> int:
        return self.once(self.statements.setdefault(text, len(self.statements)), k, a, b)

    def indexed(self, template: str, text: str, a: int = _ZERO) -> int:
        """All entries of an array share one statement."""
        match = re.fullmatch(r"([\w.]+)\[(\d+)\]( \+?=)?", text)
        if not match:
            return self.state(template.format(text), 0, a)
        return self.state(template.format(f"{match[1]}[{_INDEX}]{match[3] or ''}"), int(match[2]), a)

    def value(self, term: Term) -> int:
        k, a, b = term
        return a if (k, b) == (1, _ONE) else self.once(0, k, a, b)

    def record(
        self, instructions: list[Instruction], inputs: list[str | int], starts: list[str]
    ) -> list[Term]:
        """An input is a text, or a value. With no `starts` for them, it returns the outputs."""
        uses = np.bincount([i for each in instructions for i in each.operands], minlength=len(instructions))
        terms: list[Term] = []
        loops, outputs = dict[int, list[int]](), dict[int, Term]()
        listed = shown(instructions, "Laying out derivatives", "operations")
        for shared, (operation, operands, form, detail) in zip((uses > 1).tolist(), listed, strict=True):
            given, term = [terms[i] for i in operands], (1.0, _ZERO, _ONE)
            if operation in (ca.OP_MUL, ca.OP_SQ):
                term = self.product(given[0], given[-1])
                term = (1.0, self.value(term), _ONE) if shared and term[2] != _ONE else term
            elif operation in (ca.OP_ADD, ca.OP_SUB):
                first, (k, a, b) = given
                second = (k if operation == ca.OP_ADD else -k, a, b)
                plain, other = (second, first) if (second[0], b) == (1, _ONE) else (first, second)
                term = (1.0, self.once(0, *other, self.value(plain)), _ONE)
            elif operation == ca.OP_CONST:
                term = (detail, _ONE, _ONE)
            elif operation in _SCALINGS:
                term = (_SCALINGS[operation] * given[0][0], *given[0][1:])
            elif operation == ca.OP_INPUT:
                read = inputs[detail]
                term = (1.0, self.indexed(f"{_TARGET} = {{}}", read) if isinstance(read, str) else read, _ONE)
            elif operation == ca.OP_OUTPUT and starts:
                self.indexed(f"{{}} {_A}", starts[detail], self.value(given[0]))
            elif operation == ca.OP_OUTPUT:
                outputs[detail] = given[0]
            elif operation == LOOP:
                loops[len(terms)] = self.loop(detail, given)
            elif operation == RESULT:
                term = (1.0, loops[operands[0]][detail], _ONE)
            else:
                term = (
                    1.0,
                    self.state(f"{_TARGET} = {form.format(_A, _B)}", 0, *map(self.value, given)),
                    _ONE,
                )
            terms.append(term)
        return [outputs[i] for i in sorted(outputs)]

    def product(self, first: Term, second: Term) -> Term:
        factors = [each for each in (*first[1:], *second[1:]) if each != _ONE]
        if len(factors) > 2:
            return self.product(*((1.0, self.value(t), _ONE) if t[2] != _ONE else t for t in (first, second)))
        a, b, *_ = *sorted(factors), _ONE, _ONE
        return first[0] * second[0], a, b

    def loop(self, step: list[Instruction], given: list[Term]) -> list[int]:
        state = [self.add(0, *term, _ZERO) for term in given]
        self.kept += state
        self.close_window()
        # A place that an earlier value has may be another's by the second round.
        before, outside, self.known = len(self.weights) - 1, self.known, {}
        following = [self.add(0, *term, _ZERO) for term in self.record(step, [*state, TOLERANCE], [])]
        self.close_window()
        for place, new in zip(state, following, strict=False):
            self.add(0, 1.0, new, _ONE, _ZERO, place)
        self.close_window()
        self.state(_REPEAT, before - 2, following[-1])  # no row leaves its window, so this stays right
        self.close_window()
        self.known = outside
        return state

    def tables(self) -> tuple[Data, Data, int]:
        """The rows, their weights and the size of the work array."""
        rows = np.array(self.rows, np.int32).reshape(-1, 5)
        order = 2 + np.lexsort((rows[2:, 0], np.array(self.depths)[2:]))
        last_use = np.zeros(len(rows), int)
        last_use[order] = np.arange(len(order))
        np.maximum.at(last_use, rows[order, 1:].ravel(), np.arange(len(order)).repeat(4))
        last_use[self.kept] = len(rows)
        dying = np.argsort(last_use, kind="stable")
        deaths, ends = (
            iter(dying.tolist()),
            np.bincount(last_use, minlength=len(order))[: len(order)].tolist(),
        )
        places, free, size = [_ZERO, _ONE, *[0] * len(order)], list[int](), 2
        for row, count in zip(order.tolist(), ends, strict=True):
            if not free:
                free.append(size)
                size += 1
            places[row] = free.pop()
            for _ in range(count):
                free.append(places[next(deaths)])
        rows[:, 1:] = np.array(places, np.int32)[rows[:, 1:]]
        return Data.of(rows[order]), Data.of(np.array(self.weights)[order]), size


def taped(
    instructions: list[Instruction], reads: list[str], starts: list[str]
) -> tuple[list[str], list[Data]]:
    """The lines of a function's body, and the data that they read."""
    tape = _Tape()
    tape.record(instructions, list(reads), starts)
    tape.close_window()
    tape.state(_END)
    rows, weights, size = tape.tables()
    lines = [f"tape, weights, work = f.{rows.name}, f.{weights.name}, empty({size})"]
    lines += [f"work[{_ZERO}], work[{_ONE}] = 0.0, 1.0", "e = 0", f"for _ in range({2**31 - 1}):"]
    for statement, number in tape.statements.items():
        lines += [f"    {'elif' if number else 'if'} tape[e, 0] == {number}:", f"        {statement}"]
    return [*lines, "    e += 1"], [rows, weights]
