"""Gradients as directions, with fallbacks for where they vanish."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxsdmc.core.integrand import AbstractIntegrand, normal_like
from jaxsdmc.core.pilot import PILOT, pilot_points, smooth_part, values_and_gradients
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import float_dtype, fori_loop, matmul, otherwise
from jaxsdmc.numerics.linalg import principal_directions, unit
from jaxsdmc.numerics.random import normals
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.caches import by_structure
from jaxsdmc.runtime.compiling import compiled
from jaxsdmc.tracing.smoothness import Form, forms

_ONE_SIDED = 0.3  # the least |mean gradient| / mean |gradient| for the mean to be used
_VALUES = 8192  # a value says far less than a gradient, so many more are needed
_SCALES = (1.0, 2.0, 4.0)  # of the normals, for a function that is constant near the origin
_SEED = np.array([0x736C6F70, 0x65000000], np.uint32)


def steepest(
    integrand: AbstractIntegrand,
    point: Float[Array, " dim"],
    taken: Float[Array, "count dim"] | None = None,
) -> Float[Array, " dim"]:
    """The unit gradient of the smooth part at `point`, or where that vanishes, around it.

    It is made orthogonal to the rows of `taken`, which are orthonormal or zero.
    """

    def project(vectors: Array) -> Array:
        return vectors if taken is None else vectors - matmul(matmul(vectors, taken.T), taken)

    offsets = pilot_points(integrand.dim) * (np.arange(PILOT) > 0)[:, None]
    _, gradients = values_and_gradients(smooth_part, integrand, point + offsets)
    vanishing = np.finfo(float_dtype()).eps ** 0.7
    noise = vanishing * xp.abs(gradients).max(axis=1).mean()
    slopes = project(gradients)

    def around() -> Float[Array, " dim"]:
        return otherwise(xp.abs(slopes).max() > 8 * noise, shared(slopes), without_gradients)

    def without_gradients() -> Float[Array, " dim"]:
        slope = project(unit(slope_from_values(integrand, ~gradients.any())))
        # If the function is constant in all other directions, take the axis least used so far.
        used = np.zeros(len(point)) if taken is None else (taken**2).sum(axis=0)
        axis = 1.0 * (np.arange(len(point)) == used.argmin())
        return xp.where(abs(slope).max() > 8 * vanishing, slope, axis)

    # The second projection takes out what rounding left of the first.
    return unit(project(project(unit(otherwise(abs(slopes[0]).max() > noise, slopes[0], around)))))


def shared(gradients: Float[Array, "points dim"]) -> Float[Array, " dim"]:
    """The mean gradient. Where they cancel, as a symmetric payoff's do, their principal axis."""
    mean = gradients.mean(axis=0)
    agree = abs(mean).sum() >= _ONE_SIDED * abs(gradients).sum(axis=1).mean()
    return otherwise(agree, mean, lambda: principal_directions(gradients, 1)[0])


def slope_from_values(
    integrand: AbstractIntegrand, needed: Bool[Array, ""]
) -> Float[Array, " dim"]:
    """The main direction of a smooth part that has no gradient on the pilot, from values alone.

    If it is the same at every point, or the search is not `needed`, it is a vector of ones.
    """
    alike = np.ones(integrand.dim, float_dtype())
    if _smooth_form(integrand) <= Form.SMOOTH:  # flat somewhere is then flat everywhere
        return alike
    # Unlike a branch, a loop of no steps costs nothing under `vmap` too.
    return fori_loop(needed.astype(int), lambda *_: _stein_direction(integrand), alike)


def antithetic_normals(count: int, dim: int) -> Float[Array, "count dim"]:
    """Fixed points, made inside a compiled program, for where the pilot has too few."""
    half = normals(jnp.asarray(_SEED), jnp.arange(count // 2, dtype=np.uint32), dim)
    return jnp.concatenate([half, -half])


@by_structure
def _smooth_form(integrand: AbstractIntegrand) -> Form:
    return forms(smooth_part, integrand, normal_like(integrand))


@compiled
def _stein_direction(integrand: AbstractIntegrand) -> Float[Array, " dim"]:
    """By Stein's identities, `E f z` is the mean gradient and `E f (z zᵀ − 1)` the mean Hessian."""
    z = antithetic_normals(_VALUES, integrand.dim)
    scales = jnp.asarray(_SCALES)
    values = lax.map(lambda scale: jax.vmap(integrand.smooth_part)(scale * z), scales)
    values = jnp.where(jnp.isfinite(values), values, 0.0)
    changed = jnp.minimum((values != values[:, :1]).sum(axis=1), _VALUES // 16)
    values = values[changed.argmax()]
    values = unit(values - values.mean()) * (changed.max() > 0)
    odd = matmul(values, z)

    def power_step(_: Array, v: Float[Array, " dim"]) -> Float[Array, " dim"]:
        return unit(matmul(values * matmul(z, v), z))

    even = lax.fori_loop(0, 32, power_step, z[0])
    # Each is scored by the variance that its Hermite polynomial explains, less that of chance.
    by_odd = (odd**2).sum() - 2 * integrand.dim
    by_even = matmul(values, matmul(z, even) ** 2) ** 2 / 2 - 4 * integrand.dim
    slope = jnp.where((by_odd > 0) | (by_odd >= by_even), odd, even)
    return jnp.where(slope.any(), slope, 1.0)
