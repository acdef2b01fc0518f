"""Gradients of the amounts and conditions on a pilot, for integrands that are not affine."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxsdmc.core.integrand import AbstractIntegrand, leg_forms
from jaxsdmc.core.pilot import PILOT, pilot_points
from jaxsdmc.directions.gradients import shared
from jaxsdmc.methods.preintegration.parts import as_parts
from jaxsdmc.methods.preintegration.tilt import allowed_normals, confined, steered
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import float_dtype, matmul
from jaxsdmc.numerics.linalg import principal_directions, unit
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.compiling import compiled


class PilotGradients:
    """At each pilot point: the value, and the gradients of it, the smooth part and one margin.

    Attributes:
        direction: The smooth part's mean gradient, steered so that it crosses every boundary.
    """

    def __init__(self, integrand: AbstractIntegrand) -> None:
        *found, owners = _gradients(integrand, pilot_points(integrand.dim).astype(float_dtype()))
        self.values, gradients = (xp.where(xp.isfinite(each), each, 0.0) for each in found)
        self.gradients, self.slopes, self.normals = gradients

        allowed = allowed_normals(integrand)
        slopes, normals = self.slopes * allowed, unit(self.normals * allowed)
        usual = matmul(1.0 * (owners[:, None] == owners), normals)
        self.direction = steered(confined(integrand, shared(slopes)), normals, usual)

    def basis(self, count: int) -> Float[Array, "count dim"]:
        """The direction, and then those across it along which amounts and margins change most."""
        both = [unit(each.reshape(-1)).reshape(each.shape) for each in (self.slopes, self.normals)]
        across = principal_directions(self._across(xp.concatenate(both)), count)
        return xp.concatenate([self.direction[None], across[:-1]])

    def _across(self, vectors: Float[Array, "n dim"]) -> Float[Array, "n dim"]:
        return vectors - matmul(vectors, self.direction)[:, None] * self.direction


@compiled
def _gradients(
    integrand: AbstractIntegrand, points: Float[Array, "points dim"]
) -> tuple[Float[Array, " points"], Float[Array, "3 points dim"], Int[Array, " points"]]:
    """Each point differentiates one margin, whose index is the last result."""

    def value_and_margins(z: Float[Array, " dim"]) -> tuple[Array, Float[Array, " margins"]]:
        paid, margins = as_parts(integrand.legs(z), leg_forms(integrand), vouched=False)
        return paid.sum(), margins.reshape(-1) if margins.size else jnp.ones(1)

    def differentiated(z: Float[Array, " dim"], owner: Array) -> tuple[Float[Array, "3"], Array]:
        value, margins = value_and_margins(z)
        return jnp.stack([value, integrand.smooth_part(z), margins[owner]]), value

    owners = np.arange(PILOT) * jax.eval_shape(value_and_margins, points[0])[1].size // PILOT
    gradients, values = jax.vmap(jax.jacrev(differentiated, has_aux=True))(points, owners)
    return values, gradients.swapaxes(0, 1), jnp.asarray(owners)
