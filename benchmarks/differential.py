"""The default method on random problems, against closed forms and against `Plain`.

Run: python -m benchmarks.differential [--sets N] [--seed N] [--prices] [WORD ...]. Words pick the
pairs whose name holds one. It fails if a converged price or Greek is more than 6 standard errors
off, or if more than 5% of a pair's results have not converged.
"""

import argparse
import sys
import time
import zlib
from typing import NamedTuple

import jax
import mpmath as mp
import numpy as np

import jaxsdmc as sd
from benchmarks.harness import machine, show
from benchmarks.random_problems import PAIRS, Draw

BUDGET = {"rtol": 2e-3, "max_samples": 2**17}
MOST_OFF, MOST_UNCONVERGED = 6.0, 0.05

_PLAIN_SAMPLES = 2**20
_FIELDS = {"delta": "spot", "gamma": "spot", "vega": "vol", "rho": "rate", "theta": "elapsed"}


class Result(NamedTuple):
    """`gap` is in standard errors, and NaN where `Plain`, as the reference, has not converged."""

    name: str
    estimate: sd.Estimate
    truth: float
    gap: float

    @property
    def is_wrong(self):
        return bool(self.estimate.converged) and abs(self.gap) > MOST_OFF


def judged(name, estimate, truth, accuracy, stderr=0.0):
    error, stderr = float(estimate.value) - truth, np.hypot(float(estimate.stderr), stderr)
    excess = np.sign(error) * max(abs(error) - accuracy, 0.0)
    with np.errstate(divide="ignore"):
        return Result(name, estimate, truth, float(excess and excess / stderr))


def derivative(problem, name):
    """The Greek of the closed form, and the size of a price's worth of it."""
    field, market, order = _FIELDS[name], problem.market, 1 + (name == "gamma")
    units = {"spot": market.spot * market.deviation, "elapsed": market.maturity}
    unit = units.get(field, market.vol)

    def moved(value):
        return problem.truth(market._replace(**{field: value}))

    slope = mp.diff(moved, mp.mpf(getattr(market, field)), order, h=1e-15 * unit)
    return float(slope), float(unit**-order)


def examine(name, number, seed=0, with_greeks=True):
    """One random problem of a pair, and its price and Greeks beside their references."""
    stream = [zlib.crc32(name.encode()), number, seed]
    problem = PAIRS[name](Draw(stream))
    model, product, market, truth, wanted, accuracy = problem
    key, other = jax.random.split(jax.random.key(np.random.default_rng(stream).integers(2**31)))
    accuracy *= market.spot

    estimate = sd.price(model, product, key, **BUDGET)
    if truth is None:
        plain = sd.price(model, product, other, method=sd.Plain(), samples=_PLAIN_SAMPLES)
        stderr = float(plain.stderr) if plain.converged else np.nan
        return problem, [judged("price", estimate, float(plain.value), accuracy, stderr)]
    results = [judged("price", estimate, float(truth(market)), accuracy)]
    if with_greeks and wanted:
        found = sd.greeks(model, product, key, which=wanted, samples=2**13)
        for greek in wanted:
            slope, size = derivative(problem, greek)
            results.append(judged(greek, getattr(found, greek), slope, accuracy * size))
    return problem, results


def study(name, sets, seed, with_greeks):
    """A row of the table, and whether the pair passes."""
    began, prices, greeks = time.perf_counter(), [], []
    for number in range(sets):
        problem, results = examine(name, number, seed, with_greeks)
        prices, greeks = prices + results[:1], greeks + results[1:]
        for each in results:
            if each.is_wrong or not each.estimate.converged:
                life, deviation = problem.market.maturity, float(problem.market.deviation)
                print(
                    f"{name} #{number} ({life:.3g} years, deviation {deviation:.2g}): {each.name} "
                    f"is {each.truth:.6g}, {each.gap:+.1f} errors from {each.estimate}",
                    file=sys.stderr,
                )

    def columns(results):
        gaps = [abs(each.gap) for each in results if each.estimate.converged]
        failed = sum(not each.estimate.converged for each in results)
        worst = f"{np.nanmax([0.0, *gaps]):.1f}" if results else ""
        return len(results), failed, int(np.isnan(gaps).sum()), worst

    passes = all(
        not any(each.is_wrong for each in results)
        and sum(not each.estimate.converged for each in results) <= MOST_UNCONVERGED * len(results)
        for results in (prices, greeks)
    )
    count, failed, _, worst = columns(greeks)
    row = (name, *columns(prices), count, failed, worst, round(time.perf_counter() - began))
    print(*row, sep=" | ", file=sys.stderr)
    return (*row, "" if passes else "FAILS"), passes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--sets", type=int, default=50, help="parameter sets for each pair")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--prices", action="store_true", help="leave the Greeks out")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    names = [name for name in PAIRS if not given.words or any(w in name for w in given.words)]
    rows, passes = zip(
        *(study(name, given.sets, given.seed, not given.prices) for name in names), strict=True
    )
    columns = ["pair", "prices", "not converged", "no reference", "worst gap"]
    show(machine(), [*columns, "Greeks", "not converged", "worst gap", "seconds", ""], rows)
    sys.exit(not all(passes))


if __name__ == "__main__":
    main()
