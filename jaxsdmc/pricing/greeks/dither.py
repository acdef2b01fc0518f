"""A true error bar for the derivative of a kinked payoff, under evenly spread points.

Such a derivative is a step function. Where the payoff moves along one direction, every replicate
may have as many points on each side of the step, and all then agree on a wrong value. So each
replicate shifts its normals by a small random amount, and weights them to match. That keeps its
mean, and moves the step to a random place between two points.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsdmc.core.integrand import AbstractIntegrand, Transformed
from jaxsdmc.core.method import Block, Plan
from jaxsdmc.methods.sobol import PowerOfTwoPlan
from jaxsdmc.methods.stratification.cells import CellsPlan
from jaxsdmc.numerics.arrays import matmul
from jaxsdmc.numerics.random import fold, normals
from jaxsdmc.numerics.structure import Form
from jaxsdmc.numerics.types import Array

DEVIATION = 0.06
"""Of the shift. It moves even a step with one point beyond it by a tenth of that point's cell or
more, and adds 1% to the variance of independent samples."""

_AXES = 3
_STREAM = 0x64697468  # of the replicate's seed


class Dithered(Transformed):
    shift: Float[Array, " axes"]

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        shift, axes = self.shift, len(self.shift)
        return self.base(z.at[:axes].add(shift)) * jnp.exp(-matmul(shift, z[:axes] + shift / 2))


def may_step(sampler: Plan, sampled: AbstractIntegrand) -> bool:
    """Whether the points are evenly spread, and the function's derivatives may be discontinuous."""
    return isinstance(sampler, PowerOfTwoPlan | CellsPlan) and sampled.form > Form.SMOOTH


def dithered(sampled: AbstractIntegrand, block: Block, deviation: Float[Array, ""]) -> Dithered:
    axes = min(_AXES, sampled.dim)
    draw = normals(fold(block.seed, _STREAM), np.arange(2, dtype=np.uint32), axes)[0]
    return Dithered(sampled, deviation * draw)
