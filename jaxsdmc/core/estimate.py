"""The result of every run: a value, its standard error, and whether it converged."""

import math
from enum import IntEnum
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsdmc.core.trees import map_parts, parts
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import float_dtype, stop_gradient
from jaxsdmc.numerics.linalg import unit
from jaxsdmc.numerics.module import Module
from jaxsdmc.numerics.tracers import is_traced, on_host
from jaxsdmc.numerics.types import Array

T = TypeVar("T")

ROUNDINGS = 32
"""The rounding error common to all samples, in units in the last place of a typical sample."""


class Status(IntEnum):
    """How a run ended. Where several apply, the last is reported."""

    CONVERGED = 0
    OUT_OF_SAMPLES = 1
    FIXED_ERROR = 2
    BIASED = 3
    FEW_SAMPLES_MATTER = 4
    NOTHING_PAID = 5
    NO_DERIVATIVE = 6
    NOT_FINITE = 7
    INVALID = 8


_REASONS = {
    Status.OUT_OF_SAMPLES: "the tolerance was not met within max_samples",
    Status.FIXED_ERROR: (
        "the tolerance is below an error that more samples leave as it is: for a database's own "
        "error build a larger one, and for an exercise policy's fit it on more paths"
    ),
    Status.BIASED: "the time-stepping bias may exceed the standard error: allow more work",
    Status.FEW_SAMPLES_MATTER: "a few samples carry the value, so the error bar may be too small",
    Status.NOTHING_PAID: "no sample paid anything, so the value is 0 or too rare for this method",
    Status.NO_DERIVATIVE: "no estimator that was tried is valid: bump the parameter and reprice",
    Status.NOT_FINITE: "some samples were NaN or infinite",
    Status.INVALID: "a parameter is outside its domain; call outside jit to see which",
}


class Estimate(Module):
    """A Monte Carlo estimate. It prints as value ± error, to the digits that are known.

    Attributes:
        value: The estimate.
        stderr: Its standard error, rounding included. Infinite if no sample paid anything.
        replicates: Independent means, on the last axis. Add those of several estimates that used
            one key, and their spread gives the error of the sum.
        dof: The degrees of freedom of `stderr`: fewer where replicates or samples are skewed.
        fixed_stderr: The part of `stderr` that no more samples would reduce, as a database's.
        bias: The estimated time-stepping bias: 0 where simulation is exact.
        status: A code for `converged` and `reason`.
        samples: How many samples went into the value.
        evaluations: How often the integrand was evaluated, pilots included.
        method: The name of the plan that ran.
        lower_bound: Whether it is the value of an exercise policy, which the best one may exceed.
    """

    value: Float[Array, "*shape"]
    stderr: Float[Array, "*shape"]
    replicates: Float[Array, "*shape replicates"]
    dof: Float[Array, "*shape"]
    fixed_stderr: Float[Array, "*shape"]
    bias: Float[Array, "*shape"]
    status: Int[Array, "*shape"]
    samples: int = eqx.field(static=True)
    evaluations: int = eqx.field(static=True)
    method: str = eqx.field(static=True)
    lower_bound: Bool[Array, "*shape"] = None

    def __post_init__(self) -> None:
        if self.lower_bound is None:
            self.lower_bound = np.zeros(np.shape(self.value), bool)

    @property
    def converged(self) -> Bool[Array, "*shape"]:
        """Whether the error bar can be trusted, and any tolerance was met."""
        return on_host(self.status) == Status.CONVERGED.value

    @property
    def sampling_stderr(self) -> Float[Array, "*shape"]:
        """The part of `stderr` that comes from sampling."""
        stderr, fixed = on_host((self.stderr, self.fixed_stderr))
        return xp.sqrt(xp.maximum(stderr**2 - fixed**2, 0.0))

    @property
    def reason(self) -> str:
        """Why `converged` is false; empty if it is not."""
        codes = np.unique(self.status)
        return "; ".join(_REASONS[Status(code)] for code in codes if code != Status.CONVERGED)

    def interval(
        self, level: float = 0.95
    ) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
        """The confidence interval `(low, high)`, from Student's t."""
        from scipy.special import stdtrit  # slow to import, and most runs never need it

        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.95, but is {level!r}")
        value, stderr, dof = on_host((self.value, self.stderr, self.dof))
        if is_traced(dof):
            inverse = np.linspace(1e-9, 1, 2048)
            quantile = jax.numpy.interp(1 / dof, inverse, stdtrit(1 / inverse, (1 + level) / 2))
        else:
            quantile = stdtrit(dof, (1 + level) / 2)
        return value - quantile * stderr, value + quantile * stderr

    def __getitem__(self, index: int | slice) -> "Estimate":
        """The estimate at one place along the leading axis."""
        if not np.ndim(self.value):
            raise IndexError("this estimate is a single number")
        return as_jax(jax.tree.map(lambda leaf: on_host(leaf)[index], self))

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array(self.value):
            return f"Estimate(value={self.value}, stderr={self.stderr})"
        with np.errstate(invalid="ignore"):
            cells = np.vectorize(with_error, otypes=[object])(*on_host((self.value, self.stderr)))
        cells = np.where(self.lower_bound, np.char.add(cells.astype(str), " (lower bound)"), cells)
        text = np.array2string(cells, separator=", ", formatter={"object": str})
        return f"{text} (not converged: {self.reason})" if self.reason else text


def rounding_error(magnitude: Array) -> Array:
    return ROUNDINGS * float(np.finfo(float_dtype()).eps) * magnitude


def replicate_dof(replicates: Float[Array, "*shape replicates"]) -> Float[Array, "*shape"]:
    """The degrees of freedom of the replicates' variance: their number less 1, or fewer if skewed.

    A payoff's far tail skews the means of low-discrepancy points, and Student's interval then
    covers about 91%. That loss is proportional to the squared skewness over the count. The factor
    of 3 brings 16 exponential draws to 94%, and leaves normal ones within half a point of 95%.
    """
    count = replicates.shape[-1]
    gaps = stop_gradient(replicates - replicates.mean(axis=-1, keepdims=True))
    skewness = count**0.5 * (unit(xp.where(xp.isfinite(gaps), gaps, 0.0)) ** 3).sum(axis=-1)
    by_chance = 6 * (count - 2) / ((count + 1) * (count + 3))
    loss = 3 * xp.maximum(skewness**2 - by_chance, 0.0) / count
    return xp.maximum((count - 1) / (1 + (count - 1) * loss), min(count - 1, 3))


def exactly(value: Float[Array, "*shape"]) -> Estimate:
    """A known value, as an estimate with no error."""
    zero = xp.zeros_like(value)
    status = xp.full(zero.shape, Status.CONVERGED.value)
    twice = xp.stack([value, value], axis=-1)
    return Estimate(value, zero, twice, zero + 1, zero, zero, status, 2, 2, "exact")


def with_error(value: float, stderr: float) -> str:
    """`value ± stderr`, cut after the error's first digit, or its second where the first is 1."""
    if not (0 < stderr < math.inf and math.isfinite(value)):
        return f"{value:.12g} ± {stderr:g}"
    places = -math.floor(math.log10(stderr / 2))
    if places > 9 or places < -3:
        digits = max(math.floor(math.log10(abs(value) or stderr)) + places + 1, 1)
        return f"{value:.{digits}g} ± {stderr:.1e}"
    return f"{round(value, places):.{max(places, 0)}f} ± {round(stderr, places):.{max(places, 0)}f}"


def as_jax(estimates: T) -> T:
    """A pytree with JAX arrays in the working precision in its estimates. This compiles nothing."""
    if is_traced(found := parts(estimates, Estimate)):
        return estimates
    # Each transfer has a fixed cost, and most of the arrays of many estimates repeat.
    leaves, structure = jax.tree.flatten(found)
    keys = [
        (x.shape, x.dtype, x.tobytes()) if isinstance(x, np.ndarray | np.generic) else id(x)
        for x in leaves
    ]
    distinct = dict(zip(keys, leaves, strict=True))
    with jax.core.eval_context():
        placed = dict(zip(distinct, jax.device_put([*distinct.values()]), strict=True))
    supply = iter(jax.tree.unflatten(structure, [placed[key] for key in keys]))
    return map_parts(lambda _: next(supply), Estimate, estimates)


def stack(estimates: list[Estimate]) -> Estimate:
    """Estimates side by side, on a new leading axis. The counts are the largest among them."""
    common = min(each.replicates.shape[-1] for each in estimates)
    parts = [on_host(each) for each in estimates]
    arrays = {
        name: xp.stack([getattr(part, name) for part in parts])
        for name in ("value", "stderr", "dof", "fixed_stderr", "bias", "status", "lower_bound")
    }
    joined = Estimate(
        **arrays,
        replicates=xp.stack([part.replicates[..., :common] for part in parts]),
        samples=max(each.samples for each in estimates),
        evaluations=max(each.evaluations for each in estimates),
        method=", ".join(dict.fromkeys(each.method for each in estimates)),
    )
    return as_jax(joined)
