"""Preintegration in closed form: for a log path that is affine, and legs that are affine in it."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float

from jaxsdmc.core.claim import Claim, path_forms, total
from jaxsdmc.core.integrand import AbstractIntegrand, Transformed
from jaxsdmc.methods.preintegration.line import Line, conditions_of, has_one_boundary
from jaxsdmc.numerics.arrays import on_host, otherwise
from jaxsdmc.numerics.compiling import briefly_compiled
from jaxsdmc.numerics.derivatives import spoil_past
from jaxsdmc.numerics.linalg import unit
from jaxsdmc.numerics.structure import Form, smooth

_NUDGE = 0.02  # the slope that a wayward term is given, as a share of the largest


def has_closed_form(integrand: AbstractIntegrand) -> bool:
    if not isinstance(integrand, Claim) or integrand.dim == 0:
        return False
    if integrand.model.affine_normals(len(integrand.times)) is None:
        return False
    legs = path_forms(integrand)
    affine = all(form <= Form.AFFINE for form in jax.tree.leaves(legs))
    return affine and all(leg.weight == Form.CONSTANT for leg in legs)


class ClosedForm(Transformed):
    """The claim's mean along `direction`, as a function of the other normals.

    Whether each condition crosses only once is checked at every call. Where one might not, the
    claim is sampled as it stands, so a direction that has gone stale costs speed but adds no bias.
    """

    base: Claim
    direction: Float[Array, " dim"]

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        line = Line(self.base, z, self.direction)
        usable = line.crosses_once()

        def as_it_stands() -> Float[Array, ""]:
            with smooth():  # its roughness is a run-time matter, guarded below
                return total(self.base.settle(line.path))

        value = lax.cond(usable, line.integral, as_it_stands)
        with smooth():
            continuous = all(
                leg.floor is not None and has_one_boundary(leg) for leg in line.constants
            )
            return value * spoil_past(int(continuous), value, ~usable | line.misses_a_boundary())

    def smooth_part(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        return self.base.smooth_part(z - (self.direction * z).sum() * self.direction)

    def is_settled(self) -> Bool[Array, ""]:
        line = Line(self.base, jnp.zeros(self.dim), self.direction)
        # With one boundary to a leg the result is analytic, and nothing can hide between samples.
        exact = self.dim == 1 or all(map(has_one_boundary, line.constants))
        return (exact & line.crosses_once() & ~line.misses_a_boundary()) | self.base.is_settled()


def usable_direction(claim: Claim, wanted: Float[Array, " dim"]) -> Float[Array, " dim"]:
    """`wanted` within the affine normals, tilted if need be so that conditions cross only once."""
    affine = claim.model.affine_normals(len(claim.times))
    direction = unit(otherwise((wanted * affine).any(), wanted * affine, lambda: 1.0 * affine))
    crosses = on_host(_crosses_once(claim, direction))
    return otherwise(crosses, direction, lambda: on_host(_tilted(claim, direction)))


@briefly_compiled
def _crosses_once(claim: Claim, direction: Float[Array, " dim"]) -> Bool[Array, ""]:
    return Line(claim, jnp.zeros(claim.dim), direction).crosses_once()


@briefly_compiled
def _tilted(claim: Claim, direction: Float[Array, " dim"]) -> Float[Array, " dim"]:
    """The nearest direction along which every term of a sum pulls the same way (after Choi, 2018).

    It is `direction` itself if there is none, as for assets that mirror each other.
    """
    origin = jnp.zeros(claim.dim)
    line = Line(claim, origin, direction)
    sums = [part for part in conditions_of(line.forms) if part(line.forms) == Form.AFFINE]
    if not sums:
        return direction
    slopes = line.slopes.reshape(-1)
    weights = jnp.concatenate([line.terms(part)[1] for part in sums])
    rising = weights * jnp.where((weights * slopes).sum(axis=1, keepdims=True) < 0, -1.0, 1.0)
    signs = jnp.sign(rising.sum(axis=0))
    change = signs * jnp.maximum(_NUDGE * jnp.abs(slopes).max() - signs * slopes, 0.0)

    affine = claim.model.affine_normals(len(claim.times))

    def slopes_along(u: Float[Array, " dim"]) -> Float[Array, " entries"]:
        return jnp.abs(signs) * Line(claim, origin, u * affine).slopes.reshape(-1)

    _, pull_back = jax.vjp(slopes_along, direction)
    forces, _ = cg(lambda f: slopes_along(*pull_back(f)), change, tol=1e-4, maxiter=200)
    tilted = unit(direction + pull_back(forces)[0])
    better = jnp.isfinite(tilted).all() & Line(claim, origin, tilted).crosses_once()
    return jnp.where(better, tilted, direction)
