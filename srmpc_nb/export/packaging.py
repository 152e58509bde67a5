"""The files that make an export's folder a CMake target, an Arduino library and a MicroPython module."""

import re
from pathlib import Path
from string import Template
from typing import Any

from .folder import SEAL, controller_headers

_TEMPLATES = Path(__file__).parent / "templates"


class _Template(Template):
    delimiter = "@"  # CMake needs $ for itself


def packaging_files(folder: Path, parts: dict[str, Any], dt: float | None) -> dict[str, str]:
    """Each file's text by its path in the folder. None is C, so that `cc folder/*.c` finds no more."""
    name = parts["name"]
    templates = {
        "CMakeLists.txt": "CMakeLists.txt.in",
        f"srmpc_{name}.cmake": "target.cmake.in",
        "library.properties": "library.properties.in",
        "library.json": "library.json.in",
        f"examples/{name}_loop/{name}_loop.ino": "sketch.ino.in",
        f"{name}_ffi.py": "binding.py.in",
    }
    parts = parts | _period(dt) | {"seal": SEAL, "library": _library_name(folder) or name}
    # Without this list, Arduino's "Include Library" adds every header, and the link's does not build on AVR.
    parts["includes"] = ",".join(sorted({f"{name}.h", *controller_headers(folder)}))
    return {
        file: _Template((_TEMPLATES / template).read_text(encoding="utf-8")).substitute(parts)
        for file, template in templates.items()
    }


def _library_name(folder: Path) -> str:
    """The folder's name, which all controllers in it share, in the letters that both manifests allow."""
    return "_".join(re.findall("[A-Za-z0-9]+", folder.resolve().name))[:50]


def _period(dt: float | None) -> dict[str, Any]:
    seconds = 1.0 if dt is None else dt
    ticks, per_second = ("micros", 1e6) if seconds < 1000 else ("millis", 1e3)  # micros() wraps in 72 min
    return {"ticks": ticks, "period": min(max(round(seconds * per_second), 1), 2**31)}
