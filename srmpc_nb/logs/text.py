"""The rows of a text file. charset-normalizer finds its encoding, and `csv` its separator and quotes."""

import csv
import io
import itertools
import re
import statistics
from collections.abc import Iterable, Iterator

from . import source
from .cells import CLOCK, DATE, is_comment, is_number, is_text, is_time, is_value
from .source import SPACES, Row, Source, Unreadable

# A few letters among digits do not tell code pages apart. A wrong one can only spoil a name.
_ENCODINGS = ["utf_8", "cp1252", "latin_1", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_SEPARATORS = "\t|;, "  # the later ones also occur inside cells
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)  # Excel's first line
_ARROW = re.compile(rf"^({CLOCK}) -> ")  # of Arduino's serial monitor
_BETWEEN_WORDS = re.compile(r"(?<=[^\W\d])[;|] ?(?=[^\W\d])")
_QUOTED = r'"((?:[^"]|"")*+)"'
_WORD_OR_TIME = re.compile(
    rf"{_QUOTED}|((?:{DATE} +)?{CLOCK}(?: ?[AaPp][Mm])?(?: ?(?:UTC|GMT|Z))?"
    r"(?:[+-]\d\d(?::?\d\d)?| [+-]\d\d:\d\d)?(?!\S)|\S+)"
)
# Between spaces, names are two spaces apart, or words with a unit in brackets, or words.
_HEADINGS = [rf"{_QUOTED}|({name})" for name in (r"\S+(?: \S+)*", r"\S+(?: [(\[][^()\[\]]*[)\]])?", r"\S+")]


def open_text(content: bytes, encoding: str | None, separator: str | None, decimal: str | None) -> Source:
    # Python's csv module ends lines so on Windows, and DOS ends a file so.
    content = _decoded(content, encoding).replace("\r\r\n", "\n").removesuffix("\x1a").encode()
    if b"\0" in content:
        raise Unreadable(
            f"line {_breaks(content[: content.index(0)]) + 1} holds a zero byte. The file is cut off or "
            "damaged, or is neither text nor xlsx. If it is text, give its encoding="
        )
    ended = content.endswith((b"\n", b"\r"))
    if (count := _breaks(content) + (not ended)) > source.MAX_LINES:
        raise Unreadable(f"the file has {count:,} lines, past the limit of {source.MAX_LINES:,}. Split it")
    lines = _numbered_lines(content)
    filled = (pair for pair in _numbered_lines(content) if pair[1].strip())
    head = dict(itertools.islice(filled, source.HEAD_ROWS))
    if declared := _DECLARED_SEPARATOR.fullmatch(head.get(1, "")):
        separator = separator or declared[1]
        next(lines)
    separator = separator or _separator(head.values(), decimal)
    return Source(_rows(lines, separator), separator, head, None if ended else count)


def _decoded(content: bytes, encoding: str | None) -> str:
    from charset_normalizer import from_bytes

    if encoding is None:
        found = from_bytes(content, threshold=100, cp_isolation=_ENCODINGS, preemptive_behaviour=False)
        # It ranks by how much the text looks like prose. Only UTF-16 and UTF-32 have zero bytes.
        return str(
            found.best() if b"\0" in content else min(found, key=lambda m: _ENCODINGS.index(m.encoding))
        )
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        line = _breaks(content[: error.start].decode(encoding, "replace").encode()) + 1
        raise Unreadable(f"line {line} is not {encoding}. Give another encoding=, or mend the line") from None


def _breaks(content: bytes) -> int:
    return content.count(b"\n") + content.count(b"\r") - content.count(b"\r\n")


def _numbered_lines(content: bytes) -> Iterator[tuple[int, str]]:
    stream, longest = io.TextIOWrapper(io.BytesIO(content), "utf-8-sig"), source.MAX_LINE_LENGTH
    for number, line in enumerate(iter(lambda: stream.readline(longest + 2), ""), 1):
        if len(line := line.removesuffix("\n")) > longest:
            raise Unreadable(f"line {number} is longer than the limit of {longest:,} characters")
        yield number, line


def _separator(head: Iterable[str], decimal: str | None) -> str:
    """The sniffer is shown one typical sample, since titles, notes and rows of other lengths defeat it."""
    lines = [line[:2000] for line in head if re.search(r"\d", line) and not is_comment(line.split()[:1])]
    lines = [re.sub(_QUOTED, '""', _ARROW.sub("", line)) for line in lines[:-10:-1]] or [""]
    marks = [frozenset(line) & frozenset(_SEPARATORS[:-1]) for line in lines]
    row = _BETWEEN_WORDS.sub("", lines[marks.index(statistics.mode(marks))])
    # In 0,5 1,5 the commas are decimal marks.
    spaced = (cell.split() for cell in row.split(",") if " " in cell.strip() and not is_time(cell))
    if any(all(is_number(word) or is_time(word) for word in words) for words in spaced) or (
        decimal == "," and '"' not in row
    ):
        row = row.replace(",", "")
    sniffer = csv.Sniffer()
    sniffer.preferred = list(_SEPARATORS)
    try:
        return sniffer.sniff(re.sub("['\"]", "0", row).strip(" "), _SEPARATORS).delimiter
    except csv.Error:  # a single column
        return "\t"


def _words(pattern: str | re.Pattern[str], line: str) -> list[str]:
    return [plain or quoted.replace('""', '"') for quoted, plain in re.findall(pattern, line)] or [""]


def spaced_headings(line: str) -> list[list[str]]:
    """The ways to read a header with only spaces between its names, which may hold spaces themselves."""
    return [_words(pattern, _ARROW.sub(r"\1  ", line)) for pattern in _HEADINGS]


def _rows(lines: Iterator[tuple[int, str]], separator: str) -> Iterator[Row]:
    for number, line in lines:
        if " -> " in line:
            line = _ARROW.sub(lambda match: match[1] + separator, line)
        if separator == SPACES:
            yield number, _words(_WORD_OR_TIME, line) if ":" in line or '"' in line else line.split() or [""]
        elif '"' not in line or is_comment(line.split(separator)):
            yield number, line.split(separator)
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

    usual_limit = csv.field_size_limit(source.MAX_LINE_LENGTH)  # it holds for the whole program
    try:
        return next(csv.reader(continued(), delimiter=separator, skipinitialspace=True))
    except csv.Error:
        raise Unreadable(f"{unclosed} within {source.MAX_LINE_LENGTH:,} characters") from None
    finally:
        csv.field_size_limit(usual_limit)
