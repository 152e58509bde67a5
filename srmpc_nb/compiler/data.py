"""Large tables stay outside the machine code, which finds each by a symbol named after its content."""

import functools
import hashlib
from collections.abc import Mapping
from typing import Any

from llvmlite import binding

from .tree import REAL, Storage

_LARGEST_INSIDE = 4096  # integers

_linked: dict[str, Any] = {}  # as the code that reads them, they last as long as the process


@functools.lru_cache(maxsize=256)
def symbol_of(table: Storage) -> str | None:
    """None for one that is compiled in."""
    if table.kind != REAL and table.content.size <= _LARGEST_INSIDE:
        return None
    return f"srmpc_{hashlib.sha256(table.content.tobytes()).hexdigest()[:32]}"


def link(data: Mapping[str, Any]) -> None:
    for symbol, values in data.items():
        if symbol not in _linked:
            _linked[symbol] = values.copy()
            binding.add_symbol(symbol, _linked[symbol].ctypes.data)
