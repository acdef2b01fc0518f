"""A method, and plans that between them override every hook."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxsdmc as sd

jax.config.update("jax_enable_x64", True)
key = jax.random.key(0)


def check(estimate, truth, within):
    assert np.all(estimate.converged), estimate
    assert np.all(estimate.stderr <= within), estimate
    assert np.all(abs(estimate.value - truth) <= 4 * estimate.stderr), (estimate, truth)


class Shifted(sd.Plan):
    shift: jax.Array

    def sample(self, integrand, block):
        z = block.normals(integrand.dim)
        weights = jnp.exp(-z @ self.shift - self.shift @ self.shift / 2)
        return weights * jax.vmap(integrand)(z + self.shift)

    @property
    def name(self):
        return "Uphill"

    @property
    def paired(self):
        return True

    @property
    def directions(self):
        return self.shift[None] / jnp.linalg.norm(self.shift)

    @property
    def evaluations(self):
        return 7

    @property
    def first_round(self):
        return 4096


class Uphill(sd.Method):
    share: float

    def plan(self, integrand, key):
        return Shifted(self.share * jax.grad(lambda z: integrand(z))(jnp.zeros(integrand.dim)))


class Strata(sd.Plan):
    """Stratifies the first normal within each block, and the second within each round."""

    def replicates(self, samples):
        return 20

    def points(self, wanted):
        return wanted // 192 * 192

    def batch(self, points):
        return 64

    def sample(self, integrand, block):
        assert block.size == 64
        u = jax.scipy.special.ndtr(block.normals(2))
        first = (block.counters - block.start + u[:, 0]) / block.size
        second = (block.positions + u[:, 1]) / block.points
        z = jax.scipy.special.ndtri(jnp.stack([first, second], axis=1))
        return (jax.vmap(integrand)(z * jnp.eye(2)[0]) + jax.vmap(integrand)(z * jnp.eye(2)[1])) / 2


class Independent(sd.Plan):
    def sample(self, integrand, block):
        return jax.vmap(integrand)(block.normals(integrand.dim))


class MeanSquare(sd.Plan):
    """Hands the square to another plan, and reports a root."""

    dim: int = eqx.field(static=True, default=0)

    def plan(self, integrand, key):
        return MeanSquare(integrand.dim)

    def resolve(self, integrand):
        return Independent(), sd.Integrand(lambda z: integrand(z) ** 2, self.dim)

    def sample(self, integrand, block):
        raise AssertionError("the resolved plan samples")

    def conclude(self, estimate):
        root = estimate.value**0.5
        return dataclasses.replace(estimate, value=root, stderr=estimate.stderr / (2 * root))


def f(z):
    return jnp.exp(0.3 * z[0] + 0.4 * z[1])


integrand = sd.Integrand(f, 2)
plan = sd.plan(integrand, key, method=Uphill(0.9))
found = sd.expectation(f, 2, key, method=plan, tol=0.01)
check(found, np.exp(0.125), within=0.001)  # plain sampling has 0.009
assert (found.method, found.samples, found.evaluations) == ("Uphill", 4096, 4096 + 7)
assert found.dof > found.replicates.size  # from the pairs
assert abs(sd.angles(integrand, key, {"own": plan, "line": [3.0, 4.0]})["own", "line"]) < 1e-4

found = sd.expectation(f, 2, key, method=Strata(), samples=4000)
check(found, (np.exp(0.045) + np.exp(0.08)) / 2, within=0.001)
assert (found.replicates.shape, found.samples) == ((20,), 20 * 192)

check(sd.expectation(f, 2, key, method=MeanSquare(), samples=2**14), np.exp(0.25), within=0.015)
