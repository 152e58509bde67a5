"""What a cell of a log looks like: a value, a missing value, or other text. Nothing is read here."""

import functools
import re
import unicodedata
from typing import Any

# These two are in lower case, and have no blanks or underscores.
_EMPTY = re.compile(
    r"|-+|[–—?]|[+-]?nan(\(ind\))?|-?1[.,]#(ind|qnan)0*|n/?a|n\.a\.|<na>|nat|null|none|nil|missing"
)
_UNKNOWN = re.compile(
    r"#(n/a|na|nv|n/d|n/b|н/д|[¡¿]?[\w/]{3,12}[!?])"  # a spreadsheet's errors, in several languages
    r"|bad[a-z]*|no(data|sample|value|result)|(i/o)?timeout|(comm|calc)fail(ure|ed)?|scanoff|shutdown"
    r"|intfshut|ptcreated|notconnect(ed)?|outofserv(ice)?|(over|under)range|invalid|unavailable|unknown"
    r"|configure|error|arcoff-line|\[-\d+\].*"
)
STATES = {"false": "0", "true": "1", "off": "0", "on": "1", "falsch": "0", "wahr": "1"}
_COMMENT = re.compile(r"\s*(?:#+|%+|//+)")

NUMBER = r"[+\-−]?(?:\d+(?:[.,'’ \xa0\u202f\u2009]\d{3})*(?:[.,]\d+|\.)?|[.,]\d+)(?:[eE][+\-−]?\d+)?"
_UNIT = r"(?![eEx]\d)(?:[^\W\d_]|[°%℃€$£*])[\w°%/·]{0,7}"
QUANTITY = re.compile(rf"(?P<label>[^\W\d][\w ]*[:=]|[€$£]|) ?{NUMBER}\s?(?P<unit>{_UNIT}|)")
DATE = (
    r"(?:\d{1,4}[-/.年]\d\d?[-/.月]\d{1,4}日?"
    r"|(?:\d\d?\.?[- /]?[^\W\d_]{3,9}\.?|[^\W\d_]{3,9}\.? \d\d?,?)[- /]?\d{2,4})"
)
CLOCK = r"\d+:\d\d(?::\d\d)?(?:[.,:]\d+)?"
DAYS = r"(\d+) ?d(?:ays?)?,?"  # of a stopwatch
_DAY = rf"(?:[A-Za-z]+,? )?(?:{DATE}|{DAYS}|(?:[A-Za-z]{{3}} |\d\d?/)\d\d?(?= \d+:))"
_TIME = re.compile(
    rf"{_DAY}|(?:{_DAY}(?:[T_:]|,? ))?(?:{CLOCK}|\d\d?[.-]\d\d[.-]\d\d)"
    r"(?: ?[A-Za-z.]++){0,2}(?: ?[+-][\d:]+| \d{4})?|\d{8}[T_ -]\d{6}[\d.Z+:-]*"
)
_LONGEST_VALUE = 80


def _squeezed(cell: str) -> str:
    return "".join(cell.split()).replace("_", "").casefold()


@functools.lru_cache(maxsize=256)
def is_unknown(cell: str) -> bool:
    """Whether it says that a value was there and is lost. An empty cell only says nothing new."""
    return bool(_UNKNOWN.fullmatch(_squeezed(cell)))


def is_missing(cell: str) -> bool:
    return bool(_EMPTY.fullmatch(_squeezed(cell))) or is_unknown(cell)


def is_number(cell: str) -> bool:
    return len(cell) <= _LONGEST_VALUE and bool(re.fullmatch(NUMBER, cell))


def is_time(cell: str) -> bool:
    return len(cell := " ".join(cell.split())) <= _LONGEST_VALUE and bool(_TIME.fullmatch(cell))


def is_value(cell: str) -> bool:
    cell = cell.strip()
    return (len(cell) <= _LONGEST_VALUE and bool(QUANTITY.fullmatch(cell))) or (
        cell.casefold() in STATES or is_time(cell)
    )


def is_text(cell: str) -> bool:
    return not is_value(cell) and not is_missing(cell)


def is_comment(cells: list[Any]) -> bool:
    """A spreadsheet shows ##### for a value that is too wide, and that row is a sample."""
    too_wide = cells[0].startswith("###") and not cells[0].strip("#") and is_value(str([*cells, ""][1]))
    return bool(_COMMENT.match(cells[0])) and not is_missing(cells[0]) and not too_wide


def uncommented(text: str) -> str:
    return _COMMENT.sub("", text, count=1) if is_comment([text]) else text


def tidy(name: str) -> str:
    """A name without its padding, in one Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).replace("\ufeff", "").replace("\u200b", "").split())


def shown(cell: str) -> str:
    cell = cell.strip()
    return repr(cell if len(cell) <= 60 else cell[:57] + "...")
