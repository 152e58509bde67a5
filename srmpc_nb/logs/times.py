"""The time column of a file: numbers as they are, or timestamps as seconds from the first."""

import re
from array import array

import numpy as np

from ..model.checks import Floats
from .cells import is_missing, is_number, is_value
from .dates import read_days
from .numbers import read_numbers
from .table import Column, Table

_DAY = 86400
_CLOCK = re.compile(r"(?<![\d+:])(\d{1,6}):([0-5]\d)(?::([0-5]\d))?([.,]\d+|:\d{3})?(?![\d:])")
_COMPACT = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)[T_ -]?([0-2]\d)([0-5]\d)([0-5]\d)?(?!\d)")
_DOTTED_CLOCK = re.compile(r"(?<=\d[ T_])(\d\d?)[.-](\d\d)[.-](\d\d)(?!\d)")
_AFTER_CLOCK = re.compile(
    r"\s*(?:(?P<half>[ap])\.?m\b\.?)?\s*(?P<name>[a-z]{1,5})?\s*"
    r"(?:(?P<sign>[+\-−])(?P<hours>\d\d?):?(?P<minutes>[0-5]\d)?(?:\s*[a-z]{3,5})?)?(?:\s+(?P<year>\d{4}))?",
    re.IGNORECASE,
)
# Hours ahead of UTC. A name that the whole column shares drops out, so only those that alternate matter.
_ZONES = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "BST": 1, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2},
    **{"EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6},
    **{"PST": -8, "PDT": -7, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}
_NO_TIME = "is not a time in a known spelling, such as 12.5, 14:30:05 or 2024-03-01 14:30:05"


def read_times(
    parts: list[Column],
    table: Table,
    *,
    decimal: str | None,
    dayfirst: bool | None,
    clock: str | None,
    cautions: list[str],
) -> Floats:
    """`parts` is one column, or those of the date and the clock."""
    column = parts[0] if len(parts) == 1 else _joined(*parts)
    first = column.cell(0)
    if len(parts) == 1 and (is_missing(first) or (is_number(first) and not _COMPACT.match(first))):
        times = read_numbers(column, table, decimal) if not is_missing(first) else np.array([np.nan])
        if np.isnan(times).any():
            raise column.refusal(int(np.isnan(times).argmax()), "leaves the row without a time")
        if _may_be_serial_days(times) or _may_be_compact_dates(times):
            cautions.append(
                f"{column.place(0)}: the times look like dates written as numbers, and are kept as they "
                "are. If they are dates, save them as 2024-03-01 14:30:05"
            )
    else:
        times = _read_timestamps(column, dayfirst, clock, cautions)
    steps = np.diff(times)
    if (steps <= 0).any():
        row = int((steps <= 0).argmax()) + 1
        if steps[row - 1] == 0:
            cause = "repeats the time {}. If the clock is too coarse for evenly spaced rows, give dt instead"
        else:
            cause = (
                "runs backwards from {}. Sort the rows, or split the log if the clock was set or restarted"
            )
        raise column.refusal(row, cause.format(column.quote(row - 1)))
    return times


def _may_be_serial_days(times: Floats) -> bool:
    """A spreadsheet's days from 2000 to 2060, in steps of under two hours that are not round numbers."""
    steps = np.diff(times[:100])
    if not len(steps) or not 36526 <= times[0] <= times[-1] <= 58440 or steps.max() > 1 / 12:
        return False
    return bool(abs(steps - steps.round(4)).max() > 1e-7)


def _may_be_compact_dates(times: Floats) -> bool:
    """Such as 20240301."""
    if not 19700101 <= times[0] <= times[-1] <= 20991231:
        return False
    month, day = times // 100 % 100, times % 100
    return bool(((times % 1 == 0) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all())


def _joined(date: Column, clock: Column) -> Column:
    blocks = [
        "\n".join(f"{day} {time}" for day, time in zip(days.split("\n"), times.split("\n"), strict=True))
        for days, times in zip(date.blocks, clock.blocks, strict=True)
    ]
    joined = Column(f"{date.label} and {clock.label}", date.lines, blocks)
    for part in (date, clock):
        if (row := part.find(re.compile("^$", re.M))) is not None:
            raise part.refusal(row, "leaves the row without a time")
    return joined


def _read_timestamps(column: Column, dayfirst: bool | None, clock: str | None, cautions: list[str]) -> Floats:
    # What surrounds the clock changes about once a day, so each spelling of it is interpreted only once.
    surroundings: dict[tuple[str, str], int] = {}
    first_rows, seconds, fractions = array("i"), array("q"), array("d")
    for row, cell in enumerate(column):
        match = _CLOCK.search(cell) or _CLOCK.search(cell := _respelt(cell, column, row))
        if not match:
            raise column.refusal(row, _NO_TIME)
        hour, minute, second, fraction = match.groups()
        around = cell[: match.start()], cell[match.end() :]
        if second is None:
            if around == ("", "") and _counts_minutes(column, row, clock, bool(fraction)):
                hour, minute, second = "0", hour, minute
            elif fraction:
                raise column.refusal(row, _NO_TIME)
        first_rows.append(surroundings.setdefault(around, row))
        seconds.append(int(hour) * 3600 + int(minute) * 60 + int(second or 0))
        fractions.append(float("." + fraction[1:]) if fraction else 0.0)

    dates, halves, offsets = _interpreted(surroundings, column)
    dated = any(dates)
    days = read_days(_first_rows(dates, surroundings), column, dayfirst) if dated else {"": 0}
    kind = np.searchsorted(list(surroundings.values()), first_rows)
    wall = _on_24_hours(np.array(seconds), np.array(halves)[kind], column, dated)
    wall += np.array([days[date] * _DAY for date in dates])[kind]
    whole = wall - np.array([offset or 0 for offset in offsets])[kind]
    if not dated:
        whole = _past_midnight(whole)
    elif offsets[0] is None and (skip := _summer_time(wall)):
        cautions.append(
            f"{column.place(skip)}: the clock skips an hour on a Sunday night, which is read as a gap. "
            "If summer time began there, give dt instead, or export the times with their zone"
        )
    return (whole - whole[0]) + (np.array(fractions) - fractions[0])


def _respelt(cell: str, column: Column, row: int) -> str:
    """A timestamp with no colons, given some."""
    if is_missing(cell) and is_missing(column.cell(row)):
        raise column.refusal(row, "leaves the row without a time")
    if compact := _COMPACT.match(cell):
        return "{} {}:{}:{}".format(*compact.groups("00")) + cell[compact.end() :]
    if _DOTTED_CLOCK.search(cell):
        return _DOTTED_CLOCK.sub(r"\1:\2:\3", cell)
    date_alone = ":" not in cell and not is_number(cell) and (is_value(cell) or re.search(r"\d{4}$", cell))
    return cell + " 0:00:00" if date_alone else ""


def _counts_minutes(column: Column, row: int, clock: str | None, has_fraction: bool) -> bool:
    if clock is None and not has_fraction:
        raise column.refusal(
            row,
            "is ambiguous: it may be hours and minutes, or minutes and seconds. "
            "Give clock='h:m' or clock='m:s'",
        )
    return clock != "h:m"


def _first_rows(dates: list[str], surroundings: dict[tuple[str, str], int]) -> dict[str, int]:
    rows: dict[str, int] = {}
    for date, row in zip(dates, surroundings.values(), strict=True):
        rows.setdefault(date, row)
    return rows


def _interpreted(
    surroundings: dict[tuple[str, str], int], column: Column
) -> tuple[list[str], list[str], list[int | None]]:
    """For each, the date, "a" or "p" on a clock of twelve hours, and the seconds ahead of UTC."""
    dates: list[str] = []
    halves: list[str] = []
    zones: list[int | str | None] = []
    for (before, after), row in surroundings.items():
        if not (suffix := _AFTER_CLOCK.fullmatch(after)):
            raise column.refusal(row, _NO_TIME)
        dates.append(re.sub(r"(?<=\d)[T_]$", "", before).strip() + f" {suffix['year'] or ''}".rstrip())
        halves.append((suffix["half"] or "").lower())
        if suffix["sign"]:
            ahead = int(suffix["hours"]) * 3600 + int(suffix["minutes"] or 0) * 60
            zones.append(ahead if suffix["sign"] == "+" else -ahead)
        else:
            name = suffix["name"] and suffix["name"].upper()
            zones.append(_ZONES[name] * 3600 if name in _ZONES else name)
        if bool(dates[-1]) != bool(dates[0]):
            raise column.refusal(row, f"and {column.quote(0)} must both have a date, or neither")
        if zones[-1] != zones[0] and not (isinstance(zones[-1], int) and isinstance(zones[0], int)):
            raise column.refusal(
                row, f"has a time zone that cannot be compared with that of {column.quote(0)}"
            )
    return dates, halves, [0 if isinstance(zone, str) else zone for zone in zones]


def _on_24_hours(seconds: np.ndarray, halves: np.ndarray, column: Column, dated: bool) -> np.ndarray:
    """With no date, the clock may be a stopwatch that goes past 24 hours."""
    twelve = halves != ""
    impossible = np.where(twelve, seconds >= 13 * 3600, dated & (seconds > _DAY))
    if impossible.any():
        raise column.refusal(int(impossible.argmax()), "has an hour that no day has")
    return np.where(twelve, seconds % (_DAY // 2) + (halves == "p") * (_DAY // 2), seconds)


def _past_midnight(seconds: np.ndarray) -> np.ndarray:
    """A clock with no date starts a new day where that makes an ordinary step."""
    steps = np.diff(seconds)
    if not (steps < 0).any() or seconds.max() > _DAY:
        return seconds
    longest = min(max(10 * np.median(steps % _DAY), 60), _DAY / 4)
    return seconds + _DAY * np.cumsum([0, *((steps < 0) & (steps + _DAY <= longest)).tolist()])


def _summer_time(wall: np.ndarray) -> int:
    """The row after a step that is an hour longer than usual, early on a Sunday, or 0."""
    steps = np.diff(wall)
    if len(steps) < 2:
        return 0
    usual = np.median(steps)
    day, second = np.divmod(wall[1:], _DAY)
    sunday_night = (day % 7 == 0) & (second >= 2 * 3600) & (second <= 4 * 3600 + usual)
    skips = sunday_night & (abs(steps - usual - 3600) <= min(usual / 2 + 1, 600))
    return int(skips.argmax()) + 1 if skips.any() else 0
