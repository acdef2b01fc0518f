"""The pathwise, likelihood ratio and mixed estimators, and the test of where each is unbiased.

See Glasserman (2004), Monte Carlo Methods in Financial Engineering, chapter 7.
"""

from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, PyTree

from jaxsdmc.core.checks import domains_of
from jaxsdmc.core.claim import Claim
from jaxsdmc.core.estimate import exactly
from jaxsdmc.core.method import Block, Delegating, Plan, probe_block
from jaxsdmc.driver.kernel import SummingPlan, Sums, accumulate, block_sums
from jaxsdmc.greeks.adjoint import Count, summed_gradient
from jaxsdmc.greeks.dither import dithered
from jaxsdmc.greeks.likelihood_ratio import ChangeOfVariablesPlan, FixedPathModel, with_fixed_path
from jaxsdmc.greeks.parameters import Inputs, ParameterisedClaim, spot_moved
from jaxsdmc.numerics.arrays import float_dtype, stop_gradient
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.caches import by_structure
from jaxsdmc.tracing.hoisting import staged
from jaxsdmc.tracing.ranges import Range
from jaxsdmc.tracing.smoothness import Dependence, dependence

Move = Float[Array, " assets"]


class Estimator(Delegating, SummingPlan):
    """Samples as `inner` does, but sums derivatives: a flat array of them for each replicate."""

    dither: Float[Array, ""] | None = eqx.field(default=None, kw_only=True)

    label: ClassVar[str]
    uses_ratio: ClassVar[bool] = False

    @abstractmethod
    def derivatives(
        self, problem: ParameterisedClaim, block: Block, count: Count
    ) -> Float[Array, "..."]: ...

    @abstractmethod
    def valid(self, problem: ParameterisedClaim) -> Bool[np.ndarray, " entries"]:
        """Which of its derivatives are unbiased, by smoothness analysis of the jaxpr."""

    @abstractmethod
    def doubtful(self, problem: ParameterisedClaim) -> Bool[np.ndarray, " entries"]:
        """Which of them pass through a function that may be too steep for samples to resolve."""

    def sums(self, problem: ParameterisedClaim, block: Block, count: Count) -> Sums:  # type: ignore[override]
        values = self.derivatives(stop_gradient(problem), block, count).reshape(-1)
        return Sums(values, abs(values), *[jnp.zeros_like(values)] * 3)

    def sample(self, problem: ParameterisedClaim, block: Block) -> Array:  # type: ignore[override]
        return jnp.zeros(block.size)

    def total(self, plan: Plan, claim: Claim, block: Block) -> Float[Array, ""]:
        """The sum of a block's payoffs."""
        sampler, sampled = plan.resolve(claim)
        if self.dither is not None:
            sampled = dithered(sampled, block, self.dither)
        return plan.conclude(exactly(block_sums(sampler, sampled, block).values)).value


def _dependence(total: PyTree, parameters: PyTree, rest: PyTree, ranges: list[Range]) -> Dependence:
    both = (parameters, rest)
    return dependence(lambda both, block: total(*both, block), both, probe_block(), leading=ranges)


class Pathwise(Estimator):
    """`E ∂f/∂θ`, for every input `θ`. It is unbiased where `θ` moves no discontinuity."""

    label = "pathwise"

    def claim(self, problem: ParameterisedClaim) -> Claim:
        return problem.claim

    def derivatives(
        self, problem: ParameterisedClaim, block: Block, count: Count
    ) -> Float[Array, " entries"]:
        def total(inputs: Inputs, block: Block) -> Float[Array, ""]:
            return self.total(self.inner, self.claim(problem.at(inputs)), block)

        found, _ = summed_gradient(lambda *both: (total(*both), ()), problem.inputs, block, count)
        return jnp.concatenate([leaf.reshape(-1) for leaf in jax.tree.leaves(found)])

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
    return _dependence(samples, problem.inputs, (estimator, problem), ranges)


class LikelihoodRatio(Pathwise):
    """`E f ∂log p/∂θ`. The path is fixed, so the model's parameters move no discontinuity."""

    label, uses_ratio = "likelihood ratio", True

    def claim(self, problem: ParameterisedClaim) -> Claim:
        claim = problem.claim
        return with_fixed_path(claim, stop_gradient(claim.model), spot_only=False)


class TwicePathwise(Estimator):
    """The matrix of second derivatives in the spot, unbiased where the spot moves no kink."""

    label = "pathwise"

    def moved(self, claim: Claim, first: Move, second: Move) -> tuple[Plan, Claim]:
        """What to sample for the claim with its spot moved twice."""
        return self.inner, claim.replaced(model=spot_moved(claim.model, first + second))

    def derivatives(
        self, problem: ParameterisedClaim, block: Block, count: Count
    ) -> Float[Array, "n n"]:
        claim, zero = problem.claim, jnp.zeros(len(problem.spot_entries))
        prepare, finish = staged(
            lambda moves, block: self.total(*self.moved(claim, *moves), block), (zero, zero), block
        )

        def slope(asset: Move, first: Move, block: Block) -> Float[Array, ""]:
            def total(second: Move) -> Float[Array, ""]:
                return finish(*prepare((first, second)), block)

            return jax.jvp(total, (zero,), (asset,))[1]

        def bend(block: Block) -> Float[Array, ""]:
            return jax.jvp(lambda first: slope(zero + 1, first, block), (zero,), (zero + 1,))[1]

        if len(zero) == 1:  # forward mode compiles faster
            return accumulate(bend, block, count)
        assets = jnp.eye(len(zero))

        def row(asset: Move) -> Move:
            return summed_gradient(lambda *both: (slope(asset, *both), ()), zero, block, count)[0]

        rows = lax.map(row, assets)
        return (rows + rows.T) / 2

    def valid(self, problem: ParameterisedClaim) -> Bool[np.ndarray, " entries"]:
        found = _by_moves(self, problem)
        # The second move must leave a continuous slope, and the first move no discontinuity.
        unbiased = not (found.discontinuities & 0b11 or found.kinks & 0b10)
        return np.full(len(problem.spot_entries) ** 2, unbiased)

    def doubtful(self, problem: ParameterisedClaim) -> Bool[np.ndarray, " entries"]:
        return np.full(len(problem.spot_entries) ** 2, bool(_by_moves(self, problem).steep & 0b11))


@by_structure
def _by_moves(estimator: TwicePathwise, problem: ParameterisedClaim) -> Dependence:
    def samples(moves: list[Move], rest: tuple[TwicePathwise, Claim], block: Block) -> Array:
        estimator, claim = rest
        plan, claim = estimator.moved(claim, *moves)
        return plan.sample(claim, block)

    zero = np.zeros(len(problem.spot_entries), float_dtype())
    return _dependence(samples, [zero, zero], (estimator, problem.fixed), [Range(0.0, 0.0)] * 2)


class Mixed(TwicePathwise):
    """One derivative by the likelihood ratio and one pathwise. It is unbiased at kinks."""

    label, uses_ratio = "mixed", True

    def moved(self, claim: Claim, first: Move, second: Move) -> tuple[Plan, Claim]:
        plan, twice = super().moved(claim, first, second)
        return plan, with_fixed_path(twice, spot_moved(claim.model, first), spot_only=True)


class TwiceLikelihoodRatio(TwicePathwise):
    """Both derivatives by the likelihood ratio. It is unbiased at discontinuities too."""

    label, uses_ratio = "likelihood ratio", True

    def moved(self, claim: Claim, first: Move, second: Move) -> tuple[Plan, Claim]:
        plan, twice = super().moved(claim, first, second)
        return plan, with_fixed_path(twice, claim.model, spot_only=True, order=2)


class MixedInClosedForm(TwicePathwise):
    """`Mixed`, after closed-form preintegration has turned the discontinuities into kinks.

    For an affine path the change of variables shifts all the points of a line alike. So lines map
    to lines, and the kinks are fixed if the discontinuities were, which `raw` tests.
    """

    raw: TwiceLikelihoodRatio
    label, uses_ratio = "mixed", True

    def moved(self, claim: Claim, first: Move, second: Move) -> tuple[Plan, Claim]:
        plan, twice = super().moved(claim, first, second)
        fixed = FixedPathModel(twice.model, spot_moved(claim.model, first), spot_only=True)
        inner = ChangeOfVariablesPlan(plan.inner, fixed, claim.times)  # type: ignore[attr-defined]
        return replace(plan, inner=inner), twice  # type: ignore[call-arg]

    def valid(self, problem: ParameterisedClaim) -> Bool[np.ndarray, " entries"]:
        return (
            self.raw.valid(problem)
            & Pathwise(self.inner).valid(problem)[problem.spot_entries].all()
        )

    def doubtful(self, problem: ParameterisedClaim) -> Bool[np.ndarray, " entries"]:
        return self.raw.doubtful(problem)
