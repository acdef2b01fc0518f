"""One-step survival, for legs whose discontinuities are at levels on single dates.

Each step is drawn given that it ends between its levels, and the leg is weighted by the product of
those probabilities: Glasserman and Staum (2001), Conditioning on one-step survival for barrier
option simulations. No discontinuity is left, so pathwise derivatives are unbiased: Alm, Harrach,
Harrach and Keller (2013), A Monte Carlo pricing algorithm for autocallables that allows for stable
differentiation.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxsdmc.core.claim import Claim, forms_beside_path, path_forms
from jaxsdmc.core.decomposition import decomposed_to_affine
from jaxsdmc.core.integrand import AbstractIntegrand, Transformed
from jaxsdmc.core.method import Wrapper
from jaxsdmc.core.product import Leg
from jaxsdmc.core.protocols import HasMarkovChain, MarkovChain
from jaxsdmc.methods.preintegration.corridors import Corridor, corridors, in_corridor, legs_at
from jaxsdmc.methods.preintegration.parts import FEW_LEGS, only_kinks
from jaxsdmc.methods.preintegration.terms import HUGE
from jaxsdmc.numerics.annotations import smooth
from jaxsdmc.numerics.arrays import float_dtype
from jaxsdmc.numerics.bracketing import PROBES, rising_roots
from jaxsdmc.numerics.normal import FAR, truncated_with_mass
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.caches import by_structure
from jaxsdmc.tracing.hoisting import hoisted
from jaxsdmc.tracing.smoothness import Form, forms
import os
V = os.environ.get("V", "")

_REMOTE = 8.0  # a step of so many standard deviations has no weight to speak of

Scalar = Float[Array, ""]


def can_survive(integrand: AbstractIntegrand) -> bool:
    """Whether it is a claim on a Markov chain, with discontinuities that survival removes."""
    return _surviving_version(integrand) is not None


def _surviving_version(integrand: AbstractIntegrand) -> Claim | None:
    """The claim, with its payoff decomposed if only that shows its levels."""
    if not isinstance(integrand, Claim) or integrand.dim < 2 or _step_form(integrand) is None:
        return None
    if only_kinks(path_forms(integrand)) or any(jax.tree.leaves(forms_beside_path(integrand))):
        return None
    return next(filter(_has_only_levels, (integrand, decomposed_to_affine(integrand))), None)


def _has_only_levels(claim: Claim) -> bool:
    def suits(leg: Leg) -> bool:
        sharp = [c for i, c in enumerate(leg.conditions[: leg.sharp]) if i != leg.floor]
        if leg.survival:  # what is paid early must not depend on steps drawn for later payments
            return max(jax.tree.leaves(leg)) <= Form.POINTWISE and not (leg.amount or leg.weight)
        is_continuous = Form.DISCONTINUOUS not in jax.tree.leaves(leg)
        return is_continuous and all(form <= Form.POINTWISE for form in sharp)

    legs = path_forms(claim)
    return len(legs) <= FEW_LEGS and all(map(suits, legs))


def _chain(claim: Claim) -> MarkovChain | None:
    model = claim.model
    return model.markov_chain(claim.times) if isinstance(model, HasMarkovChain) else None


@by_structure
def _step_form(claim: Claim) -> Form | None:
    """The form of a step in its normal, or `None` if the model has no chain."""

    def step(claim: Claim, z: Scalar) -> Scalar | None:
        if (chain := _chain(claim)) is None:
            return None
        row = jax.tree.map(lambda rows: rows[0], chain.rows)
        return chain.advance(jnp.asarray(chain.start, z.dtype), z, row)

    return forms(step, claim, jax.ShapeDtypeStruct((), float_dtype()))


class SurvivalPlan(Wrapper):
    def transform(self, integrand: AbstractIntegrand) -> AbstractIntegrand:
        claim = _surviving_version(integrand)
        assert claim is not None
        return Surviving(claim)


class Surviving(Transformed):
    """Each leg on a path of its own, which stays in its corridor, times the probability of that."""

    base: Claim

    def __call__(self, z: Float[Array, " dim"]) -> Scalar:
        claim, chain = self.base, _chain(self.base)
        assert chain is not None
        found = corridors(claim, chain.empty)
        march = partial(_march, chain, _step_form(claim) <= Form.AFFINE, z)
        levels = [(each.low, each.high) for each in found]
        if len(found) == 1:
            paths = [march(levels[0])]
        else:  # one compiled copy of the model serves all the legs
            paths = zip(*lax.map(march, jax.tree.map(lambda *x: jnp.stack(x), *levels)), strict=True)
        return sum(
            _paid(legs_at(claim, chain.values(states))[i], form, corridor, chances)
            for i, (form, corridor, (states, chances)) in enumerate(
                zip(path_forms(claim), found, paths, strict=True)
            )
        )

    def may_be_discontinuous(self) -> Bool[Array, ""]:
        return np.bool_(self.form > Form.KINKED)


def _paid(leg: Leg, form: Leg, corridor: Corridor, chances: Float[Array, " steps"]) -> Scalar:
    """What a leg pays on a path in its corridor, times the probability of each payment."""
    left = [i for i, is_held in enumerate(in_corridor(leg, form)) if not is_held]
    own = {i: leg.amount if i == leg.floor else leg.conditions[i] for i in left}
    sharp, fading = ([own[i] for i in left if (i < leg.sharp) == side] for side in (True, False))
    chance = jnp.append(1.0, chances)[corridor.last + 1] if leg.survival else chances[-1]
    weight = leg.weight * corridor.factor * chance
    return Leg(leg.amount, sharp, weight=weight, fading=fading).value().sum()


def _march(
    chain: MarkovChain,
    is_affine: bool,
    z: Float[Array, " steps"],
    levels: tuple[Float[Array, " steps"], Float[Array, " steps"]],
) -> tuple[Float[Array, " steps"], Float[Array, " steps"]]:
    """The state after each step, and the probability of having survived so far."""

    def advance(state: tuple[Scalar, Scalar], z: Scalar, row: Any, ends: Any, bounded: Any) -> Any:
        x, chance = state
        step = hoisted(lambda z: chain.advance(x, z, row), z)

        def survive(z):
            with smooth():
                low, high = (_affine_interval if is_affine else _interval)(step, ends, bounded)
                high = jnp.maximum(low, high)
                y, m = truncated_with_mass(low, high, z)
                return jnp.where(abs(y) < _REMOTE, y, jnp.where(y > 0, _REMOTE, -_REMOTE)), m

        if "n" in V:
            y, mass = survive(z)
        else:
            y, mass = lax.cond(bounded[0] | bounded[1], survive, lambda z: (z, jnp.ones_like(z)), z)
        return step(y), chance * mass

    if "c" in V:
        advance = jax.checkpoint(advance, prevent_cse=False)
    low, high = levels
    ends, bounded = (chain.states(low), chain.states(high)), (low > -HUGE, high < HUGE)
    return chain.march(advance, (chain.start, 1.0), z, chain.rows, ends, bounded)[0]


def _affine_interval(step, ends, bounded):
    origin, slope = jax.jvp(step, (jnp.zeros(()),), (jnp.ones(()),))
    scale = 1 / jnp.where(abs(slope) < 1e-15, 1e-15, slope)
    a, b = (
        jnp.where(has, jnp.clip((end - origin) * scale, -FAR, FAR), far * jnp.sign(scale))
        for end, has, far in zip(ends, bounded, (-FAR, FAR))
    )
    return jnp.where(scale > 0, a, b), jnp.where(scale > 0, b, a)


def _interval(step, ends, bounded):
    probed = lax.stop_gradient(jnp.stack([step(jnp.asarray(p)) for p in PROBES]))

    def root(end, has, far):
        def solve():
            return rising_roots(lambda t: (step(t[0]) - end)[None], lax.stop_gradient(probed - end)[:, None])[0]
        return lax.cond(has, solve, lambda: jnp.asarray(far, float_dtype()))

    return tuple(map(root, ends, bounded, (-FAR, FAR)))
