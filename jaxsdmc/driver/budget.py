"""How much to sample: a count, or a tolerance and the rounds that lead to it."""

import math
from dataclasses import dataclass

import numpy as np

from jaxsdmc.core.checks import numbers, whole
from jaxsdmc.core.estimate import Estimate, Status
from jaxsdmc.core.method import Plan
from jaxsdmc.driver.summary import rounding_error
from jaxsdmc.numerics.arrays import float_dtype, is_traced

MAX_SAMPLES = 2**26
"""Where a run at a tolerance gives up, unless told otherwise."""

_MOST_POINTS = 2**31  # in a replicate: counters are 32-bit
_DEFAULT_NORMALS = 2**24  # about a second's work
_SEARCH = 2**20  # how long to look for a first sample that pays
_MOST_GROWTH = 16


@dataclass(frozen=True, init=False)
class Budget:
    """The sampling arguments of `price`, checked."""

    samples: int | None
    tol: float | None
    rtol: float | None
    max_samples: int

    def __init__(
        self,
        samples: int | None = None,
        tol: float | None = None,
        rtol: float | None = None,
        max_samples: int = MAX_SAMPLES,
    ) -> None:
        if samples is not None and (tol is not None or rtol is not None):
            raise ValueError(
                "give samples or a tolerance, not both: max_samples caps a run at a tolerance"
            )
        object.__setattr__(
            self, "samples", None if samples is None else whole("samples", samples, 2)
        )
        object.__setattr__(self, "tol", _tolerance("tol", tol))
        object.__setattr__(self, "rtol", _tolerance("rtol", rtol))
        object.__setattr__(self, "max_samples", whole("max_samples", max_samples, 2))

    @property
    def has_tolerance(self) -> bool:
        return self.tol is not None or self.rtol is not None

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

    def shortfall(self, estimate: Estimate) -> np.ndarray:
        """The standard error over its target: at most 1 where the looser tolerance is met."""
        value, stderr = np.abs(estimate.value), np.asarray(estimate.stderr)
        if not self.has_tolerance:
            return np.zeros_like(stderr)
        target = np.maximum(self.tol or 0.0, (self.rtol or 0.0) * value)
        if (rounding_error(value) > target).any():
            remedy = (
                'set jax.config.update("jax_enable_x64", True)'
                if float_dtype() == np.float32
                else "ask for less"
            )
            raise ValueError(
                f"a standard error of {target.min():.2g} is below the rounding error of "
                f"{float_dtype()}, here {rounding_error(value).max():.2g}: {remedy}"
            )
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(stderr == 0, 0.0, stderr / target)

    def next_points(self, plan: Plan, estimate: Estimate, opening: int) -> int:
        """How many samples each replicate should have after the next round: no more, to stop."""
        replicates = estimate.replicates.shape[-1]
        done = estimate.samples // replicates
        status = np.asarray(estimate.status)
        hopeless = status == Status.NOT_FINITE
        hopeless |= (status == Status.NOTHING_PAID) & (estimate.samples >= _SEARCH)
        shortfall = float(np.where(hopeless, 0.0, self.shortfall(estimate)).max(initial=0.0))
        if shortfall <= 1:
            return done
        # Independent samples converge as 1/√n. For others hope for 1/n, and so never overshoot.
        growth = 1.1 * shortfall**2 if plan.paired else max(shortfall, 2)
        wanted = max(math.ceil(done * min(growth, _MOST_GROWTH)), done + opening)
        points = plan.points(max(min(wanted, self.max_samples // replicates, _MOST_POINTS), done))
        return points if points >= done + opening else done


def _tolerance(name: str, value: float | None) -> float | None:
    if value is None:
        return None
    if is_traced(value):
        raise ValueError(f"{name} must be concrete: under jit, vmap or grad give samples instead")
    if not 0 < numbers(name, value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, but is {value!r}")
    return float(value)
