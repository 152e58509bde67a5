"""Where the peers' generated code is kept, and the drivers that call and time them from C."""

import ctypes
import hashlib
import subprocess
import tempfile
from pathlib import Path

import platformdirs

from bench import machine


def cache_folder(name, *contents):
    """One for each set of contents and each processor, since the code is built for that."""
    key = hashlib.sha256(repr((machine.description(), contents)).encode()).hexdigest()[:20]
    return Path(platformdirs.user_cache_dir("srmpc_nb")) / "bench" / f"{name}_{key}"


def driver(compiler, source, *options):
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "driver.so")
        flags = ["-O2", "-march=native", "-fPIC", "-shared", "-o", library]
        subprocess.run([compiler, *flags, Path(__file__).with_name(source), *options], check=True)
        return ctypes.CDLL(str(library))


def address(array):
    return ctypes.c_void_p(array.ctypes.data)
