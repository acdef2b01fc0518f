"""A call on a stock whose return is logistic, priced as a bare expectation.

Any law comes from normals by inversion, so no model class is needed. McLeish's example replaces
the normal return with a logistic one of scale 0.625 and keeps the drift. The price is 0.5037.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr

import jaxsdmc as sd

jax.config.update("jax_enable_x64", True)

STRIKE, RATE, VOL, MATURITY = 10.0, 0.05, 0.2, 0.25


def call(z, params):
    with sd.smooth():  # log_ndtr is pieced together with `where`, but has no jump
        logistic = params["scale"] * (log_ndtr(z[0]) - log_ndtr(-z[0]))
    log_return = (RATE - VOL**2 / 2) * MATURITY + VOL * MATURITY**0.5 * logistic
    return jnp.exp(-RATE * MATURITY) * jnp.maximum(params["spot"] * jnp.exp(log_return) - STRIKE, 0)


def price(params, method=sd.Auto()):
    return sd.expectation(call, 1, jax.random.key(0), params=params, method=method, samples=2**18)


params = {"spot": 10.0, "scale": 0.625}
print("plain sampling:", price(params, sd.Plain()))
print("default method:", price(params))

slopes = jax.grad(lambda params: price(params, sd.Sobol()).value)(params)
print(f"delta {slopes['spot']:.4f}, and per unit of scale {slopes['scale']:.4f}")
