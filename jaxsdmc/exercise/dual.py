"""The dual upper bound for early exercise (Andersen and Broadie, 2004).

For any martingale `M` from 0, the price is at most `E max(exercise − M)` over the dates. The
martingale of the policy's value makes the bound tight. It needs the continuation value on each date
of a path, which comes from nested simulation: branches that share the path's normals until then.
Their noise only raises the bound, and the policy's martingale control keeps it small.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxsdmc.core.claim import Claim
from jaxsdmc.core.exercise import Choices, exercisable
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.pilot import pilot_points
from jaxsdmc.methods.plain import PlainPlan
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.compiling import compiled


class Dual(AbstractIntegrand):
    """`max(exercise − M)` on one path, as a function of its normals and those of its branches."""

    claim: Claim
    branches: int = eqx.field(static=True)

    def __init__(self, claim: Claim, branches: int) -> None:
        self.claim, self.branches, self.dim = claim, branches, (1 + branches) * claim.dim

    def check(self) -> Array:
        return self.claim.check()

    def zero_variance_is_exact(self) -> Array:
        return self.claim.zero_variance_is_exact()

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        own, others = jnp.split(z.reshape(1 + self.branches, self.claim.dim), [1])
        slots = np.array(exercisable(self.claim).dates.values)

        def continuation_value(date: Array) -> Float[Array, ""]:
            past = _steps_of_normals(self.claim) < jnp.asarray(slots)[date]
            branches = jnp.where(past, own, others)
            return jax.vmap(lambda z: self._choices(z).after(date))(branches).mean()

        exercise, _, stops, _ = self._choices(own[0])
        continuation = jnp.append(lax.map(continuation_value, jnp.arange(len(slots) - 1)), 0.0)
        value = jnp.where(stops, exercise, continuation)
        martingale = value - value[0] + jnp.cumsum(value - continuation) - (value - continuation)
        # No policy gains by exercising early for nothing, so such dates need not count.
        counts = (exercise > 0) | stops
        return jnp.where(counts, exercise - martingale, -jnp.inf).max()

    def _choices(self, z: Float[Array, " dim"]) -> Choices:
        return exercisable(self.claim).choices(self.claim.simulate(z))


class DualPlan(PlainPlan):
    def batch(self, points: int) -> int:
        return 2


def _steps_of_normals(claim: Claim) -> np.ndarray:
    return np.arange(claim.dim) * len(claim.times) // max(claim.dim, 1)


@compiled
def is_adapted(claim: Claim) -> Array:
    """Whether the normals of the later steps leave the earlier values alone."""
    half, (z, other) = len(claim.times) // 2, pilot_points(claim.dim)[:2]
    mixed = jnp.where(_steps_of_normals(claim) < half, z, other)
    both = jax.vmap(claim.path)(jnp.stack([z, mixed]))[:, :half]
    return jnp.allclose(both[0], both[1], equal_nan=True)
