"""A payoff with sigmoids in place of its conditions, so that a search can find where it pays."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.pilot import pilot_points
from jaxsdmc.core.product import Leg
from jaxsdmc.numerics.arrays import constant
from jaxsdmc.numerics.types import Array

Margins = tuple[tuple[Array, ...], tuple[Array, ...]]
"""One array for each of a leg's conditions, and one for each of its survival conditions."""


class SmoothedLog(eqx.Module):
    """`log |f|`, with each condition smoothed over `width` times its mean size on the pilot."""

    integrand: AbstractIntegrand
    sizes: list[Margins]

    def __init__(self, integrand: AbstractIntegrand) -> None:
        def typical(margins: Float[Array, "points ..."]) -> Float[Array, "..."]:
            size = jnp.abs(margins).mean(axis=0)
            return jnp.where((size > 0) & (size < jnp.inf), size, 1.0)

        legs = jax.vmap(integrand.legs)(constant(pilot_points(integrand.dim)))
        self.integrand = integrand
        self.sizes = jax.tree.map(typical, [(leg.conditions, leg.survival) for leg in legs])

    def __call__(self, z: Float[Array, " dim"], width: Float[Array, ""]) -> Float[Array, ""]:
        """It is −∞ where nothing is paid, or the value is not a number."""
        widths = jax.tree.map(lambda size: size * width, self.sizes)
        value = jnp.abs(sum(map(_smoothed, self.integrand.legs(z), widths)))
        pays = (value > 0) & (value < jnp.inf)
        return jnp.where(pays, jnp.log(jnp.where(pays, value, 1.0)), -jnp.inf)

    def objective(self, z: Float[Array, " dim"], width: Array | float) -> Float[Array, ""]:
        """`log |f(z)| − |z|² / 2`, with −∞ in place of NaN."""
        height = self(z, width) - (z * z).sum() / 2
        return jnp.where(jnp.isnan(height), -jnp.inf, height)


def _smoothed(leg: Leg, widths: Margins) -> Float[Array, ""]:
    paid = leg.amount
    for i, (margins, width) in enumerate(zip(leg.conditions, widths[0], strict=True)):
        if i == leg.floor:
            paid = width * jax.nn.softplus(margins / width)
    for i, (margins, width) in enumerate(zip(leg.conditions, widths[0], strict=True)):
        if i != leg.floor and margins.size:
            paid = paid * jax.nn.sigmoid(-jax.nn.logsumexp(-margins / width))
    for rows, width in zip(leg.survival, widths[1], strict=True):
        least = lax.cummin((rows / width).reshape(len(rows), -1).min(axis=1))
        paid = paid * jax.nn.sigmoid(least)
    return (leg.weight * paid).sum()
