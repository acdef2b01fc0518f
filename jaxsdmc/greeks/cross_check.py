"""Checking differentiated samples against a finite difference, where the program cannot tell.

A ramp or a sigmoid is continuous however steep it is. Once no sample falls on it, every sample's
derivative misses it alike, and their error bar does not show that. Moving the inputs does.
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
# Of the derivative's size, by its order. A knot at today's spot is a kink of the stepped price, and
# moves a difference by less.
_SLACK = {1: 0.01, 2: 0.2}


def probing_move(
    problem: ParameterisedClaim, usable: Bool[np.ndarray, " derivatives"], order: int
) -> Float[np.ndarray, " entries"]:
    """The direction to check, in steps: the spot, and for first derivatives every single number.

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
