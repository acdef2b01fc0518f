"""What each column holds, and so how its cells become values."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from typing import NamedTuple

from jaxsdmc.book.cells import Cell, Uncalculated, items, squash
from jaxsdmc.book.dates import read_date, read_tenor, years_until
from jaxsdmc.book.limits import MAX_ASSETS, MAX_FIXINGS, MAX_STEPS, MAX_YEARS
from jaxsdmc.book.numbers import is_percentage, read_number
from jaxsdmc.book.problems import quoted
from jaxsdmc.book.structured import product_word
from jaxsdmc.book.words import (
    AVERAGES,
    FINALS,
    FLAGS,
    KINDS,
    KNOCKS,
    SIDES,
    choices,
    plain_text,
    side_of,
)


class Nodes(NamedTuple):
    """A term structure, written `1Y:20%|2Y:25%`."""

    times: tuple[float, ...]
    values: tuple[float, ...]


# An int is a count, and times are in years.
Value = str | bool | int | float | tuple[float, ...] | tuple[str, ...] | Nodes


@dataclass(frozen=True)
class Row:
    """A trade's cells by column name, without the empty ones."""

    number: int
    id: str
    values: dict[str, Value]

    def amount(self, column: str, default: float) -> float:
        """The column's value, if that is one number."""
        value = self.values.get(column)
        return value if isinstance(value, float) else default


_WORDS = {"id", "product", "model", "kind", "side", "average", "knock", "scheme", "final"}
TEXT_COLUMNS = _WORDS | {"memory", "knocked_in", "underlyings"}
TIME_COLUMNS = {"maturity", "fixings", "monitoring", "exercise", "bond_maturity", "knock_in"}
_NOT_APPLICABLE = {"-", "--", "–", "—", "n/a", "na", "n.a.", "none", "null"}
_MODEL_SYNONYMS = {
    "bs": "blackscholes",
    "bsm": "blackscholes",
    "gbm": "blackscholes",
    "blackscholesmerton": "blackscholes",
    "coxingersollross": "cir",
    "jumpdiffusion": "merton",
    "vg": "variancegamma",
    "hw": "hullwhite",
    "shortrate": "cirshortrate",
    "shortratecir": "cirshortrate",
}
_CHOICES = {"kind": KINDS, "side": SIDES, "average": AVERAGES, "knock": KNOCKS, "final": FINALS}
_CONTINUOUS = {"continuous", "continuously", "cont"}
_AMOUNTS = {"quantity", "multiplier", "spot", "strike", "cash", "face"}
_AMOUNTS |= {"lower", "upper", "rebate", "running_extreme"}
_AMOUNTS |= {"initial", "target", "past_gains", "last_fixing"}
# From this size on, a number has probably lost its percent sign.
_PLAUSIBLE = {
    "rate": 0.5,
    "dividend": 0.5,
    "vol": 3.0,
    "v0": 3.0,
    "theta": 3.0,  # a long-run variance, or a drift
    "vol_of_vol": 10.0,
    "log_jump_mean": 3.0,
    "log_jump_std": 3.0,
    "coupon": 0.25,
    **dict.fromkeys(("autocall", "coupon_barrier", "protection"), 3.0),
    **dict.fromkeys(("local_floor", "local_cap", "global_floor", "global_cap"), 1.0),
    "past_returns": 1.0,
}
_PLAUSIBLE_UNDER = {
    # Under CEV and CIR a volatility is not relative to the price, so it may be of any size.
    ("cev", "vol"): math.inf,
    ("cir", "vol"): math.inf,
    ("cir", "theta"): math.inf,  # a long-run price
    ("hullwhite", "vol"): 0.5,
    ("cirshortrate", "spot"): 0.5,  # today's rate
    ("cirshortrate", "theta"): 0.5,  # a long-run rate
}


@dataclass(frozen=True)
class Conventions:
    """The file's decimal mark, date order and so on. `None` where the file does not show one."""

    decimal_mark: str | None = None
    date_order: str | None = None
    as_of: date | None = None
    percent: bool = False
    model: str = ""  # the row's

    def read(self, column: str, cell: Cell) -> Value | None:
        """A cell's value, or None if it is left to the default."""
        if isinstance(cell, Uncalculated):
            raise ValueError(cell.complaint)
        if column == "final" and squash(str(cell)) == "none":  # a choice here, and no blank
            return "none"
        # Accountants write a dash for zero, and a side's may be a minus: neither is the default.
        if cell == "" or (is_empty(cell) and column not in ("quantity", "side")):
            return None
        if column in _WORDS:
            return _word(column, cell)
        match column:
            case "memory" | "knocked_in":
                return _flag(cell)
            case "underlyings":
                return tuple(map(plain_text, items(cell)))
            case "knock_in":
                return self._knock_in(cell)
            case "past_returns":
                return _list(cell, partial(self._number, column), MAX_FIXINGS)
            case "autocall" | "coupon_barrier":
                return _one_or_list(cell, partial(self._number, column), MAX_FIXINGS)
            case "maturity" | "bond_maturity":
                return self._time(cell)
            case "fixings":
                return self._schedule(cell)
            case "monitoring":
                return "continuous" if squash(str(cell)) in _CONTINUOUS else self._schedule(cell)
            case "exercise":
                return self._exercise(cell)
            case "past_fixings":
                return _list(cell, self._amount, MAX_FIXINGS)
            case "weights":
                return _list(cell, self._fraction, MAX_ASSETS)
            case "correlation":
                return _one_or_list(cell, self._fraction, MAX_ASSETS**2)
            case "rate" | "dividend" | "vol" if ":" in str(cell):
                return self._curve(cell, partial(self._number, column))
            case "spot" | "dividend" | "vol" | "initial":
                return _one_or_list(cell, partial(self._number, column))
        return self._number(column, cell)

    def _number(self, column: str, cell: Cell) -> float:
        plausible = _PLAUSIBLE_UNDER.get((self.model, column), _PLAUSIBLE.get(column))
        if plausible is not None:
            return self._annual(cell, plausible)
        number = self._amount(cell) if column in _AMOUNTS else self._parameter(cell)
        if column == "multiplier" and number <= 0:
            raise ValueError(
                f"{quoted(cell)} is not positive; a sale's sign belongs to its quantity"
            )
        if column == "steps" and number > MAX_STEPS:
            raise ValueError(f"{quoted(cell)} is past the limit of {MAX_STEPS:,} steps")
        return number

    def _fraction(self, cell: Cell) -> float:
        value = read_number(cell, self.decimal_mark)
        if self.percent and not is_percentage(cell):
            return float(f"{value / 100:.15g}")  # 4.1 / 100 is not quite 0.041
        return value

    def _amount(self, cell: Cell) -> float:
        if self.percent or is_percentage(cell):  # a strike of 105% is not a strike of 1.05
            raise ValueError(
                f"{quoted(cell)} is a percentage, but this column takes a plain number"
            )
        return read_number(cell, self.decimal_mark)

    def _annual(self, cell: Cell, plausible: float) -> float:
        """A rate, a volatility or a variance, which is refused if it is implausibly large."""
        value = self._fraction(cell)
        if abs(value) >= plausible and not (self.percent or is_percentage(cell)):
            raise ValueError(
                f"{quoted(cell)} is ambiguous: write {value:g}% or {value / 100:g}, "
                f"or {100 * value:g}% if that is meant"
            )
        return value

    def _parameter(self, cell: Cell) -> float:
        """Any other argument of a constructor. Whole numbers are ints, since it may be a count."""
        value = self._fraction(cell)
        return int(value) if value.is_integer() and abs(value) < 2**31 else value

    def _time(self, cell: Cell) -> float:
        if day := read_date(cell, self.date_order):
            years = years_until(day, self.as_of)
        elif (tenor := read_tenor(cell)) is not None:
            years = tenor
        else:
            years = self._last_resort(cell, "years, a tenor such as 6M, or a date")
        if years > MAX_YEARS:
            hint = "" if day else "; if it is a date, write it as YYYY-MM-DD"
            raise ValueError(f"{quoted(cell)} is past the limit of {MAX_YEARS} years{hint}")
        return years

    def _schedule(self, cell: Cell) -> Value:
        """A count of equally spaced dates, or the dates themselves."""
        if "|" in str(cell) or read_tenor(cell) is not None or read_date(cell, self.date_order):
            return _list(cell, self._time, MAX_FIXINGS)
        expected = "a count of dates, or a list such as 3M|6M|1Y"
        count = self._last_resort(cell, expected)
        if count < 1 or not count.is_integer():
            raise ValueError(f"{quoted(cell)} is not a positive whole number (expected {expected})")
        if count > MAX_FIXINGS:
            raise ValueError(f"{quoted(cell)} is past the limit of {MAX_FIXINGS:,} dates")
        return int(count)

    def _last_resort(self, cell: Cell, expected: str) -> float:
        """A plain number, or an error that names the column's other forms too."""
        try:
            return self._amount(cell)
        except ValueError as error:
            raise ValueError(f"{error} (expected {expected})") from None

    def _exercise(self, cell: Cell) -> Value | None:
        style = squash(str(cell))
        if style in {"american", "am", "a", "bermudan", "berm", "b"}:
            raise ValueError(
                f"{quoted(cell)} gives no dates: early exercise is priced on a count of equally "
                "spaced dates, such as 50, or on a list such as 3M|6M|1Y"
            )
        return None if style in {"european", "euro", "eu", "e"} else self._schedule(cell)

    def _knock_in(self, cell: Cell) -> Value | None:
        """When a note's protection is monitored. Term sheets put a level or a flag here too."""
        style = squash(plain_text(cell))
        if style in {*_CONTINUOUS, "american"}:
            return "continuous"
        if style in {"european", "maturity", "atmaturity", "atexpiry"}:
            return None
        try:
            if plain_text(cell).lower() in FLAGS:
                raise ValueError(f"{quoted(cell)} gives no dates")
            return self._schedule(cell)
        except ValueError as error:
            raise ValueError(
                f"{error}; knock_in is continuous, european or the dates that are monitored, with "
                "the level in protection and a past hit in knocked_in"
            ) from None

    def _curve(self, cell: Cell, entry: Callable[[Cell], float]) -> Nodes:
        nodes = [str(item).rpartition(":") for item in items(cell)]
        if len(nodes) > MAX_FIXINGS or not all(time and value for time, _, value in nodes):
            raise ValueError(
                f"{quoted(cell)} is not a curve such as 1Y:5%|2Y:6%, of up to {MAX_FIXINGS:,} nodes"
            )
        plain = replace(self, percent=False)
        return Nodes(
            tuple(plain._time(time.strip()) for time, _, _ in nodes),
            tuple(entry(value.strip()) for _, _, value in nodes),
        )


def is_empty(cell: Cell) -> bool:
    return cell == "" or str(cell).lower() in _NOT_APPLICABLE


def _word(column: str, cell: Cell) -> str:
    if column == "product":
        return product_word(cell)
    word = squash(str(cell))
    if column == "model":
        word = word.removesuffix("model")
        return _MODEL_SYNONYMS.get(word, word)
    if column not in _CHOICES:
        return word
    if meaning := side_of(cell) if column == "side" else _CHOICES[column].get(word):
        return meaning
    raise ValueError(f"{quoted(cell)} is not {choices(_CHOICES[column])}")


def _flag(cell: Cell) -> bool:
    if meaning := FLAGS.get(plain_text(cell).lower()):
        return meaning == "true"
    raise ValueError(f"{quoted(cell)} is not yes or no")


def _list(cell: Cell, entry: Callable[[Cell], float], limit: int) -> tuple[float, ...]:
    entries = items(cell)
    if len(entries) > limit:
        raise ValueError(f"a list of {len(entries):,} is past the limit of {limit:,} entries")
    return tuple(map(entry, entries))


def _one_or_list(cell: Cell, entry: Callable[[Cell], float], limit: int = MAX_ASSETS) -> Value:
    values = _list(cell, entry, limit)
    return values if len(values) > 1 else values[0]
