"""Checking autodiff estimators against a finite difference, where smoothness analysis cannot tell.

A ramp or a sigmoid is continuous however steep it is. If no sample falls on it, every pathwise
derivative misses it, and the error bar does not show that. A finite difference does.
"""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxsdmc.core.claim import Claim
from jaxsdmc.greeks.differences import Difference
from jaxsdmc.greeks.parameters import ParameterisedClaim
from jaxsdmc.runtime.program import Program

_STANDARD_ERRORS = 6.0  # with 16 replicates, chance alone exceeds them once in 40,000 checks
# The relative gap allowed, by the derivative's order. It covers the kink that an interpolation knot
# at today's spot puts in a time-stepped price.
_SLACK = {1: 0.01, 2: 0.2}


def probing_move(
    problem: ParameterisedClaim, usable: Bool[np.ndarray, " derivatives"], order: int
) -> Float[np.ndarray, " entries"]:
    """The direction to check, in steps: the spot, and for first derivatives every scalar input.

    The shares are unequal, since a payoff may depend on a ratio or a difference of its inputs.
    """
    sizes = [leaf.size for leaf in problem.leaves]
    entries = np.arange(sum(sizes))
    moves = np.isin(entries, problem.spot_entries)
    moves = (
        (moves | (np.repeat(sizes, sizes) == 1)) & usable if order == 1 else moves & usable.all()
    )
    return moves * (0.75 + np.cos(entries) / 4)


def disagree(terms: Float[np.ndarray, "terms replicates"], found: Difference, order: int) -> bool:
    """Whether the terms of a directional derivative clearly do not add up to its difference."""
    gaps = found.replicates - terms.sum(axis=0)
    noise = _STANDARD_ERRORS * gaps.std(ddof=1) / len(gaps) ** 0.5
    slack = _SLACK[order] * abs(terms.mean(axis=-1)).sum()
    return abs(gaps.mean()) > noise + slack + abs(found.truncation.mean())


def has_users_code(claim: Claim) -> bool:
    """Whether it holds a function or a class that is not the library's own."""

    def is_users(node: object) -> bool:
        is_own = type(node).__module__.startswith("jaxsdmc.")
        return isinstance(node, Program) or (isinstance(node, eqx.Module) and not is_own)

    return any(is_users(node) or callable(node) for node in jax.tree.leaves(claim, is_users))
