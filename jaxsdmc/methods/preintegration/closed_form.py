"""Preintegration in closed form: for a log path that is affine, and legs that are affine in it."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxsdmc.core.claim import Claim, path_forms, total
from jaxsdmc.core.integrand import AbstractIntegrand, normal_like
from jaxsdmc.core.product import Leg
from jaxsdmc.core.unfolded import unfolded_to_affine
from jaxsdmc.methods.preintegration.entries import entries_of, steps_read
from jaxsdmc.methods.preintegration.integral import crosses_once, leg_integral
from jaxsdmc.methods.preintegration.line import DenseLine, Line, ModelLine, affine_normals
from jaxsdmc.methods.preintegration.terms import AffineLeg, Terms, affine_legs
from jaxsdmc.numerics.arrays import float_dtype, frozen, is_traced, matmul, namespace, on_host
from jaxsdmc.numerics.compiling import briefly_compiled
from jaxsdmc.numerics.derivatives import spoil_past
from jaxsdmc.numerics.linalg import Rotation
from jaxsdmc.numerics.programs import by_structure, remembered
from jaxsdmc.numerics.structure import Form, forms, smooth
from jaxsdmc.numerics.types import Array

_DENSE = 256  # past so many normals, running the model is cheaper than a matrix product
_MOST_SUMS = 32  # of a large path; past so many, going through the model is cheaper
_LOADINGS = 2**22  # the largest matrix of them that is ever formed
_LEVEL = 1e-6  # a slope below this share of a condition's whole movement counts as none
_NEGLIGIBLE = 12.0  # standard deviations
_HUGE = 1e25  # stands for no cap on the growth


def affine_version(integrand: AbstractIntegrand) -> Claim | None:
    """The integrand as a claim with a closed form, with its payoff unfolded if that makes one."""
    if not isinstance(integrand, Claim) or affine_normals(integrand) is None:
        return None
    if _is_affine(integrand):
        return integrand
    unfolded = unfolded_to_affine(integrand)
    return unfolded if _is_affine(unfolded) else None


@by_structure
def _is_affine(claim: Claim) -> bool:
    legs = path_forms(claim)
    if any(form > Form.AFFINE for form in jax.tree.leaves(legs)) or _has_many_sums(claim):
        return False

    def with_values_fixed(claim: Claim, z: Float[Array, " dim"]) -> list[Leg]:
        path = claim.simulate(z)
        return claim.settle(replace(path, values=jnp.ones_like(path.values)))

    # Normals may reach the legs by other ways than the values, such as the discount factors.
    others = jax.tree.leaves(forms(with_values_fixed, claim, normal_like(claim)))
    return not any(others) and all(leg.weight == Form.CONSTANT for leg in legs)


def _has_many_sums(claim: Claim) -> bool:
    """Each sum is stored over the whole path, so one on every date would cost the path's square."""
    if claim.dim <= _DENSE:
        return False
    shapes = eqx.filter_eval_shape(Claim.legs, claim, normal_like(claim))
    pairs = zip(jax.tree.leaves(shapes), jax.tree.leaves(path_forms(claim)), strict=True)
    return sum(each.size for each, form in pairs if form == Form.AFFINE) > _MOST_SUMS


class Expansion(NamedTuple):
    """A claim's legs, and its log path about `z = 0`."""

    legs: list[AffineLeg]
    origin: Float[Array, " entries"]
    loadings: Float[Array, "dim entries"] | None  # left out where it would be too large


@remembered
def expand(claim: Claim) -> Expansion:
    return on_host(_expand(claim))


@briefly_compiled
def _expand(claim: Claim) -> Expansion:
    def log_path(z: Float[Array, " dim"]) -> Float[Array, " entries"]:
        return entries_of(claim.simulate(z).log_growth, steps_read(claim))

    origin, along = jax.linearize(log_path, jnp.zeros(claim.dim))
    loadings = jax.vmap(along)(jnp.eye(claim.dim)) if claim.dim * origin.size <= _LOADINGS else None
    return Expansion(affine_legs(claim), origin, loadings)


def _slopes(line: Line) -> Float[Array, " entries"]:
    return on_host(_slopes_at_origin(line))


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
    continuous: bool = eqx.field(static=True)  # the payoff may kink, but does not jump

    def __init__(self, claim: Claim, direction: Float[Array, " dim"], continuous: bool) -> None:
        legs, origin, loadings = expand(claim)
        affine, steps = affine_normals(claim), steps_read(claim)
        assert affine is not None
        self.dim, self.affine_legs, self.continuous = claim.dim, legs, continuous
        if affine.all() and claim.dim <= _DENSE and loadings is not None:
            slopes = matmul(direction, loadings)
            self.line = DenseLine(direction, origin, loadings - direction[:, None] * slopes, slopes)
        else:
            self.line = ModelLine(direction, claim.model, claim.times, steps)
            slopes = matmul(direction, loadings) if loadings is not None else _slopes(self.line)

        # How far each entry of the path moves. Only of an affine model does the origin tell.
        live = [leg.boundaries for leg in legs]
        if not affine.all():
            reach = entries_of(claim.times > 0, steps).repeat(len(origin) // len(steps)) * 1.0
        elif loadings is not None:
            reach = (frozen(loadings) ** 2).sum(axis=0) ** 0.5
            live = [_live_boundaries(leg, origin, reach) for leg in legs]
        else:
            anywhere = np.cos(np.arange(claim.dim) ** 2 + 1.0)
            reach = abs(_slopes(ModelLine(anywhere, claim.model, claim.times, steps)))

        once = crosses_once(legs, slopes)
        self.crosses_once = bool(affine.all()) and not is_traced(once) and bool(once)
        self.blind = _misses_a_boundary(legs, slopes, reach)
        # With one boundary to a leg the result is analytic, so nothing can hide between samples.
        analytic = affine.all() & ((claim.dim == 1) | (namespace(live).asarray(live) <= 1).all())
        self.exact = (
            (analytic & once & ~self.blind) | ~reach.any() | _never_pays(legs, origin, reach)
        )

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        levels, slopes, position, weight = self.line.through(z)

        def integrated() -> Float[Array, ""]:
            return sum(leg_integral(leg, levels, slopes) for leg in self.affine_legs)

        def as_it_stands() -> Float[Array, ""]:
            with smooth():  # how rough it is, is a run-time matter, guarded below
                growth = jnp.exp(levels + slopes * position)
                return total([leg.at(growth) for leg in self.affine_legs])

        if self.crosses_once:
            value, rough = integrated(), self.blind
        else:
            with smooth():
                once = crosses_once(self.affine_legs, slopes)
            value, rough = lax.cond(once, integrated, as_it_stands), self.blind | ~once
        return weight * value * spoil_past(int(self.continuous), value, rough)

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
    """Whether the terms of some random condition all grow alike, so that its sign never changes."""
    xp = namespace(legs, slopes, reach)

    def is_missed(c: Terms) -> Bool[Array, ""]:
        tie_break = abs(c.constant) < np.finfo(float_dtype()).tiny ** 0.5
        signs = xp.concatenate([c.weights, xp.where(tie_break, 0.0, c.constant)[..., None]], -1)
        rates = xp.broadcast_to(c.read(slopes), c.weights.shape)
        rates = xp.concatenate([rates, 0 * signs[..., :1]], -1)
        spread = sum(xp.where(signs != 0, r, -np.inf).max(axis=-1) for r in (rates, -rates))
        moves = ((c.weights != 0) * c.read(reach)).sum(axis=-1)
        opposed = (signs > 0).any(axis=-1) & (signs < 0).any(axis=-1)
        return (opposed & (spread < _LEVEL * moves / max(c.weights.shape[-1], 1))).any()

    missed = [is_missed(c) for leg in legs for c in leg.conditions + leg.survival]
    return xp.asarray([False, *missed]).any()


def _live_boundaries(leg: AffineLeg, origin: Array, deviations: Array) -> Int[Array, ""]:
    """How many of a leg's conditions fail on more than a negligible share of what paths pay."""
    xp = namespace(leg, origin, deviations)
    widest = deviations * (_NEGLIGIBLE + deviations.max())
    floors, caps = (xp.exp(xp.minimum(origin + by, np.log(_HUGE))) for by in (-widest, widest))
    worst = [
        c.constant + c.weigh(xp.where(c.weights > 0, c.read(floors), c.read(caps)))
        for c in leg.conditions + leg.survival
    ]
    return xp.asarray([0, *((each < 0).sum() for each in worst)]).sum()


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
