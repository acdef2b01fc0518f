"""Multilevel Monte Carlo (Giles, 2008)."""

from dataclasses import replace
from itertools import pairwise

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxsdmc.core.claim import Claim, is_stepped
from jaxsdmc.core.estimate import Estimate
from jaxsdmc.core.integrand import AbstractIntegrand, Transformed
from jaxsdmc.core.method import REPLICATES, Block, Method, Plan, checked_inner
from jaxsdmc.core.pilot import PILOT, pilot_points
from jaxsdmc.methods.plain import Plain
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import certainly, float_dtype
from jaxsdmc.numerics.random import fold
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.compiling import compiled
from jaxsdmc.stepping.refinement import depth, joined, thinned

_RAREST = 12  # a level takes at least one sample for every 2^12 of the first
_GROUP = 32  # a level's samples are computed at least so many at a time, to vectorise
_MEASURED = 8  # pilot points that are not 0, below which a level's variance is not known


class Multilevel(Method):
    """Estimates `E P_L = E P_0 + Σ E (P_l − P_(l−1))`, with fewer paths on finer levels.

    The last level has the model's own steps, and each earlier one a quarter as many. A pilot picks
    the first level, and allocates samples in proportion to `√(variance / cost)`. `samples` counts
    those of the first level. A model that is exact, or whose steps cannot be joined in pairs, is
    left to `inner`.

    Args:
        inner: The method for each level, such as `Plain()` or `Sobol()`.
    """

    inner: Method = eqx.field(converter=checked_inner, default=Plain())

    outermost = "it needs the model itself to build its levels: put that method inside Multilevel"

    def plan(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
        if not (is_stepped(integrand) and depth(integrand)):
            return self.inner.plan(integrand, key)
        steps, rarities = _allocate(integrand)
        plans = tuple(self.inner.plan(level, key) for level in Levels(integrand, steps).parts)
        if plans[0].batch(PILOT) is not None or plans[0].outermost:
            raise ValueError(f"inner must sample each level freely, which {plans[0].name} does not")
        return MultilevelPlan(plans, steps, rarities, PILOT * (depth(integrand) + 1))


class Correction(Transformed):
    """A claim's value, less that on the same Brownian path with `stride` steps joined into each."""

    base: Claim
    stride: int = eqx.field(static=True)

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        fine, coarse = _at_strides(self.base, [1, self.stride], z)
        return fine - coarse


class Levels(AbstractIntegrand):
    """The terms of the telescoping sum: the claim on its coarsest steps, then the corrections.

    Called as a function, it evaluates the first term.
    """

    parts: tuple[AbstractIntegrand, ...]

    def __init__(self, claim: Claim, steps: tuple[int, ...]) -> None:
        first, *rest = (thinned(claim, (steps[-1] // each).bit_length() - 1) for each in steps)
        strides = (fine // coarse for coarse, fine in pairwise(steps))
        self.parts, self.dim = (first, *map(Correction, rest, strides)), first.dim

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, "..."]:
        return self.parts[0](z)

    def zero_variance_is_exact(self) -> Bool[Array, ""]:
        return self.parts[-1].zero_variance_is_exact()


class MultilevelPlan(Plan):
    """One plan for each level, from the coarsest on.

    Attributes:
        level_steps: The number of steps on each level.
        rarities: Level `l` takes one sample for every `2^rarities[l]` of the first.
    """

    plans: tuple[Plan, ...]
    level_steps: tuple[int, ...] = eqx.field(static=True)
    rarities: tuple[int, ...] = eqx.field(static=True)
    pilot: int = eqx.field(static=True)

    def resolve(self, integrand: AbstractIntegrand) -> tuple[Plan, AbstractIntegrand]:
        if isinstance(integrand, Levels):
            return self, integrand
        first, steps = self.level_steps[0], self.level_steps[-1]
        if not (
            is_stepped(integrand)
            and len(integrand.times) == steps
            and first << depth(integrand) >= steps
        ):
            raise ValueError(
                f"method is a multilevel plan for {steps} steps on other dates: make a new plan "
                "when the dates or the steps change"
            )
        return self, Levels(integrand, self.level_steps)

    def sample(self, integrand: AbstractIntegrand, block: Block) -> Float[Array, " size"]:
        _, levels = self.resolve(integrand)
        assert isinstance(levels, Levels)
        total = sum(
            _level_sum(plan, part, rarity, replace(block, seed=fold(block.seed, number)))
            for number, (plan, part, rarity) in enumerate(
                zip(self.plans, levels.parts, self.rarities, strict=True)
            )
        )
        counted = (block.positions < block.points).sum().clip(1)
        return jnp.broadcast_to(total / counted, (block.size, *jnp.shape(total)))

    @property
    def work(self) -> float:
        """The time steps that one sample takes, on all levels together."""
        pairs = zip(self.level_steps, self.rarities, strict=True)
        return sum(2 * steps / 2**rarity for steps, rarity in pairs) - self.level_steps[0]

    @property
    def name(self) -> str:
        return f"Multilevel({self.plans[0].name})"

    @property
    def evaluations(self) -> int:
        return self.pilot + sum(plan.evaluations for plan in self.plans)

    @property
    def first_round(self) -> int:
        return max(self.plans[0].first_round, 4 * REPLICATES << self.rarities[-1])

    def points(self, wanted: int) -> int:
        return self.plans[-1].points(wanted >> self.rarities[-1]) << self.rarities[-1]

    def conclude(self, estimate: Estimate) -> Estimate:
        corrections = sum(2 * (estimate.samples >> rarity) for rarity in self.rarities[1:])
        counted = replace(estimate, evaluations=estimate.evaluations + corrections)
        return self.plans[0].conclude(counted)


def _level_sum(plan: Plan, level: AbstractIntegrand, rarity: int, block: Block) -> Array:
    """A level's weighted sum for one block of the first level's samples.

    A level with few samples computes those of several blocks at once, in the first of them.
    """
    window, shift = max(block.size, _GROUP << rarity), np.uint32(rarity)
    opening = block.start & ~np.uint32(window - 1)
    start, first, points = (each >> shift for each in (opening, block.first, block.points))
    own = Block(block.seed, block.replicate, start, first, points, window >> rarity)

    def total() -> Array:
        values = plan.sample(level, own)
        return jnp.where(own.positions < own.points, values.T, 0.0).sum(axis=-1).T * 2.0**rarity

    if window == block.size:
        return total()
    due = (block.start == opening) | (block.start <= block.first)
    total = jax.jit(total)
    return lax.cond(due, total, lambda: jnp.zeros_like(jax.eval_shape(total)))


def _at_strides(claim: Claim, strides: list[int], z: Float[Array, " dim"]) -> Float[Array, " n"]:
    """The claim's value with so many steps joined into each, from one copy of its code."""
    timelines = jnp.stack([joined(claim.times, stride) for stride in strides])
    return lax.map(lambda times: claim.replaced(times=times)(z), timelines)


@compiled
def _pilot(claim: Claim, points: Float[Array, "n dim"]) -> Float[Array, "n halvings"]:
    strides = [1 << k for k in range(depth(claim) + 1)]
    return jax.vmap(lambda z: _at_strides(claim, strides, z))(points)


def _allocate(claim: Claim) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """`level_steps` and `rarities`. With no usable pilot, as when traced, levels get equal work."""
    ladders = [np.array([k, *reversed(range(0, k, 2))]) for k in range(depth(claim) + 1)]
    ladder, rarities = ladders[-1], ladders[-1][0] - ladders[-1]
    values = _pilot(claim, pilot_points(claim.dim).astype(float_dtype()))
    if certainly(xp.isfinite(values).all() & ((values != 0).sum(axis=0).min() >= _MEASURED)):
        values = np.asarray(values, float)
        ladder = min(
            ladders, key=lambda each: np.sqrt(np.prod(_level_stats(values, each), 0)).sum()
        )
        variances, costs = _level_stats(values, ladder)
        with np.errstate(all="ignore"):
            rarities = np.log2(variances[0] / costs[0] * costs / variances) / 2
    rarities = np.maximum.accumulate(np.nan_to_num(rarities).clip(0, _RAREST).round())
    return tuple(len(claim.times) >> int(k) for k in ladder), tuple(map(int, rarities))


def _level_stats(
    values: Float[np.ndarray, "n halvings"], ladder: Int[np.ndarray, " levels"]
) -> Float[np.ndarray, "2 levels"]:
    """The variance and the cost of each level, where `ladder` says how often each is coarsened."""
    variances = np.diff(values[:, ladder], prepend=0.0).var(axis=0)
    # A pilot may miss a correction that is rare, and none falls faster than at strong order 1.
    for level in range(2, len(ladder)):
        variances[level] = max(variances[level], variances[level - 1] / 16)
    return np.stack([variances, np.where(ladder == ladder[0], 1, 2) / 2.0**ladder])
