"""The time of forty Heston calls on four maturities over that of one, and their error bars.

Run: python -m benchmarks.lists [warm] [first_call] [errors] [coverage]

The one call is at the money and has a year to run. Both are given the same arguments.
"""

import time
from functools import partial

import jax
import numpy as np

import jaxsdmc as sd
from benchmarks.closed_forms import Market, heston
from benchmarks.harness import process, race, run_parts, show

BUDGETS = ({"samples": 2**14}, {}, {"rtol": 1e-3}, {"tol": 1e-2}, {"tol": 2e-3})
SETTINGS = [(steps, budget) for steps in (64, None) for budget in BUDGETS]
ONE = sd.European(100.0, 1.0)
FORTY = [sd.European(k, t) for t in (0.25, 0.5, 1.0, 2.0) for k in np.linspace(80, 125, 10)]


def price(products, steps, budget, seed=0):
    model = sd.Heston(100.0, 0.03, 0.04, 1.5, 0.04, 0.5, -0.7, steps=steps)
    return sd.price(model, products, jax.random.key(seed), **budget)


def _row(steps, budget, *cells):
    stated = ", ".join(f"{name}={value}" for name, value in budget.items())
    return steps or "left out", stated or "default", *cells


def _show_times(title, seconds):
    rows = [_row(*setting, one, forty, forty / one) for setting, (one, forty) in seconds]
    show(title, ["steps", "budget", "one", "forty", "ratio"], rows)


def warm():
    def both(setting):
        runners = {
            len(np.atleast_1d(each)): partial(price, each, *setting) for each in (ONE, FORTY)
        }
        return race(runners, rounds=3)[0].values()

    _show_times("Seconds, compiled", [(setting, both(setting)) for setting in SETTINGS])


def timed(products, steps, budget):
    jax.config.update("jax_enable_x64", True)
    began = time.perf_counter()
    price(products, steps, budget)
    print(time.perf_counter() - began)


def first_call():
    def seconds(name, setting):
        return float(process(f"from benchmarks.lists import *; timed({name}, *{setting})"))

    found = [(each, [seconds(name, each) for name in ("ONE", "FORTY")]) for each in SETTINGS]
    _show_times("Seconds of the first call in a process", found)


def errors():
    """At a tolerance both stop on reaching it, so only the fixed budgets are compared."""
    rows = []
    for setting in SETTINGS:
        if not setting[1].keys() & {"tol", "rtol"}:
            together = price(FORTY, *setting)
            ratios = together.stderr / np.array([price(each, *setting).stderr for each in FORTY])
            rows.append(_row(*setting, float(np.median(ratios)), float(ratios.max())))
    show("Error in the list over error alone", ["steps", "budget", "median", "largest"], rows)


def coverage(keys=100):
    markets = [Market(100.0, 0.03, 0.2, 0.0, float(each.maturity)) for each in FORTY]
    pairs = zip(markets, FORTY, strict=True)
    truth = np.array([heston(m, float(c.strike), 1, 1.5, 0.04, 0.5, -0.7) for m, c in pairs], float)
    rows = []
    for budget in {"samples": 2**14}, {"rtol": 1e-3}:
        low, high = np.stack([price(FORTY, None, budget, k).interval() for k in range(keys)], 1)
        shares = ((low <= truth) & (truth <= high)).mean(axis=0)
        rows.append(_row(None, budget, float(shares.mean()), float(shares.min())))
    show(f"95% intervals over {keys} keys", ["steps", "budget", "mean", "least"], rows)


if __name__ == "__main__":
    run_parts(warm, first_call, errors, coverage)
