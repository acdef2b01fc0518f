"""The directions of Glasserman, Heidelberger and Shahabuddin."""

import jax
import jax.numpy as jnp
from jaxtyping import Float, PRNGKeyArray

from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.directions.counted import Counted
from jaxsdmc.directions.ghs_point import SHARP, ghs_evaluations, ghs_point
from jaxsdmc.directions.linear_transformation import LinearTransformation
from jaxsdmc.directions.smoothed_payoff import SmoothedLog
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import matmul, otherwise
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.compiling import compiled

_AT_ORIGIN = 1e-2  # a point this close to 0 shows no direction


class GHS(Counted):
    """The direction of the point `μ` that maximises `log f(z) − |z|² / 2`.

    Further directions are eigenvectors of the Hessian of `log f` at `μ`, by decreasing
    `(λ / (1 − λ))²`. Where `μ` is 0, as for a digital in the money, the linear transformation's
    directions are used instead.
    """

    def find(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Float[Array, "count dim"]:
        point = ghs_point(integrand)
        rows = point[None]
        if self.count > 1:
            hessian = _hessian(integrand, point)
            curvatures, vectors = xp.linalg.eigh(hessian)
            order = xp.argsort(-xp.arctan2(abs(curvatures), abs(1 - curvatures)))
            further = vectors.T[order[: self.count - 1]]
            further = further * xp.where(matmul(further, point) < 0, -1.0, 1.0)[:, None]
            rows = xp.concatenate([rows, further])
        return otherwise(
            (point**2).sum() > _AT_ORIGIN**2,
            rows,
            lambda: LinearTransformation(self.count).find(integrand, key),
        )

    def evaluations(self, integrand: AbstractIntegrand) -> int:
        return ghs_evaluations(integrand) + integrand.dim * (self.count > 1)


@compiled
def _hessian(integrand: AbstractIntegrand, point: Float[Array, " dim"]) -> Float[Array, "dim dim"]:
    hessian = jax.hessian(SmoothedLog(integrand))(point, SHARP)
    return jnp.where(jnp.isfinite(hessian), hessian, 0.0)
