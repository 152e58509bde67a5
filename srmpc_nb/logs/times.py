"""The time column: numbers as they are, or timestamps as seconds from the first."""

import dataclasses
import re
from array import array
from typing import Any, NamedTuple

import numpy as np

from ..model.checks import Floats
from .cells import DAYS, QUANTITY, is_missing, is_number, is_time
from .column import Column
from .dates import GIVE_FORMAT, in_utc, read_days
from .numbers import read_numbers
from .source import WORKBOOK
from .table import Table

_DAY = 86400
_CLOCK = re.compile(r"(?<![\d+:])(\d{1,6}):([0-5]\d)(?::([0-5]\d))?([.,]\d+|:\d{3})?(?![\d:])")
_COMPACT = re.compile(r"^((?:19|20)\d\d[01]\d[0-3]\d)[T_ -]?([0-2]\d)([0-5]\d)([0-5]\d)?(?=(?:\d{3})?(?!\d))")
_DOTTED_CLOCK = re.compile(r"(?<=\d[ T_])(\d\d?)[.-](\d\d)[.-](\d\d)(?!\d)")
_AFTER_CLOCK = re.compile(
    r"\s*(?:(?P<half>[ap])\.? ?m\b\.?)?\s*(?P<name>[a-z]{1,5})?\s*"
    r"(?:(?P<sign>[+\-−])(?P<hours>\d\d?):?(?P<minutes>[0-5]\d)?(?:\s*[a-z]{3,5})?)?(?P<year>\s+\d{4})?"
)
_NO_TIME = f"is not a time in a known spelling. {GIVE_FORMAT}, or delete the row if it is no sample"
_TIMELESS = "leaves the row without a time"


class Spelling(NamedTuple):
    """What the user says about the cells."""

    decimal: str | None = None
    dayfirst: bool | None = None
    clock: str | None = None
    time_format: str | None = None
    timezone: str | None = None


def read_times(parts: list[Column], table: Table, spelling: Spelling) -> Floats:
    """`parts` is one column, or those of the date and the clock."""
    for part in parts:
        part.refuse_any([not cell[:1].isdigit() and is_missing(cell) for cell in part], _TIMELESS)
    column, form = parts[0], spelling.time_format
    if len(parts) == 2:
        cells = (f"{date.removesuffix(' 00:00:00')} {clock}" for date, clock in zip(*parts, strict=True))
        label = " and ".join(part.label for part in parts)
        column = dataclasses.replace(column, label=label, blocks=["\n".join(cells)], stored=[])
    number = QUANTITY.fullmatch(first := column.cell(0))
    if form and "%" in form:
        times = _formatted(column, form, spelling.timezone)
    elif form or (number and not is_time(first) and not _COMPACT.match(first)):
        times = _numbers(column, table, spelling)
    else:
        times = _timestamps(column, spelling)
        steps = np.diff(times).round(6)
        if table.separator == WORKBOOK and np.ptp(steps[steps < 0.02].tolist() or 0).round(6) == 0.001:
            cause = "is rounded to 1 ms, which is too coarse for these rows. Give dt, or times in seconds"
            raise column.refusal(int(steps.argmin()) + 1, cause)
    return increasing(times, column)


def increasing(times: Floats, column: Column) -> Floats:
    if (stalled := np.diff(times) <= 0).any():
        before = column.quote((row := int(stalled.argmax()) + 1) - 1)
        if times[row] == times[row - 1]:
            cause = f"repeats the time {before}. If the rows are evenly spaced, give dt instead of time"
        else:
            cause = f"runs backwards from {before}. Sort the rows, or split the log where its clock was set"
        raise column.refusal(row, cause + ". If summer time ended, give timezone=" * (":" in before))
    return times


def _numbers(column: Column, table: Table, spelling: Spelling) -> Floats:
    times = read_numbers(column, table, spelling.decimal)
    if spelling.time_format == "days":
        wall = ((times - 25569) * _DAY * 1e3).round().astype(np.int64).astype("M8[ms]")  # from 1970
        return _seconds(in_utc(wall, column, spelling.timezone))
    if spelling.timezone:
        raise column.refusal(0, "is a plain number, so timezone= does not apply")
    if not spelling.time_format and (form := _form_in_disguise(times)):
        raise column.refusal(
            0, f"may be a date or a clock written as a number. Give time_format={form!r}, or else 'number'"
        )
    return times


def _form_in_disguise(times: Floats) -> str | None:
    import pandas as pd

    steps, whole = np.diff(times), [f"{time:.0f}" for time in times[:1000]]
    # A spreadsheet's days from 2000 to 2060. Seconds come in steps that are larger, or even and round.
    if len(steps) and 36526 <= times[0] <= times[-1] <= 58440 and (usual := np.median(steps)) < 1:
        hours = abs(24 * usual - round(24 * usual)) < 1e-3 and abs(usual - round(usual, 2)) > 1e-6
        return "days" if hours or (usual < 1 / 24 and abs(steps - usual.round(4)).max() > 1e-7) else None
    form = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%y%m%d%H%M%S"}.get(len(whole[0]))
    if form and re.match(r"19[7-9]|20|[12]\d{11}", whole[0]) and not (times % 1).any():
        return None if pd.to_datetime(whole, format=form, errors="coerce").hasnans else form
    # As a clock, 105959 and 110000 are a second apart.
    on_a_clock = np.diff(times // 10000 * 3600 + times // 100 % 100 * 60 + times % 100)
    if len(steps) > 2 and (times % 100 < 60).all() and np.ptp(on_a_clock) <= 2 and np.ptp(steps) >= 38:
        return "%H%M" if times.max() < 2400 else "%H%M%S"
    return None


def _seconds(stamps: Any) -> Floats:
    return np.asarray((stamps - stamps[0]) / np.timedelta64(1, "s"))


def _formatted(column: Column, form: str, timezone: str | None) -> Floats:
    import pandas as pd

    cells = pd.Series(list(column), dtype=object)
    if re.fullmatch(
        "(%[ymdHMS])+", form
    ):  # a number drops the 0 of 010500, which pandas would take for 10:50
        cells = cells.str.zfill(len(form))
    early = cells.str.replace(r"(?<=[\sT])24(?=:00(:00)?$)", "00", regex=True)  # a day may end at 24:00
    stamps = pd.to_datetime(early, format=form.strip(), errors="coerce", utc=True).dt.tz_convert(None)
    column.refuse_any(stamps.isna(), f"does not match time_format={form!r}")
    wall = stamps.to_numpy() + (early != cells).to_numpy() * np.timedelta64(1, "D")
    if not re.search("%[djcxmbB]", form):
        return _past_midnight(_seconds(wall))
    return _seconds(wall if re.search("%[zZ]", form) else in_utc(wall, column, timezone))


def _timestamps(column: Column, spelling: Spelling) -> Floats:
    # What surrounds the clock changes about once a day, so each spelling of it is read only once.
    surroundings: dict[tuple[str, str], int] = {}
    first_rows, seconds = array("i"), array("d")
    for row, cell in enumerate(column):
        if not (match := _CLOCK.search(cell) or _CLOCK.search(cell := _with_colons(cell))):
            raise column.refusal(row, _NO_TIME)
        hour, minute, second, fraction = match.groups()
        around = cell[: match.start()].strip(), cell[match.end() :].lower()
        if second is None and not any(around) and spelling.clock != "h:m":
            if not (spelling.clock or fraction):
                raise column.refusal(row, "is ambiguous. Give clock='h:m' or clock='m:s'")
            hour, minute, second = "0", hour, minute
        elif second is None and fraction:
            raise column.refusal(row, _NO_TIME)
        if "d" in around[0] and (days := re.fullmatch(DAYS, around[0])):
            hour, around = str(24 * int(days[1]) + int(hour)), ("", around[1])
        first_rows.append(surroundings.setdefault(around, row))
        seconds.append(int(hour) * 3600 + int(minute) * 60 + float(f"{second or 0}.{(fraction or '')[1:]}"))

    rows, (dates, halves, zones) = list(surroundings.values()), _parted(surroundings, column, spelling)
    kind, clock = np.searchsorted(rows, first_rows), np.array(seconds)
    half = np.array(halves)[kind]
    impossible = np.where(half != "", clock >= 13 * 3600, bool(dates[0]) & (clock > _DAY))
    column.refuse_any(impossible, "has an hour that no day has")
    clock = np.where(half != "", clock % (_DAY / 2) + (half == "p") * _DAY / 2, clock)
    clock -= np.array([zone if isinstance(zone, int) else 0 for zone in zones])[kind]
    if not dates[0]:
        if spelling.timezone:
            raise column.refusal(0, "has no date, so timezone= does not apply")
        return (_past_midnight(clock) - clock[0]).round(9)
    midnights = read_days(dates, rows, column, spelling.dayfirst)[kind]
    wall = midnights.astype("M8[D]") + (clock * 1e9).round().astype("m8[ns]")
    fixed = isinstance(zones[0], int) or (zones[0] and len(set(zones)) == 1)
    return _seconds(wall if fixed else in_utc(wall, column, spelling.timezone))


def _parted(surroundings: dict[tuple[str, str], int], column: Column, spelling: Spelling) -> Any:
    """The dates, "a" or "p" on a clock of twelve hours, and the zones: seconds ahead of UTC, or names."""
    parts: list[tuple[str, str, int | str | None]] = []
    for (before, after), row in surroundings.items():
        if not (suffix := _AFTER_CLOCK.fullmatch(after)):
            raise column.refusal(row, _NO_TIME)
        ahead = int(suffix["hours"] or 0) * 3600 + int(suffix["minutes"] or 0) * 60
        known = suffix["sign"] or suffix["name"] in ("z", "utc")
        zone = (ahead if suffix["sign"] == "+" else -ahead) if known else suffix["name"]
        parts.append((before + (suffix["year"] or ""), suffix["half"] or "", zone))
        if bool(before) != bool(parts[0][0]):
            raise column.refusal(row, f"and {column.quote(0)} must both have a date, or neither")
        if type(zone) is not type(parts[0][2]):
            raise column.refusal(row, f"has a time zone that cannot be compared with {column.quote(0)}")
        if not (known or zone == parts[0][2] or spelling.timezone):
            raise column.refusal(row, f"names another time zone than {column.quote(0)}. Give timezone=")
    return zip(*parts, strict=True)


def _with_colons(cell: str) -> str:
    """A date alone stands for its midnight."""
    if compact := _COMPACT.match(cell):
        return "{} {}:{}:{}".format(*compact.groups("00")) + re.sub(r"^\d", r".\g<0>", cell[compact.end() :])
    if _DOTTED_CLOCK.search(cell):
        return _DOTTED_CLOCK.sub(r"\1:\2:\3", cell)
    return (
        cell + " 0:00:00"
        if ":" not in cell and (is_time(cell) or re.search(r"\D\d{4}$", cell)) and not is_number(cell)
        else ""
    )


def _past_midnight(seconds: Floats) -> Floats:
    """A clock with no date starts a new day where that makes an ordinary step."""
    steps = np.diff(seconds)
    if not (steps < 0).any() or seconds.max() > _DAY:
        return seconds
    longest = min(max(10 * np.median(steps % _DAY), 60), _DAY / 4)
    return seconds + _DAY * np.r_[0, np.cumsum((steps < 0) & (steps + _DAY <= longest))]
