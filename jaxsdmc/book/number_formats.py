"""What a spreadsheet's number format adds to the meaning of a number."""

import operator
import re
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

from jaxsdmc.book.cells import Cell, Percentage
from jaxsdmc.book.dates import read_tenor

# ECMA-376, part 1, 18.8.31. `_x` leaves the width of x blank, and `*x` fills the cell with it.
_TOKEN = re.compile(r'"[^"]*"|\[[^\]]*\]|[\\_*].|General|.', re.S | re.I)
_CONDITION = re.compile(r"\[(<=|>=|<>|<|>|=) *([-+]?\d*\.?\d+)\]")
_COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "=": operator.eq,
    "<>": operator.ne,
}
_BY_SIGN = {1: [">="], 2: [">=", "<"], 3: [">", "<", "="]}  # defaults, by the number of sections


class _Section(NamedTuple):
    """The part of a format, between semicolons, for the numbers that meet its condition."""

    compare: Callable[[float, float], bool]
    bound: float
    percent: bool  # a bare %, which shows 0.3 as 30%
    thousands: bool  # a comma after the digits, which shows 5000 as 5
    text: str  # what is shown as it is written


def as_shown(value: float, number_format: str) -> Cell:
    """The number with the unit that its format shows: 30 is 30% under `0"%"`, but not `0_%`."""
    *sections, last = _sections(number_format)
    section = next((each for each in sections if each.compare(value, each.bound)), last)
    if section.percent:
        return Percentage(value)
    if "%" in section.text:
        return Percentage(f"{value / 100:.15g}")  # 4.1 / 100 is not quite 0.041
    if section.text and not section.thousands:
        tenor = f"{value:.15g}{section.text}"
        return value if read_tenor(tenor) is None else tenor
    return value


@lru_cache(maxsize=256)  # a workbook has few formats
def _sections(number_format: str) -> list[_Section]:
    """In the order in which they are tried. The last applies to any number."""
    parts: list[list[str]] = [[]]
    for token in _TOKEN.findall(number_format):
        if token == ";":
            parts.append([])
        else:
            parts[-1].append(token)
    numeric = [part for part in parts[:3] if "@" not in part] or [[]]
    return list(map(_section, numeric, _BY_SIGN[len(numeric)]))


def _section(tokens: list[str], default: str) -> _Section:
    """Unless the tokens give a condition, it is the `default` comparison with 0."""
    conditions = [match.groups() for match in map(_CONDITION.match, tokens) if match]
    comparison, bound = conditions[0] if conditions else (default, "0")
    bare = "".join(token for token in tokens if len(token) == 1)
    quoted = (token[1:].removesuffix('"') for token in tokens if token[0] in '"\\')
    return _Section(
        compare=_COMPARISONS[comparison],
        bound=float(bound),
        percent="%" in bare,
        thousands=bool(re.search(r",(?![0#?])", bare)),
        text="".join(quoted).strip(),
    )
