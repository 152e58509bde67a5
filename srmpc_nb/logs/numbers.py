"""The numbers of a column, with a decimal point or a decimal comma."""

import functools
import math
import re

import numpy as np

from ..model.checks import Floats
from .cells import is_missing, is_number
from .table import Column, Table

_SIGN = r"[+\-−]?"
_OTHER = {".": ",", ",": "."}
_NAME = {".": "point", ",": "comma"}
_EITHER = {mark: rf"{_SIGN}[1-9]\d{{0,2}}[{mark}]\d{{3}}$" for mark in ".,"}
# 1.234 is about one, or about a thousand.
_AMBIGUOUS = {mark: re.compile(f"^{_EITHER[mark]}", re.M) for mark in ".,"}
# 1.5, 0.123 and 1234.567 can only have a decimal point.
_DECIMAL = {
    mark: re.compile(rf"^(?!{_EITHER[mark]}){_SIGN}[\d '’\xa0\u202f]*[{mark}]\d+(?:[eE]{_SIGN}\d+)?$", re.M)
    for mark in ".,"
}
# So do 1,234.5 and 1,234,567, which also show that the column groups its thousands.
_GROUPED = {
    mark: re.compile(rf"[{_OTHER[mark]}]\d{{3}}(?:[{mark}]\d+|[{_OTHER[mark]}]\d{{3}})$", re.M)
    for mark in ".,"
}
_WHOLE = re.compile(rf"^{_SIGN}[1-9]\d{{0,2}}$", re.M)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([,'’ \xa0\u202f\u2009])\d{3}(?:\1\d{3})*(?:\.\d*)?")
_SWAP_MARKS = str.maketrans(".,", ",.")


def read_numbers(column: Column, table: Table, decimal: str | None) -> Floats:
    """NaN for a missing value."""
    mark, proof = (decimal, None) if decimal else _decimal_mark(column, table)
    values = np.concatenate([_block_numbers(block, mark) for block in column.blocks])
    if np.isinf(values).any():
        row = int(np.isinf(values).argmax())
        raise column.refusal(row, _cause(column, row, mark, proof))
    if column.stored:
        values = np.where(np.isnan(values), np.concatenate(column.stored), values)
    return values


def _block_numbers(block: str, mark: str) -> Floats:
    if not block.strip("\n"):
        return np.full(len(block) + 1, np.nan)
    block = block.replace("−", "-")
    cells = (block.translate(_SWAP_MARKS) if mark == "," else block).split("\n")
    if "_" in block:  # float would read it as a thousands separator
        return np.array([_number(cell, mark) for cell in cells])
    values: list[float] = []
    plain = map(float, cells)
    while len(values) < len(cells):
        try:
            values.extend(plain)
        except ValueError:  # the cells before this one are kept, and `plain` goes on after it
            values.append(_number(cells[len(values)], mark))
    return np.array(values)


@functools.lru_cache(maxsize=256)
def _number(cell: str, mark: str) -> float:
    """Infinite for text that is no number, since both are refused."""
    try:
        return float(cell.replace("_", "x"))
    except ValueError:
        if grouped := _THOUSANDS.fullmatch(cell):
            return float(cell.replace(grouped[1], ""))
        return math.nan if is_missing(cell.translate(_SWAP_MARKS) if mark == "," else cell) else math.inf


def _cause(column: Column, row: int, mark: str, proof: int | None) -> str:
    cell = column.cell(row)
    if is_number(cell) and _OTHER[mark] in cell:
        reason = "" if proof is None else f", as {column.quote(proof)} is"
        return f"is not a number with a decimal {_NAME[mark]}{reason}"
    if (is_number(cell) and "e" in cell.lower()) or cell.lower().lstrip("+-") in ("inf", "infinity"):
        return "is not finite. Empty the cell if the value is missing"
    return "is not a number. Empty the cell if the value is missing"


def _decimal_mark(column: Column, table: Table) -> tuple[str, int | None]:
    """The mark, and the row of this column that shows it."""
    for mark in ".,":
        if (row := column.find(_GROUPED[mark], _OTHER[mark])) is not None and is_number(column.cell(row)):
            return mark, row
    proofs = {mark: row for mark in ".," if (row := column.find(_DECIMAL[mark], mark)) is not None}
    if proofs:
        mark = min(proofs, key=proofs.__getitem__)
        doubt = column.find(_AMBIGUOUS[_OTHER[mark]], _OTHER[mark])
        if doubt is None or len(proofs) == 2:
            return mark, proofs[mark]
    else:
        doubts = {mark: row for mark in ".," if (row := column.find(_AMBIGUOUS[mark], mark)) is not None}
        if not doubts:
            return ".", None
        mark, doubt = max(doubts.items(), key=lambda pair: pair[1])
        if len(doubts) == 1 and _is_decimal_elsewhere(mark, column, table):
            return mark, None
    raise column.refusal(
        doubt,
        "is ambiguous: it may have a decimal mark or a thousands separator. "
        "Give the file's decimal mark, as decimal='.' or decimal=','",
    )


def _is_decimal_elsewhere(mark: str, column: Column, table: Table) -> bool:
    others = [table.first_cells, *table.columns.values()]
    seen = {m for m in ".," if any(other.find(_DECIMAL[m], m) is not None for other in others)}
    if seen or mark == ",":
        return seen == {mark}
    # A point is the norm, but semicolons hint at decimal commas, and 998 above 1.002 hints at thousands.
    return table.separator == "," or (table.separator != ";" and column.find(_WHOLE) is None)
