"""Legs as rows of two arrays, so that one compiled copy of the model serves them all."""

from contextlib import nullcontext
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxsdmc.core.claim import Claim, path_forms
from jaxsdmc.core.decomposition import decomposed
from jaxsdmc.core.integrand import AbstractIntegrand, leg_forms, normal_like
from jaxsdmc.core.product import Leg
from jaxsdmc.numerics.annotations import smooth
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.caches import by_structure
from jaxsdmc.tracing.smoothness import Form

_MOST_PAYMENTS = 12  # each costs a search and a draw; the survival of more is left to be sampled
_FEW_PARTS = 4

FEW_LEGS = 8
"""Exact preintegration traces and compiles each leg apart, which is slow for more than these."""


class Parts(NamedTuple):
    """A row for each payment that has conditions of its own, and one for all those with none."""

    paid: Float[Array, "parts ..."]
    margins: Float[Array, "parts most"]  # the random conditions, filled up with 1


def as_parts(legs: list[Leg], forms: list[Leg], vouched: bool) -> Parts:
    """`vouched` says that the caller integrates out the discontinuities at the margins."""
    rows = [row for each in zip(legs, forms, strict=True) for row in _rows(*each, vouched)]
    free = [paid for paid, margins in rows if not margins.size]
    rows = [(paid, margins) for paid, margins in rows if margins.size]
    rows += [(sum(free[1:], free[0]), jnp.ones(0))] if free else []
    most = max(margins.size for _, margins in rows)
    filled = [jnp.pad(each, (0, most - each.size), constant_values=1.0) for _, each in rows]
    return Parts(jnp.stack([paid for paid, _ in rows]), jnp.stack(filled))


@by_structure
def has_few_parts(integrand: AbstractIntegrand) -> bool:
    """Whether its decomposed legs make few parts. Each part's search evaluates all the legs."""

    def margins(integrand: AbstractIntegrand, z: Float[Array, " dim"]) -> Array:
        return as_parts(integrand.legs(z), leg_forms(integrand), vouched=False).margins

    shape = eqx.filter_eval_shape(margins, decomposed(integrand), normal_like(integrand))
    return shape.shape[0] <= _FEW_PARTS


def roughest_amount(integrand: AbstractIntegrand) -> Form:
    """How rough a claim is inside its decomposed legs' amounts, where no condition shows it."""
    claim = decomposed(integrand)
    forms = path_forms(claim) if isinstance(claim, Claim) else leg_forms(claim)
    return max((leg.amount for leg in forms), default=Form.CONSTANT)


def only_kinks(forms: list[Leg]) -> bool:
    """Whether the payoff is continuous: each leg is, and pays nothing on its boundary."""
    others = [
        c for leg in forms for i, c in enumerate(leg.conditions[: leg.sharp]) if i != leg.floor
    ]
    others += [rows for leg in forms for rows in leg.survival]
    return not any(others) and Form.DISCONTINUOUS not in jax.tree.leaves(forms)


def _rows(leg: Leg, form: Leg, vouched: bool) -> list[tuple[Array, Float[Array, " margins"]]]:
    random = zip(leg.conditions, form.conditions, strict=True)
    margins = jnp.concatenate([jnp.ones(0), *(c.reshape(-1) for c, kind in random if kind)])
    if leg.survival and leg.amount.size > _MOST_PAYMENTS:
        survived = Leg(leg.amount, survival=leg.survival, weight=leg.weight).value()
        leg = Leg(survived.sum(), leg.conditions)
    with smooth() if vouched else nullcontext():
        paid = leg.value()
    if not leg.survival:
        return [(paid if leg.paid is None else paid.sum(), margins)]
    rows = jnp.concatenate([each.reshape(len(paid), -1) for each in leg.survival], axis=1)
    return [(paid[k], jnp.append(margins, rows[: k + 1])) for k in range(len(paid))]
