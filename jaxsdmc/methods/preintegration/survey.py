"""One look at an integrand's amounts and conditions, where no expansion tells of them."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxsdmc.core.integrand import AbstractIntegrand, leg_forms
from jaxsdmc.core.pilot import PILOT, pilot_points
from jaxsdmc.methods.preintegration.parts import as_parts
from jaxsdmc.methods.preintegration.tilt import allowed_normals, confined, steered
from jaxsdmc.numerics.arrays import float_dtype, matmul, namespace, on_host, otherwise
from jaxsdmc.numerics.compiling import briefly_compiled
from jaxsdmc.numerics.linalg import principal_directions, unit
from jaxsdmc.numerics.types import Array

_ONE_SIDED = 0.3  # the least share of their size that gradients must have in common

Gradients = Float[Array, "points dim"]


class Survey:
    """At each pilot point: the value, and the gradients of the smooth part and of one margin.

    Attributes:
        direction: The smooth part's mean gradient, steered so that it crosses every boundary.
    """

    def __init__(self, integrand: AbstractIntegrand) -> None:
        *found, owners = on_host(
            _look(integrand, pilot_points(integrand.dim).astype(float_dtype()))
        )
        xp = namespace(found)
        self.values, self.slopes, self.normals = (xp.where(xp.isfinite(a), a, 0.0) for a in found)

        allowed = allowed_normals(integrand)
        slopes, normals = self.slopes * allowed, unit(self.normals * allowed)
        mean = slopes.mean(axis=0)
        # A symmetric payoff's gradients cancel, but still lie along a line.
        agree = abs(mean).sum() >= _ONE_SIDED * abs(slopes).sum(axis=1).mean()
        wanted = otherwise(agree, mean, lambda: principal_directions(slopes, 1)[0])
        usual = matmul(1.0 * (owners[:, None] == owners), normals)
        self.direction = steered(confined(integrand, wanted), normals, usual)

    def basis(self, count: int) -> Float[Array, "count dim"]:
        """The direction, and then those across it along which amounts and margins change most."""
        both = [unit(each.reshape(-1)).reshape(each.shape) for each in (self.slopes, self.normals)]
        xp = namespace(both)
        gradients = xp.concatenate(both)
        across = gradients - matmul(gradients, self.direction)[:, None] * self.direction
        return xp.concatenate([self.direction[None], principal_directions(across, count)[:-1]])


@briefly_compiled
def _look(
    integrand: AbstractIntegrand, points: Float[Array, "points dim"]
) -> tuple[Float[Array, " points"], Gradients, Gradients, Int[Array, " points"]]:
    """The margins share the points between them, and the last result says whose each point is."""

    def value_and_margins(z: Float[Array, " dim"]) -> tuple[Array, Float[Array, " margins"]]:
        paid, margins = as_parts(integrand.legs(z), leg_forms(integrand), vouched=False)
        return paid.sum(), margins.reshape(-1) if margins.size else jnp.ones(1)

    def both(z: Float[Array, " dim"], owner: Array) -> tuple[Float[Array, "2"], Array]:
        value, margins = value_and_margins(z)
        return jnp.stack([integrand.smooth_part(z), margins[owner]]), value

    owners = np.arange(PILOT) * jax.eval_shape(value_and_margins, points[0])[1].size // PILOT
    gradients, values = jax.vmap(jax.jacrev(both, has_aux=True))(points, owners)
    return values, gradients[:, 0], gradients[:, 1], jnp.asarray(owners)
