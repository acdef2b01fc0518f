"""Latin hypercube sampling."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, PRNGKeyArray

from jaxsdmc.core.directions import Directions, DirectionsLike, as_directions
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Block, Method, Plan
from jaxsdmc.methods.rotated import along
from jaxsdmc.methods.sobol import PowerOfTwoPlan
from jaxsdmc.numerics.latin import latin_normals
from jaxsdmc.numerics.types import Array


class LatinHypercube(Method):
    """Every coordinate stratified by itself, in independent replicates whose spread is the error.

    It removes the part of the variance that is a sum of functions of one coordinate each. A budget
    is spent on 16 to 31 replicates of a power of two points each.

    Args:
        directions: What the first coordinates should run along.
    """

    directions: Directions | None

    def __init__(self, directions: DirectionsLike | None = None) -> None:
        self.directions = None if directions is None else as_directions(directions)

    def plan(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
        return along(self.directions, LatinHypercubePlan(), integrand, key)


class LatinHypercubePlan(PowerOfTwoPlan):
    def sample(self, integrand: AbstractIntegrand, block: Block) -> Float[Array, "size ..."]:
        # The first round is one hypercube. Each later doubling of the points is another.
        doubling = np.uint32(2**31) >> lax.clz(block.counters | np.uint32(1))
        sizes = jnp.where(block.first == 0, block.points, doubling)
        return jax.vmap(integrand)(latin_normals(block.seed, block.counters, sizes, integrand.dim))
