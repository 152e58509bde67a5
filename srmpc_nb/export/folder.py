"""Write an export into a folder that may also hold the user's own files."""

import errno
import os
import re
import zlib
from pathlib import Path

from ..storage.files import write_atomically

SEAL = "srmpc_nb checksum 00000000"
"""Stands in every file that a user may edit or have one of. Writing fills the digits in."""

_SEALS = re.compile(rb"srmpc_nb checksum [0-9a-f]{8}")
# Each of the C files has had its phrase since the first release, which wrote no checksums.
_SIGNATURE = re.compile(
    rb"Printed by srmpc_nb from its kernels|A model predictive controller, exported by srmpc_nb"
    rb"|#define SRMPC_(CONTROLLER|STATUS|LINK)_H\b"
)


def write_folder(folder: Path, sources: dict[str, str], extras: dict[str, str]) -> tuple[Path, ...]:
    """Write all `sources` or raise, and those `extras` whose place is free. Returns the paths written."""
    for path in (folder / file for file in sources):
        if path.is_file() and (old := path.read_bytes()) and not _SIGNATURE.search(old):
            advice = "export_c did not write this file and will not replace it. Choose another name or folder"
            raise FileExistsError(errno.EEXIST, advice, str(path))
    contents = {folder / file: text.encode() for file, text in sources.items()}
    folder.mkdir(parents=True, exist_ok=True)
    contents |= {
        folder / file: _sealed(text.encode()) for file, text in extras.items() if _is_free(folder / file)
    }
    for path, content in contents.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, content)
    return tuple(contents)


def _sealed(content: bytes) -> bytes:
    blank = _SEALS.sub(SEAL.encode(), content)
    return _SEALS.sub(b"srmpc_nb checksum %08x" % zlib.crc32(blank), blank)


def _is_free(path: Path) -> bool:
    """Whether nothing is in the way, or only a file that is still as an export wrote it."""
    if not path.is_file():
        return next(p for p in (path, *path.parents) if os.path.lexists(p)).is_dir() and not path.is_dir()
    content = path.read_bytes().replace(b"\r\n", b"\n")  # git may have changed the line ends
    return _SEALS.search(content) is not None and _sealed(content) == content
