"""Pricing a book's trades, and adding them up."""

import hashlib
import math
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

import jaxsdmc as sd
from jaxsdmc.book.problems import Defect
from jaxsdmc.book.trades import Trade, refusal

GREEKS = ("delta", "gamma", "vega", "rho", "theta")


class Measured(NamedTuple):
    """A number and its standard error, or a list of each with an entry for each asset."""

    value: float | list[float]
    stderr: float | list[float]


@dataclass(frozen=True)
class Quote:
    """A trade's price per unit. `reason` says why it, or one of its Greeks, did not converge.

    `greeks` is empty unless they were asked for, and holds `None` for one that does not apply.
    """

    trade: Trade
    price: float
    stderr: float
    converged: bool
    reason: str
    method: str
    samples: int
    greeks: Mapping[str, Measured | None] = field(default_factory=dict)


def trade_key(trade: Trade, seed: int) -> Any:
    """A raw JAX key from the seed and the trade's terms, so that no other row moves its price."""
    digest = hashlib.blake2b(trade.fingerprint, digest_size=8, key=seed.to_bytes(8)).digest()
    return np.frombuffer(digest, "<u4").astype(np.uint32)


def price_trades(
    trades: Iterable[Trade], *, seed: int, tol: float | None, rtol: float | None
) -> Iterator[Quote | Defect]:
    """Each trade's quote, or why it has none, as soon as it is known."""
    waiting = deque(trades)
    while waiting:
        problems = ((each.model, each.product, trade_key(each, seed)) for each in waiting.copy())
        try:
            for estimate in sd.price_many(problems, tol=tol, rtol=rtol):
                yield _quote(waiting.popleft(), estimate)
        except ValueError as error:
            yield refusal(waiting.popleft().row, error)


def price_with_greeks(
    trades: Iterable[Trade], *, seed: int, tol: float | None, rtol: float | None
) -> Iterator[Quote | Defect]:
    """As `price_trades`, with each trade's Greeks from the same paths as its price."""
    for trade in trades:
        try:
            product, key = sd.padded(trade.model, trade.product), trade_key(trade, seed)
            found = sd.greeks(trade.model, product, key, tol=tol, rtol=rtol, progress=False)
        except ValueError as error:
            yield refusal(trade.row, error)
        else:
            yield _quote(trade, found.price, **{name: getattr(found, name) for name in GREEKS})


def _quote(trade: Trade, price: sd.Estimate, **greeks: sd.Estimate | None) -> Quote:
    doubts = [
        f"{name}: {each.reason}"
        for name, each in greeks.items()
        if each is not None and not np.all(each.converged)
    ]
    return Quote(
        trade,
        price=float(price.value),
        stderr=float(price.stderr),
        converged=bool(price.converged) and not doubts,
        reason="; ".join(doubts) if price.converged else price.reason,
        method=price.method,
        samples=int(price.samples),
        greeks={
            name: None if each is None else Measured(each.value.tolist(), each.stderr.tolist())
            for name, each in greeks.items()
        },
    )


def total(quotes: Sequence[Quote]) -> tuple[float, float]:
    """The sum of quantity times price, and its standard error.

    Trades on the same terms share a key and so an error, which nets with their quantities. All
    others are independent.
    """
    same_terms = defaultdict(list)
    for quote in quotes:
        same_terms[quote.trade.fingerprint].append(quote)
    positions = [(sum(q.trade.quantity for q in group), group[0]) for group in same_terms.values()]
    held = [(quantity, quote) for quantity, quote in positions if quantity]
    return (
        sum(quantity * quote.price for quantity, quote in held),
        math.hypot(*(quantity * quote.stderr for quantity, quote in held)),
    )
