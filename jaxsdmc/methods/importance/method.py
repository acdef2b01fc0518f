"""The `ImportanceSampling` method and its plan."""

from typing import Any

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxsdmc.core.checks import finite_numbers
from jaxsdmc.core.directions import Directions
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Method, Plan, Wrapper
from jaxsdmc.core.trees import map_parts
from jaxsdmc.directions.ghs import GHS
from jaxsdmc.directions.ghs_point import ghs_evaluations, ghs_point
from jaxsdmc.methods.importance.mixture import Shifted, ShiftedNormals
from jaxsdmc.methods.importance.search import fit_proposal
from jaxsdmc.methods.plain import Plain
from jaxsdmc.methods.stacking import Layer
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.linalg import unit
from jaxsdmc.numerics.random import fold, seed_of
from jaxsdmc.numerics.types import Array

_STREAM = 2  # of the planning key, apart from those of the methods inside


class ImportanceSampling(Layer):
    """Shifts the normals' mean to where the payoff is earned, with likelihood-ratio weights.

    Where a few weights dominate, the estimate's `converged` is false.

    Args:
        inner: The method that draws the normals before they are shifted.
        shift: Left out, each region that pays is found, even if no pilot path reaches it, and gets
            the shift and the share of the samples that minimise a pilot's second moment. Or
            `GHS()`, for the point of Glasserman, Heidelberger and Shahabuddin; or a vector; or
            rows, which share the samples equally.
    """

    shift: Float[Array, "*parts dim"] | GHS | None

    stage = 1
    twice = "two shifts add up to one. For several regions, give shift a row for each"

    def __init__(self, inner: Method = Plain(), shift: Any = None) -> None:
        self.inner = inner
        found = shift is None or isinstance(shift, GHS)
        self.shift = shift if found else finite_numbers("shift", shift, (0, 1, 2))

    def plan_layer(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
        proposal, spent = self._mixture(integrand, key)
        inner = map_parts(lambda finder: Unshifted(finder, integrand), GHS, self.inner)
        shifted = Shifted(integrand, proposal)
        return ImportanceSamplingPlan(inner.plan(shifted, key), proposal, pilot=spent)

    def _mixture(
        self, integrand: AbstractIntegrand, key: PRNGKeyArray
    ) -> tuple[ShiftedNormals, int]:
        if self.shift is None:
            return fit_proposal(integrand, fold(seed_of(key), _STREAM))
        if isinstance(self.shift, GHS):
            proposal = ShiftedNormals(ghs_point(integrand)[None], np.ones(1))
            return proposal, ghs_evaluations(integrand)
        shifts = xp.atleast_2d(self.shift)
        if shifts.shape[1] != integrand.dim or not len(shifts):
            raise ValueError(
                f"shift must have length {integrand.dim}, one entry for each normal, but has shape "
                f"{self.shift.shape}"
            )
        return ShiftedNormals(shifts, np.full(len(shifts), 1 / len(shifts))), 0


class Unshifted(Directions):
    """Runs a finder on the original integrand, since the GHS point of the shifted one is 0."""

    finder: Directions
    integrand: AbstractIntegrand

    def find(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Float[Array, "count dim"]:
        return self.finder.find(self.integrand, key)

    def evaluations(self, integrand: AbstractIntegrand) -> int:
        return self.finder.evaluations(self.integrand)

    @property
    def name(self) -> str:
        return self.finder.name


class ImportanceSamplingPlan(Wrapper):
    """`shift` is the main shift. `law.shifts` holds them all, and `law.shares` their shares."""

    law: ShiftedNormals  # the proposal, under its public name

    shareable = False  # the paths go where one payoff is earned

    def transform(self, integrand: AbstractIntegrand) -> AbstractIntegrand:
        return Shifted(integrand, self.law)

    @property
    def shift(self) -> Float[Array, " dim"]:
        return self.law.main_shift

    def _tuning(self) -> dict[str, Any]:
        return super()._tuning() | {"shift": self.shift}

    @property
    def directions(self) -> Float[Array, "count dim"]:
        found = self.inner.directions
        return unit(self.shift[None]) if found is None else found
