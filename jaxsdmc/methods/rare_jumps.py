"""Importance sampling of a model's jumps where they are rare, stratified on the first of them."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxsdmc.core.integrand import AbstractIntegrand, Transformed
from jaxsdmc.core.method import Plan, Wrapper
from jaxsdmc.core.pilot import PILOT
from jaxsdmc.methods.rotated import RotatedPlan
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.annotations import smooth
from jaxsdmc.numerics.arrays import possibly
from jaxsdmc.numerics.intervals import lower_quantile
from jaxsdmc.numerics.module import Module
from jaxsdmc.numerics.normal import cdf
from jaxsdmc.numerics.types import Array

# The share of sampled paths that jump. The least gives a first round of 4,096 samples 128 of them,
# and the most keeps the weight of the others at 2.
_LEAST, _MOST = 1 / 32, 1 / 2


class JumpProposal(Module):
    """Normal `normals[j]` makes a jump with probability `chances[j]`. Here a path has one with
    probability `share`, and then a second at least as often as one in 32."""

    normals: range = eqx.field(static=True)
    chances: Float[Array, " steps"]
    share: Float[Array, ""]

    def draw(self, z: Float[Array, " dim"]) -> tuple[Float[Array, " dim"], Float[Array, ""]]:
        """The normals that `z` stands for, and their likelihood ratio.

        The first of these normals chooses the step of the first jump, or none, so that evenly
        spread points stratify it. Within a tail, ranks are raised to a power that rises to 2 with
        the rarity, which samples two jumps in one step too.
        """
        place = slice(self.normals.start, self.normals.stop, self.normals.step)
        chances, steps, ranks = self.chances, np.arange(len(self.normals)), cdf(-z[place])
        by_then = -jnp.expm1(jnp.cumsum(jnp.log1p(-chances)))
        edges = self.share * by_then / by_then[-1]
        first = (edges <= ranks[0]).sum()
        low = jnp.where(steps < first, edges, 0.0).max()
        width = jnp.where(steps < first, 1.0, edges).min() - low

        # What is left of the first rank serves the chosen step, whose own serves the first.
        chosen = steps == first % len(steps)
        swapped = jnp.where(steps == 0, (ranks * chosen).sum(), ranks)
        ranks = jnp.where(chosen, (ranks[0] - low) / width, swapped)
        again = chances * jnp.maximum(_LEAST / by_then[-1], 1.0)
        drawn = jnp.where(steps > first, again, 1.0 * (steps == first))

        in_tail = (ranks < drawn) | (steps == first)
        ratio = jnp.where(in_tail, chances, 1 - chances) / jnp.where(in_tail, drawn, 1 - drawn)
        with smooth():
            extra = jnp.maximum(1 - by_then[-1] / self.share, 0.0)
            within = ranks / jnp.where(in_tail, drawn, 1.0)
            ratio *= jnp.where(in_tail, jnp.maximum(within, 1e-18) ** extra, 1.0)
            above = jnp.where(in_tail, ranks * ratio, chances + (ranks - drawn) * ratio)
            moved = jnp.where(above > 0.5, 1, -1) * lower_quantile(jnp.minimum(above, 1 - above))
        weight = (ratio * (1 + extra * in_tail)).prod() / width
        rare = by_then[-1] < _MOST  # a traced plan is made without knowing
        return z.at[place].set(jnp.where(rare, moved, z[place])), jnp.where(rare, weight, 1.0)


class RareJumpsPlan(Wrapper):
    proposal: JumpProposal
    centre: Float[Array, ""]

    def transform(self, integrand: AbstractIntegrand) -> AbstractIntegrand:
        return Reweighted(integrand, self.proposal, self.centre)

    @property
    def evaluations(self) -> int:
        return self.inner.evaluations + PILOT


class Reweighted(Transformed):
    """The value less its centre is weighted, so paths with no jump gain little variance."""

    proposal: JumpProposal
    centre: Float[Array, ""]

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        z, weight = self.proposal.draw(z)
        return self.centre + weight * (self.base(z) - self.centre)

    def may_be_discontinuous(self) -> Bool[Array, ""]:
        return np.True_

    def jumps(self) -> None:
        """None is rare any more."""


def with_rare_jumps(plan: Plan, integrand: AbstractIntegrand) -> Plan:
    """The plan, with jumps made more frequent just before its points are rotated or drawn.

    If a path jumps with probability `p`, and is drawn so with `q`, the weights leave a variance of
    about `q · deviation² + (p · change)² / q`, which is least at `q = p · change / deviation`.
    """
    if (jumps := integrand.jumps()) is None:
        return plan
    chances = xp.clip(jumps.chances, 1e-30, 0.99)
    natural = -xp.expm1(xp.log1p(-chances).sum())
    if not possibly(jumps.chances.any() & (natural < _MOST)):
        return plan
    if isinstance(plan, Wrapper) and not isinstance(plan, RotatedPlan):
        return replace(plan, inner=with_rare_jumps(plan.inner, plan.transform(integrand)))
    mean, deviation, change = jumps.effect()
    best = xp.clip(natural * change / (deviation + 1e-30), _LEAST, _MOST)
    proposal = JumpProposal(jumps.normals, chances, xp.asarray(xp.maximum(best, natural)))
    return RareJumpsPlan(plan, proposal, xp.asarray(mean))
