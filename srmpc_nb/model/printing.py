"""Print CasADi expressions as straight-line Python."""

from collections import Counter
from typing import Any

import casadi as ca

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
PRINTABLE = {*_FORMS, ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST}
_MAKE_NAN = {ca.OP_DIV, ca.OP_INV, ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW, ca.OP_LOG, ca.OP_LOG1P, ca.OP_FMOD}
_MAKE_NAN |= {ca.OP_ASIN, ca.OP_ACOS, ca.OP_ACOSH, ca.OP_ATANH}
_LONGEST_INLINE = 70


def _extreme(operation: int, constant: list[bool], risky: bool) -> str:
    """`min` and `max` keep a NaN in their first argument and drop one in their second.

    One that the formula made is dropped, as in CasADi: where NumPy keeps it, the trace adds it back. One that
    came in with the arguments is kept.
    """
    name = "min" if operation == ca.OP_FMIN else "max"
    if any(constant):
        return f"{name}({{0}}, {{1}})" if constant[0] == risky else f"{name}({{1}}, {{0}})"
    return f"({{1}} if {{{int(not risky)}}} != {{{int(not risky)}}} else {name}({{0}}, {{1}}))"


def _number(value: float) -> str:
    text = repr(float(value)).replace("inf", "math.inf").replace("nan", "math.nan")
    return f"({text})" if text.startswith("-") else text


def function_source(
    header: str,
    symbols: dict[str, Any],
    results: list[tuple[str, Any]],
    own_forms: dict[int, str] | None = None,
) -> str:
    """`symbols` has each symbol under the text that reads it. A result is a statement's start and value."""
    forms = _FORMS | (own_forms or {})
    values = ca.vertcat(ca.SX(0, 1), *(value for _, value in results))
    function = ca.Function("printed", [ca.vertcat(*symbols.values())], [ca.cse(ca.densify(values))])
    reads = list(symbols)

    # CasADi reuses its registers, so first number each value by the instruction that made it.
    steps: list[tuple[int, list[int], str]] = []
    risky: set[int] = set()  # may be NaN even if the arguments are finite
    made_by: dict[int, int] = {}
    uses: Counter[int] = Counter()
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        operands = [] if operation in (ca.OP_INPUT, ca.OP_CONST) else function.instruction_input(k)
        if operands and operation != ca.OP_OUTPUT and operation not in forms:
            raise ValueError(
                f"the model uses an operation that cannot be compiled (CasADi's number {operation})"
            )
        operands = [made_by[register] for register in operands]
        form, constant = forms.get(operation, "{0}"), [steps[i][0] == ca.OP_CONST for i in operands]
        if risky.intersection(operands) or (
            operation in _MAKE_NAN and (operation, constant[-1]) != (ca.OP_DIV, True)
        ):
            risky.add(k)
        if operation in (ca.OP_FMIN, ca.OP_FMAX):
            form = _extreme(operation, constant, k in risky)
        for position, operand in enumerate(operands):
            uses[operand] += form.count(f"{{{position}}}")
        steps.append((operation, operands, form))
        if operation != ca.OP_OUTPUT:
            made_by[function.instruction_output(k)[0]] = k

    lines: list[str] = []
    texts: dict[int, str] = {}
    for k, (operation, operands, form) in enumerate(steps):
        if operation == ca.OP_OUTPUT:
            lines.append(f"{results[function.instruction_output(k)[1]][0]} {texts[operands[0]]}")
        elif operation == ca.OP_CONST:
            texts[k] = _number(function.instruction_constant(k))
        else:
            if operation == ca.OP_INPUT:
                texts[k] = reads[function.instruction_input(k)[1]]
            else:
                texts[k] = form.format(*(texts[operand] for operand in operands))
            if uses[k] > 1 or len(texts[k]) > _LONGEST_INLINE:
                lines.append(f"t{len(lines)} = {texts[k]}")
                texts[k] = f"t{len(lines) - 1}"
    return "\n    ".join([header, *(lines or ["pass"])]) + "\n"


def named(letter: str, vector: Any) -> dict[str, Any]:
    return {f"{letter}[{i}]": vector[i] for i in range(vector.numel())}
