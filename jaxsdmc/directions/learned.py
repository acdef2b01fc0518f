"""Directions that are trained to leave the least variance within strata."""

from dataclasses import KW_ONLY, replace
from functools import partial
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxsdmc.core.checks import one_of, optional_optimizer, whole
from jaxsdmc.core.directions import Found
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.pilot import PILOT
from jaxsdmc.directions.counted import Counted
from jaxsdmc.directions.gradients import steepest
from jaxsdmc.directions.training import Training, draw_pilot, train
from jaxsdmc.numerics.arrays import float_dtype
from jaxsdmc.numerics.random import fold, seed_of
from jaxsdmc.numerics.types import Array


class Learned(Counted):
    """Orthogonal directions that minimise the variance that stratification leaves.

    The loss is the residual of a spline in the directions' coordinates, fitted to a pilot's values.
    It takes no derivative of the payoff, so discontinuities do no harm. Training starts from the
    linear approximation, and its result is kept only if it does better on a second pilot. The
    plan's `losses` are the variance per sample that is left at each step.

    Args:
        count: How many. They are trained two at a time, on what the earlier ones leave.
        optimizer: An optax optimizer. Left out, it is Adam with a rate that falls from 0.05 to 0.
        steps: The optimizer's steps for each two directions.
        pilot: The size of each pilot.
        allocation: Whether to train for `"equal"` or `"optimal"` allocation. Left out, it is that
            of the `Stratified` method that uses them, and otherwise equal.
    """

    optimizer: Any = eqx.field(static=True, converter=optional_optimizer, default=None)
    _: KW_ONLY
    steps: int = eqx.field(static=True, converter=partial(whole, "steps"), default=80)
    pilot: int = eqx.field(static=True, converter=partial(whole, "pilot", least=256), default=2**15)
    allocation: str | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.allocation is not None:
            one_of("allocation", self.allocation, "equal", "optimal")

    def find(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Float[Array, "count dim"]:
        return self.search(integrand, key).rows

    def search(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Found:
        if integrand.dim == 0:
            return super().search(integrand, key)
        self.require_room(integrand.dim)
        start = steepest(integrand, np.zeros(integrand.dim, float_dtype()))
        seeds = fold(seed_of(key), np.array([1, 2]))
        pilots = [draw_pilot(integrand, start, seed, self.pilot) for seed in seeds]
        training = Training(self.count, self.optimizer, self.steps, self.allocation == "optimal")
        rows, losses = train(*pilots, start, training)
        return Found(rows, self.evaluations(integrand), losses)

    def evaluations(self, integrand: AbstractIntegrand) -> int:
        return PILOT + 2 * self.pilot

    def for_strata(self, count: int, allocation: str) -> "Learned":
        aim = self.allocation or ("equal" if allocation == "equal" else "optimal")
        return replace(self, allocation=aim)
