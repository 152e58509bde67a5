"""Put a controller's kernels, state and interface together as C files."""

import dataclasses
import os
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from ..compiler.c_source import HELPERS, CPrinter, declaration, initialiser, number
from ..compiler.layout import Layout
from ..compiler.specialise import Specialiser
from ..compiler.tree import Storage
from ..kernels import previews, step, validity
from ..problem.lowering import tables_of
from ..runtime.controller import Controller
from ..runtime.readout import Timing
from ..storage.files import write_atomically
from .c_setters import setter_parts
from .names import check_name

_HERE = Path(__file__).parent
_HEADERS = ("srmpc_controller.h", "srmpc_status.h", "srmpc_link.h")
_ROOTS = (
    *(step.prepare, step.feedback, step.feedback_state, step.resume, step.post_plan),
    *(validity.settings_are_valid, previews.make_room),
)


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
    controller.problem.model._equations.require_traced("export_c")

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
    layout = dataclasses.replace(ws.layout, purpose="export", capacity=int(ws.T) + 1)
    # Options become constants, so that the features which are off leave no code and no memory.
    options = {
        n: getattr(ws, n).item()
        for n, field in layout.fields.items()
        if field.role == "fixed" and not field.axes
    }
    specialiser = Specialiser(layout.workspace() | options, simd=False, unroll=0)
    for root in _ROOTS:
        specialiser.kernel(root)
    printer = CPrinter(f"{name}_t", set(specialiser.kernels))
    kernels = "\n".join(map(printer.function, specialiser.kernels.values()))
    storages = {n: s for n, s in layout.storages.items() if n in {*printer.fields, "new_params"}}

    definitions = ["enum {", ",\n".join(f"    {n} = {value}" for n, value in printer.constants.items()), "};"]
    for table, storage in printer.tables.items():
        definitions.append(
            f"static const {declaration(f'{table}_table', storage)} = {initialiser(storage.content)};"
        )
    return {
        **layout.constants,
        **setter_parts(problem, layout, name),
        "name": name,
        "horizon": problem.horizon,
        "delay": problem.input_delay,
        "names": _names(controller),
        "fields": "\n".join(f"    {declaration(field, storage)};" for field, storage in storages.items()),
        "definitions": "\n".join(
            [*definitions, "", *(HELPERS[helper] for helper in sorted(printer.helpers))]
        ),
        "kernels": kernels,
        "initial_values": _initial_values(controller, layout, storages),
    }


def _names(controller: Controller) -> str:
    """The user's names for the header's comment, escaped so that none can end it or form a trigraph."""
    problem = controller.problem
    model = problem.model
    groups = {"States": model.state_names, "Inputs": model.input_names}
    groups |= {"Parameters": tuple(model._signature.labels(model.params)), "Learnt": tuple(problem.estimate)}
    groups |= {
        "Forecasts": tuple(problem.forecast),
        "Constraints": tuple(str(c.name) for c in problem.constraints),
    }
    lines = (f"{title}: {', '.join(map(ascii, names))}" for title, names in groups.items() if names)
    return "\n".join(" * " + line.replace("*", r"\x2a").replace("?", r"\x3f") for line in lines)


def _windows(controller: Controller, layout: Layout) -> dict[str, Any]:
    """The rows of each table that the next sample needs."""
    ws, columns, rows, cursors = controller._ws, [], [], []
    for (name, table), cursor in zip(tables_of(controller.problem).items(), ws.cursor.tolist(), strict=True):
        past = max(cursor - (int(ws.delay) if name == "u_ref" else 0), 0)
        columns.append(table[np.minimum(past + np.arange(layout.capacity), len(table) - 1)])
        rows.append(min(max(len(table) - past, 1), layout.capacity))
        cursors.append(cursor - past)
    return {"ahead": np.hstack(columns), "table_rows": np.array(rows), "cursor": np.array(cursors)}


def _initial_values(controller: Controller, layout: Layout, storages: dict[str, Storage]) -> str:
    ws, values = controller._ws, _windows(controller, layout)
    for name, field in layout.fields.items():
        if field.role not in ("scratch", "derived") and name not in (*values, *Timing._fields):
            values[name] = (
                getattr(ws, name)[: layout.capacity] if layout.storages[name].staged else getattr(ws, name)
            )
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
