"""Three notes that desks price, each built in and as users write it."""

import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxsdmc as sd

QUARTERS, INITIAL = sd.grid(3, 12), np.array([100.0, 50.0, 80.0])
THREE = sd.BlackScholes(INITIAL, 0.03, [0.25, 0.3, 0.35], dividend=0.02, correlation=0.55)
GROWTH = np.exp(0.03 * (3 - np.asarray(QUARTERS)))  # a `Payoff` pays everything at the end
CURRENCY, MONTHS = sd.BlackScholes(1.05, 0.0, 0.2), sd.grid(600 / 365, 20)
INDEX, DAYS = sd.BlackScholes(100, 0.03, 0.25), sd.grid(1, 126)


class PhoenixLegs(sd.Product):
    dates: sd.Dates

    def legs(self, path):
        worst = (path.at(self.dates) / INITIAL).min(axis=1)
        short, legs = 1 - worst, []
        for i, date in enumerate(self.dates):
            legs.append(sd.Leg(0.02, [short[:i], worst[i] - 0.7], paid=date))
            legs.append(sd.Leg(1.0, [short[:i], -short[i]], paid=date))
        lost = 0.6 - worst[-1]
        return [*legs, sd.Leg(1.0, [short, -lost]), sd.Leg(worst[-1], [short, lost])]


def phoenix_by_cumprod(prices):
    worst = (prices / INITIAL).min(axis=1)
    alive = jnp.append(1.0, jnp.cumprod(1.0 - (worst >= 1)))
    paid = alive[:-1] * (0.02 * (worst >= 0.7) + (worst >= 1))
    return paid @ GROWTH + alive[-1] * jnp.where(worst[-1] < 0.6, worst[-1], 1.0)


def phoenix_by_argmax(prices):
    worst = (prices / INITIAL).min(axis=1)
    called = worst >= 1
    last = jnp.where(called.any(), called.argmax(), 11)
    coupons = (0.02 * GROWTH * (worst >= 0.7) * (jnp.arange(12) <= last)).sum()
    at_end = jnp.where(worst[-1] < 0.6, worst[-1], 1.0)
    return coupons + jnp.where(called.any(), jnp.asarray(GROWTH)[last], at_end)


class TarfLegs(sd.Product):
    dates: sd.Dates

    def legs(self, path):
        gains = path.at(self.dates) - 1
        left = 0.5 - jnp.cumsum(jnp.maximum(gains, 0))
        return [sd.Leg(gains[i], [gains[i], left[i]], paid=t) for i, t in enumerate(self.dates)]


def tarf_by_cumsum(prices):
    gains = jnp.maximum(prices - 1, 0)
    return jnp.where(jnp.cumsum(gains) < 0.5, gains, 0).sum()


def tarf_by_scan(prices):
    def step(state, price):
        paid, alive = state
        gain = jnp.maximum(price - 1, 0)
        alive &= paid + gain < 0.5
        return (paid + alive * gain, alive), None

    return lax.scan(step, (0.0, True), prices)[0][0]


class RangeLegs(sd.Product):
    dates: sd.Dates

    def legs(self, path):
        return [sd.Leg(1 / 126, [price - 90, 115 - price]) for price in path.at(self.dates)]


# For each: the model, the value, its accuracy, and the ways to write it. The range accrual is a
# closed form. The others are from an independent NumPy simulation, with 48 replicates of 2^17
# scrambled Sobol points, and are right to the accuracy, which is four standard errors.
NOTES = {
    "Phoenix": (THREE, 0.8686564, 2e-4, {
        "built in": sd.Autocallable(QUARTERS, INITIAL, 0.02, coupon_barrier=0.7),
        "26 legs": PhoenixLegs(sd.Dates(QUARTERS)),
        "cumprod": sd.Payoff(phoenix_by_cumprod, QUARTERS),
        "argmax": sd.Payoff(phoenix_by_argmax, QUARTERS),
    }),
    "TARF": (CURRENCY, 0.328611, 6e-5, {
        "built in": sd.TARF(1, MONTHS, 0.5, final="none"),
        "20 legs": TarfLegs(sd.Dates(MONTHS)),
        "cumsum": sd.Payoff(tarf_by_cumsum, MONTHS),
        "scan": sd.Payoff(tarf_by_scan, MONTHS),
    }),
    "range accrual": (INDEX, 0.5506035599, 1e-8, {
        "built in": sd.RangeAccrual(DAYS, 90, 115),
        "126 legs": RangeLegs(sd.Dates(DAYS)),
        "mean": sd.Payoff(lambda prices: ((prices >= 90) & (prices <= 115)).mean(), DAYS),
    }),
}  # fmt: skip
