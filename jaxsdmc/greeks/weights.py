"""Self-normalised importance weights for derivatives.

Variance scaling and the dither weight each sample. The price has a control variate for the noise of
those weights, but it is constant, so a derivative has none. Dividing by the weights' mean serves as
one: on an Asian it cuts delta's error 16 times. Its bias is of the order of the squared error.
"""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Float

from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Block, Plan
from jaxsdmc.driver.kernel import block_sums
from jaxsdmc.greeks.dither import Dithered
from jaxsdmc.methods.sobol import SobolPlan
from jaxsdmc.methods.variance_scaling import VarianceScaled
from jaxsdmc.numerics.types import Array


class _One(AbstractIntegrand):
    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        return jnp.ones((), z.dtype)


def excess_weight(sampler: Plan, sampled: AbstractIntegrand, block: Block) -> Float[Array, ""]:
    """The sum over a block of each sample's weight less 1."""
    if not (isinstance(sampler, SobolPlan) and isinstance(sampled, Dithered | VarianceScaled)):
        return jnp.zeros(())
    count = (block.positions < block.points).sum()
    return block_sums(sampler, _weight(sampled), block).values - count


def _weight(sampled: AbstractIntegrand) -> AbstractIntegrand:
    if isinstance(sampled, Dithered):
        return replace(sampled, base=_weight(sampled.base))
    if isinstance(sampled, VarianceScaled):
        return replace(sampled, base=_weight(sampled.base), centre=jnp.zeros(()))
    return _One(sampled.dim)


def normalised(
    means: Float[Array, "entries replicates"], excess: Float[Array, " replicates"]
) -> Float[Array, "entries replicates"]:
    """Replicates whose mean is the ratio of the two means, and whose spread is that ratio's."""
    return means - means.mean(axis=-1, keepdims=True) * excess / (1 + excess.mean())
