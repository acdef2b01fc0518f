"""Savine's barrier under a local volatility grid, with the derivative in every node of the grid.

From A. Savine (2018), Modern Computational Finance: AAD and Parallel Simulations. A three-year
up-and-out call (spot 100, strike 120, barrier 150) on 156 weekly log-Euler steps, under a local
volatility that is bilinear on a 30 × 36 grid. The grid's values here are made up.

    python -m benchmarks.savine [greeks] [interpolation]
"""

import time
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxsdmc as sd
from benchmarks.harness import check, race, run_parts, show
from benchmarks.peers.smoothed_barrier import smoothed_barrier

SPOT, STRIKE, BARRIER, MATURITY, STEPS = 100.0, 120.0, 150.0, 3.0, 156
SPOTS, TIMES = np.linspace(55, 200, 30), np.linspace(1 / 12, 3, 36)
LOGS = np.log(SPOTS / SPOT)[:, None]
VOLS = 0.15 + 0.1 * LOGS * (LOGS - 1) / np.sqrt(0.5 + TIMES)

SAMPLES, PEER_SAMPLES, ROUNDS = 2**14, 2**17, 3
WIDTHS = (0.25, 1.0, 4.0, 10.0)  # of the ramp, on each side of the barrier


class Grid(eqx.Module):
    spots: jax.Array
    times: jax.Array
    vols: jax.Array


class Interpolated(Grid):
    def __call__(self, t, spot):
        today = jax.vmap(jnp.interp, (None, None, 0))(t, self.times, self.vols)
        return jnp.interp(spot, self.spots, today)


class Searched(Grid):
    """A search looks discontinuous, so this one must declare that it is not."""

    def __call__(self, t, spot):
        def cell(knots, x):
            i = jnp.clip(jnp.searchsorted(knots, x) - 1, 0, len(knots) - 2)
            return i, jnp.clip((x - knots[i]) / (knots[i + 1] - knots[i]), 0, 1)

        with sd.continuous():
            (i, a), (j, b) = cell(self.spots, spot), cell(self.times, t)
            today = (1 - b) * self.vols[:, j] + b * self.vols[:, j + 1]
            return (1 - a) * today[i] + a * today[i + 1]


def problem(grid):
    model = sd.LocalVol(SPOT, 0.0, grid(SPOTS, TIMES, VOLS), steps=STEPS, scheme=sd.Euler())
    return model, sd.Barrier(sd.European(STRIKE, MATURITY), sd.grid(MATURITY, STEPS), upper=BARRIER)


class Replicates(NamedTuple):
    """Independent estimates, on the last axis."""

    price: np.ndarray
    delta: np.ndarray
    vegas: np.ndarray

    @classmethod
    def pooled(cls, runs):
        return cls(*(np.concatenate(each, axis=-1) for each in zip(*runs, strict=True)))

    @property
    def totals(self):
        return {"price": self.price, "delta": self.delta, "total vega": self.vegas.sum(axis=(0, 1))}

    @property
    def errors(self):
        """Those of the totals, and the root of the sum of the nodes' squared errors."""
        nodes = np.linalg.norm(stats.sem(self.vegas, axis=-1))
        return np.array([*map(stats.sem, self.totals.values()), nodes])


def ours(grid):
    """Runners for the price, and for the price with all first derivatives. Each makes its plan."""
    model, option = problem(grid)

    def price(seed):
        return sd.price(model, option, jax.random.key(seed), samples=SAMPLES)

    def gradient(seed):
        found = sd.greeks(model, option, jax.random.key(seed), which=["delta"], samples=SAMPLES)
        parts = (found.price, found.delta, found.model.vol.vols)
        return Replicates(*(np.asarray(each.replicates) for each in parts))

    return price, gradient


def peer(width):
    terms = (STRIKE, BARRIER, MATURITY, STEPS, SPOTS, TIMES)
    price, gradient = smoothed_barrier(*terms, PEER_SAMPLES)

    def at(seed):
        return SPOT, VOLS, width, jax.random.key(seed)

    return lambda seed: price(*at(seed)), lambda seed: Replicates(*gradient(*at(seed)))


def first_call(runner):
    began = time.perf_counter()
    runner(ROUNDS)
    return time.perf_counter() - began


def greeks():
    rivals = {"jaxsdmc": ours(Interpolated)} | {f"scan, ±{w:g}": peer(w) for w in WIDTHS}
    runners = {(name, i): pair[i] for name, pair in rivals.items() for i in (0, 1)}
    first = {name: first_call(runner) for name, runner in runners.items()}
    seconds, results = race(runners, ROUNDS, warm=False)
    found = {name: Replicates.pooled(results[name, 1]) for name in rivals}

    rows = []
    for name, samples in zip(rivals, (SAMPLES, PEER_SAMPLES), strict=False):
        price, both = seconds[name, 0], seconds[name, 1]
        each = (1e9 * spent / samples / STEPS for spent in (price, both))
        rows.append([name, samples, first[name, 0], first[name, 1], price, both, both / price])
        rows[-1] += map(round, each)
    columns = [
        "first price",
        "first Greeks",
        "price",
        "Greeks",
        "ratio",
        "ns a step",
        "with Greeks",
    ]
    show("Seconds, where the Greeks include the price", ["", "samples", *columns], rows)

    truth, rows = found["jaxsdmc"], []
    costs = {name: each.errors**2 * seconds[name, 1] for name, each in found.items()}
    for name, each in found.items():
        errors = each.errors * ROUNDS**0.5
        rows.append([name, *map(float, errors), *map(float, costs[name] / costs["jaxsdmc"])])
    names = [*truth.totals, "grid's vegas"]
    title = "Standard errors of one run, and variance times time over ours, with no bias counted"
    show(title, ["", *names, *(f"cost: {name}" for name in names)], rows)

    rows = [["jaxsdmc", *(plus_minus(x.mean(), stats.sem(x)) for x in truth.totals.values())]]
    for name, each in list(found.items())[1:]:
        rows.append([f"{name}: bias", *(plus_minus(*gap) for gap in gaps(each, truth).values())])
    show("Our values, and the bias of a ramp in place of the barrier", ["", *truth.totals], rows)

    for price in results["jaxsdmc", 0]:
        stderr = np.hypot(price.stderr, stats.sem(truth.price))
        check("price", float(price.value), stderr, truth.price.mean())
    assert_agree("the narrowest ramp", found[f"scan, ±{WIDTHS[0]:g}"], truth)


def interpolation():
    runners = {grid.__name__: ours(grid)[1] for grid in (Interpolated, Searched)}
    seconds, results = race(runners, rounds=1)
    found = {name: runs[0] for name, runs in results.items()}
    rows = [[name, seconds[name], *map(float, each.errors)] for name, each in found.items()]
    columns = ["", "seconds", "price", "delta", "total vega", "grid's vegas"]
    show("The Greeks' standard errors, by jnp.interp and by jnp.searchsorted", columns, rows)
    assert_agree("searchsorted", *found.values())


def gaps(one, other):
    """The difference in each total, and its standard error."""
    pairs = zip(one.totals.items(), other.totals.values(), strict=True)
    return {k: (a.mean() - b.mean(), np.hypot(stats.sem(a), stats.sem(b))) for (k, a), b in pairs}


def assert_agree(name, one, other):
    """In the totals, and in the vegas of 30 patches of 6 × 6 nodes."""
    for total, (gap, stderr) in gaps(one, other).items():
        check(f"{name}, in its {total} less ours,", gap, stderr, 0.0)
    a, b = (each.vegas.reshape(5, 6, 6, 6, -1).sum(axis=(1, 3)) for each in (one, other))
    stderrs = np.hypot(stats.sem(a, axis=-1), stats.sem(b, axis=-1))
    for gap, stderr in zip((a.mean(-1) - b.mean(-1)).flat, stderrs.flat, strict=True):
        check(f"{name}, in a patch's vega less ours,", gap, stderr, 0.0, accuracy=1e-3)


def plus_minus(value, stderr):
    return f"{value:.4f} ± {stderr:.4f}"


if __name__ == "__main__":
    run_parts(greeks, interpolation)
