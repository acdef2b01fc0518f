"""Payoff decomposition: undeclared kinks and discontinuities, found in the jaxpr, become legs."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxsdmc.core.claim import Claim
from jaxsdmc.core.integrand import AbstractIntegrand, Transformed, leg_forms
from jaxsdmc.core.path import Path
from jaxsdmc.core.product import Leg, Product
from jaxsdmc.numerics.types import Array
from jaxsdmc.tracing.decomposition.rules import MOST_TERMS, decompose
from jaxsdmc.tracing.decomposition.values import MINUS_ONE, Term, Test


def decomposed(integrand: AbstractIntegrand) -> AbstractIntegrand:
    """The same function, with its outermost kinks and all its discontinuities as conditions."""
    if isinstance(integrand, Claim):
        return integrand.replaced(product=DecomposedProduct(integrand.product, thorough=False))
    return DecomposedIntegrand(integrand)


def decomposed_to_affine(claim: Claim) -> Claim:
    """The same claim in more legs, which are affine in the path if any legs can be."""
    return claim.replaced(product=DecomposedProduct(claim.product, thorough=True))


def has_boundaries(integrand: AbstractIntegrand) -> bool:
    """Whether some leg has a random condition, declared or not."""
    legs = leg_forms(decomposed(integrand))
    return any(form for leg in legs for form in leg.conditions + leg.survival)


class DecomposedProduct(Product):
    product: Product
    thorough: bool = eqx.field(static=True)

    def legs(self, path: Path) -> list[Leg]:
        def legs(values: Float[Array, "steps *assets"]) -> list[Leg]:
            return self.product.legs(replace(path, values=values))

        return _as_legs(decompose(legs, path.values, self.thorough), self.thorough)


class DecomposedIntegrand(Transformed):
    def legs(self, z: Float[Array, " dim"]) -> list[Leg]:
        return _as_legs(decompose(self.base.legs, z, thorough=False), thorough=False)


def _as_legs(traced: list[Leg], thorough: bool) -> list[Leg]:
    """A leg for each term, from legs that hold a `Value` in place of each array."""
    legs = []
    for leg in traced:
        whole = jax.tree.map(lambda value: jnp.asarray(value.array), leg)
        if leg.floor is not None or leg.amount.terms is None:
            legs.append(whole)
            continue
        terms = [part for term in leg.amount.terms for part in _expand_negations(term, thorough)]
        terms = terms if len(terms) <= MOST_TERMS else leg.amount.terms
        legs += [_as_leg(term, whole) for term in terms]
    return legs


def _expand_negations(term: Term, thorough: bool) -> list[Term]:
    """Expand each negated conjunction in a term's tests into terms with plain conditions.

    If `thorough`, by `1{not A} = 1 − 1{A}`. An amount that is not affine may be undefined where it
    is not paid, so otherwise there is one term for each margin that can be the first to fail.
    """
    failing = (test for test, holds in term.when.items() if not holds)
    test = next((t for t in failing if (_count(t) if thorough else len(t.margins)) > 1), None)
    if test is None:
        return [term]
    rest = {t: holds for t, holds in term.when.items() if t is not test}
    if thorough:
        parts = [
            replace(term, when=rest),
            replace(term, when={**rest, test: True}).times(MINUS_ONE),
        ]
    else:
        parts = [
            replace(term, when={**rest, Test(test.margins[:i]): True, Test([margin]): False})
            for i, margin in enumerate(test.margins)
        ]
    return [each for part in parts for each in _expand_negations(part, thorough)]


def _count(test: Test) -> int:
    return sum(margin.size for margin in test.margins)


def _as_leg(term: Term, whole: Leg) -> Leg:
    conditions = []
    for test, holds in term.when.items():
        if holds:
            conditions += [term.amount.array] if test.gap is term.amount else test.margins
        elif _count(test) == 1:
            conditions += [-margin for margin in test.margins]
        else:
            conditions.append(-jnp.concatenate([each.reshape(-1) for each in test.margins]).min())
    weight = whole.weight * term.weight.array
    sharp, fading = whole.conditions[: whole.sharp], whole.conditions[whole.sharp :]
    return Leg(term.amount.array, [*conditions, *sharp], whole.paid, weight=weight, fading=fading)
