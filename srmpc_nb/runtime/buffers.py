"""Copy between users' buffers and the workspace with no allocation.

The loops are `while` loops, since a `for` would allocate its iterator.
"""

from array import array
from typing import Any

import numpy as np

from ..model import checks
from ..model.checks import Floats

DOUBLE = np.dtype(np.float64)
MASKED = np.ma.masked
_NUMBERS = (int, float, np.integer)
SINGLE_ROUNDING = 2.0**-24


class Inlet:
    """A vector that a step reads. Kernels never see the user's buffer, which may be short or strided."""

    def __init__(self, name: str, target: Floats) -> None:
        self.name, self.target, self.shape = name, target, target.shape
        self._items: Any = memoryview(target.data)
        self._size = len(target)

    def take(self, value: Any) -> None:
        kind = type(value)
        if kind is np.ndarray and value.dtype is DOUBLE and value.shape == self.shape:
            self.target[...] = value
            return
        try:
            if kind in (array, memoryview, list, tuple) and len(value) == self._size:
                i = 0
                while i < self._size:
                    if value[i] is MASKED:  # it would convert, with a warning
                        raise TypeError
                    self._items[i] = value[i]
                    i += 1
                return
        except (TypeError, NotImplementedError):
            pass  # nested, or not numbers
        self.target[...] = checks.vector(self.name, value, self._size, infinite=True, nan=True)


class AgeInlet(Inlet):
    """Whole numbers of samples: one for all readings, or one for each. Beside a NaN reading, NaN will do."""

    def __init__(self, target: Floats) -> None:
        super().__init__("age", target)

    def take(self, value: Any) -> None:
        whole = type(value) is np.ndarray and value.dtype.kind in "iu" and value.shape == self.shape
        if whole or isinstance(value, _NUMBERS):
            self.target[...] = value
        else:
            Inlet.take(self, value)
        i = 0
        while i < self._size:
            if self._items[i] < 0 or self._items[i] % 1 > 0:
                raise ValueError(f"age must be whole numbers of samples, from 0 on, got {value!r}")
            i += 1


class Outlet:
    """The input that a step returns. A buffer is checked once, before the step, and then remembered."""

    def __init__(self, source: Floats, low: Floats, high: Floats) -> None:
        self.source, self.buffer = source, None
        self.direct = False  # whether the buffer is an array just like the source
        self._single = False  # whether it holds float32
        self._items, self._low, self._high = (memoryview(vector.data) for vector in (source, low, high))
        self._rounded = array("f", [0.0])
        self._size = len(source)

    def accept(self, out: Any) -> None:
        size = self._size
        if not isinstance(out, list):
            try:
                view = memoryview(out)
            except TypeError:
                raise TypeError(
                    f"out must be an array, an array.array or a memoryview, got {out!r}"
                ) from None
            if view.readonly or view.format not in ("d", "f"):
                found = "read-only" if view.readonly else f"of type {view.format!r}"
                raise TypeError(f"out must be a writable buffer of floats, got one that is {found}")
        shape = (len(out),) if isinstance(out, list) else view.shape
        if shape != (size,) and not (shape == (size, 1) and isinstance(out, np.ndarray)):
            raise ValueError(f"out must have shape ({size},), got shape {shape}")
        self.buffer, self._single = out, not isinstance(out, list) and view.format == "f"
        self.direct = isinstance(out, np.ndarray) and shape == (size,) and not self._single

    def fill(self, out: Any) -> Any:
        if out is None:
            return self.source.copy()
        i = 0
        while i < self._size:
            out[i] = self._single_within_bounds(i) if self._single else self._items[i]
            i += 1
        return out

    def _single_within_bounds(self, i: int) -> float:
        """The nearest float32 may lie past a bound that the input sits on."""
        value = self._rounded[0] = self._items[i]
        if self._rounded[0] > self._high[i]:
            self._rounded[0] = value - abs(value) * SINGLE_ROUNDING
        elif self._rounded[0] < self._low[i]:
            self._rounded[0] = value + abs(value) * SINGLE_ROUNDING
        return self._rounded[0] if self._low[i] <= self._rounded[0] <= self._high[i] else value
