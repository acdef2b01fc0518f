"""The `ControlVariates` method and its plan."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, PRNGKeyArray

from jaxsdmc.core.integrand import AbstractIntegrand, Transformed
from jaxsdmc.core.method import REPLICATES, Block, Method, Plan, Wrapper
from jaxsdmc.core.product import Leg
from jaxsdmc.methods.controls.control import Controls
from jaxsdmc.methods.controls.given import ControlsLike, Requested
from jaxsdmc.methods.controls.screening import Screened, regression, screened
from jaxsdmc.methods.controls.weighted import Weighted
from jaxsdmc.methods.plain import Plain, PlainPlan
from jaxsdmc.methods.stacking import Layer, unstacked
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import matmul
from jaxsdmc.numerics.random import Seed, fold, seed_of
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.compiling import compiled
from jaxsdmc.tracing.hoisting import hoisted

_BLOCKS, _BLOCK = 48, 256  # of the pilot under the inner plan
_STREAM = 4  # of the planning key, apart from those of the methods around and inside


class ControlVariates(Layer):
    """Samples `f − β · (c − E c)`, for controls `c` whose means are known.

    The coefficients `β` are fitted on a separate pilot, sampled as `inner` samples, so they add no
    bias. Controls may be collinear.

    Args:
        inner: The method that samples what the controls leave.
        controls: Pairs `(control, mean)`. A control is a product on the priced product's dates, or
            a function of `z`. A product's mean may be a function of the model. Left out, they are
            found: the payoff of the linear approximation, and under a lognormal model the assets
            and a static hedge. `"auto"` in the list adds those to your own.
    """

    controls: Requested

    stage = 2
    twice = 'give all the controls in one list, where "auto" stands for the automatic ones'

    def __init__(self, inner: Method = Plain(), controls: ControlsLike = None) -> None:
        if isinstance(unstacked(inner)[1], Weighted):
            raise ValueError(
                "ControlVariates cannot wrap Weighted: the weights already take the controls' "
                "errors out, so give all the controls to one of the two"
            )
        self.inner = inner
        self.controls = Requested(controls)

    def plan_layer(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
        pilot = screened(self.controls, integrand, key)
        coefficients, spent = _combined(pilot.whitening, pilot.slopes), pilot.evaluations
        residual = Controlled(integrand, pilot.controls.prepare(integrand), coefficients)
        inner = self.inner.plan(residual, key)
        if not isinstance(inner, PlainPlan):
            change, more = _refitted(inner, residual, pilot, fold(seed_of(key), _STREAM))
            coefficients, spent = coefficients + change, spent + more
        return ControlVariatesPlan(inner, pilot.controls, coefficients, pilot=spent)


class Controlled(Transformed):
    controls: Controls
    coefficients: Float[Array, "n *shape"]

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, "*shape"]:
        return self.base(z) - self._explained(z)

    def legs(self, z: Float[Array, " dim"]) -> list[Leg]:
        return [*self.base.legs(z), Leg(self._explained(z), weight=-1.0)]

    def smooth_part(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        return self.base.smooth_part(z)

    def _explained(self, z: Float[Array, " dim"]) -> Float[Array, "*shape"]:
        return _combined(self.controls.errors(self.base, z), self.coefficients)


class ControlVariatesPlan(Wrapper):
    """`coefficients` has a row for each control: the user's first, then the automatic ones."""

    controls: Controls
    coefficients: Float[Array, "n *shape"]

    def transform(self, integrand: AbstractIntegrand) -> AbstractIntegrand:
        return Controlled(integrand, self.controls.prepare(integrand), self.coefficients)


def _combined(weights: Float[Array, "*m n"], rows: Float[Array, "n *shape"]) -> Array:
    combined = matmul(weights, rows.reshape(len(rows), -1))
    return combined.reshape((*weights.shape[:-1], *rows.shape[1:]))


def _refitted(
    inner: Plan, residual: Controlled, pilot: Screened, seed: Seed
) -> tuple[Float[Array, "n *shape"], int]:
    """A correction that fits the coefficients to the inner plan, and its cost in evaluations.

    Strata and Sobol points already remove part of each control's error. So the regression is on the
    error that they leave: the differences within pairs, or else those between replicates.
    """
    steps = pilot.scale * pilot.whitening
    if inner.paired:
        points = inner.points(max(inner.first_round // REPLICATES, _BLOCKS * _BLOCK))
        blocks = np.linspace(0, points // _BLOCK - 1, _BLOCKS).round()
        seeds, starts = fold(seed, np.zeros(_BLOCKS)), blocks * _BLOCK
    else:
        count = max(_BLOCKS, 8 * len(steps))
        points, seeds, starts = _BLOCK, fold(seed, np.arange(count)), np.zeros(count)
    errors = _errors(inner, residual, steps, seeds, starts.astype(np.uint32), points)
    errors = xp.where(xp.isfinite(errors), errors, 0.0)
    columns = (errors[:, :1] - errors[:, 1:]).reshape(len(errors), len(steps), -1)[:, :, 0]
    scale = xp.where(pilot.scale > 0, pilot.scale, 1.0)
    slopes = regression(columns / scale, errors[:, 0] / scale)
    return _combined(steps, slopes), len(starts) * _BLOCK


@compiled
def _errors(
    inner: Plan, residual: Controlled, steps: Array, seeds: Array, starts: Array, points: int
) -> Float[Array, "observations 1+n *shape"]:
    """The plan's errors at the present coefficients, and after each column of `steps`."""
    present, zero = residual.coefficients, jnp.uint32(0)
    steps = jnp.pad(steps.T, [(1, 0), (0, 0)]).reshape(-1, len(steps), *[1] * (present.ndim - 1))

    def observe(where: tuple[Seed, Array]) -> Array:
        block = Block(where[0], zero, where[1], zero, jnp.uint32(points), _BLOCK)

        def sample(step: Array) -> Array:
            return inner.sample(Controlled(residual.base, residual.controls, present + step), block)

        values = jax.vmap(sample, out_axes=1)(steps)
        return values[0::2] - values[1::2] if inner.paired else values.mean(axis=0, keepdims=True)

    errors = lax.map(hoisted(observe, (seeds[0], starts[0])), (seeds, starts))
    errors = errors.reshape(-1, *errors.shape[2:])
    return errors - errors.mean(axis=0)
