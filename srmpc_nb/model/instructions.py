"""CasADi expressions as a list of instructions, each with the Python that computes it."""

from typing import Any, NamedTuple

import casadi as ca

from ..compiler.progress import shown
from .calls import data_of, is_table, step_of
from .graph import EXPONENTIALS

_FUNCTIONS = (
    "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh exp log log1p expm1 sqrt floor ceil erf"
)
_FORMS: dict[int, str] = {
    **{getattr(ca, f"OP_{name.upper()}"): f"math.{name}({{0}})" for name in _FUNCTIONS.split()},
    **{
        getattr(ca, f"OP_{name.upper()}"): f"math.{name}({{0}}, {{1}})"
        for name in ("atan2", "pow", "fmod", "copysign", "hypot")
    },
    ca.OP_ASSIGN: "{0}",
    ca.OP_ADD: "({0} + {1})",
    ca.OP_SUB: "({0} - {1})",
    ca.OP_MUL: "({0} * {1})",
    ca.OP_DIV: "({0} / {1})",
    ca.OP_NEG: "(-{0})",
    ca.OP_SQ: "({0} * {0})",
    ca.OP_TWICE: "(2.0 * {0})",
    ca.OP_INV: "(1.0 / {0})",
    ca.OP_CONSTPOW: "math.pow({0}, {1})",
    ca.OP_FABS: "abs({0})",
    ca.OP_FMIN: "min({0}, {1})",
    ca.OP_FMAX: "max({0}, {1})",
    ca.OP_SIGN: "(1.0 if {0} > 0.0 else -1.0 if {0} < 0.0 else {0})",
    ca.OP_LT: "(1.0 if {0} < {1} else 0.0)",
    ca.OP_LE: "(1.0 if {0} <= {1} else 0.0)",
    ca.OP_EQ: "(1.0 if {0} == {1} else 0.0)",
    ca.OP_NE: "(1.0 if {0} != {1} else 0.0)",
    ca.OP_NOT: "(1.0 if {0} == 0.0 else 0.0)",
    ca.OP_AND: "(1.0 if {0} != 0.0 and {1} != 0.0 else 0.0)",
    ca.OP_OR: "(1.0 if {0} != 0.0 or {1} != 0.0 else 0.0)",
    ca.OP_IF_ELSE_ZERO: "({1} if {0} != 0.0 else 0.0)",
}
PRINTABLE = {*_FORMS, ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST, ca.OP_CALL}
_MAKE_NAN = {ca.OP_DIV, ca.OP_INV, ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW, ca.OP_LOG, ca.OP_LOG1P, ca.OP_FMOD}
_MAKE_NAN |= {ca.OP_ASIN, ca.OP_ACOS, ca.OP_ACOSH, ca.OP_ATANH}
_EXTREMES = {ca.OP_FMIN, ca.OP_FMAX}

# Calls become these. A loop's results follow it, and have it as their operand.
ENTRY, LOOP, RESULT = -1, -2, -3


class Instruction(NamedTuple):
    operation: int
    operands: list[int]  # the places of earlier instructions
    form: str  # with {0} and {1} for them
    detail: Any = None  # a constant, a table, a loop's instructions, or which input, output or result


def _extreme(operation: int, constant: list[bool], risky: bool) -> str:
    """`min` and `max` keep a NaN in their first argument and drop one in their second.

    One that the formula made is dropped, as in CasADi: where NumPy keeps it, the trace adds it back. One that
    came in with the arguments is kept.
    """
    name = "min" if operation == ca.OP_FMIN else "max"
    if any(constant):
        return f"{name}({{0}}, {{1}})" if constant[0] == risky else f"{name}({{1}}, {{0}})"
    return f"({{1}} if {{{int(not risky)}}} != {{{int(not risky)}}} else {name}({{0}}, {{1}}))"


def finite_forms(own_forms: dict[int, str]) -> dict[int, str]:
    """Those that can leave the real numbers, with 0 where they do."""
    forms = _FORMS | own_forms
    return {operation: f"finite_or_zero({forms[operation]})" for operation in _MAKE_NAN | EXPONENTIALS}


def instructions_of(function: Any, own_forms: dict[int, str]) -> list[Instruction]:
    """The inputs of all its arguments are counted as one row, and so are the outputs."""
    forms, found = _FORMS | own_forms, list[Instruction]()
    starts = [sum(map(function.nnz_in, range(i))) for i in range(function.n_in())]
    risky: set[int] = set()  # may be NaN even if the arguments are finite
    made_by: dict[int, int] = {}  # CasADi reuses its registers
    nodes = None
    in_loops = {
        key: form for key, form in own_forms.items() if "finite_or_zero" not in form
    }  # they test for NaN
    for k in shown(range(function.n_instructions()), "Reading derivatives", "operations"):
        operation, outputs = function.instruction_id(k), function.instruction_output(k)
        if operation == ca.OP_CONST:
            found.append(Instruction(operation, [], "", function.instruction_constant(k)))
        elif operation == ca.OP_INPUT:
            argument, entry = function.instruction_input(k)
            found.append(Instruction(operation, [], "", starts[argument] + entry))
        else:
            operands = [made_by[register] for register in function.instruction_input(k)]
            if operation == ca.OP_OUTPUT:
                found.append(Instruction(operation, operands, "{0}", outputs[1]))
                continue
            if operation == ca.OP_CALL:
                nodes = function.instructions_sx() if nodes is None else nodes
                callee = nodes[k].which_function()
                if not is_table(callee):
                    loop = len(found)
                    found.append(Instruction(LOOP, operands, "", instructions_of(step_of(callee), in_loops)))
                    for result, register in enumerate(outputs):
                        made_by[register] = len(found)
                        risky.add(len(found))
                        found.append(Instruction(RESULT, [loop], "", result))
                    continue
                data = data_of(callee)
                found.append(Instruction(ENTRY, operands, f"entry(f.{data.name}, {{0}})", data))
            else:
                form, divides = forms[operation], operation in _MAKE_NAN
                if (risky and not risky.isdisjoint(operands)) or (
                    divides and (operation, found[operands[-1]].operation) != (ca.OP_DIV, ca.OP_CONST)
                ):
                    risky.add(len(found))
                if operation in _EXTREMES:
                    constant = [found[i].operation == ca.OP_CONST for i in operands]
                    form = _extreme(operation, constant, len(found) in risky)
                found.append(Instruction(operation, operands, form))
        made_by[outputs[0]] = len(found) - 1
    return found


def nested(instructions: list[Instruction]) -> list[Instruction]:
    """With those of its loops."""
    return [
        *instructions,
        *(i for each in instructions if each.operation == LOOP for i in nested(each.detail)),
    ]
