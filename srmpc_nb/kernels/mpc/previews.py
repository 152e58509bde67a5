"""References and forecasts. Each stage's window shows a row of a table, whose first and last rows are held.

A track has `rows` for the samples of the horizon, which are the window itself unless stages are long. An
input's reference lags, since its row 0 is for the input chosen next.
"""

from typing import Any

from ..codes import MEASUREMENT_REJECTED
from ..fields import Plan
from ..language import Array, buffer, inline, kernel, rare, rolled
from ..linalg.matrix import copy
from ..stages import delay_of, start_of
from ..validity import is_overload
from .fields import Previews


@inline
def table_of(previews: Previews, track: Any) -> Array:
    if previews.tables_outside:
        return buffer(
            previews.table_at[track.number], previews.table_rows[track.number], track.window.shape[1]
        )
    return track.ahead


@inline
def move_window(previews: Previews, track: Any) -> float:
    """Returns how much the rows that it showed already have changed, if it is a forecast."""
    rows, first, changes = previews.table_rows[track.number], previews.cursor[track.number], 0.0
    if first - (previews.longest_delay if track.lags else 0) < rows:
        table, span = table_of(previews, track), start_of(previews, previews.T)
        for i in rolled(track.window.shape[1]):
            lag, reach = (
                (delay_of(previews, i), span - previews.longest_delay - 1) if track.lags else (0, span)
            )
            for k in range(span + 1):
                value = table[min(max(first + min(k - lag, reach), 0), rows - 1), i]
                if track.number >= previews.first_forecast and is_overload(value):
                    value = track.rows[max(k - 1, 0), i]
                    previews.status |= MEASUREMENT_REJECTED
                if track.number >= previews.first_forecast and k < span and not previews.long_stages:
                    changes += abs(value - track.rows[k + 1, i])
                track.rows[k, i] = value
        for k in range(previews.T + 1 if previews.long_stages else 0):
            copy(track.window[k], track.rows[previews.stage_start[k]])
        previews.cursor[track.number] += 1
    return changes


@kernel
def advance_previews(plan: Plan, previews: Previews) -> bool:
    """Move the windows on to the next sample. Whether the forecasts are as they were foretold."""
    changes = 0.0
    copy(previews.forecast_held, plan.forecast[0])
    for track in previews.tracks:
        changes += move_window(previews, track)
    return changes == 0.0


@rare
def show_first_rows(previews: Previews) -> None:
    """Those of the next sample, which is still to be prepared."""
    for track in previews.tracks:
        cursor = previews.cursor[track.number]
        move_window(previews, track)
        previews.cursor[track.number] = cursor


@rare
def advance_track(previews: Previews, number: int) -> None:
    """Move one window on, and leave the others."""
    for track in previews.tracks:
        if track.number == number:
            move_window(previews, track)


@rare
def make_room(previews: Previews, number: int) -> int:
    """Drop a track's past rows, and hold its last up to the far end of the next horizon. That row's index."""
    last = 0
    for track in previews.tracks:
        if track.number == number:
            past = max(previews.cursor[number] - (previews.longest_delay if track.lags else 0), 0)
            previews.cursor[number] -= past
            last = previews.cursor[number] + start_of(previews, previews.T)
            last -= previews.longest_delay + 1 if track.lags else 0
            for row in range(last + 1):
                copy(track.ahead[row], track.ahead[min(past + row, previews.table_rows[number] - 1)])
            previews.table_rows[number] = last + 1
    return last
