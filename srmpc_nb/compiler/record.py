"""One block of memory for a specialisation, with its fields as NumPy views and its kernels as calls."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .build import compiled
from .layout import FIELDS, WIDTH, Layout


def aligned_zeros(words: int) -> NDArray[np.float64]:
    """Starts on a cache line, and is written once so that no page fault is left for a step."""
    memory = np.full(words + WIDTH, 0.0)
    start = -(memory.ctypes.data // 8) % WIDTH
    return memory[start : start + words]


class Record:
    """Each field of `Workspace` is an attribute: a view with the stage axis first, or a 0-d array."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.code = compiled(layout)
        self.memory = aligned_zeros(self.code.words)
        self._address = self.memory.ctypes.data
        record = np.ndarray((), layout.record_type(), self.memory)
        for name, field in FIELDS.items():
            view = record[name]
            setattr(self, name, np.moveaxis(view, -1, 0) if field.axes[:1] == ("stage",) else view)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"the workspace has no field {name!r}")

    def set(self, **values: Any) -> None:
        for name, value in values.items():
            getattr(self, name)[...] = value

    def run(self, kernel: str, argument: int = 0) -> int:
        return self.code.enter(self._address, self.code.kernels[kernel], argument)

    def bound(self, kernel: str, argument: int = 0) -> Callable[[], int]:
        """The same as a call with no Python frame in it. The record must outlive it."""
        return functools.partial(self.code.enter, self._address, self.code.kernels[kernel], argument)
