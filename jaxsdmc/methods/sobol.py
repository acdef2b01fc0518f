"""Randomised quasi-Monte Carlo."""

import jax
from jaxtyping import Float, PRNGKeyArray

from jaxsdmc.core.directions import Directions, DirectionsLike, as_directions
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import REPLICATES, Block, Method, Plan
from jaxsdmc.methods.rotated import along
from jaxsdmc.numerics.sobol import sobol_normals
from jaxsdmc.numerics.types import Array


class Sobol(Method):
    """Scrambled Sobol points, in independent replicates whose spread gives the error.

    A budget is spent on 16 to 31 replicates of a power of two points each.

    Args:
        directions: What the first coordinates, which are the most even, should run along.
    """

    directions: Directions | None

    def __init__(self, directions: DirectionsLike | None = None) -> None:
        self.directions = None if directions is None else as_directions(directions)

    def plan(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
        return along(self.directions, SobolPlan(), integrand, key)


class PowerOfTwoPlan(Plan):
    """A plan whose points are even only in sets of a power of two."""

    @property
    def first_round(self) -> int:
        return 2**12

    def replicates(self, samples: int) -> int:
        return samples // self.points(samples // REPLICATES)

    def points(self, wanted: int) -> int:
        return 1 << (max(wanted, 1).bit_length() - 1)


class SobolPlan(PowerOfTwoPlan):
    def sample(self, integrand: AbstractIntegrand, block: Block) -> Float[Array, "size ..."]:
        return jax.vmap(integrand)(
            sobol_normals(block.seed, block.start, block.size, integrand.dim)
        )
