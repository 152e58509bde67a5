"""Views of arrays, resolved while specialising, so that none exists at run time."""

from dataclasses import dataclass
from typing import Any

from .tree import Cell, Storage, is_constant, operate


@dataclass(frozen=True)
class View:
    storage: Storage
    origin: tuple[Any, ...]  # the storage's indices of the view's first entry
    axes: tuple[int, ...]  # the storage's axis behind each of the view's
    shape: tuple[Any, ...]

    @classmethod
    def of(cls, storage: Storage) -> "View":
        rank = len(storage.shape)
        return cls(storage, (0,) * rank, tuple(range(rank)), storage.shape)

    @property
    def ndim(self) -> int:
        return len(self.axes)

    @property
    def T(self) -> "View":
        return View(self.storage, self.origin, self.axes[::-1], self.shape[::-1])

    def __getitem__(self, key: Any) -> Any:
        """A smaller view, a cell, or the value itself for a constant index into a table."""
        keys = key if isinstance(key, tuple) else (key,)
        keys += (slice(None),) * (self.ndim - len(keys))
        origin, axes, shape = list(self.origin), [], []
        for index, axis, length in zip(keys, self.axes, self.shape, strict=True):
            start = index
            if isinstance(index, slice):
                start = 0 if index.start is None else index.start
                axes.append(axis)
                shape.append(operate("-", length if index.stop is None else index.stop, start))
            elif is_constant(index) and is_constant(length) and not 0 <= index < length:
                raise IndexError(f"index {index} is outside {self.storage.name}, of length {length}")
            origin[axis] = operate("+", origin[axis], start)
        if axes:
            return View(self.storage, tuple(origin), tuple(axes), tuple(shape))
        return cell(self.storage, tuple(origin))


def cell(storage: Storage, indices: tuple[Any, ...]) -> Any:
    if storage.home == "table" and all(map(is_constant, indices)):
        return int(storage.content[indices])
    return Cell(storage, indices)
