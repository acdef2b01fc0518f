"""Pricing a book's trades."""

import hashlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

import jaxsdmc as sd
from jaxsdmc.book.problems import Defect
from jaxsdmc.book.trades import Trade, refusal

T = TypeVar("T")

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
    doubtful: frozenset[str] = frozenset()  # the Greeks that did not converge


def trade_key(trade: Trade, seed: int) -> Any:
    """A raw JAX key from the seed and the trade's terms, so that no other row moves its price."""
    digest = hashlib.blake2b(trade.fingerprint, digest_size=8, key=seed.to_bytes(8)).digest()
    return np.frombuffer(digest, "<u4").astype(np.uint32)


def price_trades(
    trades: Iterable[Trade], *, seed: int, tol: float | None, rtol: float | None
) -> Iterator[Quote | Defect]:
    """Each trade's quote, or why it has none, as soon as it is known."""
    return _quotes(trades, seed, partial(sd.price_many, tol=tol, rtol=rtol), _quote)


def price_with_greeks(
    trades: Iterable[Trade], *, seed: int, tol: float | None, rtol: float | None
) -> Iterator[Quote | Defect]:
    """As `price_trades`, with each trade's Greeks from the same paths as its price."""

    def quote(trade: Trade, found: sd.Greeks) -> Quote:
        return _quote(trade, found.price, **{name: getattr(found, name) for name in GREEKS})

    return _quotes(trades, seed, partial(sd.greeks_many, which=GREEKS, tol=tol, rtol=rtol), quote)


def _quotes(
    trades: Iterable[Trade],
    seed: int,
    many: Callable[[Iterable[Any]], Iterator[T]],
    quote: Callable[[Trade, T], Quote],
) -> Iterator[Quote | Defect]:
    """A trade that is refused ends the stream of results, and the next one starts another."""
    waiting = deque(trades)
    while waiting:
        problems = ((each.model, each.product, trade_key(each, seed)) for each in waiting.copy())
        try:
            for found in many(problems):
                yield quote(waiting.popleft(), found)
        except ValueError as error:
            yield refusal(waiting.popleft().row, error)


def _quote(trade: Trade, price: sd.Estimate, **greeks: sd.Estimate | None) -> Quote:
    doubts = {
        name: each.reason
        for name, each in greeks.items()
        if each is not None and not np.all(each.converged)
    }
    reasons = "; ".join(f"{name}: {reason}" for name, reason in doubts.items())
    return Quote(
        trade,
        price=float(price.value),
        stderr=float(price.stderr),
        converged=bool(price.converged) and not doubts,
        reason=reasons if price.converged else price.reason,
        method=price.method,
        samples=int(price.samples),
        greeks={
            name: None if each is None else Measured(each.value.tolist(), each.stderr.tolist())
            for name, each in greeks.items()
        },
        doubtful=frozenset(doubts),
    )
