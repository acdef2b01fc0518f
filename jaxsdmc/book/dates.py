"""Dates and tenors, and the years from today that they stand for."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import date, datetime
from functools import lru_cache

from jaxsdmc.book.cells import Cell
from jaxsdmc.book.problems import quoted

_TIME_OF_DAY = re.compile(r"[T ]\d{1,2}:\d\d(:\d\d(\.\d+)?)? ?([AP]M|Z|UTC|[-+]\d\d:?\d\d)?$", re.I)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)|((?:19|2\d)\d\d)(\d\d)(\d\d)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)")
_NAMED_MONTH = [
    layout.format(month=month, year=year)
    for layout in ("%d {month} {year}", "{month} %d {year}")
    for month in ("%b", "%B")
    for year in ("%Y", "%y")
]
_TENOR_PART = re.compile(
    r"(\d{1,6}(?:\.\d+|,\d\d?)?) ?(y(?:ears?|rs?)?|m(?:onths?|os?)?|w(?:eeks?|ks?)?|d(?:ays?)?) ?"
)
_TENOR = re.compile(f"(?:{_TENOR_PART.pattern})+")
_YEARS = {"y": (1, 1), "m": (1, 12), "w": (7, 365), "d": (1, 365)}
_LONGEST = 50


def date_orders(cells: Iterable[Cell]) -> set[str]:
    """The orders, `dmy` or `mdy`, that some cell proves, as `25/03/2027` does."""
    orders = set()
    for cell in cells:
        readings = _readings(cell) if isinstance(cell, str) else {}
        if len(readings) == 1:
            orders |= set(readings)
        elif readings and (numeric := _YEAR_LAST.match(str(cell))) and numeric[2] == ".":
            orders.add("dmy")  # the countries that write dots put the day first
    return orders


def read_date(cell: Cell, order: str | None) -> date | None:
    """A cell's date, if it is one. `order` is the file's, and decides only what is in doubt."""
    if not isinstance(cell, str):
        return cell if isinstance(cell, date) else None
    readings = _readings(cell)
    if len(set(readings.values())) < 2:
        return next(iter(readings.values()), None)
    if order:
        return readings[order]
    raise ValueError(
        f"{quoted(cell)} is ambiguous: it could be {readings['dmy']} or {readings['mdy']}, and the "
        "file's other dates do not settle it; write it year first, or give --date-order"
    )


def read_tenor(cell: Cell) -> float | None:
    """The years in a tenor such as `6M` or `1Y6M`, if the cell is one."""
    if not isinstance(cell, str) or len(cell) > _LONGEST or not _TENOR.fullmatch(cell.lower()):
        return None
    years = 0.0
    for count, unit in _TENOR_PART.findall(cell.lower()):
        numerator, denominator = _YEARS[unit[0]]
        years += float(count.replace(",", ".")) * numerator / denominator
    return years


def years_until(day: date, as_of: date | None) -> float:
    """The Actual/365 year fraction."""
    if as_of is None:
        raise ValueError("a date needs a valuation date; give --as-of YYYY-MM-DD")
    if day < as_of:
        raise ValueError(f"{day} is before the valuation date, {as_of}")
    return (day - as_of).days / 365


@lru_cache(maxsize=4096)  # books repeat their dates
def _readings(text: str) -> dict[str, date]:
    """The date under each order that makes sense of the text."""
    if len(text) > _LONGEST:
        return {}
    text = _TIME_OF_DAY.sub("", text.removeprefix("'"))
    readings = {}
    if match := _YEAR_LAST.fullmatch(text):
        first, second = int(match[1]), int(match[3])
        year = int(match[4]) + (2000 if len(match[4]) == 2 else 0)
        for order, month, day in ("dmy", second, first), ("mdy", first, second):
            with suppress(ValueError):
                readings[order] = date(year, month, day)
    elif plain := _unambiguous(text):
        readings = {"dmy": plain, "mdy": plain}
    return readings


def _unambiguous(text: str) -> date | None:
    if match := _YEAR_FIRST.fullmatch(text):
        with suppress(ValueError):
            return date(*(int(part) for part in match.groups() if part))
    words = re.findall(r"\d+|[^\W\d]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    if len(words) == 3 and any(len(word) > 2 and word.isalpha() for word in words):
        for layout in _NAMED_MONTH:
            with suppress(ValueError):
                return datetime.strptime(" ".join(words), layout).date()
    return None
