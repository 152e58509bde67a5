"""Versioned files of named arrays: NumPy's .npz, written atomically and read without pickle."""

import io
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .files import write_atomically


def write_archive(path: str | os.PathLike[str], kind: str, version: int, arrays: Mapping[str, Any]) -> None:
    content = io.BytesIO()
    np.savez(content, format=f"srmpc_nb {kind}", version=version, **arrays)
    write_atomically(path, content.getvalue())


def read_archive(path: str | os.PathLike[str], kind: str, newest: int) -> dict[str, Any]:
    """Every array, with "version" among them. Raises `ValueError`, naming the file, unless it is whole."""
    content = io.BytesIO(Path(path).read_bytes())
    try:
        # NumPy may stop reading a member before its checksum is compared.
        if zipfile.ZipFile(content).testzip() is not None:
            raise ValueError("a checksum is wrong")
        content.seek(0)
        with np.load(content, allow_pickle=False) as archive:
            arrays = {name: np.asarray(archive[name]) for name in archive.files}
        found, version = str(arrays["format"]), int(arrays["version"])
    except Exception as error:  # damage shows as almost any exception
        raise ValueError(f"{os.fspath(path)} is damaged, or is not a saved {kind} ({error})") from None
    if found != f"srmpc_nb {kind}" or version < 1:
        raise ValueError(f"{os.fspath(path)} is not a saved {kind}: it says {found!r}, version {version}")
    if version > newest:
        raise ValueError(
            f"{os.fspath(path)} has format version {version}, newer than the {newest} that this release "
            "reads. Upgrade srmpc_nb"
        )
    return arrays
