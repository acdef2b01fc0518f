"""The Greeks of a model: the names of its fields, `later`, and the weight of a discrete draw."""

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


class Rising(sd.Model):
    """A normal price, whose variance grows at the rate `vol² (1 + age + t)`."""

    spot: float
    vol: float
    rate: float
    age: float

    def path(self, z, times):
        clock = (1 + self.age) * times + times**2 / 2
        values = self.spot + jnp.cumsum(self.vol * jnp.sqrt(jnp.diff(clock, prepend=0.0)) * z)
        return sd.Path(times, self.spot, values, jnp.exp(-self.rate * times))

    def later(self, elapsed):
        return Rising(self.spot, self.vol, self.rate, self.age + elapsed)


class Jumping(sd.Model):
    """A normal price, which with some chance jumps by 1 at once."""

    initial: float
    v0: float
    chance: float

    def dim(self, steps):
        return steps + 1

    def path(self, z, times):
        jumps = jax.scipy.special.ndtr(z[0]) < jax.lax.stop_gradient(self.chance)
        log_p = jnp.log(jnp.where(jumps, self.chance, 1 - self.chance))
        moves = jnp.sqrt(self.v0 * jnp.diff(times, prepend=0.0)) * z[1:]
        values = self.initial + jumps + jnp.cumsum(moves)
        weight = jnp.exp(log_p - jax.lax.stop_gradient(log_p))
        return sd.Path(times, self.initial, values, jnp.ones_like(times), weight=weight)


square = sd.Payoff(lambda s: s[-1] ** 2, [1.0])
settings = {"method": sd.Plain(), "samples": 2**16}

found = sd.greeks(Rising(1.0, 0.5, 0.05, 0.0), square, key, **settings)
discount = np.exp(-0.05)
price = discount * (1 + 1.5 * 0.5**2)
check(found.price, price, within=0.01)
check(found.delta, 2 * discount, within=0.01)
check(found.gamma, 2 * discount, within=0.05)
check(found.vega, 3 * 0.5 * discount, within=0.03)
check(found.rho, -price, within=0.01)
check(found.theta, 0.05 * price - 0.5**2 * discount, within=0.01)  # twice the decay without `later`
check(found.model.age, 0.5**2 * discount, within=0.01)

found = sd.greeks(Jumping(1.0, 0.09, 0.3), square, key, which=["delta", "vega"], **settings)
check(found.delta, 2 * 1.3, within=0.01)
check(found.vega, 2 * 0.3, within=0.03)
check(found.model.chance, 2**2 - 1, within=0.06)
assert found.gamma is None
