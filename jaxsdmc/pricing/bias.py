"""Time-stepping bias, from the same samples on longer steps."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsdmc.core.estimate import Estimate, Status, as_jax
from jaxsdmc.numerics.arrays import frozen, namespace, on_host
from jaxsdmc.numerics.types import Array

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
        fine, coarse = on_host(frozen((fine, coarse)))
        xp, count = namespace(fine, coarse), fine.replicates.shape[-1]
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
        xp = namespace(self)
        size = xp.hypot(self.value, 2**0.5 * self.noise)
        return self.value * (self.value / xp.where(size == 0, 1.0, size)) ** 2

    def attached_to(self, estimate: Estimate, evaluations: int = 0) -> Estimate:
        """The estimate with this bias, which took so many further evaluations to find.

        It has not converged if the bias may exceed its standard error.
        """
        bias, stderr, status = on_host((self.reported, estimate.stderr, estimate.status))
        xp = namespace(bias, stderr, status)
        biased = ~(abs(bias) <= frozen(stderr))
        status = xp.maximum(status, biased * Status.BIASED.value)
        spent = estimate.evaluations + evaluations
        return as_jax(replace(estimate, bias=bias, status=status, evaluations=spent))
