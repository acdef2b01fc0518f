"""Finite differences on common random numbers: a check, and the last resort."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsdmc.core.claim import Claim
from jaxsdmc.core.estimate import Estimate, rounding_error
from jaxsdmc.greeks.parameters import ParameterisedClaim
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import certainly, float_dtype, matmul
from jaxsdmc.numerics.types import Array

STEP = 0.005
"""The bump, as a fraction of an input's scale."""

_LEAST_SCALE = 0.1  # for rates, volatilities and correlations, which may be near 0

# Central, then one-sided for the edge of a domain. All but the first `_USED` measure the error.
_STENCILS = ((0, 1, -1, 2, -2, 3, -3), (0, 1, 2, 3, 4, 5), (0, -1, -2, -3, -4, -5))
_USED = 5

# A kink within a central stencil leaves a truncation of some percent of the result, and a smooth
# price one that falls with the step's fourth power.
_CLOSELY, _ROUGHLY = 1e-3, 1e-2
_CUT = 8.0
_SIGNIFICANT = 4.0  # standard errors

Pricer = Callable[[Claim], Estimate]


class Difference(NamedTuple):
    replicates: Float[Array, " replicates"]
    truncation: Float[Array, " replicates"]  # the result less that of a wider stencil


def steps(problem: ParameterisedClaim) -> Float[Array, " entries"]:
    """A step for each entry of the inputs."""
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
    problem: ParameterisedClaim, move: Float[Array, " entries"], order: int, price: Pricer
) -> Difference | None:
    """The derivative in multiples of `move`, on a step that is short enough to resolve it.

    A price may curve sharply within the usual step, as it does a day from maturity or next to a
    barrier. The step is then cut until the truncation error is small, or is lost in the noise. The
    result is `None` if rounding error dominates first, or if no stencil is in the inputs' domain.
    """
    scale, least = 1.0, np.finfo(float_dtype()).eps ** (1 / 3) / STEP
    while (prices := _on_a_stencil(problem, scale * move, price)) is not None:
        nodes, values = prices
        changes = (values - values[0]) / scale**order
        found, other = (_combined(nodes, changes, each) for each in (order, 3 - order))
        is_last = scale / _CUT < least
        allowed = (_ROUGHLY if is_last else _CLOSELY) * abs(found.replicates.mean())
        allowed += rounding_error(abs(values).max()) / scale**order
        # A kink may cancel in the truncation error of the first or second derivative, but not both.
        if not (_exceeds(found.truncation, allowed) or _exceeds(other.truncation, allowed)):
            return found
        if is_last:
            break
        scale /= _CUT
    return None


def at_one_step(
    problem: ParameterisedClaim,
    move: Float[Array, " entries"],
    order: int,
    price: Pricer,
    most: int | None,
) -> Difference | None:
    """`difference` without cutting the step, from at most `most` prices."""
    if (prices := _on_a_stencil(problem, move, price, most)) is None:
        return None
    nodes, values = prices
    return _combined(nodes, values - values[0], order)


def _combined(
    nodes: tuple[int, ...], changes: Float[Array, "nodes replicates"], order: int
) -> Difference:
    result = matmul(_weights(nodes[:_USED], order), changes[:_USED])
    return Difference(result, result - matmul(_weights(nodes, order), changes))


def _on_a_stencil(
    problem: ParameterisedClaim,
    move: Float[Array, " entries"],
    price: Pricer,
    most: int | None = None,
) -> tuple[tuple[int, ...], Float[Array, "nodes replicates"]] | None:
    """The first stencil that stays in the inputs' domain, and the prices on it."""
    for nodes in (stencil[:most] for stencil in _STENCILS):
        claims = [problem.moved(node * move).claim for node in nodes]
        if all(map(_is_allowed, claims)):
            prices = [price(claim).replicates for claim in claims]
            return nodes, xp.stack(prices)
    return None


def _exceeds(truncation: Float[Array, " replicates"], allowed: float) -> bool:
    noise = _SIGNIFICANT * truncation.std() / (len(truncation) - 1) ** 0.5
    return certainly(abs(truncation.mean()) > allowed + noise)


def _weights(nodes: tuple[int, ...], order: int) -> Float[np.ndarray, " nodes"]:
    return math.factorial(order) * np.linalg.inv(np.vander(nodes, increasing=True))[order]


def _is_allowed(claim: Claim) -> bool:
    try:
        claim.check()
    except ValueError:
        return False
    return True
