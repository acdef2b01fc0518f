"""Finite differences on common random numbers: a check, and the last resort."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsdmc.core.claim import Claim
from jaxsdmc.numerics.arrays import matmul, namespace
from jaxsdmc.numerics.types import Array
from jaxsdmc.pricing.greeks.problem import Problem

STEP = 0.005
"""Of an input's scale."""

_LEAST_SCALE = 0.1  # for rates, volatilities and correlations, which may be near 0

# Central, then one-sided for the edge of a domain. All but the first `_USED` measure the error.
_STENCILS = ((0, 1, -1, 2, -2, 3, -3), (0, 1, 2, 3, 4, 5), (0, -1, -2, -3, -4, -5))
_USED = 5

Pricer = Callable[[Claim], Float[Array, " replicates"]]


class Difference(NamedTuple):
    replicates: Float[Array, " replicates"]
    truncation: Float[Array, " replicates"]  # what more nodes would take away


def steps(problem: Problem) -> Float[Array, " entries"]:
    """A step for each entry of the inputs."""
    xp = namespace(problem)
    sizes = abs(xp.concatenate([leaf.reshape(-1) for leaf in problem.leaves[:-1]]))
    level = sizes[problem.spot_entries].mean() if len(problem.spot_entries) else np.inf
    is_a_price = (sizes > level / 10) & (sizes < level * 10)
    scales = xp.where(is_a_price, sizes, xp.maximum(sizes, _LEAST_SCALE))
    times = problem.fixed.times
    first = xp.where(times > 0, times, np.inf).min(initial=np.inf)
    return xp.append(
        STEP * scales, xp.minimum(STEP * (times[-1] if len(times) else 1.0), first / 8)
    )


def difference(
    problem: Problem,
    move: Float[Array, " entries"],
    order: int,
    price: Pricer,
    most: int | None = None,
) -> Difference | None:
    """The derivative in multiples of `move`, unless both ways lead out of the inputs' domain.

    It takes at `most` so many prices. Three give the second order, and no truncation error.
    """
    for nodes in (stencil[:most] for stencil in _STENCILS):
        claims = [problem.moved(node * move).claim for node in nodes]
        if all(map(_is_allowed, claims)):
            prices = [price(claim) for claim in claims]
            changes = namespace(prices).stack(prices) - prices[0]
            found = matmul(_weights(nodes[:_USED], order), changes[:_USED])
            return Difference(found, found - matmul(_weights(nodes, order), changes))
    return None


def _weights(nodes: tuple[int, ...], order: int) -> Float[np.ndarray, " nodes"]:
    return math.factorial(order) * np.linalg.inv(np.vander(nodes, increasing=True))[order]


def _is_allowed(claim: Claim) -> bool:
    try:
        claim.check()
    except ValueError:
        return False
    return True
