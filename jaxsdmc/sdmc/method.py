"""The `SDMC` method and its plan."""

from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Float32, Int, PRNGKeyArray, PyTree, UInt32

from jaxsdmc.core.allocation import AllocatedPlan, allocate
from jaxsdmc.core.checks import instance, one_of, whole
from jaxsdmc.core.estimate import Estimate
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import REPLICATES, Block, Method, Plan
from jaxsdmc.core.protocols import HasDatabase
from jaxsdmc.core.trees import map_parts
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.random import bits
from jaxsdmc.numerics.types import Array
from jaxsdmc.sdmc.batch_means import BatchMeansPlan
from jaxsdmc.sdmc.database import Database, refuse_traced, require_dim
from jaxsdmc.sdmc.database_variance import DatabaseVariance, Sample, add_variance, database_variance
from jaxsdmc.sdmc.noise import Noise
from jaxsdmc.sdmc.nominal import PILOT, Density, regress, tickets, uniform_between
from jaxsdmc.sdmc.partition import Partition, as_shares

_LEAST_BATCHED = 2**14  # samples, for batch means
_OUTERMOST = "its paths are fixed by the database: use its own `nominal` option, or a `measure`"


class SDMC(Method):
    """Stratified sampling on the ranks of an ordered database.

    The estimate's `stderr` includes the database's own error, `fixed_stderr`, which no number of
    samples reduces. The rest is `sampling_stderr`.

    Args:
        database: Ordered at parameters near those to be priced. At any others the estimate is
            still unbiased.
        strata: How many. Each takes at least two samples.
        partition: `"equal"`, for equal strata and equal samples, or `"adaptive"`, where both
            follow the payoff's variance at and near the nominal parameters.
        nominal: How to use the stored nominal values besides: as a `"control"` variate, or as an
            `"importance"` sampling density. Either takes a pilot of 16 evaluations a stratum.
    """

    database: Database
    partition: str = eqx.field(static=True)
    nominal: str | None = eqx.field(static=True)
    _cut: Partition
    _error: DatabaseVariance
    _tickets: UInt32[Array, " size+1"] | None

    outermost = _OUTERMOST

    def __init__(
        self,
        database: Database,
        strata: int = 20,
        partition: Literal["adaptive", "equal"] = "adaptive",
        *,
        nominal: Literal["control", "importance"] | None = None,
    ) -> None:
        self.database = instance("database", database, Database, "sd.Database.build(...)")
        refuse_traced("SDMC(database)", database)
        count = whole("strata", strata)
        if count > database.size:
            raise ValueError(
                f"strata must be at most the database's {database.size:,} paths, but is {count:,}"
            )
        self.partition = one_of("partition", partition, "adaptive", "equal")
        self.nominal = (
            None if nominal is None else one_of("nominal", nominal, "control", "importance")
        )
        # All that reads the whole database is done here, once, and not for each price.
        order = database.order
        self._cut = (Partition.equal if partition == "equal" else Partition.adaptive)(order, count)
        self._error = database_variance(database.noise, order, self._cut)
        self._tickets = tickets(order, self._cut) if nominal == "importance" else None

    @property
    def strata(self) -> int:
        return len(self._cut.shares)

    @property
    def dim(self) -> int:
        return self.database.dim

    def plan(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
        require_dim(self.dim, integrand)
        noise, order, cut = self.database.noise, self.database.order, self._cut
        shares, slopes, density = cut.shares, np.zeros(self.strata), None
        if self.nominal is not None:
            fit = regress(noise, order, cut, integrand)
            if self.partition == "adaptive":  # half, since so small a pilot misses what is rare
                shares = (shares + as_shares(cut.sizes * fit.deviations)) / 2
            if self.nominal == "control":
                slopes = fit.slopes
            else:
                density = Density(self._tickets, cut, fit)
        return SDMCPlan(
            allocation=shares,
            edges=cut.edges,
            coefficients=slopes,
            density=density,
            noise=noise,
            indices=order.indices,
            values=order.values,
            means=cut.means,
            error=self._error,
            pilot=0 if self.nominal is None else PILOT * self.strata,
            label=f"SDMC({', '.join(filter(None, (self.partition, self.nominal)))})",
        )


class SDMCPlan(AllocatedPlan, HasDatabase):
    """A sample is its value, followed on a last axis by the columns for the database variance.

    Attributes:
        edges: The ranks at which the strata begin, and then the database's size.
        coefficients: The control variate's coefficient in each stratum.
        density: The importance sampling density within strata, or `None` if it is uniform.
    """

    edges: Int[Array, " strata+1"]
    coefficients: Float[Array, "strata ..."]
    density: Density | None
    noise: Noise
    indices: UInt32[Array, " size"]
    values: Float32[Array, " size"]
    means: Float[Array, " strata"]
    error: DatabaseVariance
    pilot: int = eqx.field(static=True)
    label: str = eqx.field(static=True)

    outermost = _OUTERMOST

    def plan(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
        require_dim(self.dim, integrand)
        return self

    def sample(self, integrand: AbstractIntegrand, block: Block) -> Float[Array, "size ..."]:
        stratum, fraction = allocate(self.allocation, block)
        first, stop = self.edges[stratum], self.edges[stratum + 1]
        words = bits(block.seed, block.counters, 3)
        if self.density is None:
            ranks, ratio = uniform_between(words[:, :2], first, stop), jnp.ones(block.size)
        else:
            ranks, ratio = self.density.draw(words, stratum, self.edges)
        z, weights = self.noise.draw(self.indices[ranks])
        payoffs = jax.vmap(lambda z, weight: weight * integrand(z))(z, weights)
        samples = Sample(stratum, payoffs, self.values[ranks], self.coefficients[stratum], ratio)

        def columns(sample: Sample, mean: Array, scale: Array) -> Float[Array, "*shape columns"]:
            value = sample.residual + sample.slope * mean
            return scale * jnp.concatenate([value[..., None], self.error.columns(sample)], axis=-1)

        scales = (stop - first).astype(float) / (len(self.indices) * fraction)
        return jax.vmap(columns)(samples, self.means[stratum], scales)

    def conclude(self, estimate: Estimate) -> Estimate:
        axis = estimate.value.ndim - 1
        sampled = jax.tree.map(lambda leaf: leaf.take(0, axis=axis), estimate)
        stderr = xp.where(sampled.stderr < np.inf, sampled.stderr, 0.0)
        within = stderr**2 * float(sampled.samples)
        variance, dof = self.error.variance(estimate.value[..., 1:], within)
        return add_variance(sampled, variance, dof)

    def with_database_variance(
        self, result: PyTree, samples: int, rerun: Callable[[Plan, int], PyTree]
    ) -> PyTree:
        plan = BatchMeansPlan(self.noise, len(self.indices))
        return map_parts(plan.add_to, Estimate, result, rerun(plan, max(samples, _LEAST_BATCHED)))

    def strata_grid(self) -> tuple[list[Float[np.ndarray, " _"]], Float[np.ndarray, "..."], str]:
        return (
            [np.asarray(self.edges) / len(self.indices)],
            np.asarray(self.allocation),
            "rank / size",
        )

    @property
    def dim(self) -> int:
        return self.noise.dim

    @property
    def name(self) -> str:
        return self.label

    @property
    def evaluations(self) -> int:
        return self.pilot

    @property
    def first_round(self) -> int:
        return max(2**11, 4 * self.strata * REPLICATES)
