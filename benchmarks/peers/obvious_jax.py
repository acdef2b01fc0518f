"""Plain sampling as a JAX user first writes it: `random.normal`, `cumsum` and `exp` under `jit`."""

from functools import partial

import jax
import jax.numpy as jnp

from benchmarks.peers import DATES, RATE, SPOT, STRIKE, VOL


@partial(jax.jit, static_argnums=1)
def _price(key, samples):
    z = jax.random.normal(key, (samples, DATES))
    path = SPOT * jnp.exp(jnp.cumsum((RATE - VOL**2 / 2) / DATES + VOL / DATES**0.5 * z, axis=1))
    payoff = jnp.exp(-RATE) * jnp.maximum(path.mean(axis=1) - STRIKE, 0)
    return payoff.mean(), payoff.std() / samples**0.5


def price(seed, samples):
    return *map(float, _price(jax.random.key(seed), samples)), samples
