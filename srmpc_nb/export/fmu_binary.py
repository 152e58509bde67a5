"""Compile an FMU's sources to a shared library, with GCC or Clang."""

import os
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

# By a word in the compiler's target: FMI's name of the system, and the ending of its libraries.
_SYSTEMS = {
    "linux": ("linux", ".so"),
    "darwin": ("darwin", ".dylib"),
    "mingw": ("win", ".dll"),
    "windows": ("win", ".dll"),
}


class Compiler(NamedTuple):
    command: list[str]
    platform: str
    suffix: str


def find_compiler() -> Compiler | None:
    """That of the environment variable CC, which may build for another system, or else one on the PATH."""
    if named := os.environ.get("CC"):
        found = _identified([named] if shutil.which(named) else shlex.split(named))
        if found is None:
            raise RuntimeError(
                f"CC is {named!r}, which is no GCC or Clang that builds for Linux, Windows or macOS. Change "
                "it, or give binary=False"
            )
        return found
    return next(filter(None, (_identified([program]) for program in ("cc", "gcc", "clang"))), None)


def _identified(command: list[str]) -> Compiler | None:
    try:
        target = subprocess.run([*command, "-dumpmachine"], capture_output=True, text=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return None
    bits = 64 if "64" in target.partition("-")[0] and "-m32" not in command else 32
    known = (
        Compiler(command, f"{system}{bits}", end)
        for word, (system, end) in _SYSTEMS.items()
        if word in target
    )
    return next(known, None)


def build_binary(compiler: Compiler, sources: dict[str, str]) -> bytes:
    """It shows only the FMI functions, so that units of one name do not meet in a master."""
    # Without fused products, every processor rounds alike.
    options = ["-std=c99", "-O2", "-ffp-contract=off", "-shared", "-DFMI2_OVERRIDE_FUNCTION_PREFIX"]
    windows = compiler.suffix == ".dll"
    options += ["-static"] if windows else ["-fPIC", "-fvisibility=hidden"]
    with tempfile.TemporaryDirectory() as folder:
        for file, text in sources.items():
            Path(folder, file).write_text(text, encoding="utf-8")
        library = Path(folder, f"unit{compiler.suffix}")
        files = [os.path.join(folder, file) for file in sources if file.endswith(".c")]
        command = [*compiler.command, *options, *files, *["-lm"] * (not windows), "-o", str(library)]
        built = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if built.returncode:
            raise RuntimeError(
                f"{shlex.join(compiler.command)} could not build the unit, so nothing was written. With "
                f"binary=False it holds only the source. The compiler said:\n{built.stderr[-2000:]}"
            )
        return library.read_bytes()
