"""Weighted Monte Carlo."""

from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, PRNGKeyArray

from jaxsdmc.core.checks import one_of
from jaxsdmc.core.integrand import AbstractIntegrand, Transformed
from jaxsdmc.core.method import Block, Method, Plan, Wrapper
from jaxsdmc.core.trees import parts
from jaxsdmc.methods.batches import BatchPlan
from jaxsdmc.methods.controls.control import Controls
from jaxsdmc.methods.controls.given import ControlsLike, Requested
from jaxsdmc.methods.controls.screening import screened
from jaxsdmc.methods.plain import PlainPlan
from jaxsdmc.numerics.annotations import smooth
from jaxsdmc.numerics.arrays import matmul
from jaxsdmc.numerics.linalg import inverse
from jaxsdmc.numerics.slices import map_rows, sum_slices
from jaxsdmc.numerics.types import Array

_NEWTON_STEPS = 8
_CLOSE = 1e-2  # a change in the log weights after which one more step is enough


class Weighted(Method):
    """Reweights each batch, as near to uniformly as it can, to price the controls exactly.

    The error comes from independent batches. The bias is of order 1 / batch.

    Args:
        objective: The distance from uniform weights: relative `"entropy"`, which keeps the weights
            positive, or `"least_squares"`, which is regression on the controls.
        controls: As for `ControlVariates`.
    """

    objective: str = eqx.field(static=True)
    controls: Requested

    def __init__(
        self,
        objective: Literal["entropy", "least_squares"] = "entropy",
        controls: ControlsLike = None,
    ) -> None:
        self.objective = one_of("objective", objective, "entropy", "least_squares")
        self.controls = Requested(controls)

    def plan(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
        if integrand.dim == 0:
            return PlainPlan()
        pilot = screened(self.controls, integrand, key)
        sampler = Reweighting(integrand.dim, self.objective)
        return WeightedPlan(sampler, pilot.controls, pilot.whitening, pilot=pilot.evaluations)


class WithControls(Transformed):
    """The base integrand, with its controls' whitened errors for the sampler to read."""

    controls: Controls
    whitening: Float[Array, "n n"]

    def errors(self, z: Float[Array, " dim"]) -> Float[Array, " n"]:
        return matmul(self.controls.errors(self.base, z), self.whitening)


class WeightedPlan(Wrapper):
    controls: Controls
    whitening: Float[Array, "n n"]

    def transform(self, integrand: AbstractIntegrand) -> AbstractIntegrand:
        return WithControls(integrand, self.controls.prepare(integrand), self.whitening)


class Reweighting(BatchPlan):
    objective: str = eqx.field(static=True)

    def sample(self, integrand: AbstractIntegrand, block: Block) -> Float[Array, "size ..."]:
        z = block.normals(integrand.dim)
        values = map_rows(integrand, z)
        if not (known := parts(integrand, WithControls)):
            return values
        errors = map_rows(known[0].errors, z)
        with smooth():  # the weights solve smooth equations, however Newton's method branches
            weights = block.size * repricing_weights(errors, self.objective)
        return values * weights.reshape(-1, *[1] * (values.ndim - 1))

    @property
    def name(self) -> str:
        return self.objective


def repricing_weights(errors: Float[Array, "size n"], objective: str) -> Float[Array, " size"]:
    """The weights nearest to uniform that sum to 1 and give each column a mean of 0.

    For entropy they are `softmax(errors @ tilt)`. The last step is linear, and is all that least
    squares needs. It carries the derivative, and reprices even where no positive weights can.
    """
    plain = objective == "least_squares"
    tilt = jnp.zeros_like(errors[0]) if plain else _entropy_tilt(lax.stop_gradient(errors))
    weights = jax.nn.softmax(_along(errors, tilt))
    return weights * (1 + _newton_step(errors, weights)[1])


def _entropy_tilt(errors: Float[Array, "size n"]) -> Float[Array, " n"]:
    """Newton's method, with steps short enough to change no weight by more than a factor of e."""

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tilt, _, done = state
        step, changes = _newton_step(errors, jax.nn.softmax(_along(errors, tilt)))
        change = jnp.abs(changes).max()
        return tilt + step / jnp.maximum(change, 1.0), change, done + 1

    start = (jnp.zeros_like(errors[0]), jnp.ones((), errors.dtype), jnp.int32(0))
    return lax.while_loop(lambda s: (s[1] > _CLOSE) & (s[2] < _NEWTON_STEPS), improve, start)[0]


def _newton_step(
    errors: Float[Array, "size n"], weights: Float[Array, " size"]
) -> tuple[Float[Array, " n"], Float[Array, " size"]]:
    """The change in the tilt that reprices to first order, and that in each weight's logarithm."""
    means = sum_slices(matmul, weights, errors)
    centred = errors - means
    covariance = sum_slices(lambda w, c: matmul(c.T * w, c), weights, centred)
    # The ridge is for controls that are collinear in this batch. A second pass undoes its effect.
    ridge = np.finfo(errors.dtype).eps ** (2 / 3) * (1 + jnp.trace(covariance))
    with smooth():  # the ridge keeps it regular, and the choice of pivots changes nothing
        precision = inverse(covariance + ridge * jnp.eye(len(means)))
    step = -matmul(precision, means)
    step = step - matmul(precision, means + matmul(covariance, step))
    return step, _along(centred, step)


def _along(rows: Float[Array, "size n"], vector: Float[Array, " n"]) -> Float[Array, " size"]:
    return map_rows(lambda row: matmul(row, vector), rows)
