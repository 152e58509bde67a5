"""The compile cache: files that check themselves and appear all at once.

Numba's own cache is not used: it misses edits to other files, and cannot be read from a read-only folder.
"""

import hashlib
import os
import sys
import warnings
from pathlib import Path

import platformdirs

from ..storage.files import write_atomically
from .sources import digest

_DIGEST_BYTES = hashlib.sha256().digest_size


def cache_folder() -> Path:
    chosen = os.environ.get("XDG_CACHE_HOME")
    return Path(chosen) / "srmpc_nb" if chosen else platformdirs.user_cache_path("srmpc_nb")


def key_for(*ingredients: object) -> str:
    """A name that changes with the ingredients, the compiler and Python."""
    return hashlib.sha256(repr((digest("compiler"), ingredients, sys.version)).encode()).hexdigest()[:32]


def read(key: str) -> bytes | None:
    """An entry's content, or None if it is missing or damaged."""
    try:
        stored = (cache_folder() / f"{key}.bin").read_bytes()
    except OSError:
        return None
    checksum, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return content if hashlib.sha256(key.encode() + content).digest() == checksum else None


def write(key: str, content: bytes, source: str = "") -> None:
    """Store an entry, and beside it the source that it was compiled from, for people to read."""
    folder = cache_folder()
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        write_atomically(folder / f"{key}.bin", hashlib.sha256(key.encode() + content).digest() + content)
        if source:
            (folder / f"{key}.py").write_text(source, encoding="utf-8")
    except OSError as error:
        warnings.warn(
            f"cannot write the compile cache in {folder} ({error.strerror}), so the next process will "
            "compile again. Set XDG_CACHE_HOME to a folder that can be written.",
            RuntimeWarning,
            stacklevel=2,
        )
