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
from jaxsdmc.book.words import AVERAGES, KINDS, KNOCKS, Vocabulary, choices, side_of


class Nodes(NamedTuple):
    """A term structure, written `1Y:20%|2Y:25%`."""

    times: tuple[float, ...]
    values: tuple[float, ...]


Value = str | int | float | tuple[float, ...] | Nodes  # an int is a count, and times are in years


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


@dataclass(frozen=True)
class Conventions:
    """The file's decimal mark, date order and so on. `None` where the file does not show one."""

    decimal_mark: str | None = None
    date_order: str | None = None
    as_of: date | None = None
    percent: bool = False
    model: str = ""  # the row's


Field = Callable[[Cell, Conventions], Value | None]
Scalar = Callable[[Cell, Conventions], float]

TEXT_COLUMNS = frozenset({"id", "product", "model", "kind", "side", "average", "knock", "scheme"})
TIME_COLUMNS = frozenset({"maturity", "fixings", "monitoring", "exercise", "bond_maturity"})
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
# Under CEV and CIR a volatility is not relative to the price, so it may be of any size.
_PLAUSIBLE_VOL = {"cev": math.inf, "cir": math.inf, "hullwhite": 0.5}
_PLAUSIBLE_RATE, _PLAUSIBLE_VARIANCE = 0.5, 3.0


def read_field(column: str, cell: Cell, conventions: Conventions) -> Value | None:
    """A cell's value, or None if it is left to the default."""
    if isinstance(cell, Uncalculated):
        raise ValueError(cell.complaint)
    # Accountants write a dash for zero, and as a side it may be a minus: neither is the default.
    if cell == "" or (is_empty(cell) and column not in ("quantity", "side")):
        return None
    return _FIELDS.get(column, _parameter)(cell, conventions)


def is_empty(cell: Cell) -> bool:
    return cell == "" or str(cell).lower() in _NOT_APPLICABLE


def _fraction(cell: Cell, conventions: Conventions) -> float:
    value = read_number(cell, conventions.decimal_mark)
    if conventions.percent and not is_percentage(cell):
        return float(f"{value / 100:.15g}")  # 4.1 / 100 is not quite 0.041
    return value


def _amount(cell: Cell, conventions: Conventions) -> float:
    if conventions.percent or is_percentage(cell):  # a strike of 105% is not a strike of 1.05
        raise ValueError(f"{quoted(cell)} is a percentage, but this column takes a plain number")
    return read_number(cell, conventions.decimal_mark)


def _multiplier(cell: Cell, conventions: Conventions) -> float:
    if (multiplier := _amount(cell, conventions)) <= 0:
        raise ValueError(f"{quoted(cell)} is not positive; a sale's sign belongs to its quantity")
    return multiplier


def _annual(cell: Cell, conventions: Conventions, *, plausible: float) -> float:
    """A rate or a volatility. One that is implausibly large has probably lost its percent sign."""
    value = _fraction(cell, conventions)
    if abs(value) >= plausible and not (conventions.percent or is_percentage(cell)):
        raise ValueError(
            f"{quoted(cell)} is ambiguous: write {value:g}% or {value / 100:g}, "
            f"or {100 * value:g}% if that is meant"
        )
    return value


def _vol(cell: Cell, conventions: Conventions) -> float:
    return _annual(cell, conventions, plausible=_PLAUSIBLE_VOL.get(conventions.model, 3.0))


def _theta(cell: Cell, conventions: Conventions) -> float:
    """A long-run price under CIR, a long-run rate, a long-run variance, or a drift."""
    sizes = {"cir": math.inf, "cirshortrate": _PLAUSIBLE_RATE}
    return _annual(cell, conventions, plausible=sizes.get(conventions.model, _PLAUSIBLE_VARIANCE))


def _spot(cell: Cell, conventions: Conventions) -> float:
    return (_rate if conventions.model == "cirshortrate" else _amount)(cell, conventions)


def _steps(cell: Cell, conventions: Conventions) -> float:
    if (steps := _parameter(cell, conventions)) > MAX_STEPS:
        raise ValueError(f"{quoted(cell)} is past the limit of {MAX_STEPS:,} steps")
    return steps


def _parameter(cell: Cell, conventions: Conventions) -> float:
    """Any other argument of a constructor. Whole numbers are ints, since it may be a count."""
    value = _fraction(cell, conventions)
    return int(value) if value.is_integer() and abs(value) < 2**31 else value


def _time(cell: Cell, conventions: Conventions) -> float:
    if day := read_date(cell, conventions.date_order):
        years = years_until(day, conventions.as_of)
    elif (tenor := read_tenor(cell)) is not None:
        years = tenor
    else:
        try:
            years = _amount(cell, conventions)
        except ValueError as error:
            raise ValueError(f"{error} (expected years, a tenor such as 6M, or a date)") from None
    if years > MAX_YEARS:
        hint = "" if day else "; if it is a date, write it as YYYY-MM-DD"
        raise ValueError(f"{quoted(cell)} is past the limit of {MAX_YEARS} years{hint}")
    return years


def _schedule(cell: Cell, conventions: Conventions) -> Value:
    """A count of equally spaced dates, or the dates themselves."""
    if "|" in str(cell) or read_tenor(cell) is not None or read_date(cell, conventions.date_order):
        return _list(cell, conventions, entry=_time, limit=MAX_FIXINGS)
    expected = "expected a count of dates, or a list such as 3M|6M|1Y"
    try:
        count = _amount(cell, conventions)
    except ValueError as error:
        raise ValueError(f"{error} ({expected})") from None
    if count < 1 or not count.is_integer():
        raise ValueError(f"{quoted(cell)} is not a positive whole number ({expected})")
    if count > MAX_FIXINGS:
        raise ValueError(f"{quoted(cell)} is past the limit of {MAX_FIXINGS:,} dates")
    return int(count)


def _monitoring(cell: Cell, conventions: Conventions) -> Value:
    if squash(str(cell)) in {"continuous", "continuously", "cont"}:
        return "continuous"
    return _schedule(cell, conventions)


def _exercise(cell: Cell, conventions: Conventions) -> Value | None:
    style = squash(str(cell))
    if style in {"american", "am", "a", "bermudan", "berm", "b"}:
        raise ValueError(
            f"{quoted(cell)} gives no dates: early exercise is priced on a count of equally "
            "spaced dates, such as 50, or on a list such as 3M|6M|1Y"
        )
    return None if style in {"european", "euro", "eu", "e"} else _schedule(cell, conventions)


def _list(cell: Cell, conventions: Conventions, *, entry: Scalar, limit: int) -> tuple[float, ...]:
    entries = items(cell)
    if len(entries) > limit:
        raise ValueError(f"a list of {len(entries):,} is past the limit of {limit:,} entries")
    return tuple(entry(item, conventions) for item in entries)


def _per_asset(entry: Scalar, limit: int = MAX_ASSETS) -> Field:
    def read(cell: Cell, conventions: Conventions) -> Value:
        values = _list(cell, conventions, entry=entry, limit=limit)
        return values if len(values) > 1 else values[0]

    return read


def _or_curve(entry: Scalar, otherwise: Field) -> Field:
    def read(cell: Cell, conventions: Conventions) -> Value | None:
        if ":" not in str(cell):
            return otherwise(cell, conventions)
        nodes = [str(item).rpartition(":") for item in items(cell)]
        if len(nodes) > MAX_FIXINGS or not all(time and value for time, _, value in nodes):
            raise ValueError(
                f"{quoted(cell)} is not a curve such as 1Y:5%|2Y:6%, of up to {MAX_FIXINGS:,} nodes"
            )
        plain = replace(conventions, percent=False)
        return Nodes(
            tuple(_time(time.strip(), plain) for time, _, _ in nodes),
            tuple(entry(value.strip(), conventions) for _, _, value in nodes),
        )

    return read


def _one_of(words: Vocabulary) -> Field:
    def read(cell: Cell, conventions: Conventions) -> Value:
        if word := words.get(squash(str(cell))):
            return word
        raise ValueError(f"{quoted(cell)} is not {choices(words)}")

    return read


def _side(cell: Cell, conventions: Conventions) -> str:
    if side := side_of(cell):
        return side
    raise ValueError(f"{quoted(cell)} is not buy or sell")


def _word(cell: Cell, conventions: Conventions) -> str:
    return squash(str(cell))


def _model(cell: Cell, conventions: Conventions) -> str:
    word = squash(str(cell)).removesuffix("model")
    return _MODEL_SYNONYMS.get(word, word)


_rate = partial(_annual, plausible=_PLAUSIBLE_RATE)
_FIELDS: dict[str, Field] = {
    "product": _word,
    "model": _model,
    "scheme": _word,
    "kind": _one_of(KINDS),
    "average": _one_of(AVERAGES),
    "knock": _one_of(KNOCKS),
    "side": _side,
    "quantity": _amount,
    "multiplier": _multiplier,
    "strike": _amount,
    "cash": _amount,
    "lower": _amount,
    "upper": _amount,
    "rebate": _amount,
    "running_extreme": _amount,
    "face": _amount,
    "maturity": _time,
    "bond_maturity": _time,
    "exercise": _exercise,
    "steps": _steps,
    "fixings": _schedule,
    "monitoring": _monitoring,
    "past_fixings": partial(_list, entry=_amount, limit=MAX_FIXINGS),
    "weights": partial(_list, entry=_fraction, limit=MAX_ASSETS),
    "spot": _per_asset(_spot),
    "rate": _or_curve(_rate, _rate),
    "dividend": _or_curve(_rate, _per_asset(_rate)),
    "vol": _or_curve(_vol, _per_asset(_vol)),
    "v0": partial(_annual, plausible=_PLAUSIBLE_VARIANCE),
    "theta": _theta,
    "vol_of_vol": partial(_annual, plausible=10.0),
    "log_jump_mean": partial(_annual, plausible=3.0),
    "log_jump_std": partial(_annual, plausible=3.0),
    "correlation": _per_asset(_fraction, limit=MAX_ASSETS**2),
}
