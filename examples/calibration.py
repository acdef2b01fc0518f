"""Recover a volatility curve from Asian quotes, and a correlation from basket quotes."""

import jax
import numpy as np

import jaxsdmc as sd

jax.config.update("jax_enable_x64", True)
market_key, key = jax.random.split(jax.random.key(0))

expiries, vols = [0.5, 1.0, 2.0], [0.35, 0.25, 0.2]
asians = [sd.Asian(50, sd.grid(expiry, 12)) for expiry in expiries]
market = sd.BlackScholes(50, 0.05, sd.Curve(expiries, vols))
quotes = sd.price(market, asians, market_key, rtol=1e-5).value

guess = sd.BlackScholes(50, 0.05, sd.Curve(expiries, [0.3, 0.3, 0.3]))
fit = sd.calibrate(guess, asians, quotes, key, free=["vol"])
print(fit, f"volatilities {fit.model.vol.values.round(4)}, for {vols}", sep="\n")
np.testing.assert_allclose(fit.model.vol.values, vols, atol=1e-3)


def three_assets(correlation):
    return sd.BlackScholes([90, 100, 110], 0.05, [0.2, 0.3, 0.25], correlation=correlation)


baskets = [sd.Basket(strike, 1, [1 / 3] * 3) for strike in (90, 100, 110)]
quotes = sd.price(three_assets(0.6), baskets, market_key, rtol=1e-5).value

fit = sd.calibrate(three_assets(0.1), baskets, quotes, key, free=["correlation"])
print(fit, f"correlation {fit.model.correlation:.4f}, for 0.6", sep="\n")
np.testing.assert_allclose(fit.model.correlation, 0.6, atol=1e-3)
