"""Put a controller's kernels, state and interface together as C files."""

import dataclasses
import os
import re
import warnings
import zlib
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from ..compiler import lifetimes
from ..compiler.c_dialect import DOUBLE, SINGLE, Dialect
from ..compiler.c_source import CPrinter
from ..compiler.simplify import drop_unread_fields
from ..compiler.specialise import Specialiser
from ..compiler.tree import INT, Call, Cell, Count, Kernel, Named, mentioned, walk
from ..compiler.views import View
from ..kernels import codes
from ..kernels.estimator import adaptation
from ..kernels.mpc import previews, report, setters, start, step
from ..layout.constants import MOST_UNROLLED
from ..layout.layout import Layout
from ..runtime.controller import Controller
from .c_setters import setter_parts
from .c_state import forgotten, state_parts
from .c_struct import Struct, present_state
from .c_tables import played_tables, table_parts
from .folder import write_folder
from .names import check_name
from .narrow import check_range, misfits
from .packaging import packaging_files

_HERE = Path(__file__).parent
_HEADERS = ("srmpc_controller.h", "srmpc_status.h", "srmpc_link.h")
_ROOTS = (
    *(step.prepare, step.feedback, step.feedback_state, step.given_cov_is_wrong),
    *(start.resume, start.start_state, start.start_controller, previews.show_first_rows, previews.make_room),
    *(setters.set_bounds, setters.set_constraint, setters.set_weights, setters.set_noise),
    *(setters.set_params, setters.set_preview, setters.set_plan, setters.set_x_risk),
    *(
        report.adapted_value,
        report.planned_reading,
        report.planned_reading_std,
        report.planned_multiplier,
        report.reported_violation,
    ),
)
_PRECISIONS = {"double": DOUBLE, "single": SINGLE}
_UNROLL = 320  # statements that a loop may unroll to: more take flash, and fewer take instructions
_OWN_MEMBERS = {"steps", "overruns", "next_row"}  # the interface counts in integers
_CODES = {
    "FRESH": codes.FRESH,
    "ANSWERED": codes.ANSWERED,
    "WEIGHTS_CHANGED": codes.WEIGHTS_CHANGED,
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Export:
    """What `export_c` made."""

    files: tuple[Path, ...]
    """The paths that hold this export."""
    backups: tuple[Path, ...]
    """Copies of the C files that it replaced and that had no checksum to show that they were unedited."""
    ram_bytes: int
    """The size of `NAME_t` with 64-bit pointers. A 32-bit chip needs no more."""


def export_c(
    controller: Controller, folder: str | os.PathLike[str], name: str, *, precision: str = "double"
) -> Export:
    """Write `NAME.c`, `NAME.h`, their headers and the files for build systems. See docs/c-export.md.

    The C starts from the controller's present state. All files are replaced or none, and no edit is lost.
    With a `precision` of "single" it computes in `float`, and a warning names whatever may not fit.
    """
    if not isinstance(precision, str) or precision not in _PRECISIONS:
        raise ValueError(f'precision must be "double" or "single", got {precision!r}')
    check_name(name)
    check_exportable(controller, "export_c")

    ws, single = controller._ws, precision == "single"
    rows = int(ws.stage_start[ws.T]) + 1 if ws.layout.sample_capacity else 0
    layout = dataclasses.replace(
        ws.layout, purpose="export", capacity=int(ws.T) + 1, sample_capacity=rows, single=single
    )
    if single:
        check_range(controller, layout)
        for misfit in misfits(controller, layout):
            warnings.warn(f"In single precision, {misfit}.", RuntimeWarning, stacklevel=2)
    templates = {
        f"{name}.c": _text(_HERE / "controller.c.in") + "\n" + _text(_HERE / "state.c.in"),
        f"{name}.h": _text(_HERE / "controller.h.in"),
    }
    parts = _parts(controller, layout, name, _PRECISIONS[precision], "".join(templates.values()))
    header = Template(templates[f"{name}.h"]).substitute(parts, stamp="")
    parts["stamp"] = f"0x{zlib.crc32(header.encode()):08X}u"
    sources = {file: Template(text).substitute(parts) for file, text in templates.items()}
    # The headers are inside an installed package, and beside the package in a checkout.
    include = next(path for path in (_HERE.parent / "include", _HERE.parents[1] / "include") if path.is_dir())
    shared = {file: _text(include / file) for file in _HEADERS}
    extras = packaging_files(Path(folder), parts, controller.problem.model.dt)
    files, backups = write_folder(Path(folder), sources, shared, extras)
    return Export(files=files, backups=backups, ram_bytes=parts["ram_bytes"])


def check_exportable(controller: Any, caller: str) -> None:
    if not isinstance(controller, Controller):
        raise TypeError(f"controller must be a Controller, got {controller!r}")
    if controller._qp_solver != "riccati":
        raise ValueError(
            f'{caller} needs qp_solver="riccati", got {controller._qp_solver!r}: that solver is another '
            "library, which would not be in the C"
        )
    controller.problem.model._equations.require_traced(caller)


def _text(path: Path) -> str:
    return path.read_text(encoding="utf-8")


def _kernels(controller: Controller, layout: Layout, roots: tuple[Any, ...]) -> dict[str, Kernel]:
    """Fixed fields become constants, so that they take no RAM, and features that are off leave no code."""
    known: dict[str, Any] = {}
    for name, value in present_state(controller, layout).items():
        if layout.fields[name].role == "fixed":
            table = dataclasses.replace(layout.storages[name], home="table", staged=False, content=value)
            known[name] = View.of(table) if value.ndim else value.item()
    known["T"] = Count("STAGES", INT, value=layout.capacity - 1)
    # A large linear plant's products are mostly in a factorisation that it keeps, so they may stay loops.
    large = layout.constants["naw"] > MOST_UNROLLED and layout.constants["one_jacobian"]
    unroll = layout.constants["naw"] + 2 if large else _UNROLL  # a product's innermost loop, if large
    specialiser = Specialiser(layout.symbols(**known), simd=False, unroll=unroll, large=large)
    for root in roots:
        specialiser.kernel(root)
    # A call can fold away after its kernel was made, and compilers warn of an unused function.
    called = {root.__name__ for root in roots}
    for name, kernel in reversed(specialiser.kernels.items()):
        if name in called:
            called |= {str(s.function) for s in walk(kernel.body) if isinstance(s, Call)}
    return {name: kernel for name, kernel in specialiser.kernels.items() if name in called}


def _parts(
    controller: Controller, layout: Layout, name: str, dialect: Dialect, templates: str
) -> dict[str, Any]:
    """What the templates ask for."""
    problem, tables = controller.problem, played_tables(controller)
    roots = (*_ROOTS, *[previews.advance_track] * bool(tables), *[adaptation.resume_tuning] * layout.adapts)
    kernels = _kernels(controller, layout, roots)
    parts = setter_parts(problem, layout) | state_parts(problem, layout, dialect, len(tables))
    parts |= (
        _timing_parts(name, layout.single)
        | table_parts(tables, name, dialect)
        | _search_parts(layout, max(problem._delays))
    )
    wanted = set(re.findall(r"ws->(\w+)", templates + "".join(map(str, parts.values())))) - _OWN_MEMBERS
    drop_unread_fields(kernels.values(), wanted)
    cells = (part for kernel in kernels.values() for part in mentioned(kernel.body) if isinstance(part, Cell))
    used = wanted | {cell.storage.name for cell in cells if cell.storage.home == "field"}
    apart = lifetimes.conflicts(kernels, [root.__name__ for root in roots], layout.shareable & used)
    struct = Struct(layout, used, apart, dialect, len(tables))
    reserved = set(kernels) | _like_macros(kernels, templates)
    printer = CPrinter(f"{name}_t *SRMPC_REREAD ", reserved, dialect, struct.paths)
    printer.constants |= _CODES
    printer.helpers.add("is_finite")
    functions = "\n".join(map(printer.function, kernels.values()))
    return {
        **layout.constants,
        **parts,
        "name": name,
        "real": dialect.real,
        "real_bits": 8 * dialect.dtype.itemsize,
        "real_is_narrower": f"{dialect.limits}_MANT_DIG < {np.finfo(dialect.dtype).nmant + 1}",
        "typecode": dialect.dtype.char,
        "ram_bytes": struct.bytes(),
        "horizon": problem.horizon,
        "samples": problem._span,
        "delay": min(problem._delays),
        "delays": ", ".join(map(str, problem._delays)),
        "names": _names(controller),
        "fields": struct.members(),
        "definitions": printer.definitions(),
        "kernels": functions,
        "initial_values": struct.initial_values(controller),
        "forgotten": forgotten(layout, struct.storages),
    }


def _like_macros(kernels: dict[str, Kernel], templates: str) -> set[str]:
    """The constants that the header would redefine under some name, as CALM would `CALM_SAMPLES`."""
    endings = tuple(re.findall(r"#define \${name}(\w+)", templates))
    named = (
        part for kernel in kernels.values() for part in mentioned(kernel.body) if isinstance(part, Named)
    )
    return {constant.name for constant in named if constant.name.endswith(endings)}


def _search_parts(layout: Layout, delay: int) -> dict[str, str]:
    """The report's, where there are discrete inputs."""
    if not layout.level_counts:
        return {"search_members": "", "report_search": ""}
    values = {"nodes": "ws->nodes", "search_ended": "ws->ended"}
    values["discrete_stages"] = f"ws->decided > {delay} ? ws->decided - {delay} : 0"
    return {
        "search_members": f"    int32_t {', '.join(values)};\n",
        "report_search": "".join(f"    report.{member} = {value};\n" for member, value in values.items()),
    }


def _timing_parts(name: str, single: bool) -> dict[str, str]:
    """Its result holds doubles, so in single precision only a program that calls it gets their code."""
    head = f"srmpc_timing {name}_get_timing(const {name}_t *ws)"
    times = "".join(f"    timing.{n} = (double)ws->{n};\n" for n in ("prepare_us", "feedback_us", "worst_us"))
    counts = "".join(f"    timing.{n} = ws->{n};\n" for n in ("overruns", "steps"))
    function = f"{head}\n{{\n    srmpc_timing timing;\n{times}{counts}    return timing;\n}}\n"
    if single:
        return {"timing_in_header": f"static inline {function}", "timing_in_source": ""}
    return {"timing_in_header": f"{head};\n", "timing_in_source": f"{function}\n"}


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
