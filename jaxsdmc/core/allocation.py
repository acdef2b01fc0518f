"""Sample allocation: assigning a round's samples to strata in any shares, with static shapes."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from jaxsdmc.core.method import REPLICATES, Block, Plan
from jaxsdmc.core.protocols import HasStrata
from jaxsdmc.numerics.arrays import look_up, materialised
from jaxsdmc.numerics.types import Array


def allocate(
    shares: Float[Array, " strata"], block: Block
) -> tuple[Int[Array, " size"], Float[Array, " size"]]:
    """Each sample's stratum, and the fraction of the round that this stratum has."""
    stratum, fraction = allocate_pairs(shares, block)
    return materialised(lambda: (jnp.repeat(stratum, 2), jnp.repeat(fraction, 2)), block.start)


def allocate_pairs(
    shares: Float[Array, " strata"], block: Block
) -> tuple[Int[Array, " pairs"], Float[Array, " pairs"]]:
    """`allocate`, for each pair of samples. Every stratum gets at least one pair."""
    strata = len(shares)
    pairs = (block.points // 2).astype(np.int32)
    spare = pairs - strata
    owed = jnp.cumsum(jnp.maximum(shares * pairs - 1, 0.0))
    reached = jnp.round(owed * (spare / jnp.maximum(owed[-1], 0.5))).astype(np.int32)
    reached = lax.cummax(jnp.minimum(reached, spare)).at[-1].set(spare)
    ends = reached + np.arange(1, strata + 1, dtype=np.int32)
    pair = (block.positions[::2] >> 1).astype(np.int32)

    # A binary search, several times faster here than `jnp.searchsorted`.
    depth = (strata - 1).bit_length()
    starts = jnp.pad(ends[:-1], (1, 2**depth - strata), constant_values=np.iinfo(np.int32).max)
    found = jnp.zeros_like(pair)
    for step in 2 ** np.arange(depth, dtype=np.int32)[::-1]:
        found = jnp.where(look_up(starts, found + step) <= pair, found + step, found)
    stratum = materialised(lambda: jnp.minimum(found, strata - 1), block.start)
    return stratum, look_up(jnp.diff(ends, prepend=0).astype(float) / pairs, stratum)


class AllocatedPlan(Plan, HasStrata):
    """A plan that samples every stratum in every round of every replicate.

    Attributes:
        allocation: Each stratum's share of the samples.
    """

    allocation: Float[Array, " strata"]

    paired = True

    @property
    def strata(self) -> int:
        return self.allocation.shape[-1]

    def _tuning(self) -> dict[str, int]:
        return super()._tuning() | {"strata": self.strata}

    @property
    def first_round(self) -> int:
        return max(super().first_round, 4 * self.strata * REPLICATES)

    def replicates(self, samples: int) -> int:
        if samples < 2 * self.strata:
            raise ValueError(
                f"samples must be at least {2 * self.strata:,}, two for each of {self.strata:,} "
                f"strata, but is {samples:,}: raise samples or lower strata"
            )
        # Each replicate needs a pair in every stratum, so a small budget gets few replicates.
        least = 2 if samples >= 4 * self.strata else 1
        return int(np.clip(samples // (32 * self.strata), least, REPLICATES))
