"""The error that a fitted exercise policy leaves in the Greeks.

An error in the exercise boundary changes the price to second order, but its derivatives to first
order. All replicates share one policy, so their spread misses that. It is estimated from the change
in the Greeks, on the same samples, when the policy is refitted on other paths.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Float, PyTree

from jaxsdmc.core.estimate import Estimate
from jaxsdmc.core.exercise import ExercisingPlan, fit_policy
from jaxsdmc.core.method import TRAINING
from jaxsdmc.core.trees import map_parts
from jaxsdmc.greeks.result import Greeks
from jaxsdmc.greeks.selection import EstimatorSelection
from jaxsdmc.numerics.arrays import sequential_map
from jaxsdmc.numerics.random import Seed, fold, seed_of
from jaxsdmc.numerics.types import Array
from jaxsdmc.sdmc.database_variance import add_variance

_REFITS = 4  # with 4, the Greeks of random options were off by about half a standard error
_THINNING = 8  # policies differ on few paths, so they are compared on an eighth of the samples
_LEAST = 2**12  # samples for that comparison


def with_policy_error(
    found: Greeks,
    selection: EstimatorSelection,
    name: Callable[[EstimatorSelection, Estimate], Greeks],
) -> Greeks:
    """`found`, which `name` made, with the policy's error in each derivative's error bar.

    That is taken as the root mean square of the changes. For independent errors it is √2 too large,
    which leaves room for the error that all fits share. It also reveals a stale policy.
    """
    if not isinstance(plan := selection.plan, ExercisingPlan):
        return found
    claim, samples = selection.problem.claim, selection.sampling.samples
    fewer = replace(selection.sampling, samples=max(samples // _THINNING, min(samples, _LEAST)))
    brief = replace(selection, sampling=fewer)

    def values(selection: EstimatorSelection) -> PyTree:
        return map_parts(lambda estimate: estimate.value, Estimate, name(selection, found.price))

    def refitted(seed: Seed) -> PyTree:
        return values(replace(brief, plan=replace(plan, policy=fit_policy(claim, seed))))

    seeds = fold(fold(seed_of(selection.sampling.key), TRAINING), np.arange(_REFITS))
    own, refits = values(brief), sequential_map(refitted, seeds, found)
    wider = map_parts(_with_changes, Estimate, found, own, refits)
    return replace(wider, price=found.price)


def _with_changes(
    estimate: Estimate, own: Float[Array, "*shape"], refits: Float[Array, "refits *shape"]
) -> Estimate:
    return add_variance(estimate, ((refits - own) ** 2).mean(axis=0), _REFITS)
