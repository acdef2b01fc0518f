"""How often the Greeks' 95% intervals hold the truth: `python -m benchmarks.greek_coverage [RUNS]`.

Each run draws a new problem under Black-Scholes, with barriers from a tenth of a time step's
deviation to many away from the spot. The truth is by quadrature. Intervals are counted by the
estimator that was chosen, and a row is `LOW` if a binomial test tells its misses from 5%.
"""

import sys
from collections import defaultdict
from functools import cache

import jax
import numpy as np
from scipy import stats

import jaxsdmc as sd
from benchmarks.harness import machine, show

GREEKS = ("delta", "gamma", "vega", "rho", "vanna", "volga")
NODES, WEIGHTS = np.polynomial.legendre.leggauss(160)
SIGNIFICANCE = 0.01  # over all the rows together


def knock_out(spot, rate, vol, times, strike, lower, upper):
    """A call that is monitored on evenly spaced dates, by Gauss-Legendre backward induction."""
    drift, deviation = (rate - vol**2 / 2) * times[0], vol * times[0] ** 0.5

    def rule(low):
        half = np.log(upper / low) / 2
        return np.log(low) + half * (NODES + 1), half * WEIGHTS

    def transition(starts, ends, weights):
        z = (ends - starts[:, None] - drift) / deviation
        return np.exp(-z * z / 2) * weights / (deviation * (2 * np.pi) ** 0.5)

    alive, paid = rule(lower), rule(max(strike, lower))
    values = transition(alive[0], *paid) @ (np.exp(paid[0]) - strike)
    step = transition(alive[0], *alive)
    for _ in times[2:]:
        values = step @ values
    return np.exp(-rate * times[-1]) * (transition(np.log([spot]), *alive) @ values)[0]


def accrual(spot, rate, vol, times, lower, upper):
    ends = (np.log(np.array([[lower], [upper]]) / spot) - (rate - vol**2 / 2) * times) / vol
    return np.exp(-rate * times[-1]) * np.diff(stats.norm.cdf(ends / times**0.5), axis=0).mean()


def truths(value, spot, rate, vol, step):
    """By central differences of `value(spot, rate, vol)`, where `step` is the spot's."""

    @cache
    def at(s=0, r=0, v=0):
        return value(spot + s * step, rate + r * 1e-5, vol * (1 + v * 1e-3))

    dv, corners = vol * 1e-3, at(1, 0, 1) - at(1, 0, -1) - at(-1, 0, 1) + at(-1, 0, -1)
    return {
        "delta": (at(1) - at(-1)) / (2 * step),
        "gamma": (at(1) - 2 * at() + at(-1)) / step**2,
        "vega": (at(v=1) - at(v=-1)) / (2 * dv),
        "rho": (at(r=1) - at(r=-1)) / 2e-5,
        "vanna": corners / (4 * step * dv),
        "volga": (at(v=1) - 2 * at() + at(v=-1)) / dv**2,
    }


def draw(rng, kind, dates):
    """A model, a product and its true Greeks."""
    spot, rate, vol = 100.0, rng.uniform(0, 0.06), rng.uniform(0.08, 0.5)
    times = np.asarray(sd.grid(10 ** rng.uniform(-1.3, 0.5), dates))
    step, whole = vol * times[0] ** 0.5, vol * times[-1] ** 0.5
    lower = spot * np.exp(-step * 0.1 * (25 * whole / step) ** rng.random())
    upper = spot * np.exp(whole * rng.uniform(0.7, 2.5))
    if kind == "barrier":
        strike = spot * np.exp(whole * rng.uniform(-0.5, 0.3))
        product = sd.Barrier(sd.European(strike, times[-1]), times, lower=lower, upper=upper)
        formula, terms = knock_out, (times, strike, lower, upper)
    else:
        product, formula, terms = (
            sd.RangeAccrual(times, lower, upper),
            accrual,
            (times, lower, upper),
        )
    found = truths(lambda *market: formula(*market, *terms), spot, rate, vol, spot * step * 1e-3)
    return sd.BlackScholes(spot, rate, vol), product, found


# The product, its dates, and the arguments of `greeks`.
CELLS = {
    "barrier, 2 dates": ("barrier", 2, {}),
    "barrier, 48 dates": ("barrier", 48, {}),
    "barrier, 12 dates, pathwise": ("barrier", 12, {"estimator": "pathwise"}),
    "range accrual, 24 dates": ("accrual", 24, {}),
    "range accrual, 3 dates, Plain": ("accrual", 3, {"method": sd.Plain()}),
    "range accrual, 24 dates, Sobol": ("accrual", 24, {"method": sd.Sobol()}),
}


def scores(kind, dates, settings, runs, samples=2**13, which=GREEKS):
    """For each Greek and estimator, whether each interval covered, and its gap in errors."""
    rng, found = np.random.default_rng(dates), defaultdict(list)
    for key in map(jax.random.key, range(runs)):
        model, product, truth = draw(rng, kind, dates)
        run = sd.greeks(model, product, key, which=which, samples=samples, **settings)
        for name in which:
            if (each := getattr(run, name)).converged:
                (low, high), gap = each.interval(), abs(each.value - truth[name]) / each.stderr
                estimator = each.method.split(" on ")[0]
                found[name, estimator].append((low <= truth[name] <= high, float(gap)))
    return {row: np.array(pairs, float).T for row, pairs in found.items()}


def is_low(covered, rows):
    return stats.binom.cdf(covered.sum(), len(covered), 0.95) < SIGNIFICANCE / rows


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(machine())
    runs = int(sys.argv[1]) if sys.argv[1:] else 200
    found = {
        (cell, *row): each
        for cell, given in CELLS.items()
        for row, each in scores(*given, runs).items()
    }
    rows = [
        (*row, len(hits), hits.mean(), gaps.max(), "LOW" * int(is_low(hits, len(found))))
        for row, (hits, gaps) in found.items()
    ]
    columns = ("problems", "Greek", "estimator", "runs", "covered", "largest gap", "")
    show("Coverage of 95% intervals, and gaps in standard errors", columns, rows)
    sys.exit(any(row[-1] for row in rows))
