"""Twelve problems on which Greeks are measured."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxsdmc as sd


class Skew(eqx.Module):
    """A local volatility that falls as the price rises. Vega is in its `level`."""

    level: jax.Array

    def __call__(self, t, spot):
        return self.level * (1 - 0.4 * jnp.tanh(2 * jnp.log(spot / 100)))


INDEX, CURRENCY = sd.BlackScholes(100, 0.03, 0.25), sd.BlackScholes(1.05, 0.01, 0.2)
SPOTS = np.array([100.0, 50.0, 80.0])
THREE = sd.BlackScholes(SPOTS, 0.03, [0.25, 0.3, 0.35], dividend=0.02, correlation=0.55)
HESTON = sd.Heston(100, 0.03, 0.04, 1.5, 0.04, 0.3, -0.7, steps=48)
SKEWED = sd.LocalVol(100, 0.03, Skew(np.asarray(0.25)), steps=48)
CALL, PUT, MONTHS = sd.European(100, 1), sd.European(100, 1, "put"), sd.grid(1, 12)

PROBLEMS = {
    "daily barrier": (INDEX, sd.Barrier(CALL, sd.grid(1, 252), upper=130)),
    "double barrier": (INDEX, sd.Barrier(CALL, sd.grid(1, 52), lower=75, upper=135)),
    "digital": (INDEX, sd.Digital(105, 0.5)),
    "Asian": (INDEX, sd.Asian(100, sd.grid(1, 64))),
    "lookback": (INDEX, sd.Lookback(1, sd.grid(1, 52), "call", strike=110)),
    "Phoenix": (THREE, sd.Autocallable(sd.grid(3, 12), SPOTS, 0.02, coupon_barrier=0.7)),
    "TARF": (CURRENCY, sd.TARF(1, sd.grid(600 / 365, 20), 0.5, final="none")),
    "range accrual": (INDEX, sd.RangeAccrual(sd.grid(1, 126), 90, 115)),
    "Bermudan": (INDEX, sd.Bermudan(PUT, MONTHS)),
    "Heston Asian": (HESTON, sd.Asian(100, MONTHS)),
    "Heston barrier": (HESTON, sd.Barrier(CALL, MONTHS, upper=130)),
    "local volatility barrier": (SKEWED, sd.Barrier(PUT, MONTHS, lower=70)),
}
