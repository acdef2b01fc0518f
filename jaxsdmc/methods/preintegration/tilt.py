"""Choosing a direction along which every condition crosses only once."""

from jaxtyping import Float

from jaxsdmc.core.claim import Claim
from jaxsdmc.methods.preintegration.closed_form import expand
from jaxsdmc.methods.preintegration.integral import crosses_once
from jaxsdmc.numerics.arrays import matmul, namespace, on_host, otherwise
from jaxsdmc.numerics.linalg import unit
from jaxsdmc.numerics.types import Array

_NUDGE = 0.02  # the slope that a wayward term is given, as a share of the largest


def steepest_affine(claim: Claim) -> Float[Array, " dim"] | None:
    """The linear approximation's direction, read off the expansion with nothing more to compile."""
    legs, origin, loadings = on_host(expand(claim))
    amounts = [leg.amount for leg in legs if leg.amount.weights.size]
    if loadings is None or not amounts or amounts[0].constant.ndim:
        return None
    moves = loadings * namespace(origin).exp(origin)
    amount = amounts[0]
    return matmul(moves if amount.entries is None else moves[:, amount.entries], amount.weights)


def usable_direction(claim: Claim, wanted: Float[Array, " dim"]) -> Float[Array, " dim"]:
    """`wanted` within the affine normals, tilted if need be so that all terms pull the same way.

    The tilt is the least that does it (after Choi, 2018). There is none for assets that mirror each
    other, and the direction is then left as it is.
    """
    affine = claim.model.affine_normals(len(claim.times))
    assert affine is not None
    direction = unit(otherwise((wanted * affine).any(), wanted * affine, lambda: 1.0 * affine))
    legs, _, loadings = on_host(expand(claim))
    sums = [each for leg in legs for each in leg.conditions + leg.survival if each.is_sum]
    if loadings is None or not sums:
        return direction
    xp = namespace(legs, loadings, direction)
    slopes = matmul(direction, loadings)

    def tilted() -> Float[Array, " dim"]:
        weights = xp.concatenate([each.weights.reshape(-1, len(slopes)) for each in sums])
        rising = weights * xp.where(matmul(weights, slopes) < 0, -1.0, 1.0)[:, None]
        signs = xp.sign(rising.sum(axis=0))
        change = signs * xp.maximum(_NUDGE * xp.abs(slopes).max() - signs * slopes, 0.0)
        tilt = xp.linalg.lstsq((loadings * affine[:, None] * xp.abs(signs)).T, change)[0]
        moved = unit(direction + tilt * affine)
        return xp.where(crosses_once(legs, matmul(moved, loadings)), moved, direction)

    return otherwise(crosses_once(legs, slopes), direction, tilted)
