"""Prices, plans, transformations, Greeks and a calibration, against Black and Scholes."""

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

found = sd.price(model, option, key, tol=1e-4)
check(found, call()[0], within=1e-4)
low, high = found.interval(level=0.99)
assert low < found.value < high
assert (found.bias, found.reason) == (0, "")

strikes = np.array([45.0, 55.0])
options, quotes = [sd.European(each, 1.0) for each in strikes], call(strike=strikes)[0]
check(sd.price(model, options, key, tol=1e-4), quotes, within=1e-4)
many = sd.price_many([(model, each, key) for each in options], tol=1e-4)
for found, quote in zip(many, quotes, strict=True):
    check(found, quote, within=1e-4)

# One plan serves other parameters, and transformations.
plan = sd.plan(model, option, key, method=sd.Sobol())


def value(spot):
    found = sd.price(sd.BlackScholes(spot, 0.05, 0.3), option, key, method=plan, samples=2**14)
    return found.value, found


spots = np.array([45.0, 55.0])
deltas, found = jax.jit(jax.vmap(jax.grad(value, has_aux=True)))(spots)
check(found, call(spots)[0], within=0.005)
# A path's delta has a deviation below 1, so these are four of plain sampling's standard errors.
np.testing.assert_allclose(deltas, call(spots)[1], atol=4 / 2**7)

found = sd.greeks(model, option, key, which=["delta"], method=plan, samples=2**14)
check(found.delta, call()[1], within=0.001)
check(found.product.strike, (call()[0] - 50 * call()[1]) / 50, within=0.001)

start = sd.BlackScholes(50.0, 0.05, 0.2)
fit = sd.calibrate(start, options, quotes, key, free=["vol"], method=sd.Sobol(), samples=2**14)
assert fit.converged
assert fit.losses[-1] < fit.losses[0]
assert fit.residuals.stderr.max() < 0.005
# The fit and its residuals each have that error, and vega is above 15.
assert abs(fit.model.vol - 0.3) < 4 * fit.residuals.stderr.max() / 15

paths = np.asarray(sd.simulate(model, [0.5, 1.0], key, paths=2**12))
assert paths.shape == (2**12, 2)
assert abs(paths[:, 1].mean() - 50 * np.exp(0.05)) < 4 * paths[:, 1].std() / 2**6 < 1.1
