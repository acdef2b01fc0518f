"""Finite differences of fourth order, with their truncation error, and the choice of their step.

Where samples have kinks, a longer step has less variance. A step is as long as keeps the truncation
error well below the standard error. See Glasserman (2004), section 7.1.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsdmc.core.estimate import ROUNDINGS, rounding_error
from jaxsdmc.core.method import Plan
from jaxsdmc.greeks.bumps import STEP, Bump
from jaxsdmc.greeks.sampling import Sampling
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import certainly, float_dtype, matmul
from jaxsdmc.numerics.types import Array

CENTRAL = (0, 1, -1, 2, -2, 3, -3)

# Central, then one-sided for the edge of a domain. All but the first `_USED` measure the error.
_STENCILS: tuple[tuple[int, ...], ...] = (CENTRAL, (0, 1, 2, 3, 4, 5), (0, -1, -2, -3, -4, -5))
_USED = 5

# A kink within a central stencil leaves a truncation of some percent of the result, and a smooth
# price one that falls with the step's fourth power.
_CLOSELY, _ROUGHLY, _KINKED = 1e-3, 1e-2, 3e-2
_CUT = 8.0
_SIGNIFICANT = 4.0  # standard errors

_LONGEST = 2**4.5  # usual steps: the stencil then spans a third of the input each way
_REACH = 2**1.5  # the factor by which a step may differ from one that was tried
_AIM, _ALLOWED = 0.2, 0.4  # the truncation error of a long step, in standard errors
_DOUBT = 2.0  # how many times it counts, since a long step may not resolve the price's shape


class Difference(NamedTuple):
    replicates: Float[Array, "*shape replicates"]
    truncation: Float[Array, "*shape replicates"]  # the result less that of a wider stencil


class Stencil(NamedTuple):
    """Prices at nodes that are `scale` usual steps apart."""

    nodes: tuple[int, ...]
    scale: float
    prices: Float[Array, "nodes replicates"]

    @classmethod
    def on(
        cls, bump: Bump, plan: Plan, sampling: Sampling, scale: float, part: slice = slice(None)
    ) -> "Stencil | None":
        """On this part of the first stencil that is in the domain. A long step is central."""
        for stencil in _STENCILS[:1] if scale > 1 else _STENCILS:
            nodes = stencil[part]
            if bump.allows(multiples := [scale * node for node in nodes]):
                return cls(nodes, scale, bump.prices(plan, multiples, sampling))
        return None

    def derivative(self, order: int) -> Difference:
        """Per usual step. The error counts rounding, of the prices and of the input that moves."""
        result, truncation = self._combined(order)
        slope = abs(self._combined(1).replicates.mean()) / (self.scale * STEP)
        rounding = rounding_error(abs(self.prices).max() + slope / ROUNDINGS)
        error = truncation * (_DOUBT if self.scale > 1 else 1.0)
        error = error + xp.copysign(rounding, error.mean())
        return Difference(result / self.scale**order, error / self.scale**order)

    def noise(self, order: int) -> float:
        """The standard error of the derivative, per usual step."""
        return _stderr(self._combined(order).replicates) / self.scale**order

    def resolves(self, order: int, is_last: bool) -> bool:
        """Whether the truncation error is small, or is lost in the noise."""
        found = self._combined(order).replicates
        if self.scale > 1:
            return not self._is_off_by(order, _ALLOWED * _stderr(found))
        allowed = (_ROUGHLY if is_last else _CLOSELY) * abs(found.mean())
        return not self._is_off_by(order, allowed + rounding_error(abs(self.prices).max()))

    def best_scale(self, order: int, shrinkage: float) -> float:
        """For a run whose standard errors are `shrinkage` times these.

        The truncation error goes as the step's fourth power, and the noise as one over its root.
        """
        found = self._combined(order).replicates
        error = max(math.hypot(each.mean(), _stderr(each)) for each in self._truncations(order))
        share = _AIM * shrinkage * _stderr(found) / error if error > 0 else 0.0
        most = 1 / _REACH if self._is_off_by(order, _KINKED * abs(found.mean())) else 1.0
        # In half octaves, so that rounding on another machine leads to the same step.
        return 2 ** (round(2 * math.log2(max(self.scale * min(share ** (1 / 4.5), most), 1))) / 2)

    def _is_off_by(self, order: int, allowed: float) -> bool:
        return any(
            certainly(abs(each.mean()) > allowed + _SIGNIFICANT * _stderr(each))
            for each in self._truncations(order)
        )

    def _truncations(self, order: int) -> list[Float[Array, " replicates"]]:
        """A kink may cancel in that of the first or the second derivative, but not in both.

        On a long step the first's is about three times the second's even where there is no kink.
        """
        share = 1 / 3 if self.scale > 1 and order == 2 else 1.0
        return [self._combined(order).truncation, share * self._combined(3 - order).truncation]

    def _combined(self, order: int) -> Difference:
        """Per step of this stencil."""
        changes = self.prices - self.prices[0]
        result = matmul(_weights(self.nodes[:_USED], order), changes[:_USED])
        return Difference(result, result - matmul(_weights(self.nodes, order), changes))


def resolved(
    bump: Bump, order: int, plan: Plan, sampling: Sampling, scale: float = 1.0
) -> Stencil | None:
    """A stencil that resolves the derivative, whose step is `scale` usual ones or shorter.

    A price may curve sharply within a step, as it does a day from maturity or next to a barrier.
    The result is `None` if rounding error dominates first, or if no stencil is in the domain.
    """
    least = np.finfo(float_dtype()).eps ** (1 / 3) / STEP
    while True:
        stencil, is_last = Stencil.on(bump, plan, sampling, scale), scale / _CUT < least
        if stencil is not None and stencil.resolves(order, is_last):
            return stencil
        if scale <= 1 and (stencil is None or is_last):
            return None
        if scale <= 1:
            scale /= _CUT
        else:
            best = stencil.best_scale(order, 1.0) if stencil else 0.0
            scale = max(min(best, scale / 2**0.5), scale / _REACH, 1.0)


class Step(NamedTuple):
    """A step in usual ones, and the standard error that a derivative per usual step would have."""

    scale: float
    stderr: float


def tuned_step(bump: Bump, order: int, plan: Plan, sampling: Sampling) -> Step:
    """The longest step that a run can afford, from pilots on ever shorter ones."""
    scale, shrinkage = _LONGEST, sampling.shrinkage(plan)
    while True:
        stencil, best = Stencil.on(bump, plan, sampling.pilot, scale), scale / _REACH
        if stencil is not None and np.isfinite(stencil.prices).all():
            best = stencil.best_scale(order, shrinkage)
            if 2.1 * best > scale:
                return Step(best, shrinkage * stencil.noise(order) * (scale / best) ** 0.5)
        elif scale <= 1:
            return Step(1.0, np.inf)
        scale = max(min(2 * best, scale / 2), 1.0)


def _stderr(replicates: Float[Array, " replicates"]) -> float:
    return replicates.std() / (len(replicates) - 1) ** 0.5


def _weights(nodes: tuple[int, ...], order: int) -> Float[np.ndarray, " nodes"]:
    return math.factorial(order) * np.linalg.inv(np.vander(nodes, increasing=True))[order]
