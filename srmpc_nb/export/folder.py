"""Decide what an export may write into a folder that may also hold the user's own files and edits."""

import contextlib
import errno
import itertools
import os
import re
import zlib
from pathlib import Path

from .replacing import replace_together

SEAL = "srmpc_nb checksum 00000000"
"""Stands in every file of an export. Writing fills the digits in."""

_SEALS = re.compile(rb"srmpc_nb checksum [0-9a-f]{8}")
_HEADING = f"/* Export replaces this file only while it is unedited: {SEAL} */\n"
# Earlier releases sealed no C. Their shared headers are known by their CRC-32, and the rest by a phrase.
_UNSEALED_HEADERS = {0x71C5CF79, 0x55989C71, 0xD8026B0D, 0x4393CC0A}
_SIGNATURE = re.compile(
    rb"Printed by srmpc_nb from its kernels|A model predictive controller, exported by srmpc_nb"
)


def write_folder(
    folder: Path, sources: dict[str, str], shared: dict[str, str], extras: dict[str, str]
) -> tuple[tuple[Path, ...], tuple[Path, ...]]:
    """Write the controller's `sources`, the `shared` headers, and those `extras` whose place is free.

    If it raises, nothing has changed. Returns the paths that hold the export, and those of the backups.
    """
    contents, backups = {}, {}
    for file, text in (sources | shared).items():
        path, content = folder / file, _sealed((_HEADING + text).encode())
        old = _read(path) if path.is_file() else None
        if not path.exists() or (old is not None and _is_unedited(old, text)):
            contents[path] = content
        elif old and file in shared and _seal_of(old) == _seal_of(content):
            continue  # the user edited this very version, so there is nothing newer to bring
        elif old and file in sources and not _seal_of(old) and _SIGNATURE.search(old):
            contents[path], backups[_backup_of(path)] = content, path.read_bytes()
        else:
            advice = (
                "this file is your own or has your edits, and export_c will not replace it. Move it away, or "
                "choose another name or folder"
            )
            raise FileExistsError(errno.EEXIST, advice, str(path))
    contents |= {
        folder / file: _sealed(text.encode()) for file, text in extras.items() if _is_free(folder / file)
    }
    replace_together(backups | contents)
    return tuple(contents), tuple(backups)


def controller_headers(folder: Path) -> list[str]:
    """The names of the headers that exports have left there."""
    found = []
    for path in folder.glob("*.h"):
        with contextlib.suppress(OSError):  # the user's own need not be readable
            if re.fullmatch(r"\w+", path.stem, re.ASCII) and _is_a_controllers(path):
                found.append(path.name)
    return found


def _is_a_controllers(header: Path) -> bool:
    """A copy under another name does not."""
    content = _read(header) if header.is_file() else b""
    return bool(_SIGNATURE.search(content)) and f"#define {header.stem}_CONTROLLER_H".encode() in content


def _read(path: Path) -> bytes:
    return path.read_bytes().replace(b"\r\n", b"\n")  # git may have changed the line ends


def _seal_of(content: bytes) -> bytes | None:
    found = _SEALS.search(content)
    return found[0] if found else None


def _sealed(content: bytes) -> bytes:
    """Only the first is the seal: a later one is in a name of the user's."""
    blank = _SEALS.sub(SEAL.encode(), content, count=1)
    return _SEALS.sub(b"srmpc_nb checksum %08x" % zlib.crc32(blank), blank, count=1)


def _is_intact(content: bytes) -> bool:
    return _seal_of(content) is not None and _sealed(content) == content


def _is_unedited(old: bytes, text: str) -> bool:
    """The user may have copied a header from include/, which has no seal."""
    return old in (b"", text.encode()) or _is_intact(old) or zlib.crc32(old) in _UNSEALED_HEADERS


def _backup_of(path: Path) -> Path:
    """A free name, with an ending that no build takes for a source."""
    names = (f"{path.name}{f'.{count}' * (count > 1)}.bak" for count in itertools.count(1))
    return next(backup for backup in map(path.with_name, names) if not os.path.lexists(backup))


def _is_free(path: Path) -> bool:
    """Whether nothing is in the way, or only a file that is still as an export wrote it."""
    if not path.is_file():
        return not os.path.lexists(path) and next(filter(os.path.lexists, path.parents)).is_dir()
    return _is_intact(_read(path))
