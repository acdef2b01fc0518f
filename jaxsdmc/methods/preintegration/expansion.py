"""Whether a claim has a closed form, and the arrays that it is made from."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsdmc.core.claim import Claim, asset_shape, forms_beside_path, path_forms
from jaxsdmc.core.decomposition import decomposed_to_affine
from jaxsdmc.core.integrand import AbstractIntegrand, normal_like
from jaxsdmc.core.path import Path
from jaxsdmc.methods.preintegration.entries import entries_of, steps_read
from jaxsdmc.methods.preintegration.line import affine_normals
from jaxsdmc.methods.preintegration.terms import AffineLeg, affine_legs
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.caches import by_structure, remembered
from jaxsdmc.runtime.compiling import compiled
from jaxsdmc.tracing.smoothness import Form

DENSE_NORMALS = 256  # past so many normals, running the model is cheaper than a matrix product
_MOST_SUMS = 32  # of a large path; past so many, going through the model is cheaper
_LOADINGS = 2**22  # the largest matrix of them that is ever formed


def affine_version(integrand: AbstractIntegrand) -> Claim | None:
    """The integrand as a claim with a closed form, with its payoff decomposed if that makes one."""
    if not isinstance(integrand, Claim) or affine_normals(integrand) is None:
        return None
    if _is_affine(integrand):
        return integrand
    decomposed = decomposed_to_affine(integrand)
    return decomposed if _is_affine(decomposed) else None


@by_structure
def _is_affine(claim: Claim) -> bool:
    legs = path_forms(claim)
    if any(form > Form.AFFINE for form in jax.tree.leaves(legs)) or _has_many_sums(claim):
        return False
    others = jax.tree.leaves(forms_beside_path(claim))
    return not any(others) and all(leg.weight == Form.CONSTANT for leg in legs)


def _has_many_sums(claim: Claim) -> bool:
    """Each sum is stored over the whole path, so one on every date would cost the path's square."""
    if claim.dim <= DENSE_NORMALS:
        return False
    shapes = eqx.filter_eval_shape(Claim.legs, claim, normal_like(claim))
    pairs = zip(jax.tree.leaves(shapes), jax.tree.leaves(path_forms(claim)), strict=True)
    return sum(each.size for each, form in pairs if form == Form.AFFINE) > _MOST_SUMS


class Expansion(NamedTuple):
    """A claim's legs, and its log path about `z = 0`. Only the affine normals have loadings."""

    legs: list[AffineLeg]
    origin: Float[Array, " entries"]
    loadings: Float[Array, "dim entries"] | None  # left out where it would be too large


@remembered
@compiled
def expand(claim: Claim) -> Expansion:
    zero, steps, affine = jnp.zeros(claim.dim), steps_read(claim), affine_normals(claim)
    assert affine is not None

    def along(direction: Float[Array, " dim"]) -> tuple[Path, Float[Array, " entries"]]:
        path, slopes = claim.model.path_along(zero, claim.times, direction)
        return path, entries_of(slopes, steps)

    if claim.dim * len(steps) * math.prod(asset_shape(claim.model)) > _LOADINGS:
        path, loadings = claim.simulate(zero), None
    else:
        axes = 1.0 * (np.flatnonzero(affine)[:, None] == jnp.arange(claim.dim))
        path, rows = jax.vmap(along, out_axes=(None, 0))(axes)
        loadings = jnp.where(affine[:, None], rows[np.maximum(affine.cumsum() - 1, 0)], 0.0)
    return Expansion(affine_legs(claim, path), entries_of(path.log_growth, steps), loadings)
