"""The principal components of the path."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, PRNGKeyArray

from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.directions.active_subspace import ActiveSubspace
from jaxsdmc.directions.counted import Counted
from jaxsdmc.directions.gradients import antithetic_normals
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import matmul, otherwise
from jaxsdmc.numerics.linalg import orthonormal, principal_directions
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.compiling import compiled

_PATHS = 2048
_NONLINEAR = 0.2  # the share of the path's variance that its Jacobian may miss
_OVERSAMPLING = 64  # extra directions in the subspace iteration, to speed its convergence


class PCA(Counted):
    """The directions of `z` that move the path most, whatever the payoff.

    They are the right singular vectors of the path's Jacobian at the median path. Where the model
    is far from linear, as with jumps, a regression on pilot paths takes the Jacobian's place. Where
    no direction moves the path more than another, as for a bare function, they are the principal
    components of the function's own gradients.
    """

    def find(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Float[Array, "count dim"]:
        jacobian = _condensed_jacobian(integrand, self.count + _OVERSAMPLING)
        sizes = xp.linalg.svd(jacobian, compute_uv=False)
        return otherwise(
            (sizes[0] > 1.001 * sizes[-1]) | ((len(sizes) == 1) & (sizes[0] > 0)),
            principal_directions(jacobian, self.count),
            lambda: ActiveSubspace(self.count).find(integrand, key),
        )


@compiled
def _condensed_jacobian(integrand: AbstractIntegrand, rank: int) -> Float[Array, "rank dim"]:
    """Rows with the leading singular values and right vectors of the path's Jacobian.

    They come from subspace iteration, since a long path's whole Jacobian would not fit in memory.
    """

    def path(z: Float[Array, " dim"]) -> Float[Array, " values"]:
        return integrand.path(z).reshape(-1)

    z = antithetic_normals(_PATHS, integrand.dim)
    median, tangent = jax.linearize(path, jnp.zeros_like(z[0]))
    paths = jax.vmap(path)(z) - median
    paths = paths - paths.mean(axis=0)
    missed = paths - jax.vmap(tangent)(z)
    missed = missed * ((missed**2).sum() > _NONLINEAR * (paths**2).sum())

    def move(v: Float[Array, " dim"]) -> Float[Array, " values"]:
        return tangent(v) + matmul(matmul(z, v), missed) / _PATHS

    def refine(_: Array, rows: Float[Array, "rank dim"]) -> Float[Array, "rank dim"]:
        moves = orthonormal(jax.vmap(move)(rows))
        return jax.vmap(jax.linear_transpose(move, z[0]))(moves)[0]

    rank = min(rank, integrand.dim, median.size)
    start = antithetic_normals(2 * rank, integrand.dim)[:rank]
    return jnp.nan_to_num(lax.fori_loop(0, 4, refine, start))
