"""A model with `stepping`, whose steps the library chooses and whose bias it reports."""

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


class Growth(sd.Model):
    """`dS = S dt + dW`, by Euler's scheme."""

    spot: float

    @property
    def stepping(self):
        return sd.CEV(1.0, 0.0, 0.2, 1.0, scheme=sd.Euler()).stepping  # order 1, steps left out

    def refine(self, times):
        return np.union1d(times, times[-1] * np.arange(1, 9) / 8)

    def path(self, z, times):
        def step(state, drawn):
            (value, held, count), (dt, normal) = state, drawn
            held, count = held + normal, count + 1
            value = value * (1 + dt) + jnp.sqrt(dt / count) * held
            return (value, jnp.where(dt > 0, 0.0, held), jnp.where(dt > 0, 0.0, count)), value

        start = (jnp.asarray(self.spot, float), jnp.zeros(()), jnp.zeros(()))
        _, values = jax.lax.scan(step, start, (jnp.diff(times, prepend=0.0), z))
        return sd.Path(times, self.spot, values, jnp.ones_like(times))


# On the model's own 8 steps the mean is 2.566, and in the limit it is e.
forward = sd.Payoff(lambda s: s[-1], [1.0])
plan = sd.plan(Growth(1.0), forward, key, method=sd.Plain(), samples=2**12)
found = sd.price(Growth(1.0), forward, key, method=plan, samples=2**12)
assert plan.steps > 8
mean = (1 + 1 / plan.steps) ** plan.steps
check(found, mean, within=0.03)
assert np.e - mean <= found.stderr
assert 0.5 < found.bias / (mean - np.e) < 2
