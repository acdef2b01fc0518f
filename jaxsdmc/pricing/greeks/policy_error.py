"""The error that a fitted exercise policy leaves in the Greeks.

A price loses only to second order in the error of the exercise boundary, but its derivatives are
off to first order. All replicates share one policy, so their spread misses that. It shows in how
far the Greeks move, on the same samples, when the policy is fitted again on other paths.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsdmc.core.estimate import Estimate, as_jax
from jaxsdmc.core.exercise import fit_policy
from jaxsdmc.core.method import TRAINING
from jaxsdmc.core.planning import ExercisingPlan
from jaxsdmc.driver.budget import Budget
from jaxsdmc.driver.run import run
from jaxsdmc.numerics.arrays import is_traced, on_host
from jaxsdmc.numerics.random import Seed, fold, seed_of
from jaxsdmc.pricing.greeks.cascade import Cascade
from jaxsdmc.pricing.greeks.result import Greeks, is_estimate
from jaxsdmc.sdmc.own_error import widened

_REFITS = 4  # with so many, random options' Greeks are off by about half a standard error
_THINNING = 8  # policies differ on few paths, so comparing them takes this many times fewer
_LEAST = 2**12  # samples for that


def with_policy_error(found: Greeks, cascade: Cascade, name: Callable[[Cascade], Greeks]) -> Greeks:
    """`found`, which is `name(cascade)`, with the policy's error in each derivative's error bar.

    That is taken as the root mean square of the moves. For independent errors it is √2 too large,
    which leaves room for the part that all fits share. It also shows a policy that is stale.
    """
    if not isinstance(plan := cascade.plan, ExercisingPlan):
        return found
    claim, samples = cascade.problem.claim, cascade.price.samples
    budget = Budget(max(samples // _THINNING, min(samples, _LEAST)))
    brief = replace(cascade, price=run(claim, plan, cascade.key, budget, cascade.execution))

    def refitted(seed: Seed) -> Greeks:
        return name(replace(brief, plan=replace(plan, policy=on_host(fit_policy(claim, seed)))))

    seeds = fold(fold(seed_of(cascade.key), TRAINING), np.arange(_REFITS))
    if is_traced(found):  # so that the caller's program holds the work once
        stacked = lax.map(refitted, jnp.asarray(seeds))
        others = [jax.tree.map(lambda x, i=i: x[i], stacked) for i in range(_REFITS)]
    else:
        others = [refitted(seed) for seed in seeds]
    wider = jax.tree.map(_with_moves, found, name(brief), *others, is_leaf=is_estimate)
    return replace(wider, price=found.price)


def _with_moves(estimate: Estimate, own: Estimate, *others: Estimate) -> Estimate:
    if not is_estimate(estimate):
        return estimate
    variance = sum((on_host(other.value) - on_host(own.value)) ** 2 for other in others) / _REFITS
    return as_jax(widened(on_host(estimate), variance, _REFITS))
