"""Exponential Lévy models whose log returns are normal, given one other draw for each step."""

from abc import abstractmethod
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxsdmc.core.checks import numbers
from jaxsdmc.core.model import Model
from jaxsdmc.core.path import Path
from jaxsdmc.core.protocols import JumpModel, LognormalMixture
from jaxsdmc.models.curve import Term, accrued, step_starts, term
from jaxsdmc.numerics.arrays import running_sum
from jaxsdmc.numerics.types import Array

_LEAST = 1e-15  # added to a step's deviation, so that weighting by it never gives a zero direction


class Returns(NamedTuple):
    """The normal distribution of each step's log return, less the carry, given its other draw."""

    means: Float[Array, " steps"]
    deviations: Float[Array, " steps"]
    weight: Float[Array, ""] | float = 1.0
    variances: Float[Array, " steps"] | None = None  # of the diffusion, if there is one


class NormalMixture(Model, JumpModel):
    """An exponential Lévy model, simulated exactly with two normals a step.

    In `z.reshape(steps, 2)`, column 1 drives the other draw, and column 0 the return given it.
    """

    spot: Float[Array, ""] = eqx.field(converter=partial(numbers, "spot"))
    rate: Term = eqx.field(converter=partial(term, "rate"))
    vol: Float[Array, ""] = eqx.field(converter=partial(numbers, "vol"))
    dividend: Term = eqx.field(converter=partial(term, "dividend"))

    @abstractmethod
    def returns(self, z: Float[Array, " steps"], lengths: Float[Array, " steps"]) -> Returns:
        """The returns over steps of these lengths. Each must have `E exp(return) = 1`."""

    def dim(self, steps: int) -> int:
        return 2 * steps

    def affine_normals(self, steps: int) -> Bool[np.ndarray, " dim"]:
        return np.tile([True, False], steps)

    def jump_normals(self, steps: int) -> slice:
        return slice(1, None, 2)

    def path(self, z: Float[Array, " dim"], times: Float[Array, " steps"]) -> Path:
        return self.mixture(z, times).path

    def mixture(self, z: Float[Array, " dim"], times: Float[Array, " steps"]) -> LognormalMixture:
        shocks = z.reshape(len(times), 2)
        returns = self.returns(shocks[:, 1], times - step_starts(times))
        interest = accrued(self.rate, times)
        carry = interest - accrued(self.dividend, times)
        log_growth = carry + running_sum(returns.means + returns.deviations * shocks[:, 0])
        path = Path(
            times,
            self.spot,
            values=self.spot * jnp.exp(log_growth),
            discounts=jnp.exp(-interest),
            log_growth=log_growth,
            weight=returns.weight,
            variances=returns.variances,
            bridge_order=1,
            shocks=shocks,
            carry=carry,
            exact_carry=True,
        )
        return LognormalMixture(path, returns.deviations + _LEAST, shocks[:, 0])
