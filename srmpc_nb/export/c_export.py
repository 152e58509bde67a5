"""Put a controller's kernels, state and interface together as C files."""

import os
from pathlib import Path
from string import Template
from typing import Any

from ..compiler.c_source import HELPERS, CPrinter, declaration, initialiser, number
from ..compiler.layout import FIELDS
from ..compiler.specialise import Specialiser
from ..compiler.tree import Storage
from ..kernels import settings, step
from ..kernels.workspace import A_CRITERION
from ..runtime.controller import Controller, Timing
from ..runtime.saving import lasting_state
from ..storage.files import write_atomically
from .names import check_name

_HERE = Path(__file__).parent
_HEADERS = ("srmpc_controller.h", "srmpc_status.h", "srmpc_link.h")
_ROOTS = (step.prepare, step.feedback, step.feedback_state, step.resume, settings.settings_are_valid)
_SETTERS = {
    "bounds": ("u_min", "u_max", "du_max", "x_min", "x_max"),
    "weights": ("Q", "R", "P_N", "R_du", "x_penalty", "barrier"),
    "noise": ("W", "V"),
}


def export_c(controller: Controller, folder: str | os.PathLike[str], name: str) -> None:
    """Write `NAME.c`, `NAME.h` and the headers that they need. docs/c-export.md describes them.

    The C starts from the controller's present state.
    """
    if not isinstance(controller, Controller):
        raise TypeError(f"controller must be a Controller, got {controller!r}")
    check_name(name)
    if controller._qp_solver != "riccati":
        raise ValueError(
            f'export_c needs qp_solver="riccati", got {controller._qp_solver!r}: that solver is another '
            "library, which would not be in the C"
        )
    controller.problem.model._require_traced("export_c")

    parts = _parts(controller, name)
    files = {
        f"{name}.{end}": Template(_text(_HERE / f"controller.{end}.in")).substitute(parts) for end in "hc"
    }
    # The headers are inside an installed package, and beside the package in a checkout.
    include = next(path for path in (_HERE.parent / "include", _HERE.parents[1] / "include") if path.is_dir())
    files |= {header: _text(include / header) for header in _HEADERS}
    Path(folder).mkdir(parents=True, exist_ok=True)
    for file, text in files.items():
        write_atomically(Path(folder) / file, text.encode())


def _text(path: Path) -> str:
    return path.read_text(encoding="utf-8")


def _parts(controller: Controller, name: str) -> dict[str, Any]:
    """What the two templates ask for."""
    ws, problem = controller._ws, controller.problem
    layout, stages = ws.layout, int(ws.T) + 1
    # Options become constants, so that the features which are off leave no code and no memory.
    options = {
        n: getattr(ws, n).item() for n, field in FIELDS.items() if field.role == "fixed" and not field.axes
    }
    specialiser = Specialiser(layout.workspace(stages) | options, simd=False, unroll=0)
    for root in _ROOTS:
        specialiser.kernel(root)
    printer = CPrinter(f"{name}_t", set(specialiser.kernels))
    kernels = "\n".join(map(printer.function, specialiser.kernels.values()))
    storages = {n: s for n, s in layout.storages(stages).items() if n in {*printer.fields, "new_params"}}

    definitions = [f"enum {{ {constant} = {value} }};" for constant, value in printer.constants.items()]
    for table, storage in printer.tables.items():
        definitions.append(
            f"static const {declaration(f'{table}_table', storage)} = {initialiser(storage.content)};"
        )
    setters = {group: _setter(controller, name, group) for group in _SETTERS}
    return {
        **layout.constants,
        "name": name,
        "horizon": problem.horizon,
        "delay": problem.input_delay,
        "names": _names(controller),
        "fields": "\n".join(f"    {declaration(field, storage)};" for field, storage in storages.items()),
        "definitions": "\n".join(
            [*definitions, "", *(HELPERS[helper] for helper in sorted(printer.helpers))]
        ),
        "kernels": kernels,
        "initial_values": _initial_values(controller, storages),
        "setters": ";\n".join(head.replace("double", f"{name}_real") for head, _ in setters.values()),
        "setter_bodies": "\n".join(f"{head}\n{{\n{body}\n}}\n" for head, body in setters.values()),
        "learnt_params": "".join(
            f"    if (index == {index}) {{\n"
            f"        if (value < ws->theta_min[{j}] || value > ws->theta_max[{j}]) return SRMPC_REFUSED;\n"
            f"        ws->new_theta[{j}] = 1;\n    }}\n"
            for j, index in enumerate(layout.model.learnt)
        ),
    }


def _names(controller: Controller) -> str:
    """The user's names for the header's comment, escaped so that none can end it or form a trigraph."""
    problem = controller.problem
    model = problem.model
    groups = {"States": model.state_names, "Inputs": model.input_names}
    groups |= {"Parameters": tuple(model.params), "Learnt": tuple(problem.estimate)}
    lines = (f"{title}: {', '.join(map(ascii, names))}" for title, names in groups.items() if names)
    return "\n".join(" * " + line.replace("*", r"\x2a").replace("?", r"\x3f") for line in lines)


def _initial_values(controller: Controller, storages: dict[str, Storage]) -> str:
    ws = controller._ws
    values = {name: value for name, value in lasting_state(ws).items() if name not in Timing._fields}
    values |= {name: getattr(ws, name) for name, field in FIELDS.items() if field.role == "fixed"}
    values["seed"] = ws.seed[: ws.T + 1 if ws.objective == A_CRITERION else 0]
    tables = []
    steps = [
        "memset(ws, 0, sizeof *ws);",
        f"ws->P_N_follows_Q = {int(controller.problem._given['P_N'] is None)};",
    ]
    for name, storage in storages.items():
        value = values.get(name)
        if value is None or not value.any():
            continue
        if value.ndim:
            tables.append(f"static const {declaration(name, storage)} = {initialiser(value, '    ')};")
            steps.append(f"memcpy(ws->{name}, {name}, sizeof {name});")
        else:
            steps.append(f"ws->{name} = {number(value[()])};")
    return "\n".join("    " + line for line in tables + steps)


def _setter(controller: Controller, name: str, group: str) -> tuple[str, str]:
    """A head and a body. It writes the new values, and puts the old ones back if the kernels' check fails."""
    arguments = _SETTERS[group]
    present = [argument for argument in arguments if getattr(controller.problem, argument) is not None]
    lines = [f"unsigned char old_{a}[sizeof ws->new_{a}];" for a in present]
    lines += [
        f"if ({a}) return SRMPC_REFUSED; /* the problem has none */" for a in arguments if a not in present
    ]
    for a in present:
        lines += [
            f"memcpy(old_{a}, &ws->new_{a}, sizeof old_{a});",
            f"if ({a}) memcpy(&ws->new_{a}, {a}, sizeof old_{a});",
        ]
    lines += ["if (!settings_are_valid(ws)) {"]
    lines += [f"    memcpy(&ws->new_{a}, old_{a}, sizeof old_{a});" for a in present]
    lines += ["    return SRMPC_REFUSED;", "}"]
    if "P_N" in present:
        lines += ["if (P_N) ws->P_N_follows_Q = 0;"]
        lines += ["if (ws->P_N_follows_Q) memcpy(ws->new_P_N, ws->new_Q, sizeof ws->new_Q);"]
    lines += ["ws->settings_changed = 1;", "return 0;"]
    parameters = ", ".join(f"const double *{argument}" for argument in arguments)
    head = f"uint32_t {name}_set_{group}({name}_t *ws,\n    {parameters})"
    return head, "\n".join("    " + line for line in lines)
