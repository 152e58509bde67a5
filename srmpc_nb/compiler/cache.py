"""The compile cache: one file for each specialisation, which checks itself and appears all at once.

Numba's own cache is not used: it misses edits to other files, and cannot be read from a read-only folder.
"""

import functools
import hashlib
import os
import sys
import warnings
from pathlib import Path

import platformdirs

from ..storage.files import write_atomically

_DIGEST_BYTES = hashlib.sha256().digest_size


def cache_folder() -> Path:
    chosen = os.environ.get("XDG_CACHE_HOME")
    return Path(chosen) / "srmpc_nb" if chosen else platformdirs.user_cache_path("srmpc_nb")


@functools.cache
def _own_source() -> bytes:
    package = Path(__file__).parent.parent
    files = sorted([*package.glob("kernels/**/*.py"), *package.glob("compiler/**/*.py")])
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()


def key_for(*ingredients: object) -> str:
    """A name that changes with the ingredients, the kernels, the specialiser and Python."""
    return hashlib.sha256(_own_source() + repr((ingredients, sys.version)).encode()).hexdigest()[:32]


def read(key: str) -> bytes | None:
    """An entry's content, or None if it is missing or damaged."""
    try:
        stored = (cache_folder() / f"{key}.bin").read_bytes()
    except OSError:
        return None
    digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return content if hashlib.sha256(key.encode() + content).digest() == digest else None


def write(key: str, content: bytes, source: str) -> None:
    """Store an entry, and beside it the source that it was compiled from, for people to read."""
    folder = cache_folder()
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        write_atomically(folder / f"{key}.bin", hashlib.sha256(key.encode() + content).digest() + content)
        write_atomically(folder / f"{key}.py", source.encode())
    except OSError as error:
        warnings.warn(
            f"cannot write the compile cache in {folder} ({error.strerror}), so the next process will "
            "compile again. Set XDG_CACHE_HOME to a folder that can be written.",
            RuntimeWarning,
            stacklevel=2,
        )
