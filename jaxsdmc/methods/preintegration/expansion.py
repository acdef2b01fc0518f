"""Whether a claim has a closed form, and the arrays that it is made from."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsdmc.core.claim import Claim, forms_beside_path, path_forms
from jaxsdmc.core.decomposition import decomposed_to_affine
from jaxsdmc.core.integrand import AbstractIntegrand, normal_like
from jaxsdmc.methods.preintegration.entries import entries_of, steps_read
from jaxsdmc.methods.preintegration.line import affine_normals
from jaxsdmc.methods.preintegration.terms import AffineLeg, affine_legs
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.caches import by_structure, remembered
from jaxsdmc.runtime.compiling import briefly_compiled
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
@briefly_compiled
def expand(claim: Claim) -> Expansion:
    zero, steps, affine = jnp.zeros(claim.dim), steps_read(claim), affine_normals(claim)
    assert affine is not None

    def slopes(direction: Float[Array, " dim"]) -> Float[Array, " entries"]:
        return entries_of(claim.model.path_along(zero, claim.times, direction)[1], steps)

    origin, loadings = entries_of(claim.simulate(zero).log_growth, steps), None
    if claim.dim * origin.size <= _LOADINGS:
        rows = jax.vmap(slopes)(1.0 * (np.flatnonzero(affine)[:, None] == jnp.arange(claim.dim)))
        loadings = jnp.where(affine[:, None], rows[np.maximum(affine.cumsum() - 1, 0)], 0.0)
    return Expansion(affine_legs(claim), origin, loadings)
