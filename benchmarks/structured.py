"""Thirty problems for `benchmarks/notes.py`, made up after the default had been tuned on others."""

import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxsdmc as sd

grid = sd.grid


def assets(count, correlation, low=0.18, high=0.4):
    vols = np.linspace(low, high, count)
    return sd.BlackScholes(np.ones(count), 0.025, vols, dividend=0.01, correlation=correlation)


INDEX = sd.BlackScholes(1.0, 0.035, 0.22, dividend=0.015)
CURRENCY = sd.BlackScholes(1.0, 0.04, sd.Curve([0.5, 2], [0.08, 0.12]), dividend=0.025)
HESTON = sd.Heston(1.0, 0.03, 0.05, 2.0, 0.06, 0.7, -0.6, steps=36)
MILD_HESTON = sd.Heston(1.0, 0.01, 0.012, 1.0, 0.015, 0.2, 0.2, steps=24)
SMILE = sd.LocalVol(1.0, 0.03, lambda t, s: 0.2 - 0.1 * jnp.tanh(2 * jnp.log(s)), steps=24)
CEV = sd.CEV(1.0, 0.02, 0.3, 0.6, steps=24)
MERTON = sd.Merton(1.0, 0.03, 0.17, 0.8, -0.08, 0.12)
GAMMA = sd.VarianceGamma(1.0, 0.02, 0.18, 0.25, -0.15)


def returns(prices):
    return prices / jnp.append(1.0, prices[:-1]) - 1


def variance(prices):
    return (jnp.log1p(returns(prices)) ** 2).sum()


def accumulator(prices):
    """It buys at 0.95 each week, twice over below that, until the price reaches 1.08."""
    alive = jnp.cumprod(prices < 1.08)
    return (alive * jnp.where(prices < 0.95, 2.0, 1.0) * (prices - 0.95)).sum()


def snowball(prices):
    def step(coupon, price):
        coupon = jnp.where(price > 0.9, coupon + 0.01, 0.0)
        return coupon, coupon

    return lax.scan(step, 0.0, prices)[1].sum()


def himalaya(prices):
    """Each date pays the best of the assets that are left, and removes it."""
    left, total = jnp.ones(prices.shape[1], bool), 0.0
    for row in prices:
        best = jnp.where(left, row, 0.0).argmax()
        left, total = left.at[best].set(False), total + row[best] - 1
    return jnp.maximum(total, 0.0)


def altiplano(prices):
    return jnp.where((prices.min(axis=0) < 0.7).sum() <= 1, 0.3, 0.0)


def months(count):
    return np.arange(count + 1) / 12


PROBLEMS = {
    "Step-down note on 2 assets": (
        assets(2, 0.7),
        sd.Autocallable(grid(3, 6), [1, 1], 0.04, np.linspace(1, 0.75, 6), protection=0.55),
    ),
    "Memory Phoenix on 4 assets": (
        assets(4, 0.45),
        sd.Autocallable(grid(2, 8), np.ones(4), 0.025, coupon_barrier=0.65, memory=True),
    ),
    "Phoenix, correlation -0.4": (
        assets(2, -0.4),
        sd.Autocallable(grid(2, 8), [1, 1], 0.03, 0.95, 0.7),
    ),
    "Note with a weekly knock-in": (
        INDEX,
        sd.Autocallable(grid(1, 4), 1, 0.02, protection=0.75, knock_in=grid(1, 52)),
    ),
    "Note with a continuous knock-in": (
        INDEX,
        sd.Autocallable(grid(2, 8), 1, 0.02, protection=0.7, knock_in="continuous"),
    ),
    "Leveraged put TARF, 12 dates": (CURRENCY, sd.TARF(1.02, grid(1, 12), 0.15, "put", 2.0)),
    "Weekly TARF, 78 dates": (CURRENCY, sd.TARF(0.99, grid(1.5, 78), 0.8, final="part")),
    "Accumulator, 26 dates": (INDEX, sd.Payoff(accumulator, grid(0.5, 26))),
    "Snowball coupon, 16 dates": (INDEX, sd.Payoff(snowball, grid(4, 16))),
    "Napoleon, 12 dates": (
        INDEX,
        sd.Payoff(lambda s: jnp.maximum(0.12 + returns(s).min(), 0), grid(1, 12)),
    ),
    "Reverse cliquet, 24 dates": (INDEX, sd.Cliquet(months(24), None, 0.0, -0.5)),
    "Himalaya on 5 assets": (assets(5, 0.3), sd.Payoff(himalaya, grid(5, 5))),
    "Altiplano on 6 assets": (assets(6, 0.5), sd.Payoff(altiplano, grid(2, 8))),
    "Worst-of put on 12 assets": (
        assets(12, 0.6),
        sd.Payoff(lambda s: jnp.maximum(0.9 - s.min(), 0), [1.5]),
    ),
    "Dispersion on 10 assets": (
        assets(10, 0.35),
        sd.Payoff(lambda s: jnp.maximum(abs(s - s.mean()).mean() - 0.15, 0), [1]),
    ),
    "Range accrual on a spread": (
        assets(2, 0.8),
        sd.Payoff(lambda s: (abs(s[:, 0] - s[:, 1]) < 0.1).mean(), grid(1, 24)),
    ),
    "Heston, memory Phoenix": (
        HESTON,
        sd.Autocallable(grid(3, 12), 1, 0.018, coupon_barrier=0.75, memory=True),
    ),
    "Heston, TARF": (MILD_HESTON, sd.TARF(0.98, grid(2, 24), 0.4, leverage=1.5, final="none")),
    "Heston, range accrual": (HESTON, sd.RangeAccrual(grid(0.75, 36), 0.85, 1.1)),
    "Heston, capped cliquet": (HESTON, sd.Cliquet(months(18), -0.04, 0.04, 0.0, 0.25)),
    "Heston, volatility swap": (HESTON, sd.Payoff(lambda s: variance(s) ** 0.5, grid(1, 36))),
    "Heston, put on variance": (
        HESTON,
        sd.Payoff(lambda s: jnp.maximum(0.04 - variance(s), 0), grid(1, 36)),
    ),
    "Local volatility, Phoenix": (SMILE, sd.Autocallable(grid(2, 8), 1, 0.02, 1.05, 0.8, 0.65)),
    "Local volatility, range accrual": (SMILE, sd.RangeAccrual(grid(1, 24), lower=0.92)),
    "Local volatility, cliquet": (SMILE, sd.Cliquet(months(12), 0.0, 0.05)),
    "Local volatility, corridor variance": (
        SMILE,
        sd.Payoff(lambda s: (returns(s) ** 2 * (s < 1)).sum(), grid(1, 24)),
    ),
    "CEV, TARF": (CEV, sd.TARF(1.0, grid(1, 12), 0.6, leverage=1.0)),
    "Merton, Phoenix": (MERTON, sd.Autocallable(grid(3, 12), 1, 0.015, 1.0, 0.8, 0.7)),
    "Merton, call on variance": (
        MERTON,
        sd.Payoff(lambda s: jnp.maximum(variance(s) - 0.045, 0), grid(1, 26)),
    ),
    "Variance gamma, cliquet": (GAMMA, sd.Cliquet(np.arange(9) / 4, -0.05, 0.06, 0.02)),
}
