"""Continuous monitoring: what a path does between its dates, given its values on them."""

import dataclasses
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxsdmc.core.dates import Continuously, Dates
from jaxsdmc.core.path import Level, Path
from jaxsdmc.numerics.annotations import smooth
from jaxsdmc.numerics.arrays import safe_sqrt
from jaxsdmc.numerics.bridge import interest_lost, survival
from jaxsdmc.numerics.derivatives import spoil_past
from jaxsdmc.numerics.types import Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_TAIL = 25.0  # an extreme is followed until its chance has fallen by exp(−_TAIL)
_NEGLIGIBLE = 1e-12  # a chance of survival on which nothing is conditioned


def monitored(monitoring: Dates | Continuously, path: Path) -> Dates | Continuously:
    """`monitoring`, but a path that moves by jumps alone is monitored at its time steps."""
    if isinstance(monitoring, Continuously) and path.variances is None and path.bridge_order:
        return monitoring.dates
    return monitoring


def require_variances(path: Path, name: str) -> Float[Array, "steps *assets"]:
    """The path's variances. `name` is the argument that asked for continuous monitoring."""
    if path.variances is None:
        raise ValueError(
            f"{name}='continuous' needs the variance between a path's times, but this model "
            f"gives none: give {name} as a list of times, such as sd.grid(maturity, 252)"
        )
    return path.variances


class Corridor(NamedTuple):
    """Two barriers, either of which may be absent."""

    lower: Level
    upper: Level

    def meet(self, other: "Corridor") -> "Corridor":
        """The part that lies within both."""

        def tightest(pick: Any, *levels: Level) -> Level:
            given = [each for each in levels if each is not None]
            return reduce(pick, given) if given else None

        return Corridor(
            tightest(jnp.maximum, self.lower, other.lower),
            tightest(jnp.minimum, self.upper, other.upper),
        )


def confined(path: Path, lower: Level, upper: Level) -> Path:
    """The path, for a product that is paid only if it stays between these levels throughout."""
    return dataclasses.replace(path, corridor=Corridor(lower, upper).meet(Corridor(*path.corridor)))


def projected(path: Path, level: Callable[[Array], Array]) -> Path:
    """The path of one level, made of several assets, with its local variance over each step."""
    values = jnp.concatenate([jnp.asarray(path.spot)[None], path.values])
    levels, pull_back = jax.vjp(level, values)
    variances = path.variances
    if variances is not None:
        exposures = pull_back(jnp.ones_like(levels))[0] * (values if path.logarithmic else 1.0)
        with smooth():
            moves = jnp.stack([exposures[:-1], exposures[1:]]) * safe_sqrt(variances)
        shared = moves
        if path.correlation is not None:
            shared = jnp.einsum("...i,...ij->...j", moves, path.correlation, precision="highest")
        variances = (moves * shared).sum(axis=-1).mean(axis=0)
    return dataclasses.replace(
        path, spot=levels[0], values=levels[1:], variances=variances, logarithmic=False
    )


class Bridge(eqx.Module):
    """A path as a Brownian bridge from each of its times to the next.

    It gives means over all that happens in between, so it takes no normals and adds no variance.
    On a `confined` path they are conditional on that, which is how continuous features nest.
    Several assets are taken as independent within a step.
    """

    today: Float[Array, "*assets 1"]
    ends: Float[Array, "*assets steps"]
    deviations: Float[Array, "*assets steps"]
    interest: Float[Array, " steps"]
    corridor: Corridor
    logarithmic: bool = eqx.field(static=True)
    abrupt: Bool[Array, ""] | None  # whether a path that may jump moves by jumps alone

    def __init__(self, path: Path, monitoring: Continuously) -> None:
        variances = require_variances(path, "monitoring")
        dates = monitoring.dates
        self.logarithmic = path.logarithmic
        self.today, self.ends = (self._coordinate(path.at(d)).T for d in (dates[:1], dates[1:]))
        self.interest = -jnp.diff(jnp.log(path.discount(dates)))
        self.corridor = self._coordinates(*path.corridor)
        with smooth():
            least = np.finfo(self.ends.dtype).eps ** 2
            jumps = path.bridge_order and path.logarithmic
            self.abrupt = (variances <= least).all() if jumps else None
            self.deviations = jnp.sqrt(jnp.maximum(variances[: len(dates) - 1].T, least))

    @property
    def points(self) -> Float[Array, "*assets dates"]:
        return jnp.concatenate([self.today, self.ends], axis=-1)

    def survival(self, lower: Level, upper: Level) -> Float[Array, " steps"]:
        """For each step, the chance of touching neither level."""
        return jnp.atleast_2d(self._stays(self._coordinates(lower, upper))).prod(axis=0)

    def discount_at_hit(self, lower: Level, upper: Level) -> Float[Array, " steps"]:
        """For each step, the value at its start of 1 paid when a level is first touched in it."""
        if any(level is not None for level in self.corridor):
            raise ValueError(
                "a rebate paid at a continuously monitored hit cannot be inside another continuous "
                "Barrier: give one Barrier both levels, or give monitoring as a list of times"
            )
        start, end, width = self._distances(self._coordinates(lower, upper))
        lost = jnp.atleast_2d(interest_lost(start, end, self.interest, width)).sum(axis=0)
        return 1 - self.survival(lower, upper) - lost

    def mean_extreme(self, highest: bool, bound: Level = None) -> Float[Array, ""]:
        """The mean of the highest, or the lowest, of all the path's values and `bound`.

        It is the most extreme of what is known, plus the integral over all further levels of the
        chance of reaching them. That has a continuous derivative, unlike the extreme on the dates.
        """
        sign = 1.0 if highest else -1.0
        with smooth():
            heights = sign * self.points
            known = heights.max()
            if bound is not None:  # which wins a tie, so that gamma is that of a seasoned option
                given = sign * self._coordinate(bound)
                known = jnp.where(known > given, known, given)
            reach = lax.stop_gradient(self._reach(heights, known, sign))
            wall = self.corridor.upper if highest else self.corridor.lower
            if wall is not None:
                reach = jnp.clip(sign * wall - known, 0.0, reach)

            # Nodes crowd towards what is known, where the shortest step has its effect.
            root = (_NODES + 1) / 2
            levels = sign * (known + reach * root**2)
            beyond = Corridor(None, levels[:, None]) if highest else Corridor(levels[:, None], None)
            reached = 1 - self._stays(beyond).prod(axis=-1)
            stretch = jnp.exp(levels) if self.logarithmic else 1.0
            further = sign * reach * (_WEIGHTS * root * stretch * reached).sum()
            return further + (jnp.exp(sign * known) if self.logarithmic else sign * known)

    def _reach(self, heights: Array, known: Array, sign: float) -> Float[Array, ""]:
        """How far past `known` the extreme matters."""
        variances = self.deviations**2
        # A step gets x further with a chance that falls like exp(−2 x (x + slack) / variance).
        slack = 2 * known - heights[:-1] - heights[1:] - self.logarithmic * sign * variances / 2
        reaches = _TAIL * variances / (jnp.sqrt(slack**2 + 2 * _TAIL * variances) + slack)
        return reaches.max(initial=0.0)

    def _stays(self, corridor: Corridor) -> Float[Array, "... steps"]:
        both = survival(*self._distances(corridor.meet(self.corridor)))
        if all(level is None for level in self.corridor):
            return both
        with smooth():  # whatever this gives is multiplied by `given` again
            given = survival(*self._distances(self.corridor))
            return both / jnp.maximum(given, _NEGLIGIBLE)

    def _distances(self, corridor: Corridor) -> tuple[Array, Array, Array | None]:
        """From a barrier to each step's start and end, and to the other barrier."""
        lower, upper = corridor
        start, end = (
            (upper - each if lower is None else each - lower) / self.deviations
            for each in (self.points[..., :-1], self.ends)
        )
        width = None if lower is None or upper is None else (upper - lower) / self.deviations
        if self.abrupt is not None:  # survival is then 0 or 1, and no path shows its derivative
            end = end * spoil_past(0, end, self.abrupt)
        return start, end, width

    def _coordinates(self, *levels: Level) -> Corridor:
        return Corridor(*(None if each is None else self._coordinate(each) for each in levels))

    def _coordinate(self, value: Float[Array, "..."]) -> Float[Array, "..."]:
        """On the scale on which the path is a Brownian motion."""
        if not self.logarithmic:
            return jnp.asarray(value)
        with smooth():
            return jnp.log(jnp.maximum(value, 1e-18))
