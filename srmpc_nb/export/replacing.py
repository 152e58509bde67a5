"""Replace several files together: all of them, or none."""

import contextlib
import errno
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

from ..storage.files import name_beside, write_replacement


def replace_together(contents: dict[Path, bytes]) -> None:
    """Write every file beside its place, and only then rename them, in their order.

    Links are followed, and a file that already has its content is left alone.
    """
    changed = {path: new for path, new in contents.items() if not path.is_file() or path.read_bytes() != new}
    for path in filter(_is_protected, changed):
        raise PermissionError(errno.EACCES, "this file is write-protected, so none was replaced", str(path))
    targets = {path: Path(os.path.realpath(path)) if path.is_symlink() else path for path in changed}
    staged, displaced = {path: name_beside(target) for path, target in targets.items()}, []
    with ExitStack() as undo:
        for path, target in targets.items():
            with _blaming(path):
                _make_folder(target.parent, undo)
                undo.callback(_attempt, os.unlink, staged[path])
                write_replacement(staged[path], changed[path], target)
        # Each step's undoing is noted before it, since Ctrl-C may come at any moment.
        for path, target in targets.items():
            with _blaming(path):
                if target.exists():
                    displaced.append(name_beside(target))
                    undo.callback(_attempt, os.replace, displaced[-1], target)
                    os.replace(target, displaced[-1])
                else:
                    undo.callback(_attempt, os.unlink, target)
                os.replace(staged[path], target)
        undo.pop_all()
    for old in displaced:
        _attempt(os.unlink, old)


def _is_protected(path: Path) -> bool:
    """A rename would go round the protection, and root may write a file that nobody is meant to."""
    if not path.exists():
        return False
    may_write = os.access(path, os.W_OK, effective_ids=os.access in os.supports_effective_ids)
    return not (may_write and path.stat().st_mode & 0o222)


def _attempt(action: Callable[..., None], *paths: Path) -> None:
    with contextlib.suppress(OSError):
        action(*paths)


@contextlib.contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """An error names the user's file, and not a temporary one."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None


def _make_folder(folder: Path, undo: ExitStack) -> None:
    for each in (*reversed(folder.parents), folder):
        if not each.is_dir():
            each.mkdir(exist_ok=True)
            undo.callback(_attempt, os.rmdir, each)
