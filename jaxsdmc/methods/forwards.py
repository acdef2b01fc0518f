"""Forwards of a lognormal model, for use as known means."""

from typing import TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxsdmc.core.claim import Claim
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.numerics.types import Array

_CHUNK = 64  # normals at a time, since a long path's whole Jacobian would not fit in memory


def is_lognormal(integrand: AbstractIntegrand) -> TypeGuard[Claim]:
    """Whether it is a claim on a path whose logarithm is affine in all the normals."""
    if not isinstance(integrand, Claim):
        return False
    affine = integrand.model.affine_normals(len(integrand.times))
    return affine is not None and bool(affine.all())


def forwards(claim: Claim) -> Float[Array, "steps *assets"]:
    """`E S = median(S) · exp(Var(log S) / 2)` for each value `S` on a lognormal path."""
    zero, normals = jnp.zeros(claim.dim), np.arange(claim.dim)
    median = claim.simulate(zero).values
    _, loading = jax.linearize(lambda z: claim.simulate(z).log_growth, zero)
    chunk = min(claim.dim, _CHUNK)

    @jax.checkpoint
    def add(variances: Array, first: Array) -> tuple[Array, None]:
        axes = (first + np.arange(chunk))[:, None] == normals
        return variances + (jax.vmap(loading)(axes.astype(zero.dtype)) ** 2).sum(axis=0), None

    variances, _ = lax.scan(add, jnp.zeros_like(median), normals[::chunk])
    return median * jnp.exp(variances / 2)
