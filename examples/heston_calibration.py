"""Recover Heston's five parameters from 20 quotes."""

import jax
import numpy as np

import jaxsdmc as sd

jax.config.update("jax_enable_x64", True)

TRUTH = {"v0": 0.04, "kappa": 1.5, "theta": 0.06, "vol_of_vol": 0.5, "rho": -0.6}
STRIKES = (80, 90, 100, 110, 120)
# By maturity, from the AnalyticHestonEngine of QuantLib 1.44. Strikes below the spot are puts.
QUOTES = {
    0.25: [0.201933, 0.982258, 4.357878, 0.739239, 0.062582],
    0.5: [0.757289, 2.063847, 6.435567, 2.098989, 0.476191],
    1.0: [1.853445, 3.678912, 9.740131, 4.920526, 2.085073],
    2.0: [3.573071, 5.896001, 15.021292, 10.054922, 6.316164],
}

options = [
    sd.European(strike, maturity, "put" if strike < 100 else "call")
    for maturity in QUOTES
    for strike in STRIKES
]
guess = sd.Heston(100, 0.03, v0=0.09, kappa=0.7, theta=0.09, vol_of_vol=0.3, rho=-0.2, steps=16)
quotes = np.ravel(list(QUOTES.values()))
fit = sd.calibrate(guess, options, quotes, jax.random.key(0), free=list(TRUTH), samples=2**12)

print(fit)
for name, truth in TRUTH.items():
    print(f"{name}: {getattr(fit.model, name):.4f}, for {truth}")
    np.testing.assert_allclose(getattr(fit.model, name), truth, rtol=0.05)
