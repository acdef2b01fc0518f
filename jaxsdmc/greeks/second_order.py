"""Second derivatives by autodiff: pathwise, by the likelihood ratio, and mixed.

See Glasserman (2004), Monte Carlo Methods in Financial Engineering, section 7.3.3.
"""

from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxsdmc.core.claim import Claim
from jaxsdmc.core.method import Block, Plan
from jaxsdmc.driver.kernel import accumulate
from jaxsdmc.greeks.adjoint import Count, summed_gradient
from jaxsdmc.greeks.autodiff import Estimator, Pathwise, Totals, dependence_on
from jaxsdmc.greeks.axes import SECOND, Axis, shifted, size_along
from jaxsdmc.greeks.likelihood_ratio import ChangeOfVariablesPlan, FixedPathModel, with_fixed_path
from jaxsdmc.greeks.parameters import ParameterisedClaim
from jaxsdmc.numerics.arrays import float_dtype
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.caches import by_structure
from jaxsdmc.tracing.hoisting import staged
from jaxsdmc.tracing.ranges import Range
from jaxsdmc.tracing.smoothness import Dependence

Move = Float[Array, " assets"]
Weighted = tuple[Float[Array, ""], Float[Array, ""]]  # a block's sum, and its excess weight


class TwicePathwise(Estimator):
    """The matrix of second derivatives along two axes, unbiased where the second moves no kink."""

    axes: tuple[Axis, Axis] = eqx.field(static=True, default=SECOND["gamma"], kw_only=True)

    label = "pathwise"

    def moved(self, claim: Claim, first: Move, second: Move) -> tuple[Plan, Claim]:
        """What to sample for the claim after a move along each axis."""
        if self.axes[0] == self.axes[1]:
            model = shifted(claim.model, self.axes[0], first + second)
        else:
            model = shifted(shifted(claim.model, self.axes[0], first), self.axes[1], second)
        return self.inner, claim.replaced(model=model)

    def origin(self, problem: ParameterisedClaim) -> list[Move]:
        return [np.zeros(size_along(problem, axis), float_dtype()) for axis in self.axes]

    def derivatives(
        self, problem: ParameterisedClaim, block: Block, count: Count
    ) -> tuple[Float[Array, "first second"], Totals]:
        claim, (one, other) = problem.claim, self.origin(problem)

        def total(moves: tuple[Move, Move], block: Block) -> Weighted:
            value, totals = self.total(*self.moved(claim, *moves), block)
            return value, totals.excess_weight

        prepare, finish = staged(total, (one, other), block)

        def slope(asset: Move, first: Move, block: Block) -> Weighted:
            def along(second: Move) -> Weighted:
                return finish(*prepare((first, second)), block)

            return jax.jvp(along, (other,), (asset,), has_aux=True)[1:]

        def bend(block: Block) -> Weighted:
            along = partial(slope, other + 1, block=block)
            return jax.jvp(along, (one,), (one + 1,), has_aux=True)[1:]

        if len(one) == len(other) == 1:  # forward mode compiles faster
            matrix, excess = accumulate(bend, block, count)
            return matrix, Totals(None, excess)
        columns, excess = lax.map(
            lambda asset: summed_gradient(partial(slope, asset), one, block, count),
            jnp.eye(len(other)),
        )
        matrix = (columns + columns.T) / 2 if self.axes[0] == self.axes[1] else columns.T
        return matrix, Totals(None, excess[0])

    def valid(self, problem: ParameterisedClaim) -> Bool[np.ndarray, " entries"]:
        found = _by_moves(self, problem)
        # The second move must leave a continuous slope, and the first move no discontinuity.
        return self._for_all(problem, not (found.discontinuities & 0b11 or found.kinks & 0b10))

    def doubtful(self, problem: ParameterisedClaim) -> Bool[np.ndarray, " entries"]:
        return self._for_all(problem, bool(_by_moves(self, problem).steep & 0b11))

    def _for_all(self, problem: ParameterisedClaim, holds: bool) -> Bool[np.ndarray, " entries"]:
        return np.full(np.outer(*self.origin(problem)).size, holds)


@by_structure
def _by_moves(estimator: TwicePathwise, problem: ParameterisedClaim) -> Dependence:
    def samples(moves: list[Move], rest: tuple[TwicePathwise, Claim], block: Block) -> Array:
        estimator, claim = rest
        plan, claim = estimator.moved(claim, *moves)
        return plan.sample(claim, block)

    rest = (estimator, problem.fixed)
    return dependence_on(samples, estimator.origin(problem), rest, [Range(0.0, 0.0)] * 2)


class Mixed(TwicePathwise):
    """Pathwise along the first axis, and by the likelihood ratio along the second, which is the
    spot. It is unbiased at kinks."""

    label, uses_ratio = "mixed", True

    def moved(self, claim: Claim, first: Move, second: Move) -> tuple[Plan, Claim]:
        plan, twice = super().moved(claim, first, second)
        anchor = shifted(claim.model, self.axes[0], first)
        return plan, with_fixed_path(twice, anchor, spot_only=True)


class TwiceLikelihoodRatio(TwicePathwise):
    """Both derivatives in the spot by the likelihood ratio. It is unbiased at discontinuities."""

    label, uses_ratio = "likelihood ratio", True

    def moved(self, claim: Claim, first: Move, second: Move) -> tuple[Plan, Claim]:
        plan, twice = super().moved(claim, first, second)
        return plan, with_fixed_path(twice, claim.model, spot_only=True, order=2)


class MixedInClosedForm(TwicePathwise):
    """`Mixed` in the spot, after closed-form preintegration has turned discontinuities into kinks.

    For an affine path the change of variables shifts all the points of a line alike. So lines map
    to lines, and the kinks are fixed if the discontinuities were, which `raw` tests.
    """

    raw: TwiceLikelihoodRatio
    label, uses_ratio = "mixed", True

    def moved(self, claim: Claim, first: Move, second: Move) -> tuple[Plan, Claim]:
        plan, twice = super().moved(claim, first, second)
        fixed = FixedPathModel(twice.model, shifted(claim.model, "spot", first), spot_only=True)
        inner = ChangeOfVariablesPlan(plan.inner, fixed, claim.times)  # type: ignore[attr-defined]
        return replace(plan, inner=inner), twice  # type: ignore[call-arg]

    def valid(self, problem: ParameterisedClaim) -> Bool[np.ndarray, " entries"]:
        return (
            self.raw.valid(problem)
            & Pathwise(self.inner).valid(problem)[problem.spot_entries].all()
        )

    def doubtful(self, problem: ParameterisedClaim) -> Bool[np.ndarray, " entries"]:
        return self.raw.doubtful(problem)
