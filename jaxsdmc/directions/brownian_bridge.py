"""The Brownian bridge: the path's end, then its middle, then its quarters."""

from collections import deque

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.directions.counted import Ranked
from jaxsdmc.numerics.linalg import orthonormal, unit
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.compiling import compiled


class BrownianBridge(Ranked):
    """The direction that moves the path's end, then its middle given the end, and so on.

    They are read from the path's derivatives, so they follow uneven dates, curves of volatility and
    several assets. A bare function's normals count as the equal steps of one Brownian motion.

    Args:
        count: How many. Left out: all of them up to 128 dimensions, and 64 past that.
    """

    def find(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Float[Array, "count dim"]:
        gradients = _bridge_gradients(integrand, self.count_in(integrand.dim))
        return orthonormal(unit(gradients))


@compiled
def _bridge_gradients(integrand: AbstractIntegrand, count: int) -> Float[Array, "count dim"]:
    def observed(z: Float[Array, " dim"]) -> Float[Array, " count"]:
        path = integrand.path(z)
        path = jnp.cumsum(z) if path is z else path
        return path[_bisection_order(len(path))].reshape(-1)[:count]

    return jnp.nan_to_num(jax.jacrev(observed)(jnp.zeros(integrand.dim)))


def _bisection_order(steps: int) -> Int[np.ndarray, " steps"]:
    """The last step, and then the middle of each gap, the widest gaps first."""
    order, gaps = [steps], deque([(0, steps)])
    while gaps:
        low, high = gaps.popleft()
        if high - low > 1:
            order.append((low + high) // 2)
            gaps += [(low, order[-1]), (order[-1], high)]
    return np.array(order) - 1
