"""The compile cache: files that check themselves, appear all at once, and are the user's alone.

Entries hold the user's equations, and pickles and machine code that are loaded as they are. Numba's own cache
is not used: it misses edits to other files, and cannot be read from a read-only folder.
"""

import contextlib
import errno
import functools
import hashlib
import os
import stat
import sys
import tempfile
import warnings
from pathlib import Path

import platformdirs

from .sources import digest

_DIGEST_BYTES = hashlib.sha256().digest_size
_KEY_LENGTH = 32


def cache_folder() -> Path | None:
    """None if the user has no home folder, and has named no other."""
    try:
        return platformdirs.user_cache_path("srmpc_nb")
    except RuntimeError:
        return None


def key_for(*ingredients: object) -> str:
    """A name that changes with the ingredients, the compiler and Python."""
    text = repr((digest("compiler"), ingredients, sys.version))
    return hashlib.sha256(text.encode()).hexdigest()[:_KEY_LENGTH]


def read(key: str) -> bytes | None:
    """An entry's content, or None if it is missing or damaged, or if someone else could have written it."""
    folder = cache_folder()
    try:
        if folder is None or not _is_trusted(folder.stat()):
            return None
        with open(folder / f"{key}.bin", "rb") as file:
            if not _is_trusted(os.fstat(file.fileno())):
                return None
            checksum, content = file.read(_DIGEST_BYTES), file.read()
    except OSError:
        return None
    return content if hashlib.sha256(key.encode() + content).digest() == checksum else None


def write(key: str, content: bytes, listing: str = "") -> None:
    """Store an entry, and beside it the listing that it was compiled from, for people to read."""
    folder = cache_folder()
    if folder is None:
        _warn("without a home folder")
        return
    try:
        _make_private(folder)
        _store(folder / f"{key}.bin", hashlib.sha256(key.encode() + content).digest() + content)
        if listing:
            _store(folder / f"{key}.txt", listing.encode())
    except OSError as error:
        _warn(f"in {folder} ({error.strerror})")


def _is_trusted(status: os.stat_result) -> bool:
    """Whether only this user and root, who can change the program itself, may write to it."""
    if sys.platform == "win32":  # modes mean nothing there, and the folder is in the user's profile
        return True
    return status.st_uid in (os.geteuid(), 0) and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _make_private(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    if sys.platform == "win32":
        return
    found = folder.stat()
    if found.st_uid != os.geteuid():
        raise PermissionError(errno.EACCES, "it belongs to another user")
    if found.st_mode & (stat.S_IRWXG | stat.S_IRWXO):
        folder.chmod(found.st_mode & stat.S_IRWXU)
    if not _is_trusted(folder.stat()):  # some mounts ignore chmod
        raise PermissionError(errno.EACCES, "others can write to it")
    if not _is_trusted(found):  # closing the folder must not vouch for what was put there
        for entry in folder.glob("[0-9a-f]" * _KEY_LENGTH + ".bin"):
            entry.unlink(missing_ok=True)


def _store(path: Path, content: bytes) -> None:
    """Unlike a user's file, an entry keeps nothing of what had its name: no link, owner or mode."""
    descriptor, partial = tempfile.mkstemp(".part", ".", path.parent)
    try:
        with open(descriptor, "wb") as file:
            file.write(content)
        os.replace(partial, path)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(partial)


@functools.cache  # once, and not for each kernel: Numba resets Python's own record of warnings
def _warn(where: str) -> None:
    warnings.warn(
        f"cannot write the compile cache {where}, so the next process will compile again. "
        "Set XDG_CACHE_HOME to the absolute path of a folder of your own.",
        RuntimeWarning,
        stacklevel=2,
    )
