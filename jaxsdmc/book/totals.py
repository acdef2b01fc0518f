"""Adding quotes up: the book's value, and its Greeks by underlying.

Trades on the same terms share a key and so an error, which nets with their quantities. All others
are independent.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxsdmc.book.pricing import Quote
from jaxsdmc.book.problems import name_rows
from jaxsdmc.book.trades import Trade

TOTALLED = ("delta", "gamma", "vega")


class Total(NamedTuple):
    value: float
    stderr: float


class Exposure(NamedTuple):
    """The Greeks of all that is held on one underlying. One that no trade has is `None`."""

    underlying: str
    greeks: dict[str, Total | None]
    remarks: list[str]  # on what did not converge, and on what is left out


class _Entry(NamedTuple):
    """One asset's entry in a trade's price or Greek, per unit."""

    quote: Quote
    asset: int
    value: float
    stderr: float


def total(quotes: Sequence[Quote]) -> Total:
    """The sum of quantity times price, and its standard error."""
    return _sum(_Entry(quote, 0, quote.price, quote.stderr) for quote in quotes)


def exposures(quotes: Sequence[Quote]) -> list[Exposure]:
    """The sums of quantity times delta, gamma and vega, in the order of the book."""
    entries: dict[str, dict[str, list[_Entry]]] = defaultdict(lambda: defaultdict(list))
    holders: dict[str, list[Quote]] = defaultdict(list)
    for quote in (quote for quote in quotes if quote.greeks and quote.trade.quantity):
        assets = _asset_labels(quote.trade)
        for label in assets:
            holders[label].append(quote)
            entries.setdefault(label, defaultdict(list))
        for name in TOTALLED:
            for label, entry in _entries(quote, name, assets):
                entries[label][name].append(entry)
    return [
        Exposure(
            label,
            {name: _sum(found[name]) if found[name] else None for name in TOTALLED},
            [each for name in TOTALLED for each in _remarks(name, found[name], holders[label])],
        )
        for label, found in entries.items()
    ]


def _sum(entries: Iterable[_Entry]) -> Total:
    """Two assets of the same terms have errors of unknown correlation, which are added in full."""
    alike: dict[tuple[bytes, int], list[_Entry]] = defaultdict(list)
    for entry in entries:
        alike[entry.quote.trade.fingerprint, entry.asset].append(entry)
    value, errors = 0.0, defaultdict[bytes, float](float)
    for (terms, _), group in alike.items():
        if quantity := sum(entry.quote.trade.quantity for entry in group):
            value += quantity * group[0].value
            errors[terms] += abs(quantity) * group[0].stderr
    return Total(value, math.hypot(*errors.values()))


def _label(trade: Trade) -> str:
    """What a trade is written on: its names, or else its spot."""
    spots = "|".join(f"{spot:.12g}" for spot in trade.spots)
    return "|".join(trade.underlyings) or (f"spot {spots}" if spots else "no spot")


def _asset_labels(trade: Trade) -> list[str]:
    """Assets that have no names of their own are numbered."""
    if len(trade.underlyings) > 1:
        return list(trade.underlyings)
    if len(trade.spots) <= 1:
        return [_label(trade)]
    return [f"{_label(trade)} #{number}" for number in range(1, len(trade.spots) + 1)]


def _entries(quote: Quote, name: str, assets: list[str]) -> Iterator[tuple[str, _Entry]]:
    """A Greek by underlying. That of a `vol` which several assets share belongs to them jointly."""
    if (measured := quote.greeks.get(name)) is not None:
        values, stderrs = (np.ravel(each).tolist() for each in measured)
        labels = assets if len(values) == len(assets) else [_label(quote.trade)] * len(values)
        for asset, label in enumerate(labels):
            yield label, _Entry(quote, asset, values[asset], stderrs[asset])


def _remarks(name: str, entries: list[_Entry], holders: list[Quote]) -> Iterator[str]:
    if rows := {entry.quote.trade.row for entry in entries if name in entry.quote.doubtful}:
        yield f"{name} NOT CONVERGED in {name_rows(sorted(rows))}"
    counted = {entry.quote.trade.row for entry in entries}
    absent = [quote for quote in holders if quote.trade.row not in counted]
    if rows := {quote.trade.row for quote in absent if quote.greeks.get(name) is not None}:
        yield f"{name} leaves out {name_rows(sorted(rows))}, where several assets share one"
    if entries and (rows := {q.trade.row for q in absent if q.greeks.get(name) is None}):
        yield f"{name} leaves out {name_rows(sorted(rows))}, where the model has none"
