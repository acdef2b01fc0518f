"""A claim along a line of normals, on which its path is `spot · exp(levels + slopes · x)`."""

from collections.abc import Callable
from functools import cached_property

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsdmc.core.claim import Claim, path_forms
from jaxsdmc.core.product import Leg
from jaxsdmc.numerics.normal import FAR, cdf, mass
from jaxsdmc.numerics.roots import HalfLine, orientation, single_crossing, sum_crossing
from jaxsdmc.numerics.structure import Form

Part = Callable[[list[Leg]], Array]
"""Picks one amount or condition out of the legs."""


def conditions_of(forms: list[Leg]) -> list[Part]:
    return [part for i, leg in enumerate(forms) for group in _parts(i, leg) for part in group]


def _parts(i: int, leg: Leg) -> tuple[list[Part], list[Part]]:
    """Leg `i`'s conditions, and its survival conditions."""
    return (
        [lambda legs, j=j: legs[i].conditions[j] for j in range(len(leg.conditions))],  # type: ignore[misc]
        [lambda legs, j=j: legs[i].survival[j] for j in range(len(leg.survival))],  # type: ignore[misc]
    )


class Line:
    """The points `z + (x − direction · z) direction`, for legs that are affine in the path.

    Every amount and condition is then a sum of exponentials in `x`, whose coefficients come from
    differentiating the product's own `legs`.
    """

    def __init__(self, claim: Claim, z: Float[Array, " dim"], direction: Float[Array, " dim"]):
        self.claim, self.forms = claim, path_forms(claim)
        self.path, tangent = jax.jvp(claim.simulate, (z,), (jnp.asarray(direction, z.dtype),))
        assert self.path.log_growth is not None and tangent.log_growth is not None
        self.slopes = tangent.log_growth
        self.levels = self.path.log_growth - self.slopes * (direction * z).sum()
        self.ones = jnp.ones(self.slopes.shape, z.dtype)
        self.constants, self.linear = jax.linearize(self._legs, 0 * self.ones)

    def _legs(self, growth: Float[Array, "steps *assets"]) -> list[Leg]:
        values = self.path.spot * growth
        return self.claim.settle(eqx.tree_at(lambda path: path.values, self.path, values))

    def terms(self, part: Part) -> tuple[Float[Array, " k"], Float[Array, "k entries"]]:
        """The constant and the weights of each entry of a condition."""
        constants = part(self.constants).reshape(-1)
        weights = jax.jacrev(lambda growth: part(self._legs(growth)))(self.ones)
        return constants, weights.reshape(len(constants), self.ones.size)

    @cached_property
    def _entrywise(self) -> list[list[Leg]]:
        return [self.linear(each) for each in (self.ones, self.levels, self.slopes)]

    def half_lines(self, part: Part) -> HalfLine:
        """Where each entry of a condition holds."""
        constant = part(self.constants)
        if part(self.forms) <= Form.POINTWISE:
            weight, level, slope = map(part, self._entrywise)
            scale = jnp.where(weight == 0, 1.0, weight)
            return single_crossing(constant, weight, level / scale, slope / scale)
        along = jax.vmap(sum_crossing, (0, 0, None, None))
        found = along(*self.terms(part), self.levels.reshape(-1), self.slopes.reshape(-1))
        return HalfLine(*(each.reshape(constant.shape) for each in found))

    def crosses_once(self) -> Bool[Array, ""]:
        """Whether every condition is sure to hold on a half-line."""
        sums = [part for part in conditions_of(self.forms) if part(self.forms) == Form.AFFINE]
        check = jax.vmap(orientation, (0, 0, None))
        found = [check(*self.terms(part), self.slopes.reshape(-1))[1].all() for part in sums]
        return jnp.stack([jnp.asarray(True), *found]).all()

    def misses_a_boundary(self) -> Bool[Array, ""]:
        """Whether some condition is random, but does not change along this line."""
        probe = np.cos(np.arange(self.claim.dim) ** 2 + 1.0)
        across = Line(self.claim, jnp.zeros(self.claim.dim), probe).slopes  # type: ignore[arg-type]
        # With positive and negative slopes taken apart, only terms that are all still give 0.
        along, anywhere = (
            self.linear(jnp.abs(s) * (1 + jnp.abs(s))) for s in (self.slopes, across)
        )
        missed = [
            ((part(along) == 0) & (part(anywhere) != 0)).any() for part in conditions_of(self.forms)
        ]
        return jnp.stack([jnp.asarray(False), *missed]).any()

    def integral(self) -> Float[Array, ""]:
        """The mean of the discounted payoff over a standard normal `x`."""
        legs = range(len(self.forms))
        return sum((self._leg_integral(i).sum() for i in legs), jnp.zeros((), self.ones.dtype))

    def _leg_integral(self, i: int) -> Float[Array, "*payments"]:
        leg = self.constants[i]
        region, chance = self._region(i)
        paid = leg.amount * chance(*region, 0.0)
        if self.forms[i].amount == Form.CONSTANT:
            return leg.weight * paid

        # Against the normal density, exp(slope · x) is the same density moved by the slope.
        means = jnp.exp(self.levels + self.slopes**2 / 2)

        def random_part(*region: Array) -> Float[Array, "*payments"]:
            return self.linear(means * chance(*region, self.slopes))[i].amount

        if leg.survival:
            return leg.weight * (paid + jnp.diagonal(jax.vmap(random_part)(*region)))
        return leg.weight * (paid + random_part(*region))

    def _region(self, i: int) -> tuple[tuple[Array, Array], Callable[..., Array]]:
        """Where leg `i` pays, and the function that gives its probability under a shifted normal."""
        whole, rowwise = ([self.half_lines(p) for p in group] for group in _parts(i, self.forms[i]))
        if has_one_boundary(self.constants[i]) and whole:
            (half,) = whole
            return (half.root.reshape(()), half.side.reshape(())), _half_line_mass
        low, high = jnp.full((), -FAR, self.ones.dtype), jnp.full((), FAR, self.ones.dtype)
        for half in whole:
            lows, highs = _ends(half)
            low = jnp.maximum(low, lows.max(initial=-FAR))
            high = jnp.minimum(high, highs.min(initial=FAR))
        for half in rowwise:
            lows, highs = (each.reshape(len(each), -1) for each in _ends(half))
            low = jnp.maximum(low, lax.cummax(lows.max(axis=1)))
            high = jnp.minimum(high, lax.cummin(highs.min(axis=1)))
        return (low, jnp.maximum(low, high) if whole or rowwise else high), _interval_mass


def has_one_boundary(leg: Leg) -> bool:
    return not leg.survival and [each.size for each in leg.conditions] in ([], [1])


def _ends(half: HalfLine) -> tuple[Array, Array]:
    return jnp.where(half.side > 0, half.root, -FAR), jnp.where(half.side > 0, FAR, half.root)


def _half_line_mass(root: Array, side: Array, shift: Array) -> Array:
    return cdf(side * (shift - root))


def _interval_mass(low: Array, high: Array, shift: Array) -> Array:
    return mass(low - shift, high - shift)
