"""How much to sample: a count, or a tolerance and the rounds that lead to it."""

import math
from dataclasses import dataclass

import numpy as np

from jaxsdmc.core.checks import numbers, require_concrete, whole
from jaxsdmc.core.estimate import Estimate, Status, rounding_error
from jaxsdmc.core.method import Plan
from jaxsdmc.core.trees import changed
from jaxsdmc.numerics.arrays import float_dtype

MAX_SAMPLES = 2**26
"""Where a run at a tolerance gives up, unless told otherwise."""

_MOST_POINTS = 2**31  # in a replicate: counters are 32-bit
_DEFAULT_NORMALS = 2**24  # about a second's work
_SEARCH = 2**20  # how long to look for a first sample that pays
_MOST_GROWTH = 16


@dataclass(frozen=True)
class Budget:
    """The sampling arguments of `price`, checked.

    With no tolerance, an error bar may grow to `bias_rtol` of the value by counting a time-stepping
    bias, before more steps are called for.
    """

    samples: int | None = None
    tol: float | None = None
    rtol: float | None = None
    max_samples: int = MAX_SAMPLES
    bias_rtol: float = 0.0

    def __post_init__(self) -> None:
        if self.samples is not None and self.has_tolerance:
            raise ValueError(
                "give samples or a tolerance, not both: max_samples caps a run at a tolerance"
            )
        vars(self).update(
            samples=None if self.samples is None else whole("samples", self.samples, 2),
            tol=checked_tolerance("tol", self.tol),
            rtol=checked_tolerance("rtol", self.rtol),
            max_samples=whole("max_samples", self.max_samples, 2),
        )

    @property
    def has_tolerance(self) -> bool:
        return self.tol is not None or self.rtol is not None

    def capped(self, most: int) -> "Budget":
        """This budget, where a run at a tolerance gives up at no more than so many samples."""
        if not self.has_tolerance:
            return self
        return Budget(None, self.tol, self.rtol, min(self.max_samples, most))

    def opening(self, plan: Plan, dim: int) -> tuple[int, int]:
        """The number of replicates, and of samples in each, in the first round."""
        samples = self.samples
        if samples is None:
            usual = 1 << (min(_DEFAULT_NORMALS // max(dim, 1), 2**20).bit_length() - 1)
            samples = max(plan.first_round, 0 if self.has_tolerance else usual)
            samples = min(samples, self.max_samples)
        replicates = plan.replicates(samples)
        if samples // replicates > _MOST_POINTS:
            raise ValueError(
                f"samples must be at most {replicates * _MOST_POINTS:,}, but is {samples:,}: "
                "average runs with several keys"
            )
        return replicates, plan.points(samples // replicates)

    def target(self, estimate: Estimate) -> np.ndarray:
        """The standard error that meets the looser tolerance."""
        value = np.abs(estimate.value)
        if not self.has_tolerance:
            return np.full_like(value, np.inf)
        return np.maximum(self.tol or 0.0, (self.rtol or 0.0) * value)

    def refuse_rounding(self, estimate: Estimate, magnitude: np.ndarray) -> None:
        """Raise `ValueError` if rounding exceeds the tolerance, given a typical sample's size."""
        floor, target = rounding_error(magnitude), self.target(estimate)
        # Where samples cancel, a relative target follows the noise, and so proves nothing.
        certain = (self.rtol or 0.0) < rounding_error(1.0)
        lost = (floor > target) & np.isfinite(floor) & certain
        if not lost.any():
            return
        if (estimate.status == Status.FEW_SAMPLES_MATTER)[lost].any():
            remedy = "a few samples are huge, so check that the model and the payoff do not explode"
        elif float_dtype() == np.float32:
            remedy = 'set jax.config.update("jax_enable_x64", True)'
        else:
            remedy = "ask for less"
        raise ValueError(
            f"a standard error of {target[lost].min():.2g} is below the rounding error of "
            f"{float_dtype()}, here {floor[lost].max():.2g} on samples of about "
            f"{magnitude[lost].max():.2g}: {remedy}"
        )

    def judged(self, estimate: Estimate) -> Estimate:
        """The last estimate, marked where it missed the tolerance, with the reason."""
        if not self.has_tolerance:
            return estimate
        target = self.target(estimate)
        fixed = (estimate.fixed_stderr > 0) & (estimate.fixed_stderr >= target)
        reason = np.where(fixed, Status.FIXED_ERROR.value, Status.OUT_OF_SAMPLES.value)
        status = np.maximum(estimate.status, reason * (estimate.stderr > target))
        return changed(estimate, status=status)

    def shortfall(self, estimate: Estimate) -> float:
        """By what factor the sampling error should still fall, where more samples would help."""
        target, fixed, status = self.target(estimate), estimate.fixed_stderr, estimate.status
        with np.errstate(divide="ignore", invalid="ignore"):
            # Where the fixed error alone is too large, sample only until it is the larger part.
            room = np.where(fixed < target, np.sqrt(target**2 - fixed**2), fixed)
            shortfall = np.where(estimate.stderr == 0, 0.0, estimate.sampling_stderr / room)
        searching = estimate.samples < _SEARCH
        if searching:
            doubtful = status == Status.FEW_SAMPLES_MATTER
            shortfall = np.where(doubtful, np.maximum(shortfall, 2), shortfall)
        hopeless = (status == Status.NOT_FINITE) | np.isnan(shortfall)
        hopeless |= (status == Status.NOTHING_PAID) & (not searching)
        return float(np.where(hopeless, 0.0, shortfall).max(initial=0.0))

    def next_points(self, plan: Plan, estimate: Estimate, done: int, opening: int) -> int:
        """How many samples each replicate should have after the next round: `done`, to stop."""
        if not self.has_tolerance or (shortfall := self.shortfall(estimate)) <= 1:
            return done
        replicates = estimate.replicates.shape[-1]
        shortfall = min(shortfall, _MOST_GROWTH)
        # Independent samples converge as 1/√n. For others hope for 1/n, and so never overshoot.
        growth = 1.1 * shortfall**2 if plan.paired else max(shortfall, 2)
        wanted = max(math.ceil(done * min(growth, _MOST_GROWTH)), done + opening)
        points = plan.points(max(min(wanted, self.max_samples // replicates, _MOST_POINTS), done))
        return points if points >= done + opening else done


def checked_tolerance(name: str, value: float | None) -> float | None:
    if value is None:
        return None
    remedy = "under jit, vmap or grad give samples instead"
    require_concrete(f"{name} must be concrete: {remedy}", value)
    if not 0 < numbers(name, value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, but is {value!r}")
    return float(value)
