"""Where the table is among a file's first rows: its header, its first sample and its width."""

import re
from dataclasses import dataclass
from itertools import islice
from statistics import multimode

from .cells import is_comment, is_missing, is_text, is_value, tidy, uncommented
from .source import HEAD_ROWS, SPACES, Key, Row, Source, Unreadable
from .text import spaced_headings

_TYPICAL_ROWS = 9
_LABEL = r"[^\W\d][^\d:=]*[:=]"  # as in Rate: 5, which is a title unless the samples are written so
_GIVE_HEADER = "Give header=, the number of the header's line, or False if there is none"


@dataclass(frozen=True)
class Layout:
    first_line: int  # of the samples
    header_line: int  # 0 with no header
    names: list[str]  # one for each column, empty where it has none
    usual: int  # the cells in most rows
    needed: int  # the columns up to the last one of values
    parts_times: bool  # the header has a name for the date and one for the clock, between spaces

    def index(self, key: Key) -> int:
        try:
            return column_index(key, self.names)
        except Unreadable as error:
            message = f"line {self.header_line}: {error}" if self.header_line else str(error)
            if not f"{key}{self.names}".isascii():
                message += ". If a name is garbled, give the file's encoding="
            if len(self.names) == 1 or re.search(r"[,;|]", "".join(self.names)):
                message += ". If names run together, give separator=, and unquote rows that are quoted whole"
            raise Unreadable(f"{message}. If the header is another line, give header=") from None


def column_index(key: Key, names: list[str]) -> int:
    """Case counts only where it tells columns apart, as it does t and T."""
    found = _matches(key, names)
    if len(found) == 1:
        return found[0]
    cause = (
        f"{key!r} matches the columns {found}, so give its number" if found else f"there is no column {key!r}"
    )
    if listing := ", ".join(f"{i}: {name!r}" for i, name in enumerate(names) if name):
        raise Unreadable(f"{cause}. The columns are {listing}")
    raise Unreadable(f"{cause}. No header was found, and the columns have the numbers 0 to {len(names) - 1}")


def column_label(index: int, names: list[str]) -> str:
    return f"column {index} ({names[index]!r})" if any(names[index : index + 1]) else f"column {index}"


def filled(cells: list[str]) -> int:
    """The width without trailing separators."""
    return max((index + 1 for index, cell in enumerate(cells) if cell.strip()), default=0)


def parted_times(cells: list[str]) -> list[str]:
    return [part for cell in cells for part in re.split(r" +(?=\d+:)", cell, maxsplit=1)]


def find_layout(head: list[Row], source: Source, keys: list[Key], header_line: int | None) -> Layout:
    """`head` is the first rows that are not empty, as text. A `header_line` of 0 says that there is none."""
    plain = [row for row in head if not is_comment(row[1])]
    typical, numeric = _typical(plain, len(head))
    if header_line:
        header = _best_header([row for row in head if row[0] == header_line], source, keys, typical[0])
        if not header:
            raise Unreadable(f"header={header_line}, but that line is empty or past {HEAD_ROWS:,} rows")
    elif header_line == 0:
        header, plain = None, plain[_first_sample(plain, typical, numeric, keys, False) :]
    elif not (header := _named_header(head, source, keys, typical[0])):
        start = _first_sample(plain, typical, numeric, keys, True)
        header = _unnamed_header([row for row in head if row[0] < plain[start][0]], source, keys, typical[0])
        plain = plain if header else plain[start:]
    line, names = (header[0], [tidy(name) for name in header[1]]) if header else (0, [])
    if header and not (
        plain := _without_units([row for row in plain if row[0] > line], names, keys, numeric)
    ):
        raise Unreadable(f"there are no rows of numbers below the header in line {line}")
    if any(map(is_value, plain[-1][1])):  # in a short file, titles may have passed for typical
        typical, numeric = _typical(plain, len(head))
    usual, parted = len(typical[0]), len(parted_times(typical[0]))
    if source.separator == SPACES and names:  # an empty cell would not show
        parts = usual < parted == len(names)
        return Layout(plain[0][0], line, names, parted if parts else usual, len(names), parts)
    return Layout(plain[0][0], line, names or [""] * usual, usual, max(numeric, default=0) + 1, False)


def _typical(rows: list[Row], head_rows: int) -> tuple[list[list[str]], list[int]]:
    """The last rows of the usual width, which are below any titles, and their columns of values."""
    last = list(islice((cells for _, cells in reversed(rows) if any(map(is_value, cells))), _TYPICAL_ROWS))
    if not last:
        limit = f" among the first {HEAD_ROWS:,}, where the table must start" * (head_rows == HEAD_ROWS)
        hint = "If there are, give separator= or encoding=, and unquote rows that are quoted whole"
        raise Unreadable(f"there are no rows of numbers{limit}. {hint}")
    last = [cells for cells in last if not is_text(cells[0])] if not is_text(last[0][0]) else last
    width = max(multimode(map(len, last)))
    last = [cells for cells in last if len(cells) == width]
    counts = [(sum(map(is_value, column)), sum(map(is_text, column))) for column in zip(*last, strict=True)]
    return last, [index for index, (values, texts) in enumerate(counts) if values >= max(texts, 1)]


def _matches(key: Key, names: list[str]) -> list[int]:
    if isinstance(key, int):
        return [key] * (key < len(names))
    name = tidy(key)
    alike = [index for index, heading in enumerate(names) if heading.casefold() == name.casefold()]
    return [index for index in alike if names[index] == name] or alike


def _named(headings: list[str], keys: list[Key]) -> int:
    wanted = {tidy(key).casefold() for key in keys if isinstance(key, str)}
    return len(wanted and wanted.intersection(tidy(heading).casefold() for heading in headings))


def _ways(row: Row, source: Source) -> list[list[str]]:
    """To read a row as a header. NumPy and gnuplot write theirs as a comment."""
    line, cells = row
    if source.separator == SPACES:
        return spaced_headings(uncommented(written := source.head_lines[line])) + spaced_headings(written)
    return [[uncommented(cells[0]), *cells[1:]]] + [cells] * is_comment(cells)


def _fits(headings: list[str], sample: list[str]) -> bool:
    return len(headings) in (len(sample), len(parted_times(sample)))


def _best_header(rows: list[Row], source: Source, keys: list[Key], sample: list[str]) -> Row | None:
    """The first that has most of the names, and then suits the samples best."""
    comments = {line for line, cells in rows if is_comment(cells)}

    def merit(option: Row) -> tuple[int, ...]:
        line, headings = option
        fits, names = _fits(headings, sample), len(set(filter(is_text, headings)))
        wide = fits if source.separator == SPACES else len(headings) >= filled(sample) - 1
        worded = not any(map(is_value, headings))
        return _named(headings, keys), wide, worded, fits and names > 1, line not in comments, names

    return max(((row[0], way) for row in rows for way in _ways(row, source)), key=merit, default=None)


def _named_header(head: list[Row], source: Source, keys: list[Key], sample: list[str]) -> Row | None:
    rows = [row for row in head if any(_named(way, keys) for way in _ways(row, source))]
    header = _best_header(rows, source, keys, sample)
    for line, cells in [row for row in head if header and row[0] < header[0]][-1:]:
        if len(cells) == len(sample) > 1 and all(map(is_value, cells)):
            raise Unreadable(f"line {line} looks like a sample, but stands above the header. {_GIVE_HEADER}")
    return header


def _unnamed_header(above: list[Row], source: Source, keys: list[Key], sample: list[str]) -> Row | None:
    """The row that names the columns, for the log and for messages, where no name was matched."""
    above = above[-4:]
    while any(is_value(cell) for _, cells in above[1:-1] for cell in cells):
        del above[0]
    header = _best_header(above, source, keys, sample)
    if not header or _fits(header[1], sample) or any(isinstance(key, str) for key in keys):
        return header
    # A header of another width shows that cells have slipped. A title does not.
    title = source.separator == SPACES or is_comment(dict(above)[header[0]]) or any(map(is_value, header[1]))
    return None if title or filled(header[1]) <= max(1, *map(int, keys)) else header


def _without_units(rows: list[Row], names: list[str], keys: list[Key], numeric: list[int]) -> list[Row]:
    """Rows of units and rulers go. A sample stays, even one with nothing but missing values."""
    chosen = [index for key in keys for index in _matches(key, names)]
    for start, (_, cells) in enumerate(rows):
        own, among = ([cells[i].strip() for i in indices if i < len(cells)] for indices in (chosen, numeric))
        valued = any(is_value(cell) or (cell[:1].isdigit() and len(cell) > 7) for cell in own + among)
        lost = all(cell and is_missing(cell) for cell in own) or not any(map(is_text, cells))
        if valued or (lost and "".join(cells).strip("-=+| ")):
            return rows[start:]
    return []


def _first_sample(
    plain: list[Row], typical: list[list[str]], numeric: list[int], keys: list[Key], may_have_header: bool
) -> int:
    """Where the samples start, with no name to go by. A doubtful row counts as one, and is refused later."""
    worded = {index for cells in typical for index, cell in enumerate(cells) if is_text(cell)}

    labelled = any(re.search(_LABEL, cell) for cell in typical[0])
    plain = [
        row if labelled or row[1] in typical or not re.match(_LABEL, row[1][0]) else (row[0], ["title"])
        for row in plain
    ]

    def values(cells: list[str]) -> int:
        return sum(is_value(cells[index]) for index in numeric if index < len(cells))

    def is_sample(cells: list[str]) -> bool:
        texts = {index for index, cell in enumerate(cells) if is_text(cell)}
        return cells in typical or (texts <= worded and values(cells) >= max(min(2, len(numeric)), 1))

    def may_be_sample(cells: list[str]) -> bool:
        if any(is_text(cells[index]) for index in numeric if index < len(cells)):
            return len(cells) >= len(typical[0]) and is_value(cells[0])
        return bool(values(cells) or ("".join(cells).strip("-=+| ") and not any(map(is_text, cells))))

    start = next(k for k, (_, cells) in enumerate(plain) if is_sample(cells))
    while start and may_be_sample(plain[start - 1][1]):
        start -= 1
    first, second, above = plain[start][1], plain[start:][:2][-1][1], plain[start - 1][1] if start else []
    counting = [str(index) for index in range(len(first) + 1)]
    if may_have_header and len(first) > 1 and first == ["", *counting[:-2]] and second[0] == "0":
        return start + 1  # pandas heads columns that have no names so
    # Channels may be named by numbers, as in 0,1,2 and x-axis,1,2.
    numbered = (
        len(first) > 2
        and first in (counting[:-1], counting[1:])
        and all(re.search("[.,]", c) for c in second)
    )
    chosen = [above[key] if isinstance(key, int) and key < len(above) else "" for key in keys]
    measured = any(re.fullmatch(r"\s*-?\d+[.,]\d+", cell) for cell in above) and values(above) > 1
    partly = len(above) == len(first) and (measured or all(map(is_value, chosen)))
    if (numbered or partly) and may_have_header:
        raise Unreadable(f"line {plain[start - partly][0]} may be a sample or a header. {_GIVE_HEADER}")
    return start - partly
