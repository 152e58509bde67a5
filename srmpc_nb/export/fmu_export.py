"""Put the exported C, its FMI functions and their description together as an FMU."""

import contextlib
import dataclasses
import errno
import io
import os
import tempfile
import uuid
import warnings
import zipfile
from pathlib import Path
from string import Template
from typing import Any
from xml.etree import ElementTree

from ..compiler.c_dialect import DOUBLE
from ..kernels.codes import PREPARED
from ..model import checks
from ..problem.filtering import require_filter
from ..runtime.controller import Controller
from ..storage.files import write_atomically
from .c_export import check_exportable, export_c
from .fmu_binary import build_binary, find_compiler
from .fmu_description import TOOL, Variables, model_description, variables_of

_TEMPLATES = Path(__file__).parent / "templates"


@dataclasses.dataclass(frozen=True, kw_only=True)
class FmuExport:
    """What `export_fmu` made."""

    path: Path
    platform: str | None
    """That of its binary, such as "linux64", or None if it holds only the source."""
    inputs: tuple[str, ...]
    """The names of the unit's inputs: the readings, and then the references and forecasts."""
    outputs: tuple[str, ...]
    """The names of its outputs: the plant's inputs, the status, and then the estimate."""


def export_fmu(
    controller: Controller,
    path: str | os.PathLike[str],
    name: str,
    *,
    sample_time: float | None = None,
    binary: bool | None = None,
) -> FmuExport:
    """Write an FMI 2.0 co-simulation unit that starts from the present state. See docs/simulators.md.

    It holds the C source, and a binary if a compiler is found. `binary` may demand one, or leave it out.
    `sample_time` is in the master's seconds. By default it is the model's `dt`, or 1 if that has none.
    An input reaches the plant one communication step after its reading.
    """
    check_exportable(controller, "export_fmu")
    require_filter(controller.filter, "export_fmu")
    if isinstance(name, str) and name.lower().startswith("fmi2"):
        raise ValueError(f"name must not start with fmi2, as the standard's own names do: got {name!r}")
    target = _checked_path(path)
    if sample_time is None:
        sample_time = controller.problem.model.dt or 1.0
    period = checks.real_number("sample_time", sample_time, positive=True)
    variables = variables_of(controller)
    wanted = binary is None or checks.truth_value("binary", binary)
    compiler = find_compiler() if wanted else None
    if wanted and compiler is None:
        advice = "Install GCC or Clang, or name a compiler in the environment variable CC"
        if binary:
            raise RuntimeError(f"binary=True needs a C compiler, and none was found. {advice}")
        warnings.warn(f"No C compiler was found, so {target.name} has only source. {advice}.", stacklevel=2)

    sources = _controller_sources(controller, name)
    parts = _parts(controller, name, variables, period)
    # A master checks by this that the description and the code belong together.
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, ascii((sources, parts, variables)))}}}"
    sources[f"{name}_fmu.c"] = Template(_template("fmu.c.in")).substitute(parts, guid=guid)
    sources["srmpc_fmi2.h"] = _template("srmpc_fmi2.h")
    compiled = [file for file in sources if file.endswith(".c")]
    members = {"modelDescription.xml": model_description(name, guid, variables, period, compiled)}
    members |= {f"sources/{file}": text.encode() for file, text in sources.items()}
    if compiler:
        members[f"binaries/{compiler.platform}/{name}{compiler.suffix}"] = build_binary(compiler, sources)
    write_atomically(target, _zipped(members))
    return FmuExport(
        path=target,
        platform=compiler.platform if compiler else None,
        inputs=tuple(variables.inputs),
        outputs=variables.outputs,
    )


def _checked_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, got {path!r}")
    target = Path(path)
    if target.suffix != ".fmu":
        raise ValueError(f"path must end in .fmu, as the standard demands: got {os.fspath(path)!r}")
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "path lies in a folder that does not exist", str(target))
    if target.is_file() and target.stat().st_size and not _is_ours(target):
        advice = "export_fmu did not write this file, and will not replace it. Move it, or give another path"
        raise FileExistsError(errno.EEXIST, advice, str(target))
    return target


def _is_ours(path: Path) -> bool:
    """The plant's own FMU often lies beside the controller's, under a like name."""
    with (
        contextlib.suppress(zipfile.BadZipFile, KeyError, ElementTree.ParseError),
        zipfile.ZipFile(path) as unit,
    ):
        return ElementTree.fromstring(unit.read("modelDescription.xml")).get("generationTool") == TOOL
    return False


def _template(file: str) -> str:
    return (_TEMPLATES / file).read_text(encoding="utf-8")


def _controller_sources(controller: Controller, name: str) -> dict[str, str]:
    with tempfile.TemporaryDirectory() as folder:
        export_c(controller, folder, name)
        files = (f"{name}.c", f"{name}.h", "srmpc_controller.h", "srmpc_status.h")
        return {file: Path(folder, file).read_text(encoding="utf-8") for file in files}


def _parts(controller: Controller, name: str, variables: Variables, period: float) -> dict[str, Any]:
    """What the template asks for. None of the user's names is among them, so none can break the C."""
    starts = (*variables.inputs.values(), *variables.answers.values(), *variables.estimates.values())
    return {
        "name": name,
        "sample_time": DOUBLE.number(period),
        "inputs": len(variables.inputs),
        "tracks": len(variables.track_starts) - 1,
        "track_starts": ", ".join(map(str, variables.track_starts)),
        "start_values": ", ".join(map(DOUBLE.number, starts)),
        "prepared": int(controller._ws.phase == PREPARED),
    }


def _zipped(members: dict[str, bytes]) -> bytes:
    """With no dates, so that the same controller gives the same file."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for member, data in members.items():
            entry = zipfile.ZipInfo(member)
            entry.external_attr = 0o100644 << 16
            archive.writestr(entry, data, zipfile.ZIP_DEFLATED)
    return content.getvalue()
