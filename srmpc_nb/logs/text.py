"""The rows of a text file: its encoding, its separator and its quotes."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator

from . import source
from .cells import CLOCK, NAMED_DATE, NUMERIC_DATE, is_comment, is_number, is_text, is_value
from .source import SPACES, Row, Source, Unreadable

_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)  # Excel's first line
_QUOTED = r'"((?:[^"]|"")*)"'
_WORD = re.compile(rf"{_QUOTED}|(\S+)")
_WORD_OR_TIME = re.compile(
    rf"{_QUOTED}|((?:(?:{NUMERIC_DATE}|{NAMED_DATE}) +)?{CLOCK}(?: ?[AaPp][Mm])?(?: ?(?:UTC|GMT|Z))?"
    r"(?:[+-]\d\d(?::?\d\d)?| [+-]\d\d:\d\d)?(?!\S)|\S+)"
)
_WORD_WITH_UNIT = re.compile(rf"{_QUOTED}|(\S+(?: (?:\([^()]*\)|\[[^\[\]]*\]))?)")
_PHRASE = re.compile(rf"{_QUOTED}|(\S+(?: \S+)*)")


def open_text(content: bytes, decimal: str | None) -> Source:
    encoding = _encoding(content)
    if encoding != "utf-8-sig":
        content = _decoded(content, encoding).encode()
    if b"\0" in content:
        raise Unreadable(
            f"line {_breaks(content[: content.index(0)]) + 1} holds a zero byte. The file is damaged, "
            "or is neither text nor xlsx"
        )
    content = content.removesuffix(b"\x1a")  # DOS's end of file
    if b"\r\r\n" in content[: 2**16]:  # Python's csv module on Windows, without newline=""
        content = content.replace(b"\r\r\n", b"\n")
    ended = content.endswith((b"\n", b"\r"))
    count = _breaks(content) + (not ended)
    if count > source.MAX_LINES:
        raise Unreadable(
            f"the file has {count:,} lines, past the limit of {source.MAX_LINES:,}. Split the log"
        )
    lines = _numbered_lines(content)
    head = dict(
        itertools.islice((pair for pair in _numbered_lines(content) if pair[1].strip()), source.HEAD_ROWS)
    )
    if declared := _DECLARED_SEPARATOR.fullmatch(head.get(1, "")):
        separator = declared[1]
        next(lines)
    else:
        separator = _separator(head.values(), decimal)
    return Source(_rows(lines, separator), separator, head, None if ended else count)


def _encoding(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for encoding, high_bytes in (("utf-16-le", content[1:200:2]), ("utf-16-be", content[:200:2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    try:
        content.decode()
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"


def _decoded(content: bytes, encoding: str) -> str:
    if encoding == "cp1252":  # a letter of another code page can only spoil a name, never a number
        return content.removeprefix(codecs.BOM_UTF8).decode(encoding, "replace")
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        line = _breaks(content[: error.start].decode(encoding, "replace").encode()) + 1
        raise Unreadable(f"line {line} is not {encoding.upper()}. The file is cut off or damaged") from None


def _breaks(content: bytes) -> int:
    returns = content.count(b"\r")
    return content.count(b"\n") + (returns and returns - content.count(b"\r\n"))


def _numbered_lines(content: bytes) -> Iterator[tuple[int, str]]:
    stream = io.TextIOWrapper(io.BytesIO(content), "utf-8-sig")
    longest = source.MAX_LINE_LENGTH
    for number, line in enumerate(iter(lambda: stream.readline(longest + 2), ""), 1):
        line = line.removesuffix("\n")
        if len(line) > longest:
            raise Unreadable(f"line {number} is longer than the limit of {longest:,} characters")
        yield number, line


def _separator(head: Iterable[str], decimal: str | None) -> str:
    """The one that cuts the most values out of the last lines of the head, which are below any titles."""
    lines = [line[:2000] for line in head if not is_comment(re.split(r"[,;\s|]", line.strip())[0])][-40:]

    def score(separator: str) -> int:
        total = 0
        for line in lines:
            cells = _split(line, separator)
            for cell in cells if len(cells) > 1 else ():
                # "0,500 100,250" is two numbers with decimal commas, not three with 500 100 in the middle.
                straddles = separator == "," and " " in cell.strip() and is_number(cell) and '"' not in line
                if is_value(cell) and not straddles:
                    total += len(cell.split())  # or spaces would win by cutting up a timestamp
                elif straddles or (is_text(cell) and re.search(r"\d[,;\s|]+[-+]?\d|\d[,;|]\s*$", cell)):
                    total -= 1
        return total

    commas = decimal != "," or any('"' in line for line in lines)
    scores = {separator: score(separator) for separator in "\t;|" + "," * commas}
    best = max(scores, key=scores.__getitem__)
    # Spaces also occur inside cells, so they do not compete with a tab or a semicolon that works.
    if (best == "," or scores[best] <= 0) and score(SPACES) > max(scores[best], 0):
        return SPACES
    if scores[best] > 0:
        return best
    return max(scores, key=lambda separator: sum(separator in line for line in lines))


def _words(pattern: re.Pattern[str], line: str) -> list[str]:
    return [plain or quoted.replace('""', '"') for quoted, plain in pattern.findall(line)] or [""]


def _split(line: str, separator: str) -> list[str]:
    if separator == SPACES:
        return _words(_WORD_OR_TIME, line) if ":" in line or '"' in line else line.split() or [""]
    if '"' not in line or len(line) > csv.field_size_limit():
        return line.split(separator)
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True))


def spaced_headings(line: str) -> list[list[str]]:
    """The ways to read a header with only spaces between its names, which may hold spaces themselves."""
    return [_words(pattern, line) for pattern in (_PHRASE, _WORD_WITH_UNIT, _WORD)]


def _rows(lines: Iterator[tuple[int, str]], separator: str) -> Iterator[Row]:
    for number, line in lines:
        if '"' not in line or separator == SPACES or is_comment(line.partition(separator)[0]):
            yield number, _split(line, separator)
        else:
            yield number, _quoted_row(number, line, lines, separator)


def _quoted_row(number: int, line: str, later: Iterator[tuple[int, str]], separator: str) -> list[str]:
    """A quoted cell may go on over several lines, but a stray quote must not swallow rows."""
    unclosed = f"line {number}: a quote opens a cell and is not closed"

    def continued() -> Iterator[str]:
        yield line + "\n"
        for _, more in later:
            inside = more.partition('"')[0].split(separator)
            if len(inside) > 1 and sum(map(is_value, inside)) > max(1, sum(map(is_text, inside))):
                raise Unreadable(f"{unclosed} before the next row")
            yield more + "\n"
        raise Unreadable(f"{unclosed}. The file may be cut off")

    try:
        return next(csv.reader(continued(), delimiter=separator, skipinitialspace=True))
    except csv.Error:
        raise Unreadable(f"{unclosed} within {csv.field_size_limit():,} characters") from None
