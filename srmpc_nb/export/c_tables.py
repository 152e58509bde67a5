"""The references and forecasts that the C plays from constant tables, and the templates' parts for that."""

import zlib
from pathlib import Path
from string import Template
from typing import NamedTuple

import numpy as np

from ..compiler.c_dialect import Dialect
from ..model.checks import Floats
from ..problem.lowering import tables_of
from ..runtime.controller import Controller

_CALLS = {
    "start_tables": "for (int i = 0; i < TABLES; i++) ws->next_row[i] = TABLE(i, start);",
    "play_tables": "play_tables(ws);",
    "stop_table": "stop_table(ws, track);",
    "save_places": "next = put_places(ws, next);",
    "restore_places": "take_places(ws, adapted - 4 - 8 * places, places);",
}


class Table(NamedTuple):
    """Rows are numbered as in Python's table, so that a saved place means the same in every export."""

    track: int
    lag: int  # how many past rows the track still shows
    start: int  # the row of the first sample after export
    first: int  # the first of `rows`
    rows: Floats
    identity: int


def played_tables(controller: Controller) -> list[Table]:
    """One for each track that has yet to change."""
    ws, found = controller._ws, []
    for track, (name, rows) in enumerate(tables_of(controller.problem).items()):
        lag, start = int(ws.longest_delay) if name == "u_ref" else 0, int(ws.cursor[track])
        # The last row is held, so its repeats need no flash.
        rows = rows[: np.flatnonzero((rows != rows[-1]).any(axis=1)).max(initial=-1) + 2]
        if max(start - lag, 0) < len(rows) - 1:
            # Saved bytes hold this, so it must stay as it is.
            identity = zlib.crc32(rows.astype("<f8").tobytes(), zlib.crc32(name.encode(errors="replace")))
            first = max(start - lag - 1, 0)  # `restore` shows the sample before, too
            found.append(Table(track, lag, start, first, rows[first:], identity))
    return found


def table_parts(tables: list[Table], name: str, dialect: Dialect) -> dict[str, str]:
    """All are empty where nothing plays."""
    if not tables:
        return dict.fromkeys(("player", "places", *_CALLS), "")
    entries, numbers, at = [], [], 0
    for table in tables:
        last = table.first + len(table.rows) - 1
        members = table.track, table.lag, table.start, table.first, last, at
        entries.append(f"    {{{', '.join(map(str, members))}, 0x{table.identity:08X}u}},")
        numbers += [f"    {', '.join(map(dialect.entry, row))}," for row in table.rows]
        at += table.rows.size
    parts = {"name": name, "real": dialect.real, "count": len(tables)}
    parts |= {"entries": "\n".join(entries), "numbers": "\n".join(numbers)}
    texts = {
        part: Template((Path(__file__).parent / f"{part}.c.in").read_text(encoding="utf-8")).substitute(parts)
        for part in ("player", "places")
    }
    return {part: f"{text}\n" for part, text in texts.items()} | {
        part: f"    {call}\n" for part, call in _CALLS.items()
    }
