"""A database that is built, saved, loaded and priced at other parameters."""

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


def call(spot=50.0, strike=50.0, vol=0.3):
    """The price and delta of a one-year call, at a rate of 5%."""
    d = (np.log(spot / strike) + 0.05) / vol + vol / 2
    return spot * norm.cdf(d) - strike * np.exp(-0.05) * norm.cdf(d - vol), norm.cdf(d)


model, option = sd.BlackScholes(spot=50.0, rate=0.05, vol=0.3), sd.European(50.0, 1.0)

built = sd.Database.build(model, option, key, size=2**14)
built.save("call.sdmc")
database = sd.Database.load("call.sdmc")
np.testing.assert_array_equal(database.nominal_values, built.nominal_values)
assert database.dim == 1

today = sd.BlackScholes(50.0, 0.05, 0.31)
found = sd.price(today, option, key, method=sd.SDMC(database, strata=20), samples=1000)
check(found, call(vol=0.31)[0], within=0.11)
assert found.sampling_stderr < found.fixed_stderr < found.stderr
assert database.order_quality(today, option) > 0.9
