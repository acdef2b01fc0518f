"""The database's own error in a result other than the price, such as a derivative."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxsdmc.core.estimate import Estimate, as_jax
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import REPLICATES, Block, Plan
from jaxsdmc.numerics.tracers import on_host
from jaxsdmc.numerics.types import Array
from jaxsdmc.sdmc.database_variance import widened
from jaxsdmc.sdmc.noise import Noise

_LEAST = 2**14  # samples


class CensusPlan(Plan):
    """Reads the first paths of each independent part of a database, with no regard to rank.

    Any result's spread over the parts, scaled to all the paths, is then the database's own error in
    it. Sobol points gain more from the rest of the paths than that allows, so there it is high.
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

    def budget(self, samples: int) -> int:
        """How many samples to spend beside a run of so many."""
        return max(samples, _LEAST)

    def widen(self, estimate: Estimate, counted: Estimate) -> Estimate:
        """An estimate with the database's own error, given the same thing found by this plan."""
        estimate, counted = on_host((estimate, counted))
        variance = counted.sampling_stderr**2 * (counted.samples / self.size)
        return as_jax(widened(estimate, variance, counted.dof))

    @property
    def _part(self) -> int:
        return self.noise.points or max(self.size // REPLICATES, 1)
