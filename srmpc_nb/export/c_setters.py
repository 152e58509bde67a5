"""The parts of the C interface that depend on which settings a problem has."""

import itertools
from typing import Any

from ..compiler.c_source import Dialect
from ..compiler.layout import Layout
from ..problem.constraint import SETTABLE
from ..problem.lowering import fixed_fields, plain_settings, tables_of
from ..problem.problem import Problem

_GROUPS = {
    "bounds": ("u_min", "u_max", "du_max", "x_min", "x_max"),
    "weights": ("Q", "R", "P_N", "R_du", "x_penalty", "barrier"),
    "output_weight": ("output_weight",),
    "noise": ("W", "V"),
}


def setter_parts(problem: Problem, layout: Layout, name: str, dialect: Dialect) -> dict[str, Any]:
    setters = [_group_setter(problem, name, group, layout) for group in _GROUPS] + [
        _constraint_setter(problem, name)
    ]
    sizes = [table.shape[1] for table in tables_of(problem).values()]
    refusals = "".join(
        f"    if (index == {index}) return SRMPC_REFUSED; /* it follows its forecast */\n"
        for index in layout.model.forecast_at
    )
    fixed = fixed_fields(problem)
    limits = zip(
        *(map(dialect.number, map(float, fixed[n])) for n in ("theta_min", "theta_max")), strict=True
    )
    learnt = "".join(
        f"    if (index == {index}) {{\n"
        f"        if (value < {low} || value > {high}) return SRMPC_REFUSED;\n"
        f"        ws->new_theta[{j}] = 1;\n    }}\n"
        for j, (index, (low, high)) in enumerate(zip(layout.model.learnt, limits, strict=True))
    )
    return {
        "setters": ";\n".join(head for head, _ in setters),
        "setter_bodies": "\n".join(
            "\n".join([f"SRMPC_RARE {head}", "{", *(f"    {line}" for line in lines), "}", ""])
            for head, lines in setters
        ),
        "special_params": refusals + learnt,
        "track_starts": _starts(sizes),
        "output_track": 2 if problem.outputs else -1,
        "first_forecast": len(sizes) - len(problem.forecast),
        "window": layout.capacity,
    }


def _starts(sizes: list[int]) -> str:
    return ", ".join(map(str, [0, *itertools.accumulate(sizes)]))


def _head(name: str, what: str, first: str, arguments: tuple[str, ...]) -> str:
    parameters = ", ".join(f"const {name}_real *{argument}" for argument in arguments)
    return f"uint32_t {name}_set_{what}({name}_t *ws,{first}\n    {parameters})"


def _checked(writes: dict[str, str], change: str = "LIGHT") -> list[str]:
    """Write each field by its statement, and put the old values back if the kernels' check fails."""
    lines = [f"unsigned char old_{field}[sizeof ws->new_{field}];" for field in writes]
    for field, write in writes.items():
        lines += [f"memcpy(old_{field}, ws->new_{field}, sizeof old_{field});", write]
    lines += ["if (!settings_are_valid(ws)) {"]
    lines += [f"    memcpy(ws->new_{field}, old_{field}, sizeof old_{field});" for field in writes]
    return [*lines, "    return SRMPC_REFUSED;", "}", f"ws->settings_changed |= {change};"]


def _group_setter(problem: Problem, name: str, group: str, layout: Layout) -> tuple[str, list[str]]:
    arguments = _GROUPS[group]
    present = [argument for argument in arguments if argument in plain_settings(problem)]
    lines = [
        f"if ({a}) return SRMPC_REFUSED; /* the problem has none */" for a in arguments if a not in present
    ]
    lines += _checked(
        {a: f"if ({a}) memcpy(ws->new_{a}, {a}, sizeof old_{a});" for a in present},
        "WEIGHTY" if "weight" in group else "LIGHT",
    )
    if "P_N" in present:
        lines += ["if (P_N) ws->P_N_follows_Q = 0;"]
        lines += ["if (ws->P_N_follows_Q) memcpy(ws->new_P_N, ws->new_Q, sizeof ws->new_Q);"]
        lines += ["if (P_N) ws->new_lqr[0] = 0;"] * layout.follows_lqr
        lines += ["if (P_N) ws->new_open_ended[0] = 0;"] * layout.has_tail
        if problem.outputs:
            lines += ["if (P_N) memset(ws->new_terminal_centre, 0, sizeof ws->new_terminal_centre);"]
    return _head(name, group, "", arguments), [*lines, "return 0;"]


def _constraint_setter(problem: Problem, name: str) -> tuple[str, list[str]]:
    head = _head(name, "constraint", " int index,", SETTABLE)
    if not problem.constraints:
        unused = " ".join(f"(void){argument};" for argument in ("ws", "index", *SETTABLE))
        return head, [unused, "return SRMPC_REFUSED; /* the problem has none */"]
    copies = {f"c_{a}": f"if ({a}) memcpy(&ws->new_c_{a}[start[index]], {a}, bytes);" for a in SETTABLE}
    return head, [
        f"static const int start[] = {{{_starts([c._traced.n_rows for c in problem.constraints])}}};",
        f"if (index < 0 || index >= {len(problem.constraints)}) return SRMPC_REFUSED;",
        "size_t bytes = (size_t)(start[index + 1] - start[index]) * sizeof *lower;",
        *_checked(copies),
        "return 0;",
    ]
