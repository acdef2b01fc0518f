"""Preintegration in closed form: for a log path that is affine, and legs that are affine in it."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxsdmc.core.claim import Claim, path_forms, total
from jaxsdmc.core.integrand import AbstractIntegrand, normal_like
from jaxsdmc.core.product import Leg
from jaxsdmc.methods.preintegration.integral import crosses_once, leg_integral
from jaxsdmc.methods.preintegration.line import DenseLine, Line, ModelLine
from jaxsdmc.methods.preintegration.terms import AffineLeg, affine_legs
from jaxsdmc.numerics.arrays import is_traced, matmul, namespace, on_host
from jaxsdmc.numerics.compiling import briefly_compiled
from jaxsdmc.numerics.derivatives import spoil_past
from jaxsdmc.numerics.linalg import Rotation
from jaxsdmc.numerics.programs import by_structure
from jaxsdmc.numerics.structure import Form, forms, smooth
from jaxsdmc.numerics.types import Array

_DENSE = 256  # past so many normals, running the model is cheaper than a matrix product
_LOADINGS = 2**22  # the largest matrix of them that is ever formed
_HUGE = 1e25  # stands for no cap on the growth


@by_structure
def has_closed_form(integrand: AbstractIntegrand) -> bool:
    if not isinstance(integrand, Claim) or integrand.dim == 0:
        return False
    affine = integrand.model.affine_normals(len(integrand.times))
    legs = path_forms(integrand)
    if affine is None or any(form > Form.AFFINE for form in jax.tree.leaves(legs)):
        return False
    if any(leg.weight != Form.CONSTANT for leg in legs):
        return False

    def with_values_fixed(claim: Claim, z: Float[Array, " dim"]) -> list[Leg]:
        return claim.settle(
            eqx.tree_at(lambda p: p.values, claim.simulate(z), replace_fn=jnp.ones_like)
        )

    # Normals that are not affine may reach the legs by other ways, such as the discount factors.
    return bool(affine.all()) or not any(
        jax.tree.leaves(forms(with_values_fixed, integrand, normal_like(integrand)))
    )


class Expansion(NamedTuple):
    """A claim's legs, and its log path about `z = 0`."""

    legs: list[AffineLeg]
    origin: Float[Array, " entries"]
    loadings: Float[Array, "dim entries"] | None  # left out where it would be too large


@briefly_compiled
def expand(claim: Claim) -> Expansion:
    zero = jnp.zeros(claim.dim)
    origin, along = jax.linearize(lambda z: claim.simulate(z).log_growth.reshape(-1), zero)
    loadings = jax.vmap(along)(jnp.eye(claim.dim)) if claim.dim * origin.size <= _LOADINGS else None
    return Expansion(affine_legs(claim), origin, loadings)


@briefly_compiled
def _slopes_at_origin(line: Line) -> Float[Array, " entries"]:
    return line.through(jnp.zeros_like(line.direction)).slopes


class ClosedForm(AbstractIntegrand):
    """A claim's mean along one direction, as a function of the other normals.

    Whether each condition crosses only once is worked out at every call. Where one might not, the
    payoff is sampled as it stands, so a direction that has gone stale costs speed but adds no bias.
    """

    line: Line
    affine_legs: list[AffineLeg]
    blind: Bool[Array, ""]  # some condition is random, but does not change along the line
    exact: Bool[Array, ""]  # samples that agree prove the value
    crosses_once: bool = eqx.field(static=True)  # known for every path

    def __init__(self, claim: Claim, direction: Float[Array, " dim"]) -> None:
        legs, origin, loadings = on_host(expand(claim))
        affine = claim.model.affine_normals(len(claim.times))
        assert affine is not None
        self.dim, self.affine_legs = claim.dim, legs
        if affine.all() and claim.dim <= _DENSE and loadings is not None:
            slopes, reach = matmul(direction, loadings), abs(loadings).sum(axis=0)
            self.line = DenseLine(direction, origin, loadings - direction[:, None] * slopes, slopes)
        else:
            self.line = ModelLine(direction * affine, claim.model, claim.times)
            anywhere = ModelLine(np.cos(np.arange(claim.dim) ** 2 + 1.0), claim.model, claim.times)
            slopes, reach = on_host([_slopes_at_origin(each) for each in (self.line, anywhere)])

        once = crosses_once(legs, slopes)
        self.crosses_once = bool(affine.all()) and not is_traced(once) and bool(once)
        self.blind = _misses_a_boundary(legs, slopes, reach)
        # With one boundary to a leg the result is analytic, so nothing can hide between samples.
        analytic = claim.dim == 1 or all(leg.boundaries <= 1 for leg in legs)
        self.exact = (
            (analytic & once & ~self.blind) | ~reach.any() | _never_pays(legs, origin, reach)
        )

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        levels, slopes, weight = self.line.through(z)

        def integrated() -> Float[Array, ""]:
            return sum(leg_integral(leg, levels, slopes) for leg in self.affine_legs)

        def as_it_stands() -> Float[Array, ""]:
            with smooth():  # how rough it is, is a run-time matter, guarded below
                growth = jnp.exp(levels + slopes * matmul(z, self.line.direction))
                return total([leg.at(growth) for leg in self.affine_legs])

        if self.crosses_once:
            value, rough = integrated(), self.blind
        else:
            with smooth():
                once = crosses_once(self.affine_legs, slopes)
            value, rough = lax.cond(once, integrated, as_it_stands), self.blind | ~once
        continuous = all(leg.boundaries == (leg.floor is not None) for leg in self.affine_legs)
        return weight * value * spoil_past(int(continuous), value, rough)

    def path(self, z: Float[Array, " dim"]) -> Float[Array, " entries"]:
        return jnp.exp(self.line.through(z).levels)

    def smooth_part(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        """The log of the value, which has a gradient far into the tails, and no kink to drop."""
        return jnp.log(jnp.abs(self(z)))

    def rotated(self, rotation: Rotation) -> AbstractIntegrand:
        if not isinstance(self.line, DenseLine):
            return super().rotated(rotation)
        turn = rotation(np.eye(self.dim))
        turned = (matmul(turn, self.line.direction), matmul(turn, self.line.loadings))
        return eqx.tree_at(lambda form: (form.line.direction, form.line.loadings), self, turned)

    def is_settled(self) -> Bool[Array, ""]:
        return self.exact


def _misses_a_boundary(legs: list[AffineLeg], slopes: Array, reach: Array) -> Bool[Array, ""]:
    missed = [
        (
            ~(c.weights * c.read(slopes)).any(axis=-1) & (c.weights * c.read(reach)).any(axis=-1)
        ).any()
        for leg in legs
        for c in leg.conditions + leg.survival
    ]
    return namespace(missed).asarray([False, *missed]).any()


def _never_pays(legs: list[AffineLeg], origin: Array, reach: Array) -> Bool[Array, ""]:
    """Whether every leg has a condition that no path meets, given those on single dates."""
    xp = namespace(legs, origin, reach)
    entries = np.arange(len(origin))

    def is_dead(leg: AffineLeg) -> Bool[Array, ""]:
        floors = xp.where(reach == 0, xp.exp(origin), 0.0)
        caps = xp.where(reach == 0, floors, _HUGE)
        for c in leg.conditions:
            if c.entries is not None and c.entries.size:
                weights, read = c.weights.reshape(-1, 1), c.entries.reshape(-1, 1) == entries
                bounds = -c.constant.reshape(-1, 1) / xp.where(weights == 0, 1.0, weights)
                floors = xp.maximum(floors, xp.where(read & (weights > 0), bounds, 0.0).max(axis=0))
                caps = xp.minimum(caps, xp.where(read & (weights < 0), bounds, _HUGE).min(axis=0))
        best = [
            c.constant + c.weigh(xp.where(c.weights > 0, c.read(caps), c.read(floors)))
            for c in leg.conditions
        ]
        return xp.asarray([(floors > caps).any(), *((each < 0).any() for each in best)]).any()

    return xp.asarray([is_dead(leg) for leg in legs]).all()
