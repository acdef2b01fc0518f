"""A flat array of derivatives, as estimators fill it in."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from jaxsdmc.greeks.differences import Difference
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import certainly
from jaxsdmc.numerics.types import Array


class Derivatives(NamedTuple):
    """Those that no estimator could give are NaN, with no label."""

    replicates: Float[Array, "entries replicates"]
    truncation: Float[Array, "entries replicates"]  # the error of a finite difference
    labels: np.ndarray
    units: Float[Array, " entries"]  # the scale of each one's denominator
    stepped: Bool[Array, " entries"]  # whether the samples of each may be a step function

    @classmethod
    def unknown(cls, units: Float[Array, " entries"], replicates: int) -> Self:
        zeros = np.zeros((len(units), replicates))
        return cls(zeros + np.nan, zeros, np.full(len(units), ""), units, zeros[:, 0] > 0)

    def filled(
        self, where: np.ndarray, found: Difference, label: str, stepped: Array | bool = False
    ) -> "Derivatives":
        """With these entries taken from `found`, unless they are known to be NaN there."""
        finite = xp.isfinite(found.replicates).all(axis=-1)
        where = where & finite if certainly(~finite.all()) else where
        return Derivatives(
            xp.where(where[:, None], found.replicates, self.replicates),
            xp.where(where[:, None], found.truncation, self.truncation),
            np.where(where, label, self.labels),
            self.units,
            xp.where(where, stepped, self.stepped),
        )

    @property
    def missing(self) -> np.ndarray:
        return self.labels == ""

    @property
    def squared_errors(self) -> Float[Array, " entries"]:
        variances = self.replicates.var(axis=-1, ddof=1) / self.replicates.shape[-1]
        return variances + self.truncation.mean(axis=-1) ** 2
