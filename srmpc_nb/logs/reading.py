"""A `Log` from a text file or a workbook. docs/logs.md lists what is read and what is refused."""

import numbers
import os
import warnings
from collections.abc import Iterable, Mapping, Set
from typing import Any, Literal

import numpy as np

from ..model import checks
from ..model.checks import Floats
from . import source
from .layout import Key
from .log import Log, by_name
from .numbers import read_numbers
from .source import Source, Unreadable
from .table import Table, read_table
from .text import open_text
from .times import read_times
from .workbook import open_workbook

Columns = Key | Iterable[Key]

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or an encrypted workbook",
    b"\x1f\x8b": "packed with gzip",
    b"PAR1": "in the Parquet format",
    b"MATLAB 5": "in MATLAB's format",
    b"\x89HDF": "in the HDF5 format",
}


def read_log(
    path: str | os.PathLike[str],
    *,
    inputs: Columns,
    readings: Columns,
    time: Columns | None = None,
    dt: float | None = None,
    forecast: Mapping[str, Columns] | None = None,
    decimal: Literal[".", ","] | None = None,
    dayfirst: bool | None = None,
    clock: Literal["h:m", "m:s"] | None = None,
    sheet: str | int | None = None,
) -> Log:
    """Read a log from delimited text, or from xlsx with the logs extra.

    A column is given by its name, or by its number from 0. `time` is a column of numbers or timestamps, or
    the pair of a date's and a clock's. Without one, give `dt`, the time between rows. `forecast` maps the
    name of a measured disturbance to its column or columns.

    What cannot be read for certain raises `ValueError`, which names the line, the column and the cause.
    Where `decimal`, `dayfirst`, `clock` or `sheet` would settle it, the message says so.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, got a {type(path).__name__}")
    input_keys, reading_keys = _keys("inputs", inputs), _keys("readings", readings)
    time_keys = [] if time is None else _keys("time", time)
    forecast = by_name(forecast)
    forecast_keys = {name: _keys(f"forecast[{name!r}]", columns) for name, columns in forecast.items()}
    for name, keys in {
        "readings": reading_keys,
        **{f"forecast[{n!r}]": k for n, k in forecast_keys.items()},
    }.items():
        if not keys:
            raise ValueError(f"{name} must have at least one column")
    _check_timing(time, time_keys, dt)
    _check_options(decimal, dayfirst, clock, sheet)

    cautions: list[str] = []
    try:
        held_keys = [*input_keys, *(key for keys in forecast_keys.values() for key in keys)]
        table = read_table(_open(path, decimal, sheet), [*time_keys, *held_keys, *reading_keys])
        if dt is None:
            parts = [table.columns[key] for key in time_keys]
            t = read_times(parts, table, decimal=decimal, dayfirst=dayfirst, clock=clock, cautions=cautions)
        else:
            t = _row_numbers(table, cautions) * float(dt)
        u = _held_values(table, input_keys, decimal)
        y = _readings(table, reading_keys, decimal, cautions)
        disturbances = {
            name: _held_values(table, keys, decimal)[:, 0 if _is_key(forecast[name]) else slice(None)]
            for name, keys in forecast_keys.items()
        }
    except Unreadable as error:
        raise ValueError(f"{os.fspath(path)}: {error}.") from None
    for caution in cautions:
        warnings.warn(f"{os.fspath(path)}: {caution}.", stacklevel=2)
    del table  # the text is larger than the copies that Log is about to make
    return Log(t, u, y, disturbances)


def _is_key(value: Any) -> bool:
    return isinstance(value, str | numbers.Integral) and not isinstance(value, bool)


def _keys(name: str, columns: Any) -> list[Key]:
    ordered = isinstance(columns, Iterable) and not isinstance(columns, str | bytes | Set | Mapping)
    keys = list(columns) if ordered else [columns]
    if not all(map(_is_key, keys)):
        raise TypeError(f"{name} must be a column's name or number, or a list of them, got {columns!r}")
    if any(not key.strip() if isinstance(key, str) else key < 0 for key in keys):
        raise ValueError(f"{name} must be names that are not empty, or numbers from 0, got {columns!r}")
    return [str(key) if isinstance(key, str) else int(key) for key in keys]


def _check_timing(time: Any, time_keys: list[Key], dt: Any) -> None:
    if time is None and dt is None:
        raise ValueError("give time, the column with each row's time, or else dt, the time between rows")
    if time is not None and dt is not None:
        raise ValueError("give time or dt, not both: dt is for a log with no column of times")
    if dt is not None:
        checks.real_number("dt", dt, positive=True)
    elif len(time_keys) not in (1, 2):
        raise ValueError(f"time must be one column, or those of the date and the clock, got {time!r}")


def _check_options(decimal: Any, dayfirst: Any, clock: Any, sheet: Any) -> None:
    for name, value, choices in (
        ("decimal", decimal, (".", ",")),
        ("dayfirst", dayfirst, (True, False)),
        ("clock", clock, ("h:m", "m:s")),
    ):
        if value is not None and value not in choices:
            raise ValueError(f"{name} must be {choices[0]!r} or {choices[1]!r}, got {value!r}")
    if sheet is not None and not _is_key(sheet):
        raise TypeError(f"sheet must be a sheet's name or its number from 0, got {sheet!r}")


def _open(path: str | os.PathLike[str], decimal: str | None, sheet: str | int | None) -> Source:
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        source.check_size("the file has", size)
        content = file.read(size or source.MAX_BYTES + 1)  # a pipe has no size
    source.check_size("the file has at least", len(content))
    if content.startswith(b"PK\x03\x04"):
        return open_workbook(content, sheet)
    for signature, kind in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise Unreadable(f"the file is {kind}. Save it as CSV or xlsx")
    if sheet is not None:
        raise Unreadable(f"sheet={sheet!r} was given, but the file is not a workbook")
    return open_text(content, decimal)


def _row_numbers(table: Table, cautions: list[str]) -> Floats:
    """With no times to go by, a skipped row that was a sample would shift all later ones."""
    if table.empty_line and table.width == 1:
        raise Unreadable(
            f"line {table.empty_line}, column 0: an empty row in a single column may be a missing reading. "
            "Write NaN there, or delete the row"
        )
    if table.empty_line:
        cautions.append(
            f"line {table.empty_line}: rows of empty cells are skipped and take no time. "
            "If they are lost samples, write NaN in them"
        )
    return np.arange(len(table.first_cells.lines), dtype=float)


def _values(table: Table, keys: list[Key], decimal: str | None) -> Floats:
    values = np.empty((len(table.first_cells.lines), len(keys)))
    for index, key in enumerate(keys):
        values[:, index] = read_numbers(table.columns[key], table, decimal)
    return values


def _held_values(table: Table, keys: list[Key], decimal: str | None) -> Floats:
    values = _values(table, keys, decimal)
    for index, key in enumerate(keys):
        column, known = table.columns[key], ~np.isnan(values[:, index])
        if not known.any():
            raise Unreadable(f"{column.place(0)}: the value is missing, as in every other row")
        if not known[0]:
            raise Unreadable(
                f"{column.place(0)}: the value is missing, and there is no row before it to hold. "
                f"Fill it in, or delete the rows before line {column.lines[known.argmax()]}"
            )
    return values


def _readings(table: Table, keys: list[Key], decimal: str | None, cautions: list[str]) -> Floats:
    values = _values(table, keys, decimal)
    dead = [
        f"{table.columns[key].place(0)}: the reading is missing, as in every other row"
        for index, key in enumerate(keys)
        if np.isnan(values[:, index]).all()
    ]
    if len(dead) == len(keys):
        raise Unreadable(dead[0])
    cautions.extend(dead)
    return values
