"""The database variance: that of the database's mean about the true price, at today's parameters.

It is estimated from further columns beside each sample's value, at no further evaluation.
"""

from abc import abstractmethod
from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxsdmc.core.estimate import Estimate, replicate_dof
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.types import Array
from jaxsdmc.sdmc.noise import Noise
from jaxsdmc.sdmc.order import Order
from jaxsdmc.sdmc.partition import Partition

VarianceAndDof = tuple[Float[Array, "*shape"], Float[Array, "*shape"] | int]
"""A variance, and its degrees of freedom."""


class Sample(eqx.Module):
    """One sampled path.

    Attributes:
        stratum: Where it was drawn.
        payoff: What it pays, times its weight in the database.
        nominal: What it paid at the nominal parameters.
        slope: The control variate's coefficient.
        ratio: The uniform density in its stratum over the sampling density.
    """

    stratum: Int[Array, ""]
    payoff: Float[Array, "*shape"]
    nominal: Float[Array, ""]
    slope: Float[Array, "*#shape"]
    ratio: Float[Array, ""]

    @property
    def residual(self) -> Float[Array, "*shape"]:
        return self.ratio * (self.payoff - self.slope * self.nominal)


class DatabaseVariance(eqx.Module):
    size: int = eqx.field(static=True)

    @abstractmethod
    def columns(self, sample: Sample) -> Float[Array, "*shape columns"]:
        """What to average over the sample's stratum, and so over the database."""

    @abstractmethod
    def variance(
        self, means: Float[Array, "*shape columns"], within: Float[Array, "*shape"]
    ) -> VarianceAndDof:
        """The database variance, from the columns' means and the variance within strata."""


def database_variance(noise: Noise, order: Order, partition: Partition) -> DatabaseVariance:
    if noise.points is None:
        return IndependentPaths(order)
    return Replicates(order, partition, noise.points)


class IndependentPaths(DatabaseVariance):
    """The payoff's variance, from its first two moments, over the number of paths."""

    centre: Float[Array, ""]

    def __init__(self, order: Order) -> None:
        self.size = len(order.values)
        # Moments about 0 would cancel for a payoff that stays far from it, such as a bond's.
        self.centre = np.asarray(np.clip(0.0, order.values.min(), order.values.max()), np.float64)

    def columns(self, sample: Sample) -> Float[Array, "*shape 2"]:
        gap = sample.payoff - self.centre
        return sample.ratio * jnp.stack([gap, gap * gap], axis=-1)

    def variance(self, means: Float[Array, "*shape 2"], within: Array) -> VarianceAndDof:
        dof = self.size - 1
        return xp.maximum(means[..., 1] - means[..., 0] ** 2, 0.0) / dof, dof


class Replicates(DatabaseVariance):
    """The spread of the replicates' means.

    A replicate's mean differs from the database's by its surplus of paths in each stratum times
    their payoff, plus what its nominal values explain within strata. The residual within strata is
    treated as that of independent paths, so the result errs on the high side.

    Attributes:
        surplus: Each replicate's paths in each stratum, over an equal share, less 1.
        nominal_surplus: The same for the sum of their nominal values, for each path.
    """

    surplus: Float[Array, "strata replicates"]
    nominal_surplus: Float[Array, "strata replicates"]

    def __init__(self, order: Order, partition: Partition, points: int) -> None:
        self.size = len(order.values)
        replicates, strata = self.size // points, len(partition.sizes)
        cells = np.repeat(np.arange(strata) * replicates, partition.sizes)
        cells += order.indices // points
        counts, sums = (
            np.bincount(cells, weights, strata * replicates).reshape(strata, replicates)
            for weights in (None, order.values)
        )
        even = partition.sizes[:, None] / replicates
        self.surplus = counts / even - 1
        self.nominal_surplus = sums / even - partition.means[:, None]

    def columns(self, sample: Sample) -> Float[Array, "*shape replicates"]:
        return (
            sample.residual[..., None] * self.surplus[sample.stratum]
            + sample.slope[..., None] * self.nominal_surplus[sample.stratum]
        )

    def variance(self, means: Float[Array, "*shape replicates"], within: Array) -> VarianceAndDof:
        between = (means**2).mean(axis=-1) / (means.shape[-1] - 1)
        return between + within / self.size, replicate_dof(means)


def add_variance(
    estimate: Estimate, variance: Float[Array, "*shape"], dof: Array | int
) -> Estimate:
    """The estimate with a further, independent variance that no more samples would reduce."""
    total = estimate.stderr**2 + variance
    part = xp.where(total < np.inf, variance, 0.0) / xp.where(total == 0, 1.0, total)

    def root(variance: Array) -> Array:
        return xp.where(variance == 0, 0.0, xp.sqrt(xp.where(variance == 0, 1.0, variance)))

    return replace(
        estimate,
        stderr=root(total),
        fixed_stderr=root(estimate.fixed_stderr**2 + variance),
        dof=1 / ((1 - part) ** 2 / estimate.dof + part**2 / dof),  # Welch and Satterthwaite's rule
    )
