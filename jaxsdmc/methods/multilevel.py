"""Multilevel Monte Carlo (Giles, 2008)."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxsdmc.core.checks import instance
from jaxsdmc.core.claim import Claim
from jaxsdmc.core.estimate import Estimate
from jaxsdmc.core.integrand import AbstractIntegrand, Transformed
from jaxsdmc.core.method import REPLICATES, Block, Method, Plan
from jaxsdmc.core.pilot import PILOT, pilot_points
from jaxsdmc.core.refinement import coarsened, depth, is_stepped, thinned
from jaxsdmc.methods.plain import Plain
from jaxsdmc.numerics.arrays import float_dtype, is_traced, namespace
from jaxsdmc.numerics.compiling import briefly_compiled
from jaxsdmc.numerics.random import fold
from jaxsdmc.numerics.types import Array

_RAREST = 12  # a level takes at least one sample for every 2^12 of the first
_GROUP = 32  # a level's samples are computed at least so many at a time, to vectorise
_MEASURED = 8  # pilot points that are not 0, below which a level's variance is not known


class Multilevel(Method):
    """Many paths on long steps, and fewer and fewer for the change that each halving makes.

    The last level has the model's own steps. A pilot picks the first level, and gives each a share
    of the samples in proportion to `√(variance / cost)`. `samples` counts those of the first level.
    A model that is exact, or whose steps cannot be joined in pairs, is left to `inner`.

    Args:
        inner: The method for each level, such as `Plain()` or `Sobol()`.
    """

    inner: Method

    outermost = "it needs the model itself to build its levels: put that method inside Multilevel"

    def __init__(self, inner: Method = Plain()) -> None:
        self.inner = instance("inner", inner, Method, "sd.Sobol()")

    def plan(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
        if not (is_stepped(integrand) and depth(integrand)):
            return self.inner.plan(integrand, key)
        rarities = _allocate(integrand)
        levels = Levels(integrand, len(rarities))
        plans = tuple(self.inner.plan(level, key) for level in levels.parts)
        if plans[0].batch(PILOT) is not None or plans[0].outermost:
            raise ValueError(f"inner must sample each level freely, which {plans[0].name} does not")
        counts = tuple(len(integrand.times) >> k for k in reversed(range(len(plans))))
        return MultilevelPlan(plans, rarities, counts, PILOT * (depth(integrand) + 1))


class Correction(Transformed):
    """What the last halving of a claim's steps changes, on one Brownian path."""

    base: Claim

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        fine, coarse = _on_timelines(self.base, _timelines(self.base, 2), z)
        return fine - coarse


class Levels(AbstractIntegrand):
    """A claim on its longest steps, and the corrections whose means add up to that on its own.

    As a function of normals it is the first of these.
    """

    parts: tuple[AbstractIntegrand, ...]

    def __init__(self, claim: Claim, count: int) -> None:
        first, *rest = (thinned(claim, halvings) for halvings in reversed(range(count)))
        self.parts, self.dim = (first, *map(Correction, rest)), first.dim

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, "..."]:
        return self.parts[0](z)

    def is_settled(self) -> Bool[Array, ""]:
        return self.parts[-1].is_settled()


class MultilevelPlan(Plan):
    """One plan for each level, from the coarsest on.

    Attributes:
        rarities: Level `l` takes one sample for every `2^rarities[l]` of the first.
        level_steps: The number of steps on each level.
    """

    plans: tuple[Plan, ...]
    rarities: tuple[int, ...] = eqx.field(static=True)
    level_steps: tuple[int, ...] = eqx.field(static=True)
    pilot: int = eqx.field(static=True)

    def resolve(self, integrand: AbstractIntegrand) -> tuple[Plan, AbstractIntegrand]:
        if isinstance(integrand, Levels):
            return self, integrand
        steps = self.level_steps[-1]
        fits = is_stepped(integrand) and len(integrand.times) == steps
        if not (fits and isinstance(integrand, Claim) and depth(integrand) >= len(self.plans) - 1):
            raise ValueError(
                f"method is a multilevel plan for {steps} steps on other dates: make a new plan "
                "when the dates or the steps change"
            )
        return self, Levels(integrand, len(self.plans))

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

    A rare level works through a window of several blocks at once, in the first of them.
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


def _timelines(claim: Claim, count: int) -> Float[Array, "count steps"]:
    return namespace(claim.times).stack([coarsened(claim, k).times for k in range(count)])


def _on_timelines(
    claim: Claim, timelines: Float[Array, "count steps"], z: Float[Array, " dim"]
) -> Float[Array, " count"]:
    """The claim's value on each, from one copy of its code."""
    return lax.map(lambda times: eqx.tree_at(lambda c: c.times, claim, times)(z), timelines)


@briefly_compiled
def _pilot(claim: Claim, points: Float[Array, "n dim"]) -> Float[Array, "n levels"]:
    timelines = _timelines(claim, depth(claim) + 1)[::-1]
    return jax.vmap(lambda z: _on_timelines(claim, timelines, z))(points)


def _allocate(claim: Claim) -> tuple[int, ...]:
    """Each level's rarity. With no numbers to go by, each has half the samples of the last."""
    count = depth(claim) + 1
    halving = tuple(min(level, _RAREST) for level in range(count))
    if is_traced(claim):
        return halving
    values = np.asarray(_pilot(claim, pilot_points(claim.dim).astype(float_dtype())), float)
    if not np.isfinite(values).all() or np.count_nonzero(values[:, -1]) < _MEASURED:
        return halving

    # A pilot may miss a correction that is rare, and none falls faster than at strong order 1.
    changes = [values[:, -1].var(), *np.diff(values).var(axis=0)]
    for level in range(2, count):
        changes[level] = max(changes[level], changes[level - 1] / 4)
    costs = 2.0 ** np.arange(count)

    def from_level(first: int) -> tuple[np.ndarray, np.ndarray]:
        variances = np.array([values[:, first].var() or changes[0], *changes[first + 1 :]])
        return variances, np.append(costs[first], 2 * costs[first + 1 :])

    options = map(from_level, range(count))
    variances, work = min(options, key=lambda each: np.sqrt(each[0] * each[1]).sum())
    with np.errstate(all="ignore"):
        rarities = np.nan_to_num(np.log2(variances[0] / work[0] * work / variances) / 2)
    return tuple(map(int, np.maximum.accumulate(rarities.clip(0, _RAREST).round())))
