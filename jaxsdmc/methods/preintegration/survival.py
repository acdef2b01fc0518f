"""One-step survival, for legs whose discontinuities are at levels on single dates.

Each step is drawn given that it ends between its levels, and the leg is weighted by the product of
those probabilities: Glasserman and Staum (2001), Conditioning on one-step survival for barrier
option simulations. No discontinuity is left, so pathwise derivatives are unbiased: Alm, Harrach,
Harrach and Keller (2013), A Monte Carlo pricing algorithm for autocallables that allows for stable
differentiation.
"""

from functools import partial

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
from jaxsdmc.methods.preintegration.conditioned_steps import surviving_path
from jaxsdmc.methods.preintegration.corridors import Corridor, corridors, in_corridor, legs_at
from jaxsdmc.methods.preintegration.parts import FEW_LEGS, only_kinks
from jaxsdmc.numerics.arrays import float_dtype
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.caches import by_structure
from jaxsdmc.tracing.smoothness import Form, forms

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
    """The model's chain, unless it inherits that from a class whose `path` it overrides."""
    if not isinstance(model := claim.model, HasMarkovChain):
        return None
    nearest = next(base for base in type(model).__mro__ if {"path", "markov_chain"} & {*vars(base)})
    return model.markov_chain(claim.times) if "markov_chain" in vars(nearest) else None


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
        claim, chain, step_form = self.base, _chain(self.base), _step_form(self.base)
        assert chain is not None
        assert step_form is not None
        found = corridors(claim, chain.empty)
        march = partial(surviving_path, chain, step_form <= Form.AFFINE, z)
        low, high = (jnp.stack([each[side] for each in found]) for side in (0, 1))
        # One compiled copy of the model serves all the legs.
        values, chances = lax.map(lambda levels: march(*levels), (low, high))
        return sum(
            _paid(legs_at(claim, values[i])[i], form, found[i], chances[i])
            for i, form in enumerate(path_forms(claim))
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
