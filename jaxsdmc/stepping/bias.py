"""Time-stepping bias, from the same samples on longer steps."""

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
        ratio: By how much the bias is taken to fall when the steps are halved.
    """

    value: Float[Array, "*shape"]
    noise: Float[Array, "*shape"]
    ratio: float

    @classmethod
    def between(cls, fine: Estimate, coarse: Estimate, ratio: float, halvings: int = 1) -> "Bias":
        """From two runs so many halvings apart, with one plan and key, so replicates pair up."""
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
    def least(self) -> Float[Array, "*shape"]:
        """The size that the bias has at least, with some confidence."""
        return abs(self.value) - _SIGNIFICANT * self.noise

    @property
    def most(self) -> Float[Array, "*shape"]:
        return abs(self.value) + _SIGNIFICANT * self.noise

    @property
    def reported(self) -> Float[Array, "*shape"]:
        """`value`, drawn towards 0 by its own noise, which would otherwise pass for bias."""
        size = xp.hypot(self.value, 2**0.5 * self.noise)
        return self.value * (self.value / xp.where(size == 0, 1.0, size)) ** 2

    def shows_beside(self, stderr: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
        """Whether it is surely above half this error, or is reported above the whole of it."""
        return (self.least > ALLOWED * stderr) | ~(abs(self.reported) <= stderr)

    def fits(self, stderr: Array, tolerance: Array) -> Bool[Array, "*shape"]:
        """Whether an error bar that is widened by the most that it may be meets the tolerance."""
        return stderr**2 + self.most**2 <= tolerance**2

    def attached_to(self, estimate: Estimate, tolerance: Array, evaluations: int = 0) -> Estimate:
        """The estimate with this bias, which took so many further evaluations to find.

        A bias that shows, or whose own noise could hide one that does, is counted in the error bar
        if that then meets the tolerance. Otherwise the estimate has not converged where the bias
        may exceed its standard error.
        """
        sampled = stop_gradient(estimate.stderr)
        may_matter = self.shows_beside(sampled) | (self.noise > sampled)
        counted = may_matter & self.fits(sampled, tolerance)
        stderr, fixed = (
            xp.where(counted, xp.hypot(stop_gradient(each), self.most), each)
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
