"""The pathwise and likelihood ratio estimators, and the test of where each is unbiased.

See Glasserman (2004), Monte Carlo Methods in Financial Engineering, chapter 7.
"""

from abc import abstractmethod
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float, PyTree

from jaxsdmc.core.checks import domains_of
from jaxsdmc.core.claim import Claim
from jaxsdmc.core.estimate import Estimate, exactly
from jaxsdmc.core.method import Block, Delegating, Plan, probe_block
from jaxsdmc.driver.kernel import SummingPlan, Sums, block_sums
from jaxsdmc.driver.summary import summarise
from jaxsdmc.greeks.adjoint import Count, summed_gradient
from jaxsdmc.greeks.dither import dithered
from jaxsdmc.greeks.likelihood_ratio import with_fixed_path
from jaxsdmc.greeks.parameters import Inputs, ParameterisedClaim
from jaxsdmc.greeks.weights import excess_weight, normalised
from jaxsdmc.numerics.arrays import stop_gradient
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.caches import by_structure
from jaxsdmc.tracing.ranges import Range
from jaxsdmc.tracing.smoothness import Dependence, dependence


class Totals(NamedTuple):
    price: Sums | None  # as a run for the price would keep them
    excess_weight: Float[Array, ""]


class Derivative(Delegating, SummingPlan):
    """Samples as `inner` does, but sums derivatives: a flat array of them for each replicate."""

    dither: Float[Array, ""] | None = eqx.field(default=None, kw_only=True)

    @abstractmethod
    def derivatives(
        self, problem: ParameterisedClaim, block: Block, count: Count
    ) -> tuple[PyTree, Totals]:
        """The sums over `count` blocks of the derivatives, and of what `total` gives beside."""

    def sums(self, problem: ParameterisedClaim, block: Block, count: Count) -> Sums:  # type: ignore[override]
        values = ravel_pytree(self.derivatives(stop_gradient(problem), block, count))[0]
        return Sums(values, abs(values), *[jnp.zeros_like(values)] * 3)

    def means(self, found: Estimate, entries: int) -> Float[Array, "entries replicates"]:
        """The derivatives, from the result of a run."""
        return normalised(found.replicates[:entries], found.replicates[-1])

    def sample(self, problem: ParameterisedClaim, block: Block) -> Array:  # type: ignore[override]
        return jnp.zeros(block.size)

    def total(self, plan: Plan, claim: Claim, block: Block) -> tuple[Float[Array, ""], Totals]:
        """The sum of a block's payoffs, and what else is kept of the block."""
        sampler, sampled = plan.resolve(claim)
        if self.dither is not None:
            sampled = dithered(sampled, block, self.dither)
        sums = block_sums(sampler, sampled, block)
        totals = Totals(sums, excess_weight(sampler, sampled, block))
        return plan.conclude(exactly(sums.values)).value, totals


class Estimator(Derivative):
    """Derivatives by autodiff, which are unbiased for some integrands."""

    label: ClassVar[str]
    uses_ratio: ClassVar[bool] = False

    @property
    def title(self) -> str:
        return f"{self.label} on {self.inner.name}"

    @abstractmethod
    def valid(self, problem: ParameterisedClaim) -> Bool[np.ndarray, " entries"]:
        """Which of its derivatives are unbiased, by smoothness analysis of the jaxpr."""

    @abstractmethod
    def doubtful(self, problem: ParameterisedClaim) -> Bool[np.ndarray, " entries"]:
        """Which of them pass through a function that may be too steep for samples to resolve."""


def dependence_on(
    samples: PyTree, parameters: PyTree, rest: PyTree, ranges: list[Range]
) -> Dependence:
    """Which parameters move a kink or a discontinuity of `samples(parameters, rest, block)`."""
    both = (parameters, rest)
    return dependence(
        lambda both, block: samples(*both, block), both, probe_block(), leading=ranges
    )


class Pathwise(Estimator):
    """`E ∂f/∂θ`, for every input `θ`. It is unbiased where `θ` moves no discontinuity.

    The price's sums follow the derivatives, since the forward pass has them anyway.
    """

    label = "pathwise"

    def claim(self, problem: ParameterisedClaim) -> Claim:
        return problem.claim

    def derivatives(
        self, problem: ParameterisedClaim, block: Block, count: Count
    ) -> tuple[Inputs, Totals]:
        def total(inputs: Inputs, block: Block) -> tuple[Float[Array, ""], Totals]:
            return self.total(self.inner, self.claim(problem.at(inputs)), block)

        return summed_gradient(total, problem.inputs, block, count)

    def price(self, problem: ParameterisedClaim, found: Estimate) -> Estimate:
        """The price, from the result of a run of this estimator."""
        count = found.replicates.shape[-1]
        points = found.samples // count
        sums = (found.replicates[problem.size : -1] * points).reshape(len(Sums._fields), -1, count)
        sums = sums[:, 0] if sums.shape[1] == 1 else sums.swapaxes(1, 2)
        with np.errstate(all="ignore"):
            return summarise(self.inner, self.inner.resolve(problem.fixed)[1], Sums(*sums), points)

    def valid(self, problem: ParameterisedClaim) -> Bool[np.ndarray, " entries"]:
        return ~_entries_in(_by_inputs(self, problem).discontinuities, problem)

    def doubtful(self, problem: ParameterisedClaim) -> Bool[np.ndarray, " entries"]:
        return _entries_in(_by_inputs(self, problem).steep, problem)


def _entries_in(inputs: int, problem: ParameterisedClaim) -> Bool[np.ndarray, " entries"]:
    """The entries that belong to a set of inputs, which is given as a bit mask."""
    chosen = [bool(inputs >> i & 1) for i in range(len(problem.leaves))]
    return np.repeat(chosen, [leaf.size for leaf in problem.leaves])


@by_structure
def _by_inputs(estimator: Pathwise, problem: ParameterisedClaim) -> Dependence:
    def samples(inputs: Inputs, rest: tuple[Pathwise, ParameterisedClaim], block: Block) -> Array:
        estimator, problem = rest
        return estimator.inner.sample(estimator.claim(problem.at(inputs)), block)

    ranges = [domain.range for domain in domains_of(problem.fixed.model)]
    return dependence_on(samples, problem.inputs, (estimator, problem), ranges)


class LikelihoodRatio(Pathwise):
    """`E f ∂log p/∂θ`. The path is fixed, so the model's parameters move no discontinuity."""

    label, uses_ratio = "likelihood ratio", True

    def claim(self, problem: ParameterisedClaim) -> Claim:
        claim = problem.claim
        return with_fixed_path(claim, stop_gradient(claim.model), spot_only=False)
