"""The chosen columns of a file, as text, from rows that all fit its layout."""

import itertools
import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from .cells import is_comment, is_text, is_value, shown
from .column import Column
from .layout import Layout, column_label, filled, find_layout, parted_times
from .source import HEAD_ROWS, WORKBOOK, Key, Row, Source, Unreadable

FIRST_LINES = 100  # of samples, in which all columns bear witness to the decimal mark
_BLOCK_CELLS = 20_000
_OPTIONAL = re.compile(r"comment|note|remark|event|marker|message|kommentar|bemerkung", re.IGNORECASE)


@dataclass
class Table:
    columns: dict[Key, Column]
    separator: str
    first_cells: str = ""  # of all columns, chosen or not, one on a line
    empty_lines: list[int] = field(default_factory=list)  # the first that may be a sample, if any
    odd_end: Row | None = None  # a last row that starts with words, where the first starts with a value


def read_table(source: Source, keys: list[Key], header_line: int | None) -> Table:
    head = _head(source)
    texts = [(line, _texts(cells)) for line, cells in head if not _is_empty(cells)]
    layout, lines = find_layout(texts, source, keys, header_line), array("i")
    indices = {key: layout.index(key) for key in keys}
    columns = {i: Column(layout.names[i], column_label(i, layout.names), lines) for i in indices.values()}
    first = (
        cell.strip() for line, cells in texts if 0 <= line - layout.first_line < FIRST_LINES for cell in cells
    )
    table = Table({key: columns[index] for key, index in indices.items()}, source.separator)
    table.first_cells = "\n".join(first) * (source.separator != WORKBOOK)
    rows = itertools.chain((row for row in head if row[0] > layout.header_line), source.rows)
    samples = _samples(rows, layout, source, lines, table.empty_lines)
    while block := list(itertools.islice(samples, 1 + _BLOCK_CELLS // layout.usual)):
        last_row = block[-1]
        for index, column in columns.items():
            column.extend([c[index] if index < len(c) else "" for c in block], source.separator == WORKBOOK)
    first_row = next(cells for line, cells in texts if line == layout.first_line)
    if is_value(first_row[0]) and is_text(_texts(last_row)[0]):
        table.odd_end = lines[-1], last_row
    if source.open_line == lines[-1] and len(last_row) - 1 in columns:
        _check_last_cell(columns[len(last_row) - 1])
    return table


def _texts(cells: list[Any]) -> list[str]:
    return [cell if isinstance(cell, str) else f"{cell:.15g}" for cell in cells]


def _is_empty(cells: list[Any]) -> bool:
    return all(isinstance(cell, str) and not cell.strip() for cell in cells)


def _head(source: Source) -> list[Row]:
    """The first rows, with only the first of each run of empty ones."""
    runs = itertools.groupby(source.rows, lambda row: _is_empty(row[1]))
    head: list[Row] = []
    room = HEAD_ROWS
    for empty, run in runs:
        head += (rows := list(itertools.islice(run, 1 if empty else room)))
        if not (room := room - len(rows) * (not empty)):
            break
    return head


def _samples(
    rows: Iterator[Row], layout: Layout, source: Source, lines: "array[int]", empty_lines: list[int]
) -> Iterator[list[Any]]:
    """The rows that are neither empty, nor comments, nor words below the table."""
    width, widest = filled(layout.names) or len(layout.names), 0
    footer: Row | None = None
    for line, cells in rows:
        widest = max(widest, len(cells))
        if line < layout.first_line:
            continue
        if isinstance(cells[0], str) and not cells[0][:1].isdigit():
            if _is_empty(cells):
                empty_lines += [line] * (not empty_lines and (len(cells) > 1 or layout.usual == 1))
                continue
            if is_comment(cells):
                continue
            if lines and layout.needed > 1 and is_text(cells[0]) and _is_empty(cells[1:]):
                footer = footer or (line, cells)
                continue
        if footer:
            raise Unreadable(f"line {footer[0]}: {shown(footer[1][0])} is no sample. Put # before it")
        if layout.parts_times:
            cells = parted_times(cells)
        if not len(cells) == layout.usual <= len(layout.names) or len(cells) < layout.needed:
            _check_width(line, cells, layout, source)
        lines.append(line)
        yield cells
    if max(widest, layout.usual) < width and not _OPTIONAL.search(layout.names[widest]):
        raise Unreadable(
            f"line {layout.header_line}: the header has {width} names, but no row has over {widest} cells, "
            "so which name belongs to which column is not known. Give header=False and the columns' numbers"
        )


def _check_width(line: int, cells: list[str], layout: Layout, source: Source) -> None:
    """A row may add or lack trailing separators and cells of text, such as comments."""
    count, width = len(cells), len(layout.names)
    if filled(cells) > (
        max(filled(layout.names), min(layout.needed, width)) if layout.header_line else width
    ):
        cause = "A decimal comma needs quotes or decimal=','. " * (source.separator == ",")
    elif count < layout.needed or (count < layout.usual and not is_value(cells[layout.needed - 1])):
        cause = "The file seems to be cut off: delete that line. " * (line == source.open_line)
    else:
        return
    model = f"the header in line {layout.header_line} has" if layout.header_line else "most have"
    raise Unreadable(
        f"line {line}, {column_label(min(count, width), layout.names)}: the row has {count} "
        f"cell{'s' * (count > 1)}, but {model} {width}. {cause}Mend it, or give another separator= or "
        f"header=. It reads {shown(source.separator.join(cells))}"
    )


def _check_last_cell(column: Column) -> None:
    """Many whole files lack the last line break, so refuse only a cell that falls short of those above it."""
    written = "\n".join(column.blocks[-2:]).split("\n")[-200:]
    *above, last = (re.sub(r"\d", "0", cell).lstrip("+-") for cell in written)
    above = [shape for shape in above if "0" in shape]
    if (
        not last
        or len(above) < 2
        or not all(shape.startswith(last) and shape != last for shape in above[-5:])
    ):
        return
    fractions = {shape.lstrip("0") for shape in above}
    # Shortest spellings drop trailing zeros, and then a short last cell is a matter of chance.
    padded = len(above) >= 20 or any(re.search(r"[.,]\d+0$|\de", cell) for cell in written[:-1])
    fewer_digits = all(shape.startswith(last + "0") for shape in above) and not last.strip("0")
    if fewer_digits or last.endswith((".", ",")) or (padded and len(fractions) == 1 and fractions != {""}):
        raise column.refusal(
            len(column.lines) - 1,
            "is shorter than the cells above it and no line break follows, so the file seems to be cut off. "
            "Delete that line, or end it with a line break if it is whole",
        )
