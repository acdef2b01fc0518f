"""Latin hypercube sampling."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Block
from jaxsdmc.methods.rotated import Rotatable
from jaxsdmc.methods.sobol import PowerOfTwoPlan
from jaxsdmc.numerics.latin import latin_normals
from jaxsdmc.numerics.types import Array


class LatinHypercubePlan(PowerOfTwoPlan):
    shareable = True

    def sample(self, integrand: AbstractIntegrand, block: Block) -> Float[Array, "size ..."]:
        # The first round is one hypercube. Each later doubling of the points is another.
        doubling = np.uint32(2**31) >> lax.clz(block.counters | np.uint32(1))
        sizes = jnp.where(block.first == 0, block.points, doubling)
        return jax.vmap(integrand)(latin_normals(block.seed, block.counters, sizes, integrand.dim))


class LatinHypercube(Rotatable):
    """Latin hypercube sampling, in independent replicates that give the standard error.

    Each coordinate is stratified separately, which removes the variance of the integrand's additive
    part. A budget is spent on 16 to 31 replicates of a power of two points each.

    Args:
        directions: What the first coordinates should run along.
    """

    sampler = LatinHypercubePlan
