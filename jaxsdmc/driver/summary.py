"""From sums to an estimate with an honest error bar."""

import numpy as np
from jaxtyping import Float

from jaxsdmc.core.estimate import ROUNDINGS, Estimate, Status, replicate_dof, rounding_error
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Plan
from jaxsdmc.driver.kernel import Sums
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import possibly, stop_gradient
from jaxsdmc.numerics.types import Array

UNSEEN = 1.5
"""The least error beside a discontinuity, in samples' worth: a 95% interval allows for three."""

_FEW_PAIRS = 4  # that carry the variance, by Satterthwaite's count
FEW_JUMPS = 16  # in a whole run


def summarise(plan: Plan, integrand: AbstractIntegrand, sums: Sums, points: int) -> Estimate:
    """The estimate from each replicate's sums, along the first axis, over `points` samples each.

    `integrand` is what was sampled, after the plan's transformations.
    """
    count = len(sums.values)
    samples = count * points
    means = sums.values / float(points)
    value = means[0] + (means - means[0]).mean(axis=0)
    magnitude = sums.magnitudes.mean(axis=0) / float(points)

    squares, fourths = sums.squares.sum(axis=0), sums.fourths.sum(axis=0)
    # Satterthwaite's rule: where a few pairs carry the variance, little is known of it.
    measured = (fourths > 0) & (fourths < np.inf)
    pairs = xp.where(measured, squares * (squares / xp.where(measured, fourths, 1.0)), np.inf)

    if plan.paired:
        variance = squares / float(samples) ** 2
        dof = xp.clip(3 * pairs - 2, 1.0, samples / 2)
    else:
        variance = ((means - value) ** 2).sum(axis=0) / (count * (count - 1))
        dof = replicate_dof(xp.moveaxis(means, 0, -1))

    rounding, missed = rounding_error(magnitude), _missed_jumps(integrand, samples)
    total = variance + missed + rounding**2
    stderr = xp.where(total == 0, 0.0, xp.sqrt(xp.where(total == 0, 1.0, total)))

    # Samples that agree, or all but a few, prove nothing, unless the integrand says so.
    agree = variance <= (rounding / ROUNDINGS) ** 2
    agree |= xp.maximum(variance, squares / float(samples)) <= rounding**2
    agree |= (pairs < _FEW_PAIRS) & (not plan.paired)
    if possibly(agree.any()):
        agree = agree & ~integrand.zero_variance_is_exact()
    totals = Sums(*(stop_gradient(each).sum(axis=0) for each in sums))
    stderr = xp.where(agree, xp.maximum(_unseen_payment(totals, samples), stderr), stderr)

    # Low-discrepancy points may fall alike around a discontinuity in every replicate.
    step = _unseen_step(totals, samples)
    if possibly((step > stderr).any()):
        stderr = xp.where(integrand.may_be_discontinuous(), xp.maximum(step, stderr), stderr)

    # Too few are 16 effective samples, or 256 where about two pairs carry the variance.
    mass, spread = totals.magnitudes, xp.sqrt(totals.squares)
    few = (mass < 4 * spread) | ((mass < 16 * spread) & (pairs < 3)) | (missed > variance)
    status = xp.where(few, Status.FEW_SAMPLES_MATTER.value, Status.CONVERGED.value)
    status = xp.where(agree & (magnitude == 0), Status.NOTHING_PAID.value, status)
    estimate = Estimate(
        value=value,
        stderr=stderr,
        replicates=xp.moveaxis(means, 0, -1),
        dof=dof,
        fixed_stderr=xp.zeros_like(value),
        bias=xp.zeros_like(value),
        status=xp.where(xp.isfinite(value), status, Status.NOT_FINITE.value),
        samples=samples,
        evaluations=samples + plan.evaluations,
        method=plan.name,
    )
    return plan.conclude(estimate)


def _unseen_payment(totals: Sums, samples: int) -> Float[Array, "..."]:
    """The error from samples that were not drawn, each as large as those that paid."""
    mass = totals.magnitudes
    paid = _finite(totals.moments) / xp.where(mass == 0, 1.0, mass)
    size = xp.maximum(paid, mass / float(samples))
    return xp.where(mass == 0, np.inf, UNSEEN * size / float(samples))


def _unseen_step(totals: Sums, samples: int) -> Float[Array, "..."]:
    """The error from samples on the wrong side of a step, as high as a typical pair's difference.

    Pairs within strata may never span it, so it is also at least two standard deviations high.
    """
    squares = totals.squares
    in_pairs = _finite(totals.fourths) / xp.where((squares > 0) & (squares < np.inf), squares, 1.0)
    variance = _finite(totals.moments) / float(samples) - (totals.values / float(samples)) ** 2
    return UNSEEN * xp.sqrt(xp.maximum(in_pairs, 4 * _finite(variance))) / float(samples)


def _finite(x: Float[Array, "..."]) -> Float[Array, "..."]:
    return xp.where(abs(x) < np.inf, x, 0.0)


def _missed_jumps(integrand: AbstractIntegrand, samples: int) -> Float[Array, ""] | float:
    """The mean square error from the model's jumps, where a run draws too few to show it."""
    if (jumps := integrand.jumps()) is None:
        return 0.0
    chance = jumps.chances.sum()
    rare = (chance > 0) & (chance * float(samples) < FEW_JUMPS)
    if not possibly(rare):
        return 0.0
    share = chance * xp.minimum(chance, 1 / samples)
    return rare * share * jumps.effect().change ** 2
