"""Preintegration in closed form: for a log path that is affine, and legs that are affine in it."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxsdmc.core.claim import Claim, total
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.jumps import Jumps
from jaxsdmc.core.trees import changed, map_parts
from jaxsdmc.methods.preintegration.boundaries import is_known, live_boundaries, misses_a_boundary
from jaxsdmc.methods.preintegration.entries import entries_of, steps_read
from jaxsdmc.methods.preintegration.expansion import DENSE_NORMALS, expand
from jaxsdmc.methods.preintegration.integral import crosses_once, leg_integral
from jaxsdmc.methods.preintegration.line import DenseLine, Line, ModelLine, Section, affine_normals
from jaxsdmc.methods.preintegration.terms import AffineLeg, Terms, sums_in
from jaxsdmc.methods.preintegration.tilt import is_mixture
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.annotations import smooth
from jaxsdmc.numerics.arrays import certainly, matmul, stop_gradient
from jaxsdmc.numerics.derivatives import spoil_past
from jaxsdmc.numerics.linalg import Rotation
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.compiling import compiled


@compiled
def _slopes(line: Line) -> Float[Array, " entries"]:
    return line.through(jnp.zeros_like(line.direction)).slopes


def line_along(claim: Claim, direction: Float[Array, " dim"]) -> Line:
    _, origin, loadings = expand(claim)
    if loadings is None or claim.dim > DENSE_NORMALS or not np.all(affine_normals(claim)):
        return ModelLine(direction, claim.model, claim.times, steps_read(claim))
    slopes = matmul(direction, loadings)
    return DenseLine(direction, origin, loadings - direction[:, None] * slopes, slopes)


def _on_every_path(
    claim: Claim, legs: list[AffineLeg], direction: Float[Array, " dim"]
) -> Bool[Array, ""]:
    """`crosses_once`, whatever the slopes are. Those of a mixture have the direction's sign."""
    sums = sums_in(legs)
    if not sums or not is_mixture(claim):
        return np.bool_(not sums)
    signed = [direction, *(each.weights for each in sums)]
    return xp.asarray([((x >= 0).all(-1) | (x <= 0).all(-1)).all() for x in signed]).all()


class AlongLine(AbstractIntegrand):
    """An integrand that sees the normals only through its line."""

    line: Line

    def path(self, z: Float[Array, " dim"]) -> Float[Array, " entries"]:
        return jnp.exp(self.line.through(z).levels)

    def rotated(self, rotation: Rotation) -> AbstractIntegrand:
        if not isinstance(self.line, DenseLine):
            return super().rotated(rotation)
        turn = rotation(np.eye(self.dim))
        turned = (matmul(turn, self.line.direction), matmul(turn, self.line.loadings))
        return changed(self, line=changed(self.line, direction=turned[0], loadings=turned[1]))


class ClosedForm(AlongLine):
    """A claim's mean along one direction, as a function of the other normals.

    Whether each condition crosses only once is worked out at every call. Where one might not, the
    payoff itself is sampled, so a direction fitted elsewhere costs speed but adds no bias.
    """

    affine_legs: list[AffineLeg]
    misses_boundary: Bool[Array, ""]  # some condition is random, but does not change along the line
    origin: Float[Array, " entries"]  # the log path at `z = 0`
    slopes: Float[Array, " entries"]  # its change along the line
    reach: Float[Array, " entries"]  # how far it moves: its deviation, where `is_normal`
    is_affine: bool = eqx.field(static=True)  # in all the normals
    is_normal: bool = eqx.field(static=True)
    crosses_once: bool = eqx.field(static=True)  # known for every path
    continuous: bool = eqx.field(static=True)  # the payoff may kink, but has no discontinuity

    def __init__(
        self, claim: Claim, direction: Float[Array, " dim"], continuous: bool, vouched: bool = False
    ) -> None:
        """`vouched` says that it `is_regular`, which could not be seen of a traced claim."""
        legs, origin, loadings = expand(claim)
        affine, steps = affine_normals(claim), steps_read(claim)
        assert affine is not None
        self.dim, self.line, self.continuous = claim.dim, line_along(claim, direction), continuous
        self.affine_legs = map_parts(lambda terms: terms.aligned(len(origin)), Terms, legs)
        slopes = _slopes(self.line) if loadings is None else matmul(direction, loadings)

        # How far each entry of the path moves. Only of an affine model does the origin tell.
        if not affine.all():
            reach = entries_of(claim.times > 0, steps).repeat(len(origin) // len(steps)) * 1.0
        elif loadings is not None:
            reach = (stop_gradient(loadings) ** 2).sum(axis=0) ** 0.5
        else:
            anywhere = np.cos(np.arange(claim.dim) ** 2 + 1.0)
            reach = abs(_slopes(ModelLine(anywhere, claim.model, claim.times, steps)))

        self.origin, self.slopes, self.reach = origin, slopes, reach
        self.is_affine = bool(affine.all())
        self.is_normal = self.is_affine and loadings is not None
        if vouched:
            self.crosses_once, self.misses_boundary = True, np.False_
            return
        self.crosses_once = certainly(
            crosses_once(legs, slopes) if self.is_affine else _on_every_path(claim, legs, direction)
        )
        self.misses_boundary = misses_a_boundary(legs, slopes, reach)

    @property
    def is_regular(self) -> bool:
        """Whether the line is known to cross every boundary, and each only once."""
        return self.crosses_once and certainly(~self.misses_boundary)

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        return self.along(self.line.through(z))

    def along(self, section: Section) -> Float[Array, ""]:
        levels, slopes, position, weight, _ = section

        def integrated() -> Float[Array, ""]:
            return sum(leg_integral(leg, levels, slopes) for leg in self.affine_legs)

        def sampled() -> Float[Array, ""]:
            with smooth():  # how rough it is, is a run-time matter, guarded below
                growth = jnp.exp(levels + slopes * position)
                return total([leg.at(growth) for leg in self.affine_legs])

        if self.crosses_once:
            value, rough = integrated(), self.misses_boundary
        else:
            # Both branches have the same mean along the line, so a switch moves no discontinuity.
            with smooth():
                once = crosses_once(*stop_gradient((self.affine_legs, slopes)))
            value, rough = lax.cond(once, integrated, sampled), self.misses_boundary | ~once
        return weight * value * spoil_past(int(self.continuous), value, rough)

    def smooth_part(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        """The log of the value, which has a gradient far into the tails, and no kink to drop."""
        return jnp.log(jnp.abs(self(z)))

    def zero_variance_is_exact(self) -> Bool[Array, ""]:
        legs, origin, reach = self.affine_legs, self.origin, self.reach
        live = [live_boundaries(x, origin, reach) if self.is_normal else x.boundaries for x in legs]
        # With one boundary to a leg the result is analytic, so nothing can hide between samples.
        analytic = self.is_affine & ((self.dim == 1) | (xp.asarray(live) <= 1).all())
        is_smooth = crosses_once(legs, self.slopes) & ~self.misses_boundary
        return (analytic & is_smooth) | ~reach.any() | is_known(legs, origin, reach)

    def may_be_discontinuous(self) -> Bool[Array, ""]:
        return self.misses_boundary | (not self.crosses_once and super().may_be_discontinuous())

    def jumps(self) -> Jumps | None:
        line = self.line
        return Jumps.of(self, line.model, line.times) if isinstance(line, ModelLine) else None
