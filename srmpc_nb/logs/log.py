"""What a plant was given and what it showed, row by row."""

import datetime
import decimal
import numbers
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..model.checks import Floats, labels
from .frames import frame_fields
from .selection import Columns, Selection, by_name


class Log:
    """An immutable record of a plant's inputs and readings, with a row for each sample.

    `u[k]` is held from `t[k]` on, and `y[k]` is read just before it acts. `t` is numbers, which are kept, or
    timestamps, which become seconds from the first. NaN, None, a masked entry and pandas' NA are missing.
    A missing reading stays NaN. A missing input or forecast is held from the row before, so the first row
    must have them all. `known` is False in the rows where nobody knows what an input or a forecast was.
    """

    __slots__ = ("_forecast", "_input_names", "_known", "_reading_names", "_t", "_u", "_y")

    def __init__(
        self,
        t: Any,
        u: Any,
        y: Any,
        forecast: Mapping[str, Any] | None = None,
        input_names: Sequence[str] | None = None,
        reading_names: Sequence[str] | None = None,
        known: Any = None,
    ) -> None:
        self._t = _frozen(_times(t))
        rows = len(self._t)
        self._u = _frozen(_held("u", _table("u", u, rows)).reshape(rows, -1))
        self._y = _frozen(_table("y", y, rows).reshape(rows, -1))
        if not self._y.size:
            raise ValueError("y must have at least one column")
        self._forecast = {
            name: _frozen(_held(f"forecast[{name!r}]", _table(f"forecast[{name!r}]", values, rows)))
            for name, values in by_name(forecast).items()
        }
        self._input_names = labels("input_names", input_names, self._u.shape[1], "u")
        self._reading_names = labels("reading_names", reading_names, self._y.shape[1], "y")
        flags = np.ones(rows) if known is None else _table("known", known, rows)
        if flags.ndim != 1 or not np.isin(flags, (0, 1)).all():
            raise ValueError("known must be True or False for each row")
        self._known = _frozen(flags == 1)

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        inputs: Columns,
        readings: Columns,
        time: Columns | None = None,
        dt: float | None = None,
        forecast: Mapping[str, Columns] | None = None,
    ) -> "Log":
        """From pandas, with columns as for `read_log`. With no `time` or `dt`, the index is the time."""
        return cls(**frame_fields(frame, Selection(inputs, readings, time, dt, forecast)))

    input_names = property(lambda self: self._input_names, doc="The names of the columns of `u`.")
    reading_names = property(lambda self: self._reading_names, doc="The names of the columns of `y`.")

    @property
    def known(self) -> NDArray[np.bool_]:
        """Shape (rows,). False where an input or a forecast is unknown, so that fits leave the row out."""
        return self._known.view()

    @property
    def t(self) -> Floats:
        """Shape (rows,), strictly increasing."""
        return self._t.view()

    @property
    def u(self) -> Floats:
        """Shape (rows, inputs), with nothing missing."""
        return self._u.view()

    @property
    def y(self) -> Floats:
        """Shape (rows, readings), with NaN for a missing reading."""
        return self._y.view()

    @property
    def forecast(self) -> dict[str, Floats]:
        """Measured disturbances by name, each of shape (rows,) or (rows, entries), with nothing missing."""
        return {name: values.view() for name, values in self._forecast.items()}

    def __len__(self) -> int:
        return len(self._t)

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, since arrays come out of a pickle writeable.
        names = self._input_names, self._reading_names
        return type(self), (self._t, self._u, self._y, self._forecast, *names, self._known)

    def __repr__(self) -> str:
        missing = np.count_nonzero(np.isnan(self._y))
        parts = [
            f"rows={len(self)}",
            f"t={self._t[0]:.12g} to {self._t[-1]:.12g}",
            f"inputs={self._u.shape[1]}",
            f"readings={self._y.shape[1]}",
            *([f"missing={missing}"] if missing else []),
            *([f"unknown={np.count_nonzero(~self._known)}"] if not self._known.all() else []),
            *([f"forecast={list(self._forecast)}"] if self._forecast else []),
        ]
        return f"<Log {', '.join(parts)}>"


def _frozen(array: Any) -> Any:
    """A view of this cannot be made writeable, since it owns its memory."""
    owner = np.require(array, requirements=["C", "O"])
    owner.flags.writeable = False
    return owner


def _array(name: str, value: Any) -> Any:
    if type(value).__module__.startswith("pandas") and hasattr(value, "to_numpy"):
        # Left to itself, pandas makes an object of each nullable number and of each time with a zone.
        dtypes = list(value.dtypes) if value.ndim == 2 else [value.dtype]
        if all(dtype.kind in "biuf" for dtype in dtypes):
            return value.astype(float).to_numpy()
        if all(dtype.kind == "M" for dtype in dtypes):
            return value.to_numpy("datetime64[ns]")
    try:
        # np.asarray would drop the masks of a list of masked rows.
        masked = isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value))
        if masked:
            return np.ma.stack([np.ma.asarray(row) for row in value])
        return value if np.ma.isMaskedArray(value) else np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must have rows of equal length") from None


def _is_missing(entry: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return (
        entry is None or entry is np.ma.masked or bool(pandas and (entry is pandas.NA or entry is pandas.NaT))
    )


def _floats(name: str, array: Any) -> Floats:
    """A copy as doubles, with NaN for whatever is missing."""
    entries, mask = np.asarray(array), np.ma.getmaskarray(array)
    if entries.dtype.kind == "O":
        entries = entries.copy()
        for index, entry in np.ndenumerate(entries):
            if mask[index] or _is_missing(entry):
                entries[index] = np.nan
            elif not isinstance(entry, numbers.Real | np.bool_ | decimal.Decimal):
                raise TypeError(f"{name} must hold real numbers, but {name}{list(index)} is {entry!r}")
    elif entries.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, got an array of {entries.dtype}")
    values = np.array(entries, dtype=float, order="C")
    values[mask] = np.nan
    if np.isinf(values).any():
        raise ValueError(f"{name}{np.argwhere(np.isinf(values))[0].tolist()} is infinite")
    return values


def _table(name: str, value: Any, rows: int) -> Floats:
    array = _array(name, value)
    if array.ndim not in (1, 2) or len(array) != rows:
        raise ValueError(
            f"{name} must have a row for each time, so shape ({rows},) or ({rows}, columns), "
            f"got shape {array.shape}"
        )
    return _floats(name, array)


def _held(name: str, values: Floats) -> Floats:
    missing = np.isnan(values)
    if missing[0].any():
        index = np.argwhere(missing[:1])[0].tolist()
        raise ValueError(
            f"{name}{index} is missing, and there is no row before it to hold: start the log later"
        )
    rows = np.arange(len(values))
    for column, gaps in zip(np.atleast_2d(values.T), np.atleast_2d(missing.T), strict=True):
        if gaps.any():
            column[:] = column[np.maximum.accumulate(np.where(gaps, 0, rows))]
    return values


def _times(value: Any) -> Floats:
    array = _array("t", value)
    if not array.size or array.shape not in ((array.size,), (array.size, 1)):
        raise ValueError(f"t must have shape (rows,), with at least one row, got shape {array.shape}")
    array = array.reshape(-1)
    if array.dtype.kind == "O" and isinstance(array[0], datetime.date | datetime.timedelta):
        array = np.array([_numpy_time(entry) for entry in _same_kind(array)])
    if array.dtype.kind in "Mm":
        array = (array - array[0] if array.dtype.kind == "M" else array) / np.timedelta64(1, "s")
    times = _floats("t", array)
    if np.isnan(times).any():
        raise ValueError(f"t[{np.isnan(times).argmax()}] is missing")
    if (stalled := np.diff(times) <= 0).any():
        row = stalled.argmax() + 1
        raise ValueError(f"t must increase, but t[{row}] = {times[row]} follows {times[row - 1]}")
    return times


def _same_kind(times: Any) -> Any:
    def kind(entry: Any) -> tuple[bool, bool]:
        return isinstance(entry, datetime.timedelta), getattr(entry, "tzinfo", None) is None

    for row, entry in enumerate(times):
        if _is_missing(entry):
            raise ValueError(f"t[{row}] is missing")
        if not isinstance(entry, datetime.date | datetime.timedelta) or kind(entry) != kind(times[0]):
            raise TypeError(
                f"t must hold one kind of time, but t[0] is {times[0]!r} and t[{row}] is {entry!r}"
            )
    return times


def _numpy_time(entry: Any) -> Any:
    if isinstance(entry, datetime.timedelta):
        return np.timedelta64(entry, "us")
    if getattr(entry, "tzinfo", None):  # Python subtracts within a zone by the wall clock
        entry = entry.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(entry, "us")
