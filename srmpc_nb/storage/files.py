"""Writing a file so that a reader finds the old content or the new, whenever the writer dies."""

import contextlib
import functools
import os
import secrets
import shutil
import sys
from pathlib import Path

_DESCRIPTORS = ("/dev/std", "/dev/fd/", "/proc/")


def write_atomically(path: str | bytes | os.PathLike[str] | os.PathLike[bytes], content: bytes) -> None:
    """Replace the file that `path` leads to, unless it is write-protected. Write into a pipe or a device."""
    name = os.fsdecode(path)
    try:
        # Only a link is resolved: the whole path of a relative name may pass through a closed folder.
        target = os.path.realpath(name) if os.path.islink(name) else name
        # Whoever holds a descriptor such as /dev/stdout would go on writing to the file that was replaced.
        held_open = os.path.islink(name) and any(
            n.startswith(_DESCRIPTORS) for n in (name, os.readlink(name))
        )
        if held_open or ((os.path.exists(name) or os.path.islink(target)) and not os.path.isfile(target)):
            Path(name).write_bytes(content)  # which also refuses a folder, or a circle of links
        else:
            _replace(target, content)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None


def _replace(target: str, content: bytes) -> None:
    if os.path.exists(target):
        os.close(os.open(target, os.O_WRONLY))  # a rename would go round the file's protection
    partial = name_beside(target)
    try:
        write_replacement(partial, content, target)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def name_beside(target: str | Path) -> Path:
    """Not built on the target's name, which may be as long as a name can be."""
    return Path(os.path.dirname(target), f".{secrets.token_hex(6)}.part")


def write_replacement(partial: Path, content: bytes, target: str | Path) -> None:
    """A new file, on the disk and with the rights of the one that it is to replace."""
    exists = os.path.exists(target)
    # The old file may be private, so nobody else may open the new one until it has the same rights.
    with open(partial, "xb", opener=functools.partial(os.open, mode=0o600 if exists else 0o666)) as file:
        if exists:
            _copy_rights(target, partial)  # first, so that writing sets the time anew
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _copy_rights(source: str | Path, partial: Path) -> None:
    """As far as this user and this file system allow. A refusal is no reason to lose the content."""
    if sys.platform != "win32":
        old = os.stat(source)
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):  # apart, since only root may set the owner
            with contextlib.suppress(OSError):
                os.chown(partial, owner, group)
    with contextlib.suppress(OSError):
        shutil.copystat(source, partial)
