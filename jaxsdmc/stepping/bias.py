"""Discretisation bias, estimated from the same samples on coarser steps."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxsdmc.core.estimate import Estimate, Status
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import stop_gradient
from jaxsdmc.numerics.types import Array

ALLOWED = 1 / 2
"""The share of the standard error that a bias may have without being counted or removed."""

NEGLIGIBLE = 1e-6
"""The relative error that is tolerated where the caller gives no tolerance."""

_SIGNIFICANT = 2.0  # standard errors


class Bias(NamedTuple):
    """An estimate of the bias.

    Attributes:
        value: The estimate's mean less the continuous model's.
        noise: The standard error of `value`.
        ratio: The factor by which halving the steps divides the bias: `2^p` at weak order `p`.
        doubt: Its size at weak order 1, where the order was left unmeasured.
    """

    value: Float[Array, "*shape"]
    noise: Float[Array, "*shape"]
    ratio: Float[Array, "*#shape"] | float
    doubt: Float[Array, "*#shape"] | float = 0.0

    @classmethod
    def between(
        cls, fine: Estimate, coarse: Estimate, ratio: Array | float, halvings: int = 1
    ) -> "Bias":
        """`(coarse − fine) / (ratio^halvings − 1)`, from two runs with one plan and key."""
        excess = ratio**halvings - 1
        fine, coarse = stop_gradient((fine, coarse))
        count = fine.replicates.shape[-1]
        with np.errstate(invalid="ignore"):
            if count > 2 and coarse.replicates.shape[-1] == count:
                noise = (coarse.replicates - fine.replicates).std(axis=-1) / (count - 1) ** 0.5
            else:
                noise = xp.hypot(fine.stderr, coarse.stderr)
            return cls((coarse.value - fine.value) / excess, noise / excess, ratio)

    @property
    def lower(self) -> Float[Array, "*shape"]:
        """A lower confidence bound on the size of the bias."""
        return abs(self.value) - _SIGNIFICANT * self.noise

    @property
    def upper(self) -> Float[Array, "*shape"]:
        return xp.maximum(abs(self.value) + _SIGNIFICANT * self.noise, self.doubt)

    @property
    def reported(self) -> Float[Array, "*shape"]:
        """`value`, shrunk towards 0 so that its noise is not reported as bias."""
        size = xp.hypot(self.value, 2**0.5 * self.noise)
        return self.value * (self.value / xp.where(size == 0, 1.0, size)) ** 2

    def is_significant(self, stderr: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
        """Whether `lower` exceeds half of `stderr`, or the reported bias exceeds all of it."""
        return (self.lower > ALLOWED * stderr) | ~(abs(self.reported) <= stderr)

    def fits(self, stderr: Array, tolerance: Array) -> Bool[Array, "*shape"]:
        """Whether `stderr` and `upper`, added in quadrature, meet the tolerance."""
        return stderr**2 + self.upper**2 <= tolerance**2

    def attached_to(self, estimate: Estimate, tolerance: Array, evaluations: int = 0) -> Estimate:
        """The estimate with this bias, and with the `evaluations` spent on measuring it.

        A bias that is significant, or too noisy to tell, is added to the standard error if that
        then meets the tolerance. Otherwise the estimate has not converged where the reported bias
        exceeds its standard error.
        """
        sampled = stop_gradient(estimate.stderr)
        may_matter = self.is_significant(sampled) | (self.noise > sampled) | (self.doubt > 0)
        counted = may_matter & self.fits(sampled, tolerance)
        stderr, fixed = (
            xp.where(counted, xp.hypot(stop_gradient(each), self.upper), each)
            for each in (estimate.stderr, estimate.fixed_stderr)
        )
        biased = ~(abs(self.reported) <= stop_gradient(stderr))
        return replace(
            estimate,
            stderr=stderr,
            fixed_stderr=fixed,
            bias=self.reported,
            status=xp.maximum(estimate.status, biased * Status.BIASED.value),
            evaluations=estimate.evaluations + evaluations,
        )
