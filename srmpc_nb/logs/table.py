"""The chosen columns of a file, as text, from rows that all fit its layout."""

import itertools
import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..model.checks import Floats
from .cells import is_comment_row, shown
from .layout import Key, Layout, find_layout, parted_times
from .source import HEAD_ROWS, WORKBOOK, Row, Source, Unreadable

_BLOCK_CELLS = 20_000


@dataclass
class Column:
    """A string for each cell would take ten times the memory, so a block is many cells, one on a line."""

    label: str
    lines: "array[int]"  # of the file, for each row
    blocks: list[str] = field(default_factory=list)
    stored: list[Floats] = field(default_factory=list)  # a workbook's numbers, whose text is left empty

    def __iter__(self) -> Iterator[str]:
        return itertools.chain.from_iterable(block.split("\n") for block in self.blocks)

    def cell(self, row: int) -> str:
        text = next(itertools.islice(self, row, None))
        number = np.concatenate(self.stored)[row] if self.stored else np.nan
        return text if np.isnan(number) else f"{number:.15g}"

    def find(self, pattern: re.Pattern[str], containing: str = "") -> int | None:
        """The first row that has a match."""
        for index, block in enumerate(self.blocks):
            if containing in block and (match := pattern.search(block)):
                earlier = sum(earlier.count("\n") + 1 for earlier in self.blocks[:index])
                return earlier + block.count("\n", 0, match.start())
        return None

    def place(self, row: int) -> str:
        return f"line {self.lines[row]}, {self.label}"

    def quote(self, row: int) -> str:
        return f"{shown(self.cell(row))} in line {self.lines[row]}"

    def refusal(self, row: int, cause: str) -> Unreadable:
        return Unreadable(f"{self.place(row)}: {shown(self.cell(row))} {cause}")


@dataclass
class Table:
    columns: dict[Key, Column]
    separator: str
    width: int
    first_cells: Column  # of all columns, chosen or not
    empty_line: int | None  # the first between two samples that may itself be a sample


def read_table(source: Source, keys: list[Key]) -> Table:
    head = _head(source)
    texts = [(line, [_text(cell) for cell in cells]) for line, cells in head]
    texts = [(line, cells) for line, cells in texts if "".join(cells).strip()]
    layout = find_layout(texts, source, keys)
    indices = {key: layout.index(key) for key in keys}
    lines = array("i")
    columns = {index: Column(layout.label(index), lines) for index in indices.values()}
    empty_lines: list[int] = []
    rows = itertools.chain((row for row in head if row[0] >= layout.first_line), source.rows)
    samples = _samples(rows, layout, source, lines, empty_lines)
    while block := list(itertools.islice(samples, 1 + _BLOCK_CELLS // layout.usual)):
        last_row = block[-1]
        for index, column in columns.items():
            _extend(column, [cells[index] for cells in block], source.separator == WORKBOOK)
    if source.open_line == lines[-1]:
        last = max(index for index, cell in enumerate(last_row) if cell.strip())
        if last in columns and not any(cell is not _ABSENT for cell in last_row[last + 1 :]):
            _check_last_cell(columns[last])
    cells = (c for line, cells in head[:100] if line in lines[:100] for c in cells if isinstance(c, str))
    return Table(
        {key: columns[index] for key, index in indices.items()},
        source.separator,
        layout.filled,
        Column("", lines, ["\n".join(cell.strip() for cell in cells)]),
        next((line for line in empty_lines if line < lines[-1]), None),
    )


class _Absent(str):
    """An empty cell that the row did not write."""


_ABSENT = _Absent()


def _text(cell: str | float) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def _is_empty(cells: list[Any]) -> bool:
    return all(isinstance(cell, str) and not cell.strip() for cell in cells)


def _head(source: Source) -> list[Row]:
    """The first rows, with only the first of each run of empty ones."""
    head: list[Row] = []
    filled = 0
    for row in source.rows:
        empty = _is_empty(row[1])
        if not empty or (head and not _is_empty(head[-1][1])):
            head.append(row)
        filled += not empty
        if filled == HEAD_ROWS:
            break
    return head


def _samples(
    rows: Iterator[Row], layout: Layout, source: Source, lines: "array[int]", empty_lines: list[int]
) -> Iterator[list[Any]]:
    """The rows that are neither empty nor comments, each with a cell for every column."""
    width = len(layout.names)
    for line, cells in rows:
        first = cells[0]
        if isinstance(first, str) and not first[:1].isdigit():
            if not first.strip() and _is_empty(cells):
                if not empty_lines and (len(cells) > 1 or layout.filled == 1):
                    empty_lines.append(line)
                continue
            if is_comment_row(cells):
                continue
        if layout.parts_times:
            cells = parted_times(cells)
        if not len(cells) == width == layout.usual:
            cells = _fitted(line, cells, layout, source)
        lines.append(line)
        yield cells


def _fitted(line: int, cells: list[str], layout: Layout, source: Source) -> list[str]:
    """A row may differ from the header and the other rows by a trailing separator, and by nothing else."""
    count, width, trailing = len(cells), len(layout.names), not cells[-1].strip()
    if count == layout.filled + trailing or (count == layout.usual and (count <= width or trailing)):
        return cells + [_ABSENT] * (width - count)
    expected = layout.usual if count < layout.usual else width
    model = f"the header in line {layout.header_line}" if layout.header_line else "the rest"
    model = f"{model} has {expected}" if layout.header_line and expected == width else f"most have {expected}"
    if count > expected:
        cause = "A decimal comma or a comma in a text needs quotes" if source.separator == "," else ""
        index = expected
    else:
        cause = "The file seems to be cut off: delete that line" if line == source.open_line else ""
        index = count
    raise Unreadable(
        f"line {line}, {layout.label(index)}: the row has {count} cell{'s' * (count > 1)}, but {model}. "
        + (cause or "Which cell belongs to which column is not known")
        + f". It reads {shown(source.separator.join(cells))}"
    )


def _extend(column: Column, cells: list[Any], workbook: bool) -> None:
    if workbook and str not in set(map(type, cells)):
        column.stored.append(np.array(cells))
        column.blocks.append("\n" * (len(cells) - 1))
        return
    if workbook:
        column.stored.append(np.array([np.nan if isinstance(cell, str) else cell for cell in cells]))
        cells = [cell if isinstance(cell, str) else "" for cell in cells]
    block = "\n".join(map(str.strip, cells))
    if block.count("\n") >= len(cells):
        block = "\n".join(cell.strip().replace("\n", "\\n") for cell in cells)
    column.blocks.append(block)


def _check_last_cell(column: Column) -> None:
    """Many whole files lack the last line break, so refuse only a cell that falls short of those above it."""
    *above, last = re.sub(r"\d", "0", "\n".join(column.blocks[-2:])).split("\n")[-200:]
    written = "\n".join(column.blocks[-2:]).split("\n")[-200:-1]
    above = [shape.lstrip("+-") for shape in above if "0" in shape]
    last = last.lstrip("+-")
    if len(above) < 2 or not all(shape.startswith(last) and shape != last for shape in above[-5:]):
        return
    fractions = {shape.lstrip("0") for shape in above}
    # Shortest spellings drop trailing zeros, and then a short last cell is a matter of chance.
    padded = len(above) >= 20 or any(re.search(r"[.,]\d+0$|\de", cell) for cell in written)
    fewer_digits = all(shape.startswith(last + "0") for shape in above) and not last.strip("0")
    if fewer_digits or last.endswith((".", ",")) or (padded and len(fractions) == 1 and fractions != {""}):
        raise column.refusal(
            len(column.lines) - 1,
            "is shorter than the cells above it and no line break follows, so the file seems to be cut off. "
            "Delete that line, or end it with a line break if it is whole",
        )
