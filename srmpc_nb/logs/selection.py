"""The columns that a user chose, and what they give a `Log`."""

import numbers
import warnings
from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np

from ..model import checks
from ..model.checks import Floats
from .cells import is_unknown, shown
from .column import Column
from .numbers import read_numbers
from .source import Key, Unreadable
from .table import Table
from .times import Spelling, read_times

Columns = Key | Iterable[Key]


def by_name(forecast: Any) -> dict[str, Any]:
    if forecast is None:
        return {}
    if not hasattr(forecast, "keys") or not all(isinstance(name, str) for name in forecast):
        raise TypeError("forecast must be a dict whose keys are the names of parameters")
    return dict(forecast)


def is_key(value: Any) -> bool:
    return isinstance(value, str | numbers.Integral) and not isinstance(value, bool)


def _keys(name: str, columns: Any, may_be_empty: bool = False) -> list[Key]:
    ordered = isinstance(columns, Iterable) and not isinstance(columns, str | bytes | Set | Mapping)
    keys = list(columns) if ordered else [columns]
    if not all(map(is_key, keys)):
        raise TypeError(f"{name} must be a column's name or number, or a list of them, got {columns!r}")
    if any(not key.strip() if isinstance(key, str) else key < 0 for key in keys):
        raise ValueError(f"{name} must be names that are not empty, or numbers from 0, got {columns!r}")
    if not keys and not may_be_empty:
        raise ValueError(f"{name} must have at least one column")
    return [str(key) if isinstance(key, str) else int(key) for key in keys]


class Selection:
    def __init__(self, inputs: Any, readings: Any, time: Any, dt: Any, forecast: Any) -> None:
        self.inputs, self.readings = _keys("inputs", inputs, True), _keys("readings", readings)
        self.time = [] if time is None else _keys("time", time)
        self.forecast = {name: _keys(f"forecast[{name!r}]", each) for name, each in by_name(forecast).items()}
        self._single = {name for name in self.forecast if is_key(forecast[name])}
        self.keys = [
            *self.time,
            *self.inputs,
            *(k for ks in self.forecast.values() for k in ks),
            *self.readings,
        ]
        if time is not None and dt is not None:
            raise ValueError("give time or dt, not both: dt is for a log with no column of times")
        if len(self.time) > 2:
            raise ValueError(f"time must be one column, or those of the date and the clock, got {time!r}")
        self.dt = None if dt is None else checks.real_number("dt", dt, positive=True)

    def times(self, table: Table, spelling: Spelling) -> Floats:
        if self.dt is None:
            return read_times([table.columns[key] for key in self.time], table, spelling)
        lines = table.columns[self.readings[0]].lines
        if table.empty_lines and table.empty_lines[0] < lines[-1]:
            raise Unreadable(
                f"line {table.empty_lines[0]}: with dt, an empty row may be a lost sample, which would shift "
                "all later ones. Write NaN in it, or delete it"
            )
        if table.odd_end:
            line, cells = table.odd_end
            raise Unreadable(
                f"line {line}: {shown(cells[0])} may start a summary and not a sample. Delete the row if so, "
                "or else empty that cell"
            )
        return np.arange(len(lines), dtype=float) * float(self.dt)

    def fields(self, table: Table, decimal: str | None, origin: str) -> dict[str, Any]:
        """The arguments of `Log`, but for the times."""
        inputs, readings = ([table.columns[key] for key in keys] for keys in (self.inputs, self.readings))
        known = np.ones(len(readings[0].lines), bool)

        def held(keys: list[Key]) -> Floats:
            values = np.empty((len(known), len(keys)))
            for index, column in enumerate(table.columns[key] for key in keys):
                values[:, index] = read_numbers(column, table, decimal)
                known[_unknown_rows(column, values[:, index])] = False
            return values

        u = held(self.inputs)
        forecast = {
            n: held(keys)[:, 0 if n in self._single else slice(None)] for n, keys in self.forecast.items()
        }
        y = np.column_stack([read_numbers(column, table, decimal) for column in readings])
        for column in (column for index, column in enumerate(readings) if np.isnan(y[:, index]).all()):
            message = f"{column.place(0)}: the reading is missing, as in every other row"
            if np.isnan(y).all():
                raise Unreadable(message)
            warnings.warn(f"{origin}: {message}.", stacklevel=3)
        names = {"input_names": _names(inputs, "u"), "reading_names": _names(readings, "y")}
        return {"u": u, "y": y, "forecast": forecast, "known": known, **names}


def _unknown_rows(column: Column, values: Floats) -> Any:
    """A word such as Bad holds until the next number. At the start, the first number stands in for it."""
    if not (missing := np.isnan(values)).any():
        return missing
    if missing.all():
        raise Unreadable(f"{column.place(0)}: the value is missing, as in every other row")
    lost = np.array([gap and is_unknown(cell) for gap, cell in zip(missing, column, strict=True)])
    if missing[0] and not lost[0]:
        raise Unreadable(
            f"{column.place(0)}: the value is missing, and there is no row before it to hold. "
            f"Fill it in, or delete the rows before {column.noun} {column.lines[int(missing.argmin())]}"
        )
    values[0] = values[missing.argmin()]
    return lost[np.maximum.accumulate(np.where(missing & ~lost, 0, np.arange(len(lost))))]


def _names(columns: list[Column], letter: str) -> list[str]:
    names: list[str] = []
    for index, column in enumerate(columns):
        name = column.name or f"{letter}[{index}]"
        while name in names:
            name += f" ({index})"
        names.append(name)
    return names
