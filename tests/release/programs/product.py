"""Products with `legs`, `prepare`, `underlying` and `brought_forward`."""

import jax
import numpy as np
from scipy.stats import norm

import jaxsdmc as sd

jax.config.update("jax_enable_x64", True)
key = jax.random.key(0)


def check(estimate, truth, within):
    assert np.all(estimate.converged), estimate
    assert np.all(estimate.stderr <= within), estimate
    assert np.all(abs(estimate.value - truth) <= 4 * estimate.stderr), (estimate, truth)


class Note(sd.Product):
    """Pays a coupon on each date until the price is first below a level. It then owes a put."""

    dates: sd.Dates
    coupon: float
    level: float

    def legs(self, path):
        above = path.at(self.dates) - self.level
        coupons = self.coupon * path.time(self.dates) / path.discount(self.dates)
        loss = -above[-1]
        return [
            sd.Leg(coupons, paid=self.dates, survival=[above]),
            sd.Leg(loss, loss, paid=self.dates[-1], weight=-0.01).only_if([loss - 5.0]),
        ]


class PerAsset(sd.Product):
    """Pays 1 for each asset. A barrier on it watches the first."""

    maturity: sd.Dates
    count: float = 0.0

    def prepare(self, assets):
        return PerAsset(self.maturity, float(assets[0]))

    def underlying(self, values):
        return values[:, 0]

    def legs(self, path):
        return [sd.Leg(self.count)]


class Early(sd.Product):
    """Pays shares, and more of them the earlier it is exercised."""

    maturity: sd.Dates
    shares: float

    def brought_forward(self, years):
        return Early(self.maturity, self.shares * (1 + years))

    def legs(self, path):
        return [sd.Leg(self.shares * path.at(self.maturity))]


# The log price has no drift, so it ends above the spot half the time.
rate, settings = 0.3**2 / 2, {"method": sd.Plain(), "samples": 2**14}
model, discount = sd.BlackScholes(50.0, rate, 0.3), np.exp(-rate)

d = np.log(45 / 50) / 0.3
put = 50 * discount * norm.cdf(d) - 50 * norm.cdf(d - 0.3)
found = sd.price(model, Note(sd.Dates([0.5, 1.0]), 1.0, 50.0), key, **settings)
check(found, 0.5 / 2 + 3 / 8 - 0.01 * put, within=0.007)

pair = sd.BlackScholes([50.0, 50.0], rate, 0.3)
found = sd.price(pair, sd.Barrier(PerAsset(sd.Dates(1.0)), [1.0], upper=50.0), key, **settings)
check(found, 2 * discount / 2, within=0.01)

found = sd.price(model, sd.Bermudan(Early(sd.Dates(1.0), 1.0), [0.5]), key, **settings)
check(found, 1.5 * 50, within=0.2)
