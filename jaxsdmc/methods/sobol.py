"""Randomised quasi-Monte Carlo."""

import jax
from jaxtyping import Float

from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import REPLICATES, Block, Plan
from jaxsdmc.methods.rotated import Rotatable
from jaxsdmc.numerics.sobol import sobol_normals
from jaxsdmc.numerics.types import Array


class PowerOfTwoPlan(Plan):
    """A plan whose replicates must have a power of two points, as Sobol nets do."""

    @property
    def first_round(self) -> int:
        return 2**12

    def replicates(self, samples: int) -> int:
        return samples // self.points(samples // REPLICATES)

    def points(self, wanted: int) -> int:
        return 1 << (max(wanted, 1).bit_length() - 1)


class SobolPlan(PowerOfTwoPlan):
    shareable = True

    def sample(self, integrand: AbstractIntegrand, block: Block) -> Float[Array, "size ..."]:
        z = sobol_normals(block.seed, block.start, block.size, integrand.dim)
        return jax.vmap(integrand)(z)


class Sobol(Rotatable):
    """Scrambled Sobol points, in independent replicates that give the standard error.

    A budget is spent on 16 to 31 replicates of a power of two points each.

    Args:
        directions: What the first coordinates, which are the most uniform, should run along.
    """

    sampler = SobolPlan
