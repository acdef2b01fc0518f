"""Proving that a payoff is still exactly monotone in the rank.

That holds if the payoff is a monotone function of the first key, and the key differs from the
nominal one only by a constant. Both are read from the jaxpr, and never from samples.
"""

import hashlib
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree, UInt8

from jaxsdmc.core.integrand import AbstractIntegrand, leg_forms, normal_like
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.caches import by_structure
from jaxsdmc.runtime.program import Program
from jaxsdmc.sdmc.keys import with_conditions
from jaxsdmc.tracing.smoothness import Form, forms

NO_FINGERPRINT = np.zeros((0, 16), np.uint8)


def fingerprint(integrand: AbstractIntegrand) -> UInt8[np.ndarray, "_ 16"]:
    """A digest of the key's program, then one of each array. Empty if no proof could use it."""
    if not _follows_one_key(integrand) or (text := _program_text(integrand)) is None:
        return NO_FINGERPRINT
    arrays = jax.tree.leaves(eqx.filter(integrand, eqx.is_array))
    parts = [text, *(np.asarray(each, "<f8").tobytes() for each in arrays)]
    return np.array([list(hashlib.sha256(part).digest()[:16]) for part in parts], np.uint8)


def obstacle(integrand: AbstractIntegrand, nominal: UInt8[np.ndarray, "_ 16"]) -> str:
    """Why the payoff is not known to be monotone in the rank; empty if it is."""
    now = fingerprint(integrand)
    if not len(now):
        return "this payoff is not a monotone function of one amount or one condition"
    if not len(nominal):
        return "the database has weights, or was not ordered by such a payoff's own key"
    if now.shape != nominal.shape or (now[0] != nominal[0]).any():
        return "the database was ordered for another model, product, precision or release of JAX"
    named = jax.tree.leaves_with_path(eqx.filter(integrand, eqx.is_array))
    moved = tuple(map(int, np.flatnonzero((now[1:] != nominal[1:]).any(axis=1))))
    if not moved or _only_shifts(integrand, moved):
        return ""
    culprits = [i for i in moved if not _only_shifts(integrand, (i,))] or moved
    names = ", ".join(jax.tree_util.keystr(named[i][0]).lstrip(".") for i in culprits)
    return f"{names} moved since the database was ordered, and may have changed the order"


def _key(integrand: AbstractIntegrand, z: Float[Array, " dim"]) -> Float[Array, ""]:
    integrand = with_conditions(integrand)
    (leg,), (form,) = integrand.legs(z), leg_forms(integrand)
    return (leg.conditions[0] if form.amount == Form.CONSTANT else leg.amount).sum()


@by_structure
def _follows_one_key(integrand: AbstractIntegrand) -> bool:
    """Whether it pays a fixed multiple of an amount, of its positive part, or of an indicator."""
    integrand = with_conditions(integrand)
    legs = eqx.filter_eval_shape(type(integrand).legs, integrand, normal_like(integrand))
    if len(legs) != 1:
        return False
    (leg,), (form,) = legs, leg_forms(integrand)
    if leg.survival or leg.amount.shape or form.weight != Form.CONSTANT:
        return False
    sizes = [each.size for each in leg.conditions]
    if form.amount == Form.CONSTANT:
        return sizes == [1]
    return len(sizes) == (leg.floor is not None)


@by_structure
def _program_text(integrand: AbstractIntegrand) -> bytes | None:
    """The key's program with its constants, unless it calls Python code, which cannot be read."""
    arrays, rest = eqx.partition(integrand, eqx.is_array)
    program = Program.trace(
        lambda z, arrays: _key(eqx.combine(arrays, rest), z), normal_like(integrand), arrays
    )
    if program.code.key.callbacks:
        return None
    return repr([program.printed, [np.asarray(c).tobytes() for c in program.constants]]).encode()


@by_structure
def _only_shifts(integrand: AbstractIntegrand, moved: tuple[int, ...]) -> bool:
    """Whether the key is affine in the numbered arrays, with a slope that no path changes."""
    arrays, rest = eqx.partition(integrand, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    chosen = [leaves[i] for i in moved]
    if not all(map(eqx.is_inexact_array, chosen)):
        return False

    def key(given: tuple[list[Array], Array], chosen: list[Array]) -> Float[Array, ""]:
        leaves, z = given
        swapped = dict(enumerate(leaves)) | dict(zip(moved, chosen, strict=True))
        return _key(eqx.combine(jax.tree.unflatten(structure, swapped.values()), rest), z)

    def slope(given: PyTree, z: Float[Array, " dim"]) -> Any:
        leaves, chosen = given
        return jax.jvp(lambda chosen: key((leaves, z), chosen), (chosen,), (chosen,))[1]

    z = np.zeros(integrand.dim, jnp.result_type(float))
    if forms(key, (leaves, z), chosen) > Form.AFFINE:
        return False
    return forms(slope, (leaves, chosen), z) == Form.CONSTANT
