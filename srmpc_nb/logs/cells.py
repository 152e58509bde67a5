"""What a cell of a log looks like: a value, a missing value, or other text."""

import re
import unicodedata
from typing import Any

# In lower case, and with no blanks or underscores.
_MISSING = re.compile(
    r"|-+|[–—?]|[+-]?nan(?:\(ind\))?|-?1[.,]#(?:ind|qnan)0*|n/?a|n\.a\.|<na>|nat"
    r"|null|none|nil|missing|invalid"
    # Spreadsheets' #N/A, in several languages.
    r"|#(?:n/a|na|nv|n/d|n/b|н/д)"
    # Historians' and OPC's states.
    r"|bad(?:input|value|data|quality|total|nodata|commfailure|nocommunication|sensorfailure"
    r"|devicefailure|notconnected|outofservice)?"
    r"|nodata|nosample|novalue|noresult|i/otimeout|timeout|commfail(?:ure)?"
    r"|calcfailed|scanoff|shutdown|intfshut|ptcreated|notconnect(?:ed)?|outofserv(?:ice)?|(?:over|under)range"
)
_SHEET_ERROR = re.compile(r"#[¡¿]?[A-ZÀ-ÞА-Я/0]{3,12}[!?]")  # #DIV/0!, #NAME? and their translations
_COMMENT = re.compile(r"\s*(?:#+|%+|//+)")
_NUMBER = re.compile(
    r"[+\-−]?(?:\d+(?:[.,'’ \xa0\u202f\u2009]\d{3})*(?:[.,]\d+|\.)?|[.,]\d+)(?:[eE][+\-−]?\d+)?"
)

NUMERIC_DATE = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}"
NAMED_DATE = r"(?:\d\d?\.?[- /]?[^\W\d_]{3,9}\.?|[^\W\d_]{3,9}\.? \d\d?,?)[- /]?\d{2,4}"
CLOCK = r"\d+:\d\d(?::\d\d)?(?:[.,:]\d+)?"
_DATE = rf"(?:[A-Za-z]+,? )?(?:{NUMERIC_DATE}|{NAMED_DATE}|[A-Za-z]{{3}} +\d\d?(?= \d+:))"
_TIME = re.compile(
    rf"{_DATE}|(?:{_DATE}(?:[T_:]|,? +))?(?:{CLOCK}|\d\d?\.\d\d\.\d\d)"
    r"(?: ?[A-Za-z.]++){0,2}(?: ?[+-][\d:]+| \d{4})?"
    r"|\d{8}[T_ -]\d{6}[\d.Z+:-]*"
)
_LONGEST_VALUE = 80


def is_missing(cell: str) -> bool:
    squeezed = "".join(cell.split()).replace("_", "").casefold()
    return bool(_MISSING.fullmatch(squeezed) or _SHEET_ERROR.fullmatch(cell.strip()))


def is_number(cell: str) -> bool:
    cell = cell.strip()
    return len(cell) <= _LONGEST_VALUE and bool(_NUMBER.fullmatch(cell))


def is_value(cell: str) -> bool:
    """Whether it looks like a number or a time, in any spelling. This finds the table, and reads nothing."""
    cell = " ".join(cell.split())
    return is_number(cell) or (len(cell) <= _LONGEST_VALUE and bool(_TIME.fullmatch(cell)))


def is_text(cell: str) -> bool:
    return not is_value(cell) and not is_missing(cell)


def is_comment(first_cell: str) -> bool:
    return bool(_COMMENT.match(first_cell)) and not is_missing(first_cell)


def is_comment_row(cells: list[Any]) -> bool:
    """A spreadsheet shows ##### for a value that is too wide, and that row is a sample."""
    too_wide = cells[0].startswith("###") and not cells[0].strip("#")
    return is_comment(cells[0]) and not (too_wide and len(cells) > 1 and is_value(str(cells[1])))


def uncommented(first_cell: str) -> str:
    return _COMMENT.sub("", first_cell, count=1) if is_comment(first_cell) else first_cell


def tidy(name: str) -> str:
    """A name without its padding, in one Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).replace("\ufeff", "").replace("\u200b", "").split())


def shown(cell: str) -> str:
    cell = cell.strip()
    return repr(cell if len(cell) <= 60 else cell[:57] + "...")
