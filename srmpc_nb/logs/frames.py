"""The arguments of a `Log` from a pandas frame, whose cells are read as a workbook's are."""

import numbers
from typing import Any

import numpy as np

from .cells import tidy
from .column import Column
from .dates import in_utc
from .layout import column_index, column_label
from .selection import Selection
from .source import Key, Unreadable
from .table import Table
from .times import Spelling, increasing, read_times


def frame_fields(frame: Any, chosen: Selection) -> dict[str, Any]:
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"frame must be a pandas DataFrame, got a {type(frame).__name__}")
    if not len(frame):
        raise ValueError("the frame has no rows")
    names = [tidy(str(label)) for label in frame.columns]

    def index(key: Key) -> int:
        """As in pandas, a number is a label first."""
        return column_index(str(key) if key in frame.columns else key, names)

    try:
        places = {key: index(key) for key in chosen.keys}
        columns = {
            key: _column(frame.iloc[:, i], names[i], column_label(i, names)) for key, i in places.items()
        }
        table = Table(columns, ",")
        if chosen.dt or len(chosen.time) == 2:
            t = chosen.times(table, Spelling())
        elif chosen.time:
            t = _times(frame.iloc[:, places[chosen.time[0]]], columns[chosen.time[0]], table)
        else:
            t = _times(frame.index, _column(frame.index, "", "the index"), table)
        return {"t": t, **chosen.fields(table, None, "the frame")}
    except Unreadable as error:
        hint = " That is an option of read_log: for a frame, convert the column with pandas first."
        raise ValueError(f"the frame: {error}.{hint * ('=' in str(error))}") from None


def _column(values: Any, name: str, label: str) -> Column:
    column = Column(name, label, range(len(values)), "row")
    if values.dtype.kind in "biuf":
        column.blocks, column.stored = ["\n" * (len(values) - 1)], [values.to_numpy(float, na_value=np.nan)]
    else:
        cells = values.astype(str) if values.dtype.kind in "mM" else values
        column.extend([cell if isinstance(cell, numbers.Real) else str(cell) for cell in cells], typed=True)
    return column


def _times(values: Any, column: Column, table: Table) -> Any:
    if values.dtype.kind not in "mM":
        return read_times([column], table, Spelling())
    column.refuse_any(values.isna(), "leaves the row without a time")
    stamps = values.to_numpy(f"{values.dtype.kind}8[ns]")
    if values.dtype.kind == "M":
        stamps = (stamps if getattr(values.dtype, "tz", None) else in_utc(stamps, column, None)) - stamps[0]
    return increasing(stamps / np.timedelta64(1, "s"), column)
