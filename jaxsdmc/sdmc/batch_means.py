"""The database variance of a result other than the price, such as a Greek, by batch means."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxsdmc.core.estimate import Estimate
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import REPLICATES, Block, Plan
from jaxsdmc.numerics.types import Array
from jaxsdmc.sdmc.database_variance import add_variance
from jaxsdmc.sdmc.noise import Noise


class BatchMeansPlan(Plan):
    """Each replicate takes the first paths of one independent batch of a database, unranked.

    The variance of a result over the batches, scaled by samples over size, is its database
    variance. Sobol noise converges faster than that scaling assumes, so there it is too high.
    """

    noise: Noise
    size: int = eqx.field(static=True)

    def sample(self, integrand: AbstractIntegrand, block: Block) -> Float[Array, "size ..."]:
        start = block.replicate * np.uint32(self._part) + block.start
        z, weights = self.noise.draw_block(start, block.size)
        return jax.vmap(lambda z, weight: weight * integrand(z))(z, weights)

    def replicates(self, samples: int) -> int:
        return self.size // self._part

    def points(self, wanted: int) -> int:
        return 1 << (min(max(wanted, 1), self._part).bit_length() - 1)

    def add_to(self, estimate: Estimate, batched: Estimate) -> Estimate:
        """`estimate` with its database variance, given this plan's estimate of the same thing."""
        variance = batched.sampling_stderr**2 * (batched.samples / self.size)
        return add_variance(estimate, variance, batched.dof)

    @property
    def _part(self) -> int:
        return self.noise.points or max(self.size // REPLICATES, 1)
