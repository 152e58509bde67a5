"""Dates and zones. pandas reads them, and what could be read in two ways is refused."""

import re
from typing import Any

import numpy as np

from .column import Column

_DAY_FIRST, _MONTH_FIRST = ["%d %m %Y", "%d %m %y"], ["%m %d %Y", "%m %d %y"]
_UNMISTAKABLE = ["%Y %m %d", "%Y%m%d", "%d %b %Y", "%d %b %y", "%b %d %Y", "%b %d %y", "%Y %b %d"]
_YEAR_FIRST = ["%y %m %d", "%y %b %d"]
_FOREIGN_MONTHS = {"jän": "jan", "ene": "jan", "fév": "feb", "mär": "mar", "mrz": "mar", "avr": "apr"}
_FOREIGN_MONTHS |= {"abr": "apr", "mai": "may", "juin": "jun", "juil": "jul", "aoû": "aug", "ago": "aug"}
_FOREIGN_MONTHS |= {"okt": "oct", "dez": "dec", "déc": "dec", "dic": "dec"}
_FILLER = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th|t$)")
_NEARLY_A_YEAR = 300
# Between them, these begin summer time on the days and at the hours that most places do.
_ZONES = ["Europe/London", "Europe/Berlin", "Europe/Athens", "America/New_York", "America/Santiago"]
_ZONES += ["Australia/Sydney", "Pacific/Auckland", "Asia/Jerusalem"]
GIVE_FORMAT = "Give its spelling as time_format=, such as '%d.%m.%Y %H:%M:%S'"


def read_days(dates: list[str], rows: list[int], column: Column, dayfirst: bool | None) -> Any:
    """The days since 1970. `rows` has the row in which each date first appears."""
    import pandas as pd

    texts = list(map(_fields, dates))
    if texts[0].count(" ") == 1 and ":" in column.cell(0):  # no year, as from EnergyPlus
        leap = any(re.fullmatch("(0?2|feb) 29|29 (0?2|feb)", text) for text in texts)
        texts = [f"{text} {2000 if leap else 2001}" for text in texts]
    dotted = dayfirst is None and "." in dates[0]
    usual = (
        _UNMISTAKABLE + _DAY_FIRST * (dayfirst is not False) + _MONTH_FIRST * (not dayfirst and not dotted)
    )
    tried = {form: pd.to_datetime(texts, format=form, errors="coerce") for form in usual + _YEAR_FIRST}
    valid = {form: days.to_numpy("M8[D]").astype(int) for form, days in tried.items() if not days.hasnans}
    if not valid:
        row = rows[max(days.isna().argmax() for days in tried.values())]
        raise column.refusal(
            row, f"has no valid date, or one in another order than those above. {GIVE_FORMAT}"
        )
    # With two digits for the year, 24-01-15 and 24-01-16 are a day apart and not a year.
    close = [f for f, days in valid.items() if not _skips_years(days)]
    forms = [form for form in close if form in usual] or close or [f for f in valid if f in usual] or [*valid]
    if not set(close) & set(usual) and re.fullmatch(r"\d\d?\.\d\d\.\d\d", column.cell(0)):
        raise column.refusal(0, f"is ambiguous: it may be a date or a clock. {GIVE_FORMAT}")
    # Only the time since the first row counts, so within one day the order does not matter.
    if (differ := np.ptp([valid[form] - valid[form][0] for form in forms], axis=0)).any():
        raise column.refusal(
            rows[(differ > 0).argmax()],
            "is ambiguous: the day or the month may come first. Give dayfirst=True or dayfirst=False",
        )
    return valid[forms[0]]


def _skips_years(days: Any) -> bool:
    steps = np.abs(np.diff(days))
    return bool(steps.any() and np.median(steps[steps > 0]) > _NEARLY_A_YEAR)


def _fields(date: str) -> str:
    """Its numbers, and its month as pandas knows it."""
    fields = re.findall(r"\d+|[^\W\d_年月日]+", _FILLER.sub("", date.casefold()))
    return " ".join(
        field
        if field.isdigit()
        else _FOREIGN_MONTHS.get(field[:4], _FOREIGN_MONTHS.get(field[:3], field[:3]))
        for field in fields
    )


def in_utc(wall: Any, column: Column, timezone: str | None) -> Any:
    """The times of a wall clock, as NumPy's, without the hours that summer time adds and takes."""
    import pandas as pd

    times = pd.DatetimeIndex(wall)
    if timezone is None:
        _check_summer_time(times, column)
        return wall
    cause = f"is a time that the clocks of timezone={timezone!r}"
    try:
        zoned = times.tz_localize(timezone, ambiguous="infer", nonexistent="NaT")
    except Exception:  # its class is pytz's before pandas 3
        row = times.tz_localize(timezone, ambiguous="NaT", nonexistent="shift_forward").isna().argmax()
        raise column.refusal(
            row, f"{cause} show twice, and the rows do not tell which. Split the log"
        ) from None
    column.refuse_any(zoned.isna(), f"{cause} skip. If the logger's clock never changes, give timezone='UTC'")
    return zoned.tz_convert(None).to_numpy()


def _check_summer_time(times: Any, column: Column) -> None:
    steps = np.diff(times.to_numpy()) / np.timedelta64(1, "h")
    usual = np.quantile(steps, 0.5, method="lower") if len(steps) > 1 else 1
    rows = np.flatnonzero((steps > 1) & (steps <= 1 + 10 * usual) & (usual <= 1)) + 1
    for zone in _ZONES if len(rows) else ():
        before, after = (
            times[k].tz_localize(zone, ambiguous="NaT", nonexistent="NaT") for k in (rows - 1, rows)
        )
        if (skips := after - before < times[rows] - times[rows - 1]).any():
            raise column.refusal(
                rows[skips.argmax()],
                f"follows a gap that may be the start of summer time. Give the clock's zone, such as "
                f"timezone={zone!r}, or timezone='UTC' if it never changes",
            )
