"""Integrals of an exponential decay, which mean-reverting models need down to a rate of 0."""

import math

import jax.numpy as jnp
from jaxtyping import Float

from jaxsdmc.numerics.elementary import polynomial
from jaxsdmc.numerics.types import Array

Times = Float[Array, "*steps"]

# Taylor series, for where the closed forms cancel.
_DECAY = [(-1) ** k / math.factorial(k + 1) for k in range(20)]
_SQUARED = [(-1) ** k * (2 ** (k + 2) - 2) / math.factorial(k + 3) for k in range(20)]


def decayed_time(rate: Float[Array, "*#steps"], t: Times) -> Times:
    """The integral of `exp(−rate s)` up to `t`."""
    near, small, large = _split(rate * t)
    return t * jnp.where(near, polynomial(_DECAY, small), -jnp.expm1(-large) / large)


def squared_decay(rate: Float[Array, ""], t: Times) -> Times:
    """The integral of `decayed_time(rate, s)²` up to `t`."""
    near, small, large = _split(rate * t)
    closed = (large + 2 * jnp.expm1(-large) - jnp.expm1(-2 * large) / 2) / large**3
    return t**3 * jnp.where(near, polynomial(_SQUARED, small), closed)


def _split(x: Times) -> tuple[Array, Array, Array]:
    """Whether a series serves, and arguments that keep the unused branch finite."""
    near = jnp.abs(x) < 0.75
    return near, jnp.where(near, x, 0.0), jnp.where(near, 1.0, x)
