"""The derivatives in a product's own fields, from a padded claim that has others besides.

Signs, weights and idle dates are no terms of the trade, and take no derivative. Each term keeps its
name under padding, apart from a discrete barrier's levels, which become offsets to the price.
"""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxsdmc.core.checks import as_arrays
from jaxsdmc.core.claim import Claim
from jaxsdmc.core.estimate import Estimate
from jaxsdmc.core.product import Product
from jaxsdmc.core.trees import parts
from jaxsdmc.greeks.parameters import Inputs, ParameterisedClaim, numeric_fields
from jaxsdmc.numerics.module import Module
from jaxsdmc.numerics.types import Array
from jaxsdmc.products.asian import Asian
from jaxsdmc.products.barrier import Barrier
from jaxsdmc.products.padding import Distances

_LEVELS = "offsets"
_TERMS = ("strike", "cash", "rebate", "running_extreme", "past_fixings")
_SIDES = ("lower", "upper")


class PaddedTerms(Module):
    """From the terms in `places` to the leaves of the claim that each of them is, by index."""

    places: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    distances: tuple[Array, Array, Array] | None  # a barrier's scales, offsets and levels

    def __call__(self, terms: list[Array]) -> dict[int, Array]:
        leaves: dict[int, Array] = {}
        for (name, places), term in zip(self.places, terms, strict=True):
            if name == _LEVELS and self.distances is not None:
                scales, offsets, levels = self.distances
                term = offsets - scales * (term - levels)
            leaves |= dict.fromkeys(places, term)
        return leaves


def parameterised(claim: Claim) -> ParameterisedClaim:
    """A padded claim, as a function of its model and of the terms that `terms_of` names."""
    leaves, places = jax.tree.leaves(claim), _places(claim)
    terms, distances = {name: leaves[each[0]] for name, each in places.items()}, None
    for barrier in parts(claim.product, Distances)[:1]:
        scales, offsets = barrier.scales, barrier.offsets
        terms[_LEVELS] = -(scales * offsets).sum(axis=0) / abs(scales).sum(axis=0)
        distances = scales, offsets, terms[_LEVELS]
    inputs = Inputs(numeric_fields(claim.model), list(terms.values()), np.zeros(()))
    return ParameterisedClaim(claim.dim, inputs, claim, PaddedTerms((*places.items(),), distances))


def terms_of(claim: Claim) -> list[str]:
    return list(_places(claim))


def _places(claim: Claim) -> dict[str, tuple[int, ...]]:
    first, names = len(jax.tree.leaves(claim.model)), _names(claim.product)
    terms = (*_TERMS, *([_LEVELS] if _LEVELS in names else _SIDES))
    found = {term: tuple(first + i for i, x in enumerate(names) if x == term) for term in terms}
    return {term: places for term, places in found.items() if places}


def _names(product: PyTree) -> list[str]:
    return [_name(path) for path, _ in jax.tree.leaves_with_path(product)]


def _name(path: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(path[-1:]).lstrip(".")


def in_own_fields(product: Product, found: dict[str, Estimate]) -> Any:
    """The product, with the derivative in place of each numeric field, by the chain rule."""

    def derivative(path: jax.tree_util.KeyPath, field: Any) -> Any:
        if not eqx.is_inexact_array(field):
            return field
        if (name := _name(path)) == "rebate" and field == 0:
            return None
        if name in _SIDES and _LEVELS in found:
            (barrier,) = parts(product, Barrier)
            is_double = barrier.lower is not None and barrier.upper is not None
            return found[_LEVELS][int(name == "upper")] if is_double else found[_LEVELS]
        if name not in found:  # it has been knocked out, and only its rebate is left
            return _scaled(found["rebate"], np.zeros(field.shape))
        if name == "past_fixings":
            (asian,) = parts(product, Asian)
            return _scaled(found[name], _shares_of_mean(np.asarray(field), asian.average))
        return found[name]

    return jax.tree.map_with_path(derivative, as_arrays(product))


def _shares_of_mean(past: Float[np.ndarray, " n"], average: str) -> Float[np.ndarray, " n"]:
    """The derivative of the past fixings' mean in each of them."""
    if average == "geometric" and len(past):
        return np.exp(np.log(past).mean()) / (len(past) * past)
    return np.ones_like(past) / max(len(past), 1)


def _scaled(estimate: Estimate, factors: Float[np.ndarray, "*shape"]) -> Estimate:
    """The estimate times each of these factors, which are not negative."""
    linear = {"value", "stderr", "fixed_stderr", "bias"}
    arrays = {name: np.asarray(each) for name, each in vars(estimate).items()}
    changes = {name: arrays[name] * factors for name in linear}
    for name in "dof", "status", "lower_bound":
        changes[name] = np.broadcast_to(arrays[name], factors.shape)
    return replace(estimate, **changes, replicates=arrays["replicates"] * factors[..., None])
