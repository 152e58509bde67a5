"""Writing a file so that a reader finds the old content or the new, whenever the writer dies."""

import contextlib
import os
import re
import secrets
import stat
import sys

_ACCESS_LIST = "system.posix_acl_access"
_CREATE = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
_DESCRIPTOR_FOLDER = re.compile(r"/dev/fd|/proc/[^/]+(/task/\d+)?/fd")


def write_atomically(path: str | bytes | os.PathLike[str] | os.PathLike[bytes], content: bytes) -> None:
    """Replace the file that `path` leads to. A pipe, a device or an open descriptor is written into."""
    name = os.fsdecode(path)
    try:
        old = _status(name)  # first, because it refuses a circle of links
        target = _follow_links(name)
        if target is None or (old is not None and not stat.S_ISREG(old.st_mode)):
            with open(name, "wb") as file:
                file.write(content)
        else:
            _replace(target, content, old)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None


def _status(name: str) -> os.stat_result | None:
    try:
        return os.stat(name)
    except FileNotFoundError:
        return None


def _follow_links(name: str) -> str | None:
    """Where the links end, or None at a descriptor such as /dev/stdout, whose holder would miss a new file.

    A relative name stays relative: the whole path may be too long, or pass through a closed folder.
    """
    while True:
        folder = os.path.dirname(name)
        if _DESCRIPTOR_FOLDER.fullmatch(os.path.realpath(folder)):
            return None
        if not os.path.islink(name):
            return name
        name = os.path.join(folder, os.readlink(name))


def _replace(target: str, content: bytes, old: os.stat_result | None) -> None:
    # Not built on the target's name, which may be as long as a name can be.
    partial = os.path.join(os.path.dirname(target), f".{secrets.token_hex(6)}.part")
    # The old file may be private, so nobody else may open the new one until it has the same rights.
    descriptor = os.open(partial, _CREATE, 0o666 if old is None else 0o600)
    try:
        with open(descriptor, "wb") as file:
            file.write(content)
            file.flush()
            if old is not None:
                _copy_rights(target, old, descriptor)
            os.fsync(descriptor)
        os.replace(partial, target)
    except BaseException:
        with contextlib.suppress(OSError):
            os.unlink(partial)
        raise


def _copy_rights(source: str, old: os.stat_result, descriptor: int) -> None:
    """As far as this user and this file system allow. A refusal is no reason to lose the content."""
    if sys.platform == "win32":
        return
    for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):  # apart, since only root may set the owner
        with contextlib.suppress(OSError):
            os.fchown(descriptor, owner, group)
    if sys.platform == "linux":
        # Without its access list, a file's group would gain the rights that the list gave to others.
        with contextlib.suppress(OSError):
            os.setxattr(descriptor, _ACCESS_LIST, os.getxattr(source, _ACCESS_LIST))
    with contextlib.suppress(OSError):
        os.fchmod(descriptor, stat.S_IMODE(old.st_mode))  # last, because a new owner clears some bits
