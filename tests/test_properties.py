"""What must hold for any valid input, on seeded random ones and on hard corners."""

from typing import NamedTuple

import numpy as np
import pytest

import jaxsdmc as sd
from tests.judging import TIMES

SAMPLES = 2**13


class Market(NamedTuple):
    spot: float
    rate: float
    vol: float
    dividend: float
    maturity: float
    moneyness: float  # of the strike, in standard deviations from the forward
    room: float  # of the barrier, in standard deviations from the spot
    correlation: float

    def model(self, scale=1.0):
        return sd.BlackScholes(scale * self.spot, self.rate, self.vol, self.dividend)

    @property
    def times(self):
        return self.maturity * TIMES

    @property
    def deviation(self):
        return self.vol * np.sqrt(self.maturity)

    @property
    def strike(self):
        carry = (self.rate - self.dividend) * self.maturity
        return self.spot * np.exp((carry + self.moneyness * self.deviation) / 2)


def random_market(rng):
    low, high = (-0.02, 0.05, 0, 0.1, -1.5, 0.1, -0.9), (0.1, 0.6, 0.05, 3, 1.5, 1.5, 0.9)
    return Market(10 ** rng.uniform(-2, 4), *rng.uniform(low, high))


USUAL = Market(50, 0.05, 0.3, 0.0, 1.0, 0.0, 0.5, 0.3)
MARKETS = {
    **{f"random {i}": random_market(np.random.default_rng(i)) for i in range(12)},
    "volatility 2": USUAL._replace(vol=2.0),
    "30 years": USUAL._replace(maturity=30.0),
    "one day": USUAL._replace(maturity=1 / 365),
    "barrier next to the spot": USUAL._replace(room=1e-6),
    "negative correlation": USUAL._replace(correlation=-0.99),
}


@pytest.fixture(params=MARKETS)
def market(request):
    return MARKETS[request.param]


def assert_adds_up(terms, total, within):
    """The signed estimates add up to the total, with an error that no dependence could raise."""
    value = sum(sign * float(estimate.value) for sign, estimate in terms)
    stderr = sum(float(estimate.stderr) for _, estimate in terms)
    assert stderr < within
    assert abs(value - total) <= 4 * stderr + 1e-9 * within


def test_a_call_less_a_put_is_a_forward(market, key):
    options = [sd.Asian(market.strike, market.times, kind) for kind in ("call", "put")]
    found = sd.price(market.model(), options, key, samples=SAMPLES)
    average = market.spot * np.exp((market.rate - market.dividend) * market.times).mean()
    forward = np.exp(-market.rate * market.maturity) * (average - market.strike)
    assert_adds_up([(1, found[0]), (-1, found[1])], forward, 0.01 * found.value.sum())


def test_in_and_out_make_the_plain_option(market, key):
    call = sd.Asian(market.strike, market.times)
    level = market.spot * np.exp(-market.room * market.deviation)
    barriers = [sd.Barrier(call, market.times, lower=level, knock=k) for k in ("in", "out")]
    found = sd.price(market.model(), [*barriers, call], key, samples=SAMPLES)
    assert_adds_up([(1, found[0]), (1, found[1]), (-1, found[2])], 0.0, 0.03 * found.value[2])


def test_a_call_falls_with_its_strike(market, key):
    strikes = market.strike * np.exp(market.deviation * np.array([-0.2, 0, 0.2]))
    found = sd.price(
        market.model(), [sd.Asian(k, market.times) for k in strikes], key, samples=SAMPLES
    )
    assert (np.diff(found.value) < -4 * (found.stderr[1:] + found.stderr[:-1])).all()


def test_spot_and_strike_scale_the_price(market, key):
    small, large = (
        sd.price(market.model(s), sd.Asian(s * market.strike, market.times), key, samples=SAMPLES)
        for s in (1.0, 1000.0)
    )
    assert float(large.value) == pytest.approx(1000 * float(small.value), abs=float(large.stderr))
    assert float(small.stderr) < 0.01 * float(small.value)


def test_the_default_method_agrees_with_plain_sampling(market, key):
    """On puts, whose samples are bounded or nearly, so that plain sampling can be believed."""
    vols, spots = [market.vol, market.vol / 2], [market.spot, market.spot / 2]
    pair = sd.BlackScholes(spots, market.rate, vols, market.dividend, market.correlation)
    put = sd.Asian(market.strike, market.times, "put")
    level = market.spot * np.exp(market.room * market.deviation)
    problems = [
        (market.model(), sd.Barrier(put, market.times, upper=level)),
        (pair, sd.Basket(market.strike / 2, market.maturity, [1, -1], "put")),
    ]
    for model, product in problems:
        auto = sd.price(model, product, key, samples=SAMPLES)
        plain = sd.price(model, product, key, method=sd.Plain(), samples=2**17)
        assert_adds_up([(1, auto), (-1, plain)], 0.0, 0.1 * float(plain.value))
