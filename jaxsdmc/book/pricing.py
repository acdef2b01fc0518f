"""Pricing a book's trades, and adding them up."""

import hashlib
import math
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

import jaxsdmc as sd
from jaxsdmc.book.problems import Problem
from jaxsdmc.book.trades import Trade, refusal


@dataclass(frozen=True)
class Quote:
    """A trade's price per unit. `reason` says why it did not converge."""

    trade: Trade
    price: float
    stderr: float
    converged: bool
    reason: str
    method: str
    samples: int


def trade_key(trade: Trade, seed: int) -> np.ndarray:
    """A raw JAX key from the seed and the trade's terms, so that no other row moves its price."""
    digest = hashlib.blake2b(trade.fingerprint, digest_size=8, key=seed.to_bytes(8)).digest()
    return np.frombuffer(digest, "<u4").astype(np.uint32)


def price_trades(
    trades: Iterable[Trade], *, seed: int, tol: float | None, rtol: float | None
) -> Iterator[Quote | Problem]:
    """Each trade's quote, or why it has none, as soon as it is known."""
    waiting = deque(trades)
    while waiting:
        problems = ((each.model, each.product, trade_key(each, seed)) for each in waiting.copy())
        try:
            for estimate in sd.price_many(problems, tol=tol, rtol=rtol):
                yield _quote(waiting.popleft(), estimate)
        except ValueError as error:
            yield refusal(waiting.popleft().row, error)


def _quote(trade: Trade, estimate: sd.Estimate) -> Quote:
    return Quote(
        trade,
        price=float(estimate.value),
        stderr=float(estimate.stderr),
        converged=bool(estimate.converged),
        reason=estimate.reason,
        method=estimate.method,
        samples=int(estimate.samples),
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
