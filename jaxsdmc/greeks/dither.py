"""Dithering: a valid error bar for the derivative of a kinked payoff, on low-discrepancy points.

That derivative is a step function. If the payoff depends on one direction, every replicate may have
the same number of points on each side of the step, and all then agree on a wrong value. So each
replicate shifts its normals by a small random amount, with the importance weight to match. The mean
is unchanged, and the step falls at a random place between two points.

The first normal's variance is also scaled up. Otherwise the outermost point carries most of the
error of an unbounded payoff, and the replicates are too skewed for Student's t.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsdmc.core.claim import Claim
from jaxsdmc.core.integrand import AbstractIntegrand, Transformed
from jaxsdmc.core.method import Block, Plan
from jaxsdmc.core.trees import parts
from jaxsdmc.methods.sobol import PowerOfTwoPlan
from jaxsdmc.methods.stratification.cells import CellsPlan
from jaxsdmc.methods.variance_scaling import VarianceScaled
from jaxsdmc.numerics.arrays import matmul
from jaxsdmc.numerics.normal import normal_from_bits
from jaxsdmc.numerics.random import Seed, bits
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.caches import by_structure
from jaxsdmc.tracing.smoothness import Form

DEVIATION = 0.06
"""The shift's standard deviation. It moves even a step with one point beyond it by a tenth of that
point's cell or more, and adds 1% to the variance of independent samples."""

_AXES = 3
_SPREAD = 1.4  # the last of 256 cells then begins 3.7 deviations out; it adds 15% to that variance
_SAMPLE = np.array([0xFFFFFFFE], np.uint32)  # a number that no sample has


class Dithered(Transformed):
    shift: Float[Array, " axes"]
    scale: Float[Array, " axes"]

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        first = z[: len(self.shift)]
        moved = self.scale * first + self.shift
        weight = self.scale[0] * jnp.exp(matmul(first - moved, first + moved) / 2)
        return self.base(z.at[: len(moved)].set(moved)) * weight


def needs_dither(plan: Plan, claim: Claim) -> bool:
    """Whether the points are low-discrepancy or stratified, and the integrand is not smooth."""
    is_even = bool(parts(plan, PowerOfTwoPlan) or parts(plan, CellsPlan))
    return is_even and sampled_form(plan, claim) > Form.SMOOTH


@by_structure
def sampled_form(plan: Plan, claim: Claim) -> Form:
    """The smoothness class of what a plan samples."""
    return plan.resolve(claim)[1].form


def dithered(sampled: AbstractIntegrand, block: Block, deviation: Float[Array, ""]) -> Dithered:
    """A deviation of 0 leaves the normals as they are."""
    axes = min(_AXES, sampled.dim)
    draw = _normals(block.seed, axes)
    spread = 1.0 if isinstance(sampled, VarianceScaled) else _SPREAD  # or it would be scaled twice
    scale = jnp.where((np.arange(axes) == 0) & (deviation > 0), spread, 1.0)
    return Dithered(sampled, deviation * draw, scale)


@partial(jax.jit, static_argnums=1)
def _normals(seed: Seed, count: int) -> Float[Array, " count"]:
    return normal_from_bits(bits(seed, _SAMPLE, count)[0])
