"""A `Log` from a text file or a workbook. docs/logs.md lists what is read and what is refused."""

import os
import zoneinfo
from collections.abc import Mapping
from typing import Any, Literal

from . import source
from .log import Log
from .selection import Columns, Selection, is_key
from .source import Source, Unreadable
from .table import read_table
from .text import open_text
from .times import Spelling
from .workbook import open_workbook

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
    encoding: str | None = None,
    separator: str | None = None,
    header: int | None = None,
    decimal: Literal[".", ","] | None = None,
    time_format: str | None = None,
    timezone: str | None = None,
    dayfirst: bool | None = None,
    clock: Literal["h:m", "m:s"] | None = None,
    sheet: str | int | None = None,
) -> Log:
    """Read a log from delimited text, or from xlsx with the logs extra.

    A column is given by its name, or by its number from 0. `time` is a column of numbers or timestamps, or
    the pair of a date's and a clock's. Without one, give `dt`, the time between rows. `forecast` maps the
    name of a measured disturbance to its column or columns.

    What cannot be read for certain raises `ValueError`, which names the line, the column and the cause. The
    other arguments say what a file does not show, and the message names the one that is needed.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, got a {type(path).__name__}")
    chosen = Selection(inputs, readings, time, dt, forecast)
    if time is None and dt is None:
        raise ValueError("give time, the column with each row's time, or else dt, the time between rows")
    if time is None and (time_format or timezone):
        raise ValueError("time_format and timezone describe a column of times, so give time and not dt")
    spelling = Spelling(decimal, dayfirst, clock, time_format, timezone)
    _check_options(encoding=encoding, separator=separator, header=header, sheet=sheet, **spelling._asdict())
    try:
        table = read_table(_open(path, encoding, separator, decimal, sheet), chosen.keys, header)
        t, fields = chosen.times(table, spelling), chosen.fields(table, decimal, os.fspath(path))
    except Unreadable as error:
        raise ValueError(f"{os.fspath(path)}: {error}.") from None
    del table  # the text is larger than the copies that Log is about to make
    return Log(t, **fields)


def _check_options(**options: Any) -> None:
    rules: dict[str, tuple[Any, str]] = {
        "encoding": ("a".encode, "the name of one, such as 'cp1251'"),
        "separator": (lambda mark: len(mark) == 1 and mark not in '"\r\n', "one character"),
        "header": (lambda line: line is False or range(line), "the number of a line, from 1, or False"),
        "decimal": (lambda mark: mark in (".", ","), "'.' or ','"),
        "time_format": (
            lambda form: "%" in form or form in ("number", "days"),
            "strptime's, 'number' or 'days'",
        ),
        "timezone": (zoneinfo.ZoneInfo, "the name of a zone, such as 'Europe/Berlin' or 'UTC'"),
        "dayfirst": (lambda first: first in (True, False), "True or False"),
        "clock": (lambda parts: parts in ("h:m", "m:s"), "'h:m' or 'm:s'"),
    }
    for name, (accepts, choices) in rules.items():
        try:
            valid = options[name] is None or accepts(options[name])
        except (LookupError, OSError, TypeError, ValueError):
            valid = False
        if not valid:
            raise ValueError(f"{name} must be {choices}, got {options[name]!r}")
    if options["sheet"] is not None and not is_key(options["sheet"]):
        raise TypeError(f"sheet must be a sheet's name or its number from 0, got {options['sheet']!r}")


def _open(path: Any, encoding: str | None, separator: str | None, decimal: str | None, sheet: Any) -> Source:
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        source.check_size("the file has", size)
        content = file.read(size or source.MAX_BYTES + 1)  # a pipe has no size
    source.check_size("the file has at least", len(content))
    if content.startswith(b"PK\x03\x04"):
        if encoding or separator:
            raise Unreadable("encoding= and separator= are for text, but the file is a workbook")
        return open_workbook(content, sheet)
    for signature, kind in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise Unreadable(f"the file is {kind}. Save it as CSV or xlsx, or use pandas and Log.from_frame")
    if sheet is not None:
        raise Unreadable(f"sheet={sheet!r} was given, but the file is not a workbook")
    return open_text(content, encoding, separator, decimal)
