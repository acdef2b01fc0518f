"""Choosing a direction along which every condition crosses only once."""

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxsdmc.core.claim import Claim
from jaxsdmc.core.integrand import AbstractIntegrand, normal_like
from jaxsdmc.core.protocols import MixtureModel
from jaxsdmc.methods.preintegration.expansion import expand
from jaxsdmc.methods.preintegration.integral import crosses_once
from jaxsdmc.methods.preintegration.line import affine_normals
from jaxsdmc.methods.preintegration.terms import sums_in
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import matmul, otherwise
from jaxsdmc.numerics.linalg import unit
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.caches import by_structure

NUDGE = 0.02  # the slope given to a term whose own has the wrong sign, over the largest
_CLEAR = 0.25  # the cosine wanted with every boundary's normal, as a share of a typical one
_PROJECTIONS = 12


def confined(integrand: AbstractIntegrand, wanted: Float[Array, " dim"]) -> Float[Array, " dim"]:
    """The unit direction nearest `wanted` among the affine normals, if there are any."""
    allowed = allowed_normals(integrand)
    return unit(otherwise((wanted * allowed).any(), wanted * allowed, lambda: allowed))


def allowed_normals(integrand: AbstractIntegrand) -> Float[np.ndarray, " dim"]:
    affine = affine_normals(integrand)
    return np.ones(integrand.dim) if affine is None else 1.0 * affine


def steered(
    wanted: Float[Array, " dim"], normals: Float[Array, "n dim"], usual: Float[Array, "n dim"]
) -> Float[Array, " dim"]:
    """A direction near `wanted` that meets each boundary at a clear angle, if there is one.

    It is to cross each of the unit `normals` on the side on which `wanted` crosses its `usual` one.
    """
    tie_break = 1e-4 * unit(np.linspace(2.0, 1.0, len(wanted)))
    normals = normals * xp.where(matmul(usual, wanted + tie_break) < 0, -1.0, 1.0)[:, None]
    least = _CLEAR / len(wanted) ** 0.5 * normals.any(axis=1)
    moved = wanted
    for _ in range(_PROJECTIONS):  # onto all the half-spaces at once, by Pierra's long step
        short = xp.maximum(least - matmul(normals, moved), 0.0)
        push = matmul(short, normals)
        moved = unit(moved + push * matmul(short, short) / (matmul(push, push) + 1e-30))
    return xp.where((matmul(normals, moved) >= least / 8).all(), moved, wanted)


def across_boundaries(claim: Claim, wanted: Float[Array, " dim"]) -> Float[Array, " dim"]:
    """`wanted`, steered by the conditions of an affine claim as they are at the origin."""
    legs, origin, loadings = expand(claim)
    if loadings is None or sum(leg.boundaries for leg in legs) <= (legs[0].floor is not None):
        return wanted
    moves = (loadings * allowed_normals(claim)[:, None] * xp.exp(origin)).T
    normals = [
        (matmul(c.weights, moves) if c.is_sum else c.weights[..., None] * c.read(moves))
        for leg in legs
        for c in leg.conditions + leg.survival
    ]
    rows = unit(xp.concatenate([each.reshape(-1, claim.dim) for each in normals]))
    return steered(wanted, rows, rows)


def steepest_affine(claim: Claim) -> Float[Array, " dim"] | None:
    """The linear approximation's direction, read off the expansion with nothing more to compile."""
    legs, origin, loadings = expand(claim)
    amounts = [leg.amount for leg in legs if leg.amount.weights.size]
    if loadings is None or not amounts or amounts[0].constant.ndim:
        return None
    if is_mixture(claim):  # each path supplies its own deviations
        loadings = (loadings != 0) * allowed_normals(claim)[:, None]
    moves = loadings * xp.exp(origin)
    amount = amounts[0]
    return matmul(moves if amount.entries is None else moves[:, amount.entries], amount.weights)


@by_structure
def is_mixture(claim: Claim) -> bool:
    model, z = claim.model, normal_like(claim)
    if not isinstance(model, MixtureModel):
        return False
    return eqx.filter_eval_shape(type(model).mixture, model, z, claim.times) is not None


def tilted(claim: Claim, direction: Float[Array, " dim"]) -> Float[Array, " dim"]:
    """The direction for an affine claim, tilted if need be so that all terms pull the same way.

    The tilt is the least that does it (after Choi, 2018). There is none for assets that mirror each
    other, and the direction is then left as it is.
    """
    affine = allowed_normals(claim)
    legs, _, loadings = expand(claim)
    sums = sums_in(legs)
    if loadings is None or not sums:
        return direction
    slopes = matmul(direction, loadings)

    def turned() -> Float[Array, " dim"]:
        weights = xp.concatenate([each.weights.reshape(-1, len(slopes)) for each in sums])
        rising = weights * xp.where(matmul(weights, slopes) < 0, -1.0, 1.0)[:, None]
        signs = xp.sign(rising.sum(axis=0))
        change = signs * xp.maximum(NUDGE * xp.abs(slopes).max() - signs * slopes, 0.0)
        tilt = xp.linalg.lstsq((loadings * affine[:, None] * xp.abs(signs)).T, change)[0]
        moved = unit(direction + tilt * affine)
        return xp.where(crosses_once(legs, matmul(moved, loadings)), moved, direction)

    return otherwise(crosses_once(legs, slopes), direction, turned)
