"""The numbers of a column. NumPy reads them, once the decimal mark is beyond doubt."""

import dataclasses
import functools
import re

import numpy as np

from ..model.checks import Floats
from .cells import NUMBER, QUANTITY, STATES, is_missing, is_number
from .column import Column
from .source import SPACES
from .table import FIRST_LINES, Table

_OTHER = {".": ",", ",": "."}
# Each of these takes a mark in place of @.
_EITHER = r"[+\-−]?[1-9]\d{0,2}[@]\d{3}$"  # 1.234 is about one, or about a thousand
_DECIMAL = rf"(?!{_EITHER})[+\-−]?[\d'’ \xa0\u202f]*[@]\d+(?:[eE][+\-−]?\d+)?$"
_GROUPING = r"[+\-−]?\d{1,3}[@]\d{3}[.,]\d"  # as in 1,234.5 and 1,234,567
_NOT_PLAIN = re.compile(r"\n(?![+-]?(?:\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d++)?$)(.*)", re.MULTILINE)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([,'’ \xa0\u202f\u2009])\d{3}(?:\1\d{3})*(?:\.\d*)?")
_TO_POINTS = {".": str.maketrans("−", "-"), ",": str.maketrans("−.,", "-,.")}


def read_numbers(column: Column, table: Table, decimal: str | None) -> Floats:
    """NaN for a missing value."""
    bare = _without_words(column)
    mark, proof = (decimal, None) if decimal else _decimal_mark(bare, table)
    stored = column.stored or [np.full(1, np.nan)] * len(bare.blocks)
    values = np.concatenate([_block_numbers(*pair, mark) for pair in zip(bare.blocks, stored, strict=True)])
    if np.isinf(values).any():
        row = int(np.isinf(values).argmax())
        raise column.refusal(row, _cause(bare, row, mark, proof))
    return values


def _block_numbers(block: str, stored: Floats, mark: str) -> Floats:
    if not np.isnan(stored).any():
        return stored
    text = _NOT_PLAIN.sub(
        lambda match: "\n" + _plain(match[1], mark), f"\n{block}".translate(_TO_POINTS[mark])
    )
    return np.where(np.isnan(stored), np.array(text.split("\n")[1:], float), stored)


def _cause(column: Column, row: int, mark: str, proof: int | None) -> str:
    cell = column.cell(row)
    if is_number(cell) and _OTHER[mark] in cell:
        reason = "" if proof is None else f", as {column.quote(proof)} is"
        return f"is not a number with a decimal {'point' if mark == '.' else 'comma'}{reason}"
    if cell.startswith("="):
        return "is a formula with no saved value. Save the workbook from a spreadsheet"
    what = "finite" if re.fullmatch(r"(?i)[+-]?(inf|[\d.]+e\+?\d+)", cell) else "a number like the rest"
    hint = ", or give header= if this line is the header" * (row == 0 and column.noun == "line")
    return f"is not {what}. Empty the cell if the value is missing{hint}"


@functools.lru_cache(maxsize=256)
def _plain(cell: str, mark: str) -> str:
    """Text that is no number becomes infinite, since both are refused."""
    if grouped := _THOUSANDS.fullmatch(cell):
        return cell.replace(grouped[1], "")
    return "nan" if is_missing(cell.translate(_TO_POINTS[mark])) else "inf"


def _without_words(column: Column) -> Column:
    """A label or a unit that every number has is dropped. In a column with no number, a state is 0 or 1."""
    row = column.find(r"(?![#\[]).*\d")
    if row is None and np.isnan(np.concatenate([[], *column.stored])).all():
        pattern = re.compile(f"^(?:{'|'.join(STATES)})$", re.MULTILINE | re.IGNORECASE)
        blocks = [pattern.sub(lambda match: STATES[match[0].casefold()], block) for block in column.blocks]
    elif row is not None and (first := QUANTITY.fullmatch(column.cell(row))) and any(first.groups()):
        label, unit = map(re.escape, first.groups())
        pattern = re.compile(rf"^(?:{label} ?({NUMBER})[^\S\n]?{unit}|{NUMBER})$", re.MULTILINE)
        blocks = [pattern.sub(lambda match: match[1] or "no unit", block) for block in column.blocks]
    else:
        return column
    return dataclasses.replace(column, blocks=blocks)


def _decimal_mark(column: Column, table: Table) -> tuple[str, int | None]:
    """The mark, and the row of this column that shows it."""

    def rows_with(pattern: str, among: Column = column, marks: str = ".,") -> dict[str, int]:
        found = {mark: among.find(pattern.replace("@", mark), mark) for mark in marks}
        return {mark: row for mark, row in found.items() if row is not None}

    for thousands, row in rows_with(_GROUPING).items():
        return _OTHER[thousands], row
    proofs = rows_with(_DECIMAL)
    doubts = rows_with(_EITHER, marks="".join(map(_OTHER.__getitem__, proofs)) or ".,")
    lone = table.first_cells.count(",") <= min(len(column.lines), FIRST_LINES)  # as in 10:00:00 512,20
    if "," in proofs | doubts and table.separator == SPACES and not column.name and lone:
        cause = "is ambiguous: it may be one number or two. Give decimal=',' or separator=','"
        raise column.refusal((proofs | doubts)[","], cause)
    if proofs:
        mark = min(proofs, key=proofs.__getitem__)
        if _OTHER[mark] not in doubts or len(proofs) == 2:
            return mark, proofs[mark]
        doubt = doubts[_OTHER[mark]]
    elif doubts:
        mark, doubt = max(doubts.items(), key=lambda pair: pair[1])
        others = [table.first_cells, *(block for other in table.columns.values() for block in other.blocks)]
        seen = set(rows_with(_DECIMAL, dataclasses.replace(column, blocks=others)))
        # A point is the norm, but semicolons hint at decimal commas, and 998 above 1.002 hints at thousands.
        hint = table.separator == ";" or column.find(r"[+\-−]?[1-9]\d{0,2}$") is not None
        usual = {"."} if table.separator == "," or not hint else set()
        if len(doubts) == 1 and (seen or usual) == {mark}:
            return mark, None
    else:
        return ".", None
    raise column.refusal(
        doubt,
        "is ambiguous: it may have a decimal mark or a thousands separator. "
        "Give the file's decimal mark, as decimal='.' or decimal=','",
    )
