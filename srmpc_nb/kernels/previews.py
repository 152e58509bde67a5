"""References and forecasts. Each stage's window shows a row of a table, whose first and last rows are held.

Stage k is k samples from now. An input's reference lags, since its row 0 is for the input chosen next.
"""

from typing import Any

from .language import Array, buffer, inline, kernel, rare, rolled
from .matrix import copy
from .stages import delay_of
from .workspace import Workspace


@inline
def table_of(ws: Workspace, track: Any) -> Array:
    if ws.tables_outside:
        return buffer(ws.table_at[track.number], ws.table_rows[track.number], track.window.shape[1])
    return track.ahead


@inline
def move_window(ws: Workspace, track: Any) -> None:
    rows, first = ws.table_rows[track.number], ws.cursor[track.number]
    if first - (ws.longest_delay if track.lags else 0) < rows:
        table = table_of(ws, track)
        for i in rolled(track.window.shape[1]):
            lag, reach = (delay_of(ws, i), ws.T - ws.longest_delay - 1) if track.lags else (0, ws.T)
            for k in range(ws.T + 1):
                track.window[k, i] = table[min(max(first + min(k - lag, reach), 0), rows - 1), i]
        ws.cursor[track.number] += 1


@kernel
def advance_previews(ws: Workspace) -> None:
    """Move the windows on to the next sample."""
    copy(ws.forecast_held, ws.forecast[0])
    for track in ws.tracks:
        move_window(ws, track)


@rare
def advance_track(ws: Workspace, number: int) -> None:
    """Move one window on, and leave the others."""
    for track in ws.tracks:
        if track.number == number:
            move_window(ws, track)


@rare
def make_room(ws: Workspace, number: int) -> int:
    """Drop a track's past rows, and hold its last up to the far end of the next horizon. That row's index."""
    last = 0
    for track in ws.tracks:
        if track.number == number:
            past = max(ws.cursor[number] - (ws.longest_delay if track.lags else 0), 0)
            ws.cursor[number] -= past
            last = ws.cursor[number] + (ws.T - ws.longest_delay - 1 if track.lags else ws.T)
            for row in range(last + 1):
                copy(track.ahead[row], track.ahead[min(past + row, ws.table_rows[number] - 1)])
            ws.table_rows[number] = last + 1
    return last
