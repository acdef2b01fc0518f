"""A model with `dim`, `refine`, `affine_normals`, `path_along` and `mixture`."""

from typing import NamedTuple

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


called = set()


class RandomVol(sd.Model):
    """Each step draws its own volatility."""

    spot: float
    vol: float

    def dim(self, steps):
        return 2 * steps

    def refine(self, times):
        return np.union1d(times, times / 2)

    def affine_normals(self, steps):
        return np.tile([True, False], steps)

    def deviations(self, z, times):
        return self.vol * jnp.exp(0.6 * z[1::2]) * jnp.sqrt(jnp.diff(times, prepend=0.0))

    def path(self, z, times):
        deviations = self.deviations(z, times)
        growth = jnp.cumsum(deviations * z[::2] - deviations**2 / 2)
        values = self.spot * jnp.exp(growth)
        return sd.Path(times, self.spot, values, jnp.ones_like(times), log_growth=growth)

    def path_along(self, z, times, direction):
        called.add("path_along")
        return self.path(z, times), jnp.cumsum(self.deviations(z, times) * direction[::2])


class Mixture(NamedTuple):
    path: sd.Path
    deviations: jax.Array
    normals: jax.Array


class Mixed(RandomVol):
    def mixture(self, z, times):
        return Mixture(self.path(z, times), self.deviations(z, times), z[::2])


# Given both steps' volatilities, the call has Black's price.
nodes, weights = np.polynomial.hermite_e.hermegauss(60)
weights = np.outer(weights, weights) / (2 * np.pi)
variances = 0.2**2 * np.exp(1.2 * nodes) / 2
black = 50 * (2 * norm.cdf(np.sqrt(variances[:, None] + variances) / 2) - 1)
truth = (weights * black).sum()
mixing_error = np.sqrt((weights * (black - truth) ** 2).sum() / 2**16)

call, method = sd.European(50.0, 1.0), sd.Preintegrated(sd.Plain())
along = sd.price(RandomVol(50.0, 0.2), call, key, method=method, samples=2**16)
check(along, truth, within=0.02)
assert "path_along" in called

mixed = sd.price(Mixed(50.0, 0.2), call, key, method=method, samples=2**16)
check(mixed, truth, within=1.05 * mixing_error)  # only the volatilities are left to sample
assert mixed.stderr < 0.9 * along.stderr
