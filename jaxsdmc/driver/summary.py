"""From sums to an estimate with an honest error bar."""

import numpy as np
from jaxtyping import Float

from jaxsdmc.core.estimate import ROUNDINGS, Estimate, Status, replicate_dof, rounding_error
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Plan
from jaxsdmc.driver.kernel import Sums
from jaxsdmc.numerics.arrays import frozen, is_traced, namespace
from jaxsdmc.numerics.types import Array

UNSEEN = 1.5
"""The least error beside a discontinuity, in samples' worth: a 95% interval allows for three."""

_FEW_PAIRS = 4  # that carry the variance, by Satterthwaite's count
_FEW_JUMPS = 16  # in a whole run


def summarise(plan: Plan, integrand: AbstractIntegrand, sums: Sums, points: int) -> Estimate:
    """The estimate from each replicate's sums, along the first axis, over `points` samples each.

    `integrand` is what was sampled, after the plan's transformations.
    """
    xp = namespace(sums)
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

    # Samples that agree, or all but a few, prove nothing, unless the integrand is known to be constant.
    rounding = rounding_error(magnitude)
    blind = variance <= (rounding / ROUNDINGS) ** 2
    blind |= xp.maximum(variance, squares / float(samples)) <= rounding**2
    blind |= (pairs < _FEW_PAIRS) & (not plan.paired)
    if is_traced(blind) or blind.any():
        blind = blind & ~integrand.is_settled()
    # Up to three samples' worth may then be hidden, each as large as those that paid.
    mass, moment = frozen((sums.magnitudes.sum(axis=0), sums.moments.sum(axis=0)))
    paid = xp.where(moment < np.inf, moment, 0.0) / xp.where(mass == 0, 1.0, mass)
    one_unseen = xp.where(mass == 0, np.inf, UNSEEN * xp.maximum(paid, magnitude) / float(samples))
    missed = _missed_jumps(integrand, samples)
    total = variance + missed + rounding**2
    stderr = xp.where(total == 0, 0.0, xp.sqrt(xp.where(total == 0, 1.0, total)))
    stderr = xp.where(blind, xp.maximum(one_unseen, stderr), stderr)

    # Where points are evenly spread, every replicate may have as many on each side of a
    # discontinuity. They then agree but for the smooth part, and the error is a sample's worth.
    gap = xp.sqrt(frozen(xp.where(measured, fourths / xp.where(measured, squares, 1.0), 0.0)))
    centred = xp.where(moment < np.inf, moment, 0.0) / float(samples) - frozen(value) ** 2
    one_step = UNSEEN * xp.maximum(gap, 2 * xp.sqrt(xp.maximum(centred, 0.0))) / float(samples)
    if is_traced(stderr) or (one_step > stderr).any():
        stderr = xp.where(integrand.may_jump(), xp.maximum(one_step, stderr), stderr)

    # Too few are 16 effective samples, or 256 where about two pairs carry the variance.
    spread = xp.sqrt(frozen(squares))
    few = (mass < 4 * spread) | ((mass < 16 * spread) & (pairs < 3)) | (missed > variance)
    status = xp.where(few, Status.FEW_SAMPLES_MATTER.value, Status.CONVERGED.value)
    status = xp.where(blind & (magnitude == 0), Status.NOTHING_PAID.value, status)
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


def _missed_jumps(integrand: AbstractIntegrand, samples: int) -> Float[Array, ""] | float:
    """The mean square error from the model's jumps, where a run draws too few to show it."""
    if (jumps := integrand.jumps()) is None:
        return 0.0
    chance = jumps.chances.sum()
    rare = (chance > 0) & (chance * float(samples) < _FEW_JUMPS)
    if not (is_traced(rare) or rare):
        return 0.0
    share = chance * namespace(chance).minimum(chance, 1 / samples)
    return rare * share * jumps.effect().change ** 2
