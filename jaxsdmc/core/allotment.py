"""Dealing a round's samples out to strata, in any shares, without changing a shape."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from jaxsdmc.core.method import REPLICATES, Block, Plan
from jaxsdmc.numerics.types import Array


def allot(
    shares: Float[Array, " strata"], block: Block
) -> tuple[Int[Array, " size"], Float[Array, " size"]]:
    """Each sample's stratum, and the fraction of the round that this stratum has.

    Samples are dealt in pairs. Every stratum gets one pair, and the rest go by the shares.
    """
    strata = len(shares)
    pairs = (block.points // 2).astype(np.int32)
    spare = pairs - strata
    reached = jnp.round(jnp.cumsum(shares) * spare).astype(np.int32)
    reached = lax.cummax(jnp.minimum(reached, spare)).at[-1].set(spare)
    ends = reached + np.arange(1, strata + 1, dtype=np.int32)
    pair = (block.positions // 2).astype(np.int32)
    stratum = jnp.minimum(
        jnp.searchsorted(ends, pair, side="right", method="scan_unrolled"), strata - 1
    )
    return stratum, (jnp.diff(ends, prepend=0).astype(shares.dtype) / pairs)[stratum]


class AllottedPlan(Plan):
    """A plan that samples every stratum in every round of every replicate.

    Attributes:
        allocation: Each stratum's share of the samples.
    """

    allocation: Float[Array, " strata"]

    paired = True

    @property
    def strata(self) -> int:
        return self.allocation.shape[-1]

    @property
    def first_round(self) -> int:
        return max(super().first_round, 4 * self.strata * REPLICATES)

    def replicates(self, samples: int) -> int:
        if samples < 2 * self.strata:
            raise ValueError(
                f"samples must be at least {2 * self.strata:,}, two for each of {self.strata:,} "
                f"strata, but is {samples:,}: raise samples or lower strata"
            )
        # Each replicate pays for the pair in every stratum, so a small budget gets few.
        return int(
            np.clip(samples // (32 * self.strata), 1 + (samples >= 4 * self.strata), REPLICATES)
        )
