"""Several methods on one trade, side by side."""

from collections.abc import Callable

import jaxsdmc as sd
from jaxsdmc.book.pricing import trade_key
from jaxsdmc.book.report import records_as_csv, records_as_json
from jaxsdmc.book.trades import Trade

FEWEST_SAMPLES = 2**10
_STRATA = 64  # few enough for the smallest budget

COMPARISON_FORMATS: dict[str, Callable[[sd.Comparison], str]] = {
    "table": lambda comparison: f"{comparison}\n",
    "csv": lambda comparison: records_as_csv(comparison.records()),
    "json": lambda comparison: records_as_json(comparison.records()),
}

# One of each family, among those that take every model and product.
_METHODS = {
    "plain": sd.Plain(),
    "antithetic": sd.Antithetic(),
    "control variates": sd.ControlVariates(),
    "stratified": sd.Stratified(sd.LinearApproximation(), _STRATA, "optimal"),
    "sobol": sd.Sobol(sd.ActiveSubspace()),
    "auto": sd.Auto(),
}


def compare_methods(trade: Trade, seed: int, samples: int, *, ladder: bool) -> list[sd.Comparison]:
    """A comparison at `samples`. With `ladder`, some at smaller budgets come before it."""
    budgets = [samples >> shift for shift in ((0, 2, 4, 6) if ladder else (0,))]
    key = trade_key(trade, seed)
    # The largest runs first, so that it is the one that shows the time to compile.
    return [
        sd.compare(trade.model, trade.product, key, _METHODS, samples=budget)
        for budget in budgets
        if budget >= FEWEST_SAMPLES
    ][::-1]
