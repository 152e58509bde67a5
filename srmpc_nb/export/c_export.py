"""Put a controller's kernels, state and interface together as C files."""

import dataclasses
import math
import os
from pathlib import Path
from string import Template
from typing import Any, NamedTuple

import numpy as np

from ..compiler.c_source import HELPERS, CPrinter, declaration, initialiser, number
from ..compiler.layout import Layout
from ..compiler.specialise import Specialiser
from ..compiler.tree import REAL, Storage
from ..kernels import previews, step, validity
from ..problem.lowering import tables_of
from ..runtime.controller import Controller
from ..runtime.readout import Timing
from .c_setters import setter_parts
from .folder import write_folder
from .names import check_name
from .packaging import packaging_files

_HERE = Path(__file__).parent
_HEADERS = ("srmpc_controller.h", "srmpc_status.h", "srmpc_link.h")
_ROOTS = (
    *(step.prepare, step.feedback, step.feedback_state, step.resume, step.post_plan),
    *(validity.settings_are_valid, previews.make_room),
)


class _Real(NamedTuple):
    """The type behind `NAME_real`."""

    c_type: str
    limits: str  # how its macros in float.h start
    dtype: np.dtype[Any]


_DOUBLE = _Real("double", "DBL", np.dtype(np.float64))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Export:
    """What `export_c` made."""

    files: tuple[Path, ...]
    """The paths written."""
    ram_bytes: int
    """The size of `NAME_t` with 64-bit pointers. A 32-bit chip needs no more."""


def export_c(controller: Controller, folder: str | os.PathLike[str], name: str) -> Export:
    """Write `NAME.c`, `NAME.h`, their headers and the files for build systems. See docs/c-export.md.

    The C starts from the controller's present state. No file of the user's own is replaced.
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

    parts = _parts(controller, name, _DOUBLE)
    files = {
        f"{name}.{end}": Template(_text(_HERE / f"controller.{end}.in")).substitute(parts) for end in "hc"
    }
    # The headers are inside an installed package, and beside the package in a checkout.
    include = next(path for path in (_HERE.parent / "include", _HERE.parents[1] / "include") if path.is_dir())
    files |= {header: _text(include / header) for header in _HEADERS}
    extras = packaging_files(Path(folder), parts, controller.problem.model.dt)
    return Export(files=write_folder(Path(folder), files, extras), ram_bytes=parts["ram_bytes"])


def _text(path: Path) -> str:
    return path.read_text(encoding="utf-8")


def _parts(controller: Controller, name: str, real: _Real) -> dict[str, Any]:
    """What the templates ask for."""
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
        "real": real.c_type,
        "real_bits": 8 * real.dtype.itemsize,
        "real_is_narrower": f"{real.limits}_MANT_DIG < {np.finfo(real.dtype).nmant + 1}",
        "typecode": real.dtype.char,
        "ram_bytes": _ram_bytes(storages, real),
        "horizon": problem.horizon,
        "delay": min(problem._delays),
        "delays": ", ".join(map(str, problem._delays)),
        "names": _names(controller),
        "fields": "\n".join(f"    {declaration(field, storage)};" for field, storage in storages.items()),
        "definitions": "\n".join(
            [*definitions, "", *(HELPERS[helper] for helper in sorted(printer.helpers))]
        ),
        "kernels": kernels,
        "initial_values": _initial_values(controller, layout, storages),
    }


def _ram_bytes(storages: dict[str, Storage], real: _Real) -> int:
    """The size of the struct in controller.h.in, where each member is aligned to the size of its type."""
    size = 8 + 4  # clock_us and P_N_follows_Q
    for storage in storages.values():
        width = real.dtype.itemsize if storage.kind == REAL else 4
        size += -size % width + width * math.prod(max(length, 1) for length in storage.stored_shape)
    return size + -size % 8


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
        past = max(cursor - (int(ws.longest_delay) if name == "u_ref" else 0), 0)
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
