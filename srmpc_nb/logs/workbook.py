"""The rows of a sheet of an xlsx workbook."""

import datetime
import io
import itertools
import re
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, Any

from ..runtime.extras import import_extra
from . import source
from .cells import is_number, tidy
from .source import WORKBOOK, Row, Source, Unreadable

# Cells with content, that is, whose tag is not closed at once.
_CELL = re.compile(rb' r="([A-Z]{1,3})(\d+)"[^<>]*(?<!/)>(?!</c>)')
_CELL_PAST_Z = re.compile(rb' r="([A-Z]{2,3})\d+"[^<>]*(?<!/)>(?!</c>)')
# A formula whose result is not text, and was not saved. calamine gives an empty cell for it.
_UNSAVED = re.compile(
    rb' r="([A-Z]+)(\d+)"(?![^>]*t="str")[^<>]*><f[^>]*>([^<]*)(?:</f>)?(?:<v ?/>|<v></v>)?</c>'
)
_EPOCHS = {1900: datetime.datetime(1899, 12, 31), 1904: datetime.datetime(1904, 1, 1)}

Formulas = dict[int, list[tuple[int, str]]]  # by line, with their columns


def open_workbook(content: bytes, sheet: str | int | None) -> Source:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            formulas = _scan_archive(archive)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, NotImplementedError) as error:
        raise Unreadable(f"the workbook is damaged or cut off ({error})") from None
    calamine = import_extra("python_calamine", "logs")
    try:
        with calamine.CalamineWorkbook.from_filelike(io.BytesIO(content)) as book:
            return Source(_rows(_chosen_sheet(book, sheet), formulas), WORKBOOK)
    except calamine.CalamineError as error:
        raise Unreadable(f"the workbook is damaged ({error})") from None


def _scan_archive(archive: zipfile.ZipFile) -> Formulas:
    source.check_size("the workbook unpacks to", sum(member.file_size for member in archive.infolist()))
    if "xl/workbook.xml" not in archive.namelist():
        raise Unreadable(
            "the file is a zip archive but no xlsx workbook. Unpack it, or save it as xlsx or CSV"
        )
    formulas: Formulas = {}
    for member in archive.infolist():
        if member.filename.startswith("xl/worksheets/") and member.filename.endswith(".xml"):
            with archive.open(member) as stream:
                _scan_sheet(stream, formulas)
    return formulas


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))


def _scan_sheet(sheet: IO[bytes], formulas: Formulas) -> None:
    """One stray cell far from the table would make a tiny file take gigabytes."""
    last_row, wide_columns, rest = 0, {b"Z"}, b""
    while block := sheet.read(2**22):
        block = rest + block
        rest = block[-300:]
        for letters, row, formula in _UNSAVED.findall(block) if b"<f" in block else ():
            formulas.setdefault(int(row), []).append((_column_number(letters) - 1, f"={formula.decode()}"))
        wide_columns.update(_CELL_PAST_Z.findall(block))
        cells = _CELL.findall(block[-2000:]) or _CELL.findall(block)
        last_row = max([last_row, *(int(row) for _, row in cells)])
    letters = max(wide_columns, key=_column_number)
    if last_row * _column_number(letters) > source.MAX_SHEET_CELLS:
        raise Unreadable(
            f"a sheet reaches to line {last_row} and column {letters.decode()}, past the limit of "
            f"{source.MAX_SHEET_CELLS:,} cells. Delete stray cells, or save it as CSV"
        )


def _sheet(book: Any, index: int) -> Any:
    return book.get_sheet_by_index(index, load_merged_cells=False)


def _chosen_sheet(book: Any, sheet: str | int | None) -> Any:
    names = book.sheet_names
    if sheet is None:
        filled = [name for i, name in enumerate(names) if len(names) == 1 or _has_numbers(_sheet(book, i))]
        if len(filled) > 1:
            raise Unreadable(f"the workbook has numbers in the sheets {filled}. Choose one with sheet=")
        sheet = (filled or [0])[0]
    for index, name in enumerate(names):
        if sheet == index or (isinstance(sheet, str) and tidy(sheet).casefold() == tidy(name).casefold()):
            return _sheet(book, index)
    raise Unreadable(f"there is no sheet {sheet!r}. The sheets are {names}")


def _has_numbers(sheet: Any) -> bool:
    head = itertools.islice(_rows(sheet, {}), source.HEAD_ROWS)
    return any(isinstance(cell, float) or is_number(cell.strip()) for _, cells in head for cell in cells)


def _rows(sheet: Any, formulas: Formulas) -> Iterator[Row]:
    line = 0
    try:
        for line, cells in enumerate(sheet.iter_rows(preserve_errors=True) if sheet.height else (), 1):
            # Empty columns on the left are not given, yet they count in a column's number.
            cells = [""] * (sheet.end[1] + 1 - len(cells)) + [
                c if type(c) is float else _cell(c) for c in cells
            ]
            for index, formula in formulas.get(line, ()):
                cells[index : index + 1] = [
                    formula if cell == "" else cell for cell in cells[index : index + 1]
                ]
            yield line, cells
    except OverflowError:
        raise Unreadable(
            f"line {line + 1}: a number is too large for its cell's format of time. Clear that"
        ) from None


def _cell(value: Any) -> str | float:
    if type(value) is int:
        return float(value)
    if isinstance(value, datetime.date) and value.year in _EPOCHS:  # a clock that has passed 24 hours
        value = datetime.datetime.fromisoformat(str(value)) - _EPOCHS[value.year]
    if isinstance(value, datetime.timedelta):
        minutes, microseconds = divmod(abs(value) // datetime.timedelta(microseconds=1), 60_000_000)
        return f"{'-' * (value.days < 0)}{minutes // 60}:{minutes % 60:02}:{microseconds / 1e6:09.6f}"
    return str(getattr(value, "value", value))  # an error has its text there
