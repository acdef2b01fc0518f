"""Direction finders with `find`, `evaluations`, `search` and `for_strata`."""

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


class Slope(sd.Directions):
    def find(self, integrand, key):
        zero = jnp.zeros(integrand.dim)
        assert integrand.path(zero).shape == (4,)
        assert np.isclose(sum(leg.value() for leg in integrand.legs(zero)), integrand(zero))
        return jax.jit(jax.grad(lambda z: integrand.smooth_part(z)))(zero)[None]

    def evaluations(self, integrand):
        return 12345


class Useless(sd.Directions):
    def find(self, integrand, key):
        return np.array([[0.0, 0.0, 1.0, -2.0]])


class Searching(Useless):
    def search(self, integrand, key):
        return Slope().search(integrand, key)


class Switching(Useless):
    def for_strata(self, count, allocation):
        assert (count, allocation) == (1, "equal")
        return Slope()


model = sd.BlackScholes(50.0, 0.05, 0.3)
option = sd.Asian(50.0, sd.grid(1.0, 4), average="geometric")
deviation = 0.3 * np.sqrt(30 / 64)
forward = 50 * np.exp((0.05 - 0.3**2 / 2) * 5 / 8 + deviation**2 / 2)
d = np.log(forward / 50) / deviation + deviation / 2
truth = np.exp(-0.05) * (forward * norm.cdf(d) - 50 * norm.cdf(d - deviation))

for finder in Slope(), Searching(), Switching():
    plan = sd.plan(model, option, key, method=sd.Stratified(finder, strata=64))
    np.testing.assert_allclose(plan.directions, np.array([[4, 3, 2, 1]]) / 30**0.5, atol=1e-9)
    found = sd.price(model, option, key, method=plan, samples=2**14)
    check(found, truth, within=0.012)  # plain sampling has 0.055
    assert found.evaluations == found.samples + 12345
