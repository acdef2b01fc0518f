"""Checking autodiff estimators against a finite difference, where smoothness analysis cannot tell.

A ramp or a sigmoid is continuous however steep it is. If no sample falls on it, every pathwise
derivative misses it, and the error bar does not show that. A finite difference does.
"""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxsdmc.core.claim import Claim
from jaxsdmc.core.method import Plan
from jaxsdmc.greeks.differences import Difference, Stencil
from jaxsdmc.greeks.sampling import Sampling
from jaxsdmc.greeks.tables import Mask, Table
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import certainly
from jaxsdmc.runtime.program import Program

_STANDARD_ERRORS = 6.0  # with 16 replicates, chance alone exceeds them once in 40,000 checks
# The relative gap allowed, by the derivative's order. It covers the kink that an interpolation knot
# at today's spot puts in a time-stepped price.
_SLACK = {1: 0.01, 2: 0.2}


def refutes(
    table: Table,
    plan: Plan,
    means: Float[np.ndarray, "entries replicates"],
    usable: Mask,
    sampling: Sampling,
) -> bool:
    """Whether a finite difference shows these derivatives of a user's code to be wrong."""
    finite = xp.isfinite(means).all(axis=-1)
    if not (certainly(finite.any()) and _has_users_code(table.problem.fixed)):
        return False
    if (probe := table.probe(usable := usable & finite)) is None:
        return False
    bump, terms = probe[0]._replace(spot=None), probe[1][usable, None] * means[usable]
    # A cheap difference settles most checks. One that fails is repeated at the full order.
    stencils = (Stencil.on(bump, plan, sampling, 1.0, most) for most in (3, None))
    return all(
        each and _disagree(terms, each.derivative(table.order), table.order) for each in stencils
    )


def _disagree(terms: Float[np.ndarray, "terms replicates"], found: Difference, order: int) -> bool:
    """Whether the terms of a directional derivative clearly do not add up to its difference."""
    gaps = found.replicates - terms.sum(axis=0)
    noise = _STANDARD_ERRORS * gaps.std(ddof=1) / len(gaps) ** 0.5
    slack = _SLACK[order] * abs(terms.mean(axis=-1)).sum()
    return abs(gaps.mean()) > noise + slack + abs(found.truncation.mean())


def _has_users_code(claim: Claim) -> bool:
    """Whether it holds a function or a class that is not the library's own."""

    def is_users(node: object) -> bool:
        is_own = type(node).__module__.startswith("jaxsdmc.")
        return isinstance(node, Program) or (isinstance(node, eqx.Module) and not is_own)

    return any(is_users(node) or callable(node) for node in jax.tree.leaves(claim, is_users))
