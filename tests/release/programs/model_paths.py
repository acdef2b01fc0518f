"""A model that is watched continuously through its `variances`, and that prices bonds."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import norm

import jaxsdmc as sd

jax.config.update("jax_enable_x64", True)
key = jax.random.key(0)


def check(estimate, truth, within):
    assert np.all(estimate.converged), estimate
    assert np.all(estimate.stderr <= within), estimate
    assert np.all(abs(estimate.value - truth) <= 4 * estimate.stderr), (estimate, truth)


class Normal(sd.Model):
    spot: float
    vol: float

    def path(self, z, times):
        variances = self.vol**2 * jnp.diff(times, prepend=0.0)
        values = self.spot + jnp.cumsum(jnp.sqrt(variances) * z)
        discounts = jnp.ones_like(times)
        return sd.Path(times, self.spot, values, discounts, variances=variances, logarithmic=False)

    def bond_price(self, rate, start, end):
        return jnp.exp(-rate * (end - start) + self.vol**2 * (end - start) ** 3 / 6)


class NoTouch(sd.Product):
    level: float
    watched: sd.Continuously

    def legs(self, path):
        return [sd.Leg(sd.Bridge(path, self.watched).survival(None, self.level).prod())]


settings = {"method": sd.Plain(), "samples": 2**14}
found = sd.price(Normal(0.0, 1.0), NoTouch(1.0, sd.Continuously(1.0)), key, **settings)
check(found, 2 * norm.cdf(1) - 1, within=0.004)

# As a short rate it is the model of Ho and Lee.
process = Normal(0.03, 0.02)
near, far = (float(process.bond_price(0.03, 0.0, end)) for end in (1.0, 3.0))
d = np.log(far / (0.94 * near)) / 0.04 + 0.02
found = sd.price(sd.ShortRate(process), sd.BondOption(0.94, 1.0, 3.0), key, **settings)
check(found, far * norm.cdf(d) - 0.94 * near * norm.cdf(d - 0.04), within=3e-4)
