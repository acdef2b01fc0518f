"""The base of the plans that adjust a whole batch of samples at once."""

import equinox as eqx
import numpy as np

from jaxsdmc.core.method import REPLICATES
from jaxsdmc.methods.sobol import PowerOfTwoPlan

_SMALLEST, _LARGEST = 2**6, 2**16
_NORMALS = 2**23  # the most in a batch, which must fit in memory
_SMALL_BUDGET = 2**14


class BatchPlan(PowerOfTwoPlan):
    """Samples within a batch depend on each other, so the error comes from the replicates.

    The adjustment has a bias of order 1 / batch. A batch is therefore a whole replicate, as far as
    memory allows, and a small budget is split into half the usual number of replicates.
    """

    dim: int = eqx.field(static=True)

    @property
    def first_round(self) -> int:
        return REPLICATES * self.batch(2**14)

    def replicates(self, samples: int) -> int:
        least = REPLICATES // 2 if samples < _SMALL_BUDGET else REPLICATES
        if samples < least * _SMALLEST:
            raise ValueError(
                f"samples must be at least {least * _SMALLEST}, for {least} batches of "
                f"{_SMALLEST}, but is {samples}"
            )
        return samples // self.points(samples // least)

    def batch(self, points: int) -> int:
        return min(points, self.points(int(np.clip(_NORMALS // self.dim, 256, _LARGEST))))
