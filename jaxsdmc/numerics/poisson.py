"""Poisson counts from standard normals, by inversion."""

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Float

from jaxsdmc.numerics.normal import cdf
from jaxsdmc.numerics.types import Array

_DEVIATIONS = 7.0  # counts are sought this far from the mean, which leaves out 1e-12 at most


def poisson_quantile(mean: Float[Array, " n"], z: Float[Array, " n"]) -> Float[Array, " n"]:
    """The quantile at Φ(z). It has no derivative: `poisson_weight` carries that."""
    mean, z = lax.stop_gradient((mean, z))
    mean = jnp.maximum(jnp.nan_to_num(mean, posinf=0.0), 1e-30)
    reach = _DEVIATIONS * jnp.sqrt(mean)
    top = jnp.ceil(mean + reach + _DEVIATIONS)
    # The loop's length depends on no sample, so all the samples of a block go through it together.
    length = jnp.minimum(top, 2 * reach + _DEVIATIONS + 1).max(initial=0).astype(int)

    def descend(above: Array) -> tuple[Array, Array]:
        """Sum the upper tail from `top` down, so that the smallest terms are added first."""

        def step(i: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            log_mass, tail, count = state
            k = top - i
            tail += jnp.where(k >= 0, jnp.exp(log_mass), 0.0)
            count -= (above > tail) & (k > 0)
            return log_mass + jnp.log(jnp.maximum(k, 1) / mean), tail, count

        start = top * jnp.log(mean) - mean - gammaln(top + 1)
        return lax.fori_loop(0, length + 1, step, (start, jnp.zeros_like(mean), top))[1:]

    total, _ = descend(jnp.zeros_like(mean))  # 1, but for the rounding of a large mean's terms
    return descend(total * cdf(-z))[1]


def poisson_weight(mean: Float[Array, " n"], count: Float[Array, " n"]) -> Float[Array, ""]:
    """The likelihood ratio `p(count; mean) / stop_gradient(p(count; mean))`, whose value is 1."""
    log_mass = count * jnp.log(jnp.where(mean == 0, 1.0, mean)) - mean
    return jnp.exp((log_mass - lax.stop_gradient(log_mass)).sum())
