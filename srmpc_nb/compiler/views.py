"""Views of arrays, resolved while specialising, so that none exists at run time."""

from dataclasses import dataclass
from typing import Any

from .tree import INT, LANE, REAL, WIDTH, Cell, Storage, is_constant, kind_of, operate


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
        if len(keys) > self.ndim:
            raise IndexError(f"{len(keys)} indices are too many for {self.storage.name}")
        keys += (slice(None),) * (self.ndim - len(keys))
        origin, axes, shape = list(self.origin), [], []
        for index, axis, length in zip(keys, self.axes, self.shape, strict=True):
            start = index
            if isinstance(index, slice):
                start, stop = _end(index.start, 0, length), _end(index.stop, length, length)
                axes.append(axis)
                count = operate("-", stop, start)
                shape.append(count if start == 0 or stop is length else operate("max", count, 0))
            elif kind_of(index) not in (INT, LANE):
                raise TypeError(f"a {kind_of(index)} value is no index")
            elif is_constant(index) and (index < 0 or (is_constant(length) and index >= length)):
                raise IndexError(f"index {index} is outside {self.storage.name}, of length {length}")
            elif kind_of(index) == LANE and not _takes_lanes(self.storage, axis):
                raise TypeError(f"lanes cannot run along axis {axis} of {self.storage.name}")
            origin[axis] = operate("+", origin[axis], start)
        if axes:
            return View(self.storage, tuple(origin), tuple(axes), tuple(shape))
        return cell(self.storage, tuple(origin))


def _end(given: Any, default: Any, length: Any) -> Any:
    """A slice ends with its array at the latest, as in Python."""
    if given is None:
        return default
    if kind_of(given) != INT or (is_constant(given) and given < 0):
        raise IndexError("the ends of a slice must be integers that are not negative")
    return operate("min", given, length)


def _takes_lanes(storage: Storage, axis: int) -> bool:
    """The axis must be stored last, hold doubles, and have room for whole blocks."""
    if storage.kind != REAL:
        return False
    if storage.home == "field":
        return storage.staged and axis == 0
    return axis == len(storage.shape) - 1 and (storage.home == "buffer" or storage.shape[-1] % WIDTH == 0)


def cell(storage: Storage, indices: tuple[Any, ...]) -> Any:
    if storage.home == "table" and kind_of(index := indices[0]) == REAL:
        # Whole numbers are kept inside too, for a C compiler that assumes away NaN.
        whole = int(index) if is_constant(index) else operate("int", index)
        indices = (operate("min", operate("max", whole, 0), storage.shape[0] - 1),)
    if storage.home == "table" and all(map(is_constant, indices)):
        return storage.content[indices].item()
    return Cell(storage, indices)
