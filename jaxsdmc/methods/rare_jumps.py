"""Importance sampling of a model's rare jumps, stratified on the time of the first."""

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

# Bounds on the proposal's probability of a jump. The lower gives a first round of 4,096 samples
# 128 jumps, and the upper keeps the weight of a path with no jump below 2.
_LEAST, _MOST = 1 / 32, 1 / 2


class JumpProposal(Module):
    """A proposal under which a path jumps with probability `share`.

    Under the model, normal `normals[j]` causes a jump with probability `chances[j]`. Under the
    proposal, the probability of a second jump is raised to about 1/32 if it is lower.
    """

    normals: range = eqx.field(static=True)
    chances: Float[Array, " steps"]
    share: Float[Array, ""]

    def draw(self, z: Float[Array, " dim"]) -> tuple[Float[Array, " dim"], Float[Array, ""]]:
        """Map standard normals `z` to a draw from the proposal, and its likelihood ratio.

        The first jump normal selects the step of the first jump, or none, so low-discrepancy points
        stratify that step. Within a step's jump tail the uniform is raised to a power between 1 and
        2, higher for rarer jumps, so that two jumps in one step are sampled too.
        """
        place = slice(self.normals.start, self.normals.stop, self.normals.step)
        chances, steps, uniforms = self.chances, np.arange(len(self.normals)), cdf(-z[place])
        cumulative = -jnp.expm1(jnp.cumsum(jnp.log1p(-chances)))
        edges = self.share * cumulative / cumulative[-1]
        first = (edges <= uniforms[0]).sum()
        low = jnp.where(steps < first, edges, 0.0).max()
        width = jnp.where(steps < first, 1.0, edges).min() - low

        # The chosen step reuses the first uniform, rescaled. The first step takes the chosen one's.
        chosen = steps == first % len(steps)
        swapped = jnp.where(steps == 0, (uniforms * chosen).sum(), uniforms)
        uniforms = jnp.where(chosen, (uniforms[0] - low) / width, swapped)
        repeat = chances * jnp.maximum(_LEAST / cumulative[-1], 1.0)
        boosted = jnp.where(steps > first, repeat, 1.0 * (steps == first))

        in_tail = (uniforms < boosted) | (steps == first)
        ratio = jnp.where(in_tail, chances, 1 - chances) / jnp.where(in_tail, boosted, 1 - boosted)
        with smooth():
            extra = jnp.maximum(1 - cumulative[-1] / self.share, 0.0)
            within = uniforms / jnp.where(in_tail, boosted, 1.0)
            ratio *= jnp.where(in_tail, jnp.maximum(within, 1e-18) ** extra, 1.0)
            above = jnp.where(in_tail, uniforms * ratio, chances + (uniforms - boosted) * ratio)
            moved = jnp.where(above > 0.5, 1, -1) * lower_quantile(jnp.minimum(above, 1 - above))
        weight = (ratio * (1 + extra * in_tail)).prod() / width
        rare = cumulative[-1] < _MOST  # a plan made under tracing could not test this
        return z.at[place].set(jnp.where(rare, moved, z[place])), jnp.where(rare, weight, 1.0)


class RareJumpsPlan(Wrapper):
    proposal: JumpProposal
    centre: Float[Array, ""]

    def transform(self, integrand: AbstractIntegrand) -> AbstractIntegrand:
        return JumpWeighted(integrand, self.proposal, self.centre)


class JumpWeighted(Transformed):
    """`c + weight · (f − c)`. With `c` the mean given no jump, the weights add little variance."""

    proposal: JumpProposal
    centre: Float[Array, ""]

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        z, weight = self.proposal.draw(z)
        return self.centre + weight * (self.base(z) - self.centre)

    def may_be_discontinuous(self) -> Bool[Array, ""]:
        return np.True_

    def jumps(self) -> None:
        """Under the proposal no jump is rare."""


def with_rare_jumps(plan: Plan, integrand: AbstractIntegrand) -> Plan:
    """The plan, with importance sampling of jumps inserted just outside its rotation or sampler.

    Let a path jump with probability `p` under the model and `q` under the proposal. The variance is
    about `q · deviation² + (p · change)² / q`, which is least at `q = p · change / deviation`.
    """
    if (jumps := integrand.jumps()) is None:
        return plan
    chances = xp.clip(jumps.chances, 1e-30, 0.99)
    probability = -xp.expm1(xp.log1p(-chances).sum())
    if not possibly(jumps.chances.any() & (probability < _MOST)):
        return plan
    if isinstance(plan, Wrapper) and not isinstance(plan, RotatedPlan):
        return replace(plan, inner=with_rare_jumps(plan.inner, plan.transform(integrand)))
    mean, deviation, change = jumps.effect()
    best = xp.clip(probability * change / (deviation + 1e-30), _LEAST, _MOST)
    proposal = JumpProposal(jumps.normals, chances, xp.asarray(xp.maximum(best, probability)))
    return RareJumpsPlan(plan, proposal, xp.asarray(mean), pilot=PILOT)
