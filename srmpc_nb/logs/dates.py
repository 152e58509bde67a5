"""The days that a column's dates stand for, with the order of day and month settled by all of them."""

import datetime
import re

from .table import Column

_MONTHS = [
    "january januar jänner janvier enero",
    "february februar février febrero",
    "march märz mrz mars marzo",
    "april avril abril",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet julio",
    "august août agosto",
    "september septembre septiembre",
    "october oktober octobre octubre",
    "november novembre noviembre",
    "december dezember décembre diciembre",
]
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?")
_FIELD = re.compile(r"(\d{1,8})(?:st|nd|rd|th)?|([^\W\d_]+)|[^-/.,\s]")
_NEARLY_A_YEAR = 300


def read_days(dates: dict[str, int], column: Column, dayfirst: bool | None) -> dict[str, int]:
    """The ordinal of each date. `dates` has the row in which each first appears."""
    orders = ("dmy", "mdy") if dayfirst is None else ("dmy",) if dayfirst else ("mdy",)
    readings = {order: {date: _day(date, order, dayfirst) for date in dates} for order in (*orders, "ymd")}
    valid = {order: days for order, days in readings.items() if all(days.values())}
    if not valid:
        faults = [next(date for date, day in days.items() if not day) for days in readings.values()]
        row = max(dates[date] for date in faults)
        raise column.refusal(
            row, "has no valid date, or one in another order of day and month than those above"
        )
    if re.fullmatch(r"\d\d?\.\d\d\.\d\d", column.cell(0)) and all(
        _skips_years(valid[order]) for order in orders if order in valid
    ):
        raise column.refusal(0, "is ambiguous: it may be a date or a clock. Write a clock with colons")
    # With two digits for the year, 24-01-15 and 24-01-16 are a day apart and not a year.
    usual = [valid[order] for order in orders if order in valid]
    if not usual or ("ymd" in valid and all(map(_skips_years, usual)) and not _skips_years(valid["ymd"])):
        return valid["ymd"]
    first = next(iter(dates))
    for date, row in dates.items():
        # Only the time since the first row counts, so within one day the order does not matter.
        if len({days[date] - days[first] for days in usual}) > 1:
            raise column.refusal(
                row, "is ambiguous: the day or the month may come first. Give dayfirst=True or dayfirst=False"
            )
    return usual[0]


def _skips_years(days: dict[str, int]) -> bool:
    return max(days.values()) - min(days.values()) > _NEARLY_A_YEAR * max(1, (len(days) - 1) / 4)


def _day(date: str, order: str, dayfirst: bool | None) -> int:
    """The ordinal, or 0 if there is no such date. `order` counts only where the spelling leaves it open."""
    fields = _FIELD.findall(_WEEKDAY.sub("", date.casefold()))
    digits, words = [number for number, _ in fields if number], [word for _, word in fields if word]
    if len(fields) == len(digits) == 1 and len(digits[0]) == 8:
        year, month, day = digits[0][:4], digits[0][4:6], digits[0][6:]
    elif len(fields) != 3 or len(digits) + len(words) != 3 or len(words) > 1:
        return 0
    elif words:
        month = str(_month(words[0]))
        year_first = len(digits[0]) == 4 or (order == "ymd" and len(digits[1]) < 4)
        year, day = digits if year_first else digits[::-1]
    elif len(digits[0]) == 4 or order == "ymd":
        year, month, day = digits
    elif order == "dmy" or ("." in date and dayfirst is None):
        day, month, year = digits
    else:
        month, day, year = digits
    if len(year) not in (2, 4) or len(day) > 2:
        return 0
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    try:
        return datetime.date(century + int(year), int(month), int(day)).toordinal()
    except ValueError:
        return 0


def _month(word: str) -> int:
    found = [k for k, names in enumerate(_MONTHS, 1) if any(name.startswith(word) for name in names.split())]
    return found[0] if len(found) == 1 and len(word) >= 3 else 0
