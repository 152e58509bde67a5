"""Print CasADi expressions as Python: in a straight line, or where that would be long, as a tape."""

import itertools
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import casadi as ca

from ..layout.function_code import Data
from .calls import MOST_ROUNDS
from .instructions import ENTRY, LOOP, RESULT, Instruction, instructions_of, nested
from .tape import TOLERANCE, taped

# Instructions. A line of them compiles a hundred times as slowly as a tape is made, and runs twice as fast.
LONGEST_LINE = 4000
_LONGEST_INLINE = 70


class Printed(NamedTuple):
    source: str
    data: tuple[Data, ...]  # which it reads as attributes of `f`
    is_tape: bool


def _number(value: float) -> str:
    text = repr(float(value)).replace("inf", "math.inf").replace("nan", "math.nan")
    return f"({text})" if text.startswith("-") else text


def _lines(
    instructions: list[Instruction], reads: list[str], starts: list[str], names: Iterator[str]
) -> list[str]:
    uses: Counter[int] = Counter()
    for operation, operands, form, _ in instructions:
        for position, operand in enumerate(operands):
            uses[operand] += 1 if operation == LOOP else form.count(f"{{{position}}}")
    lines: list[str] = []
    texts: dict[int, Any] = {}
    for k, (operation, operands, form, detail) in enumerate(instructions):
        given = [texts[operand] for operand in operands]
        if operation == ca.OP_OUTPUT:
            lines.append(f"{starts[detail]} {given[0]}")
        elif operation == ca.OP_CONST:
            texts[k] = _number(detail)
        elif operation == LOOP:
            texts[k] = [next(names) for _ in given]
            lines += [f"{name} = {text}" for name, text in zip(texts[k], given, strict=True)]
            lines += _loop(detail, texts[k], names)
        elif operation == RESULT:
            texts[k] = given[0][detail]
        else:
            texts[k] = reads[detail] if operation == ca.OP_INPUT else form.format(*given)
            if uses[k] > 1 or len(texts[k]) > _LONGEST_INLINE:
                lines.append(f"{(name := next(names))} = {texts[k]}")
                texts[k] = name
    return lines


def _loop(step: list[Instruction], given: list[str], names: Iterator[str]) -> list[str]:
    following = [next(names) for each in step if each.operation == ca.OP_OUTPUT]
    body = _lines(step, [*given, TOLERANCE], [f"{name} =" for name in following], names)
    body += [f"{name} = {new}" for name, new in zip(given, following, strict=False)]
    body += [f"if not any_lane({following[-1]} != 0.0):", "    break"]
    return [f"for {next(names)} in range({MOST_ROUNDS}):", *(f"    {line}" for line in body)]


def printed(
    header: str,
    symbols: dict[str, Any],
    results: list[tuple[str, Any]],
    own_forms: dict[int, str] | None = None,
    longest_line: float | None = None,
) -> Printed:
    """`symbols` has each symbol under the text that reads it. A result is a statement's start and value."""
    values = ca.densify(ca.vertcat(ca.SX(0, 1), *(value for _, value in results)))
    longest_line = LONGEST_LINE if longest_line is None else longest_line
    if ca.n_nodes(values) < 3 * longest_line:  # a tape finds what is repeated by itself, and sooner
        values = ca.cse(values)
    function = ca.Function("printed", [ca.vertcat(*symbols.values())], [values])
    instructions = instructions_of(function, own_forms or {})
    reads, starts, everything = list(symbols), [start for start, _ in results], nested(instructions)
    data = [each.detail for each in everything if each.operation == ENTRY]
    is_tape = len(everything) > longest_line
    if is_tape:
        lines, tape = taped(instructions, reads, starts)
        data += tape
    else:
        lines = _lines(instructions, reads, starts, (f"t{n}" for n in itertools.count()))
    return Printed("\n    ".join([header, *(lines or ["pass"])]) + "\n", tuple(dict.fromkeys(data)), is_tape)


def named(letter: str, vector: Any) -> dict[str, Any]:
    return {f"{letter}[{i}]": entry for i, entry in enumerate(vector.nonzeros())}
