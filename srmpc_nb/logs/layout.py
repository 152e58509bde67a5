"""Where the table is among a file's first rows: its header, its first sample and its width."""

import itertools
from collections import Counter
from dataclasses import dataclass

from .cells import is_comment, is_comment_row, is_missing, is_text, is_value, tidy, uncommented
from .source import SPACES, Row, Source, Unreadable
from .text import spaced_headings

Key = str | int  # a column's name, or its number from 0


@dataclass(frozen=True)
class Layout:
    first_line: int  # of the samples
    names: list[str]  # one for each column, empty where it has none
    header_line: int | None
    filled: int  # the columns up to the last one in use, so without those of trailing separators
    usual: int  # the cells in most rows
    parts_times: bool = False  # the header has a name for the date and one for the clock, between spaces

    def index(self, key: Key) -> int:
        if isinstance(key, int):
            if key >= len(self.names):
                raise Unreadable(f"there is no column {key}. {self._listing()}")
            return key
        found = _matches(key, self.names)
        if len(found) > 1:
            raise Unreadable(
                f"line {self.header_line}: {key!r} matches the columns {found}, so give its number. "
                + self._listing()
            )
        if not found:
            where = f"line {self.header_line}: " if self.header_line else ""
            raise Unreadable(f"{where}there is no column {key!r}. {self._listing()}")
        return found[0]

    def label(self, index: int) -> str:
        name = self.names[index] if index < len(self.names) else ""
        return f"column {index} ({name!r})" if name else f"column {index}"

    def _listing(self) -> str:
        if self.header_line is None:
            return f"No header was found, and the columns have the numbers 0 to {len(self.names) - 1}"
        return "The columns are " + ", ".join(f"{i}: {name!r}" for i, name in enumerate(self.names) if name)


def find_layout(head: list[Row], source: Source, keys: list[Key]) -> Layout:
    """`head` is the first rows that are not empty, as text."""
    plain = [row for row in head if not is_comment_row(row[1])]
    if not plain:
        raise Unreadable("the file has no rows" + " but comments" * bool(head))
    header = _named_header(head, source, [key for key in keys if isinstance(key, str)])
    if header:
        samples = _below(header, plain, keys)
    else:
        samples = plain[_first_sample(plain) :]
        header = _unnamed_header([row for row in head if row[0] < samples[0][0]], samples, source, keys)
    usual = _usual_width(samples)
    if header is None:
        filled = max(_filled(cells) for _, cells in samples if len(cells) == usual)
        return Layout(samples[0][0], [""] * usual, None, filled, usual)
    line, names = header[0], [tidy(name) for name in header[1]]
    if len(names) == usual - 1 and _has_row_labels(line, samples, source):
        names.insert(0, "")
    parted = _usual_width([(number, parted_times(cells)) for number, cells in samples])
    if source.separator == SPACES and usual < parted == len(names):
        return Layout(samples[0][0], names, line, parted, parted, parts_times=True)
    filled = _filled(names)
    if not filled <= usual <= max(len(names), filled + 1):
        usual = len(names)
    return Layout(samples[0][0], names, line, filled, usual)


def parted_times(cells: list[str]) -> list[str]:
    return [part for cell in cells for part in _date_and_clock(cell)]


def _date_and_clock(cell: str) -> list[str]:
    date, colon, rest = cell.partition(":")
    date, _, hour = date.rpartition(" ")
    return [date, hour + colon + rest] if date and colon else [cell]


def _matches(name: str, headings: list[str]) -> list[int]:
    """Case counts only where it tells columns apart, as it does t and T."""
    name = tidy(name)
    alike = [index for index, heading in enumerate(headings) if heading.casefold() == name.casefold()]
    return [index for index in alike if headings[index] == name] or alike


def _filled(cells: list[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell.strip()), default=0)


def _usual_width(rows: list[Row]) -> int:
    return Counter(len(cells) for _, cells in rows).most_common(1)[0][0]


def _as_headings(row: Row, source: Source) -> list[list[str]]:
    """The ways to read a row as a header. NumPy and gnuplot write theirs as a comment."""
    line, cells = row
    if source.separator == SPACES:
        written = source.head_lines.get(line, "")
        return spaced_headings(uncommented(written)) + spaced_headings(written) * is_comment(written)
    return [[uncommented(cells[0]), *cells[1:]]] + [cells] * is_comment(cells[0])


def _named_header(head: list[Row], source: Source, names: list[str]) -> Row | None:
    """The row that has most of the names. Among equals, the first that is as wide as the table."""
    wanted = {tidy(name).casefold() for name in names}
    width = _usual_width(head[-40:])
    best, header = (0, False, False), None
    for row in head if wanted else ():
        for headings in _as_headings(row, source):
            found = len(wanted.intersection(tidy(heading).casefold() for heading in headings))
            if found and found >= best[0]:
                fits = len(headings) == width or _filled(headings) >= width - 1 >= len(headings) > 1
                merit = (found, fits and not any(map(is_value, headings)), not is_comment(row[1][0]))
                if merit > best or (merit == best and header and len(header[1]) != width == len(headings)):
                    best, header = merit, (row[0], headings)
        if header and best == (len(wanted), True, True) and len(header[1]) == width:
            break
    return header


def _below(header: Row, plain: list[Row], keys: list[Key]) -> list[Row]:
    """The samples under a header, without its rows of units."""
    line, names = header[0], [tidy(name) for name in header[1]]
    for above, cells in [row for row in plain if row[0] < line][-1:]:
        if len(cells) == len(names) > 1 and all(map(is_value, cells)):
            raise Unreadable(f"line {above} looks like a sample, but stands above the header in line {line}")
    chosen = [index for key in keys for index in ([key] if isinstance(key, int) else _matches(key, names))]
    below = [row for row in plain if row[0] > line]
    for start, (_, cells) in enumerate(below):
        if not _is_heading(cells, chosen):
            return below[start:]
    raise Unreadable(f"there are no rows of numbers below the header in line {line}")


def _is_heading(cells: list[str], chosen: list[int]) -> bool:
    """A row of units or a ruler, as opposed to a sample, even one with nothing but missing values."""
    if any(map(is_value, cells)) or any(cell.strip()[:1].isdigit() and len(cell) > 7 for cell in cells):
        return False
    if _is_ruler(cells):
        return True
    lost = all(index < len(cells) and cells[index].strip() and is_missing(cells[index]) for index in chosen)
    return not lost and any(map(is_text, cells))


def _is_ruler(cells: list[str]) -> bool:
    """Dashes alone, which also stand for no unit."""
    return all(not cell.strip("-=+| ") for cell in cells)


def _first_sample(plain: list[Row]) -> int:
    """Where the samples start, with no name to go by. A doubtful row counts as one, and is refused later."""
    valued = list(itertools.islice((row for row in reversed(plain) if any(map(is_value, row[1]))), 40))
    if not valued:
        raise Unreadable(f"there are no rows of numbers in lines {plain[0][0]} to {plain[-1][0]}")
    width = _usual_width(valued)
    last = [cells for _, cells in valued if len(cells) == width]
    numeric = [
        i for i in range(width) if sum(is_value(c[i]) for c in last) >= sum(is_text(c[i]) for c in last)
    ]

    def is_sample(cells: list[str]) -> bool:
        cells = [cells[index] for index in numeric if index < len(cells)]
        return sum(map(is_value, cells)) >= max(min(2, len(numeric)), 1) and not any(map(is_text, cells))

    def may_be_sample(cells: list[str]) -> bool:
        values, texts = sum(map(is_value, cells)), sum(map(is_text, cells))
        wide = (
            len(cells) >= width and values and (is_value(cells[0]) or values >= texts - width + len(numeric))
        )
        return bool(wide) or not any(is_text(cells[index]) for index in numeric if index < len(cells))

    start = next((k for k, (_, cells) in enumerate(plain) if is_sample(cells)), None)
    if start is None:
        start = next(k for k, (_, cells) in enumerate(plain) if any(map(is_value, cells)))
    while start and may_be_sample(plain[start - 1][1]) and not _is_ruler(plain[start - 1][1]):
        start -= 1
    return start + _is_numbered_header(plain[start : start + 2])


def _is_numbered_header(rows: list[Row]) -> bool:
    """pandas heads columns that have no names with 0, 1, 2."""
    (line, first), second = rows[0], rows[-1][1]
    counting = [str(index) for index in range(len(first))]
    if len(first) > 2 and first == counting and all("." in cell or "," in cell for cell in second):
        raise Unreadable(
            f"line {line} may be a sample or a header that numbers the columns. If it is a header, give the "
            "columns by those names, as in '1'. If it is a sample, write 0.0 for its 0"
        )
    return len(first) > 1 and first == ["", *counting[:-1]] and second[0] == "0"


def _unnamed_header(above: list[Row], samples: list[Row], source: Source, keys: list[Key]) -> Row | None:
    """The row that names the columns, for messages and for the width, where no name was matched."""
    width = _usual_width(samples)
    options = [(row[0], headings) for row in above[-4:] for headings in _as_headings(row, source)]
    fitting = [option for option in options if _filled(option[1]) <= width <= len(option[1])]
    if not fitting and source.separator == SPACES:
        fitting = [option for option in options if len(option[1]) == len(parted_times(samples[0][1]))]
    if fitting:
        return max(fitting, key=lambda option: sum(map(is_text, option[1])))
    # A header of another width means that cells have slipped, as with decimal commas between commas.
    needed = max([2, *(key + 1 for key in keys if isinstance(key, int))])
    if above and source.separator != SPACES and not is_comment(above[-1][1][0]):
        return above[-1] if _filled(above[-1][1]) >= needed and not any(map(is_value, above[-1][1])) else None
    return options[-1] if options and any(isinstance(key, str) for key in keys) else None


def _has_row_labels(header_line: int, samples: list[Row], source: Source) -> bool:
    """R quotes the labels of its rows, pandas indents the header past them, and neither names them."""
    quoted = source.head_lines.get(samples[0][0], "").startswith('"')
    indented = source.separator == SPACES and source.head_lines.get(header_line, "").startswith(" ")
    labels = [cells[0] for _, cells in samples]
    return (quoted or indented) and any(
        labels == [str(first + k) for k in range(len(labels))] for first in (0, 1)
    )
