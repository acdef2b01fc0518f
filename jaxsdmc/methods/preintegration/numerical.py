"""Preintegration for any integrand: find where each leg pays on the line, and draw from there."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxsdmc.core.integrand import leg_forms
from jaxsdmc.methods.preintegration.line import LineMean, affine_normals, legs_along
from jaxsdmc.methods.preintegration.parts import Parts, as_parts, only_kinks
from jaxsdmc.numerics.annotations import continuous, smooth
from jaxsdmc.numerics.arrays import matmul
from jaxsdmc.numerics.bracketing import PROBES, reach, rising_roots
from jaxsdmc.numerics.derivatives import spoil_past
from jaxsdmc.numerics.normal import FAR, mass, truncated
from jaxsdmc.numerics.types import Array
from jaxsdmc.tracing.smoothness import Form

_NODES = np.sqrt(3) * np.array([-1.0, 0.0, 1.0])  # of Gauss and Hermite's rule
_WIDER = 1.4  # the spread of the draw's rank, since the rule misses most in the tails

Along = Callable[[Float[Array, " n"]], Parts]


class Bounds(NamedTuple):
    low: Float[Array, " parts"]
    high: Float[Array, " parts"]


class NumericalPreintegration(LineMean):
    """An integrand's mean along one direction, estimated between the roots of its conditions.

    Each leg is integrated over its interval by three-point quadrature, and one draw from the
    interval makes up what the rule misses. Outside the interval the leg is sampled as it stands.
    So the mean is right whatever the interval, even where a condition crosses several times.

    The draw moves with the interval's ends, which makes derivatives right. A sample that shows a
    boundary anywhere else makes those that it would spoil NaN.
    """

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, "..."]:
        x = matmul(z, self.direction)
        along = self._along(z - x * self.direction)
        order = int(only_kinks(leg_forms(self.base)))  # up to which a stray spoils no derivative
        # If a stray spoils every derivative, the sample's own point needs none, and is a probe.
        is_probe = self._follows_roots and not order
        with smooth():
            probes = lax.stop_gradient(along(jnp.append(PROBES.astype(z.dtype), x)[: 3 + is_probe]))
        probed = probes.margins[:3]
        interval = _paying_interval(along, probed)
        if not self._follows_roots:
            interval = lax.stop_gradient(interval)

        with smooth():
            empty = interval.high <= interval.low
            low, high = jnp.where(empty, -FAR, interval.low), jnp.where(empty, FAR, interval.high)
            chance = jnp.where(empty, 0.0, mass(low, high))
            draws = truncated(low, high, jnp.append(_NODES.astype(z.dtype), _rank(x))[:, None])
        found = along(draws.reshape(-1) if is_probe else jnp.append(draws, x))
        inside = Parts(*(_own(each[: draws.size]) for each in found))
        outside = Parts(*(each[-1] for each in (probes if is_probe else found)))
        with smooth():
            beyond = (x < interval.low) | (x >= interval.high)
            value = matmul(_integral(inside.paid, x), chance)
            value += jnp.where(beyond, outside.paid.T, 0.0).T.sum(axis=0)

        if not (self._follows_roots and probed.size):
            return value
        stray = _strays(
            interval, draws, inside.margins, x, outside.margins
        ) | self._misses_boundary(probed)
        return value * spoil_past(order, value, stray)

    def may_be_discontinuous(self) -> Bool[Array, ""]:
        return np.bool_(self.form > Form.KINKED)

    @property
    def _follows_roots(self) -> bool:
        """A discrete draw that a model holds fixed must not be carried along by a moving root."""
        forms = jax.tree.leaves(leg_forms(self.base))
        return affine_normals(self.base) is not None or Form.DISCONTINUOUS not in forms

    def _along(self, start: Float[Array, " dim"]) -> Along:
        legs = legs_along(self.base, start, jnp.asarray(self.direction, start.dtype))
        forms, vouched = leg_forms(self.base), self._follows_roots
        # One point at a time, so that the samples of a block stay on the axis that vectorises.
        return partial(lax.map, jax.jit(lambda x: as_parts(legs(x), forms, vouched)))

    def _misses_boundary(self, probed: Float[Array, "3 parts most"]) -> Bool[Array, ""]:
        """Whether a condition is constant along the line, but varies with the other normals."""
        far = reach() * jnp.array([-1.0, 1.0])
        heights = self._along(jnp.zeros(self.dim))(far).margins
        rounding = float(np.finfo(probed.dtype).eps) ** 0.5
        fixed = jnp.isclose(probed[1], heights, rtol=rounding, atol=0.0).any(axis=0)
        return (jnp.isclose(probed[1], probed[::2], rtol=rounding**1.5, atol=0.0) & ~fixed).any()


def _paying_interval(along: Along, probed: Float[Array, "3 parts most"]) -> Bounds:
    """From the last root of each part's rising conditions to the first of its falling ones."""
    _, parts, most = probed.shape
    if not most:
        return Bounds(jnp.full(parts, -FAR), jnp.full(parts, FAR))

    with smooth() if most == 1 else continuous():  # the condition that binds may change
        rise = (probed[2] - probed[0]) / (PROBES[2] - PROBES[0])
        sides = jnp.where(rise.T < 0, -1.0, 1.0) if most == 1 else jnp.array([[1.0], [-1.0]])
        sides = jnp.broadcast_to(sides, (len(sides), parts))
        counted = sides[..., None] * rise > 0
        scale = 1 / jnp.where(counted, jnp.abs(rise), 1.0)

        def binding(margins: Float[Array, "... sides parts most"]) -> Float[Array, "... ends"]:
            least = jnp.where(counted, margins * scale, FAR**2).min(axis=-1)
            return least.reshape(*least.shape[:-2], -1)

        mirrored = jnp.where(sides[..., None] > 0, probed[:, None], probed[::-1, None])
        roots = rising_roots(
            lambda t: binding(_own(along(sides.reshape(-1) * t).margins)), binding(mirrored)
        ).reshape(sides.shape)
        low, high = jnp.where(sides > 0, roots, -FAR), jnp.where(sides > 0, FAR, -roots)
        return Bounds(low[0], high[-1])


def _own(found: Float[Array, "points parts ..."]) -> Float[Array, "each parts ..."]:
    """What each part found at its own points, where the parts take turns among the points."""
    parts = found.shape[1]
    return jnp.stack([found[i::parts, i] for i in range(parts)], axis=1)


def _rank(x: Float[Array, ""]) -> Float[Array, ""]:
    """It stops where Φ would round to 1, since a function of Φ may be infinite there."""
    last = (-1.6 * math.log(np.finfo(x.dtype).eps)) ** 0.5
    return jnp.clip(_WIDER * x, -last, last)


def _integral(paid: Float[Array, "4 parts ..."], x: Float[Array, ""]) -> Float[Array, "... parts"]:
    """The mean of the parabola through the nodes, plus the draw's weighted distance from it."""
    left, middle, right, draw = jnp.moveaxis(paid, 1, -1)
    slope, curvature = (right - left) / (2 * _NODES[2]), (right + left - 2 * middle) / 6
    rank, weight = _rank(x), _WIDER * jnp.exp((1 - _WIDER**2) * x * x / 2)
    return middle + curvature + weight * (draw - middle - rank * (slope + curvature * rank))


def _strays(
    interval: Bounds,
    draws: Float[Array, "4 parts"],
    inside: Float[Array, "4 parts most"],
    x: Float[Array, ""],
    outside: Float[Array, "parts most"],
) -> Bool[Array, ""]:
    """Whether some part has a boundary that is clearly not an end of its interval."""
    slack = float(np.finfo(x.dtype).eps) ** (1 / 3)
    within = (interval.low + slack < draws) & (draws < interval.high - slack)
    holds = (inside >= 0).all(axis=-1)
    mixed = (within & holds).any(axis=0) & (within & ~holds).any(axis=0)
    without = (x < interval.low - slack) | (x > interval.high + slack)
    return (mixed | (without & (outside >= 0).all(axis=-1))).any()
