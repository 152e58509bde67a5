"""What text files and workbooks have in common: numbered rows of cells, within limits."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

MAX_BYTES = 2**30  # of a file, and of what a workbook unpacks to
MAX_LINES = 10_000_000
MAX_LINE_LENGTH = 2**20
MAX_SHEET_CELLS = 50_000_000  # a sheet is loaded as a full rectangle, empty cells included
HEAD_ROWS = 1000  # the table must start within these

SPACES, WORKBOOK = " ", ""  # the two values of `separator` that are not a character to split at

Key = str | int  # a column's name, or its number from 0
Row = tuple[int, list[Any]]  # its line in the file, from 1, and its cells: text, or floats too in a workbook


class Unreadable(Exception):
    """A fault of the file. `read_log` adds the file's name, and raises it as a ValueError."""


@dataclass
class Source:
    rows: Iterator[Row]
    separator: str
    head_lines: dict[int, str] = field(default_factory=dict)  # the first lines as they are written
    open_line: int | None = None  # the last line, if no line break ends it


def check_size(what: str, size: int) -> None:
    if size > MAX_BYTES:
        raise Unreadable(f"{what} {size:,} bytes, past the limit of {MAX_BYTES:,}. Split the log")
