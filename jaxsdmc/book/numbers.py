"""Numbers as people write them: `1,234.5`, `1.234,5`, `1 234`, `5%`, `(250)`, `$45`."""

import math
import re
from collections.abc import Iterable
from functools import lru_cache

from jaxsdmc.book.cells import Cell, Percentage
from jaxsdmc.book.problems import quoted

_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "’": "'", "\xa0": " ", "\u202f": " ", "\u2009": " "}
    | dict.fromkeys("$€£¥₹", "")
    | {chr(code + 0xFEE0): chr(code) for code in b"0123456789.,%+-"}  # full width
)
_NUMBER = re.compile(
    r"(?P<sign>[-+]?) ?(?P<digits>[\d.,][\d.,' ]*?)(?:[eE](?P<exponent>[-+]?\d{1,3}))? ?"
    r"(?P<percent>%?)"
)
_DIGITS = {
    # Thousands come in threes, or in India in twos before the last three.
    mark: re.compile(
        rf"(?P<whole>\d*|[1-9]\d{{0,2}}(?P<gap>[{other}' ])(?:\d{{2,3}}(?P=gap))*\d{{3}})"
        rf"(?:[{mark}](?P<fraction>\d*))?"
    )
    for mark, other in [(".", ","), (",", ".")]
}
_LONGEST = 100


def decimal_marks(cells: Iterable[Cell]) -> set[str]:
    """The decimal marks that some cell proves. `0,05` proves the comma; `1,000` proves nothing."""
    readings = (_readings(cell) for cell in cells if isinstance(cell, str))
    return {mark for reading in readings if len(reading) == 1 for mark in reading}


def read_number(cell: Cell, decimal_mark: str | None) -> float:
    """A cell's finite value. `decimal_mark` is the file's, and decides only what is in doubt."""
    if isinstance(cell, float):
        readings = {".": float(cell)}
    else:
        readings = _readings(cell) if isinstance(cell, str) else {}
    values = set(readings.values())
    if not values:
        raise ValueError(f"{quoted(cell)} is not a number")
    if len(values) == 1:
        value = values.pop()
    elif decimal_mark:
        value = readings[decimal_mark]
    else:
        low, high = sorted(values, key=abs)
        raise ValueError(
            f"{quoted(cell)} is ambiguous: it could be {high:g} or {low:g}, and the file's other "
            "numbers do not settle the decimal mark; write it without a thousands separator, "
            "or with other than three decimals"
        )
    if not math.isfinite(value):
        raise ValueError(f"{quoted(cell)} is not a finite number")
    return value


def is_percentage(cell: Cell) -> bool:
    return isinstance(cell, Percentage) or (isinstance(cell, str) and "%" in cell)


@lru_cache(maxsize=4096)  # books repeat their numbers
def _readings(text: str) -> dict[str, float]:
    """The value under each decimal mark that makes sense of the text."""
    text = text.translate(_TYPOGRAPHY).removeprefix("'").strip()
    if text.startswith("(") and text.endswith(")"):  # the two negatives of accounting
        text = "-" + text[1:-1].strip()
    elif text.endswith("-"):
        text = "-" + text[:-1].strip()
    number = _NUMBER.fullmatch(text) if len(text) <= _LONGEST else None
    if number is None:
        return {}
    # Moving the exponent rounds once, so that 4.1% is the very same float as 0.041.
    exponent = int(number["exponent"] or 0) - 2 * len(number["percent"])
    readings = {}
    for mark, pattern in _DIGITS.items():
        digits = pattern.fullmatch(number["digits"])
        if digits is None or (digits["gap"] and number["exponent"]):
            continue
        whole, fraction = re.sub(r"\D", "", digits["whole"]), digits["fraction"] or ""
        if whole or fraction:
            readings[mark] = float(f"{number['sign']}{whole}.{fraction}e{exponent}")
    return readings
