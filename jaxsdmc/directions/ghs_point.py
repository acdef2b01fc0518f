"""The GHS point: the maximiser of `log |f(z)| − |z|² / 2`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, PyTree

from jaxsdmc.core.integrand import AbstractIntegrand, leg_forms
from jaxsdmc.core.pilot import PILOT, pilot_points
from jaxsdmc.directions.gradients import antithetic_normals
from jaxsdmc.directions.smoothed_payoff import SmoothedLog
from jaxsdmc.numerics.arrays import constant, matmul
from jaxsdmc.numerics.linalg import unit
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.compiling import compiled
from jaxsdmc.tracing.smoothness import Form

SHARP = 1e-3
"""The smoothing width of the conditions at the end of the search."""

# One ascent starts from the best point of the pilot at each scale. Near the origin the smoothing
# starts wide, to lead it to the paying region. Far out it starts narrow, to keep it there.
_SCALES = (0.25, 1.0, 3.0, 9.0)
_WIDTHS = np.geomspace((1.0, 0.3, 0.03, 0.03), SHARP, 7, axis=1)
_STEPS = 10  # at each width
_STEP_SIZES = np.array([16, 4, 2, 1, 0.5, 0.25, 2**-4, 2**-6, 2**-9, 2**-12])

_ASCENT = _WIDTHS.shape[1] * _STEPS * (2 * len(_STEP_SIZES) + 1)  # evaluations for one start

_ROUNDS, _PROBES = 6, 4096  # of the search that needs no gradient
_RADII = np.linspace(0.0, 12.0, 512)


def ghs_evaluations(integrand: AbstractIntegrand) -> int:
    """How often `ghs_point` evaluates the integrand or its gradient."""
    probes = _ROUNDS * (_PROBES + len(_RADII)) * _has_discontinuous_amount(integrand)
    return PILOT + len(_SCALES) * (PILOT + _ASCENT) + probes


def _has_discontinuous_amount(integrand: AbstractIntegrand) -> bool:
    return any(leg.amount == Form.DISCONTINUOUS for leg in leg_forms(integrand))


@compiled
def ghs_point(integrand: AbstractIntegrand) -> Float[Array, " dim"]:
    """The point of Glasserman, Heidelberger and Shahabuddin, where importance sampling centres.

    It is found even where no pilot path pays, and may lie just inside a boundary, as a digital's
    does. It is 0 if nothing pays anywhere that the search looks. The integrand may be traced.
    """
    if integrand.dim == 0:
        return jnp.zeros(0)
    log_value = SmoothedLog(integrand)
    pilot = constant(pilot_points(integrand.dim))

    def from_pilot(scale: Array, widths: Array) -> tuple[Array, Array]:
        values = jax.vmap(log_value, (0, None))(scale * pilot, widths[0])
        start = scale * pilot[values.argmax()]
        end, heights = lax.scan(partial(_ascend, log_value), start, widths)
        return end, heights[-1]

    ends, heights = jax.vmap(from_pilot)(constant(_SCALES), constant(_WIDTHS))
    point, height = ends[heights.argmax()], heights.max()
    if _has_discontinuous_amount(integrand):
        probed, reached = _search_by_values(log_value, point)
        point, height = jnp.where(reached > height, probed, point), jnp.maximum(reached, height)
    return jnp.where(height > -jnp.inf, point, 0.0)


def _ascend(
    log_value: SmoothedLog, start: Float[Array, " dim"], width: Array
) -> tuple[Array, Array]:
    """L-BFGS. The line search tries all step sizes at once, along its step and the gradient."""
    import optax  # slow to import

    memory = optax.scale_by_lbfgs(memory_size=6)

    def step(state: tuple[Array, PyTree], _: None) -> tuple[tuple[Array, PyTree], Array]:
        z, remembered = state
        height, gradient = jax.value_and_grad(log_value.objective)(z, width)
        gradient = jnp.where(jnp.isfinite(gradient), gradient, 0.0)
        descent, remembered = memory.update(-gradient, remembered, z)
        moves = jnp.stack([-descent, gradient])[:, None] * constant(_STEP_SIZES)[:, None]
        trials = z + moves.reshape(-1, len(z))
        heights = jax.vmap(log_value.objective, (0, None))(trials, width)
        z = jnp.where(heights.max() > height, trials[heights.argmax()], z)
        return (z, remembered), jnp.maximum(heights.max(), height)

    (end, _), heights = lax.scan(step, (start, memory.init(start)), length=_STEPS)
    return end, heights[-1]


def _search_by_values(log_value: SmoothedLog, start: Float[Array, " dim"]) -> tuple[Array, Array]:
    """A search without derivatives, for an amount whose discontinuity stops gradient ascent.

    The maximiser is parallel to the mean gradient around it, which Stein's identity
    `E ∇f(z + w) = E f(z + w) w` gives from values.
    """
    probes = antithetic_normals(_ROUNDS * _PROBES, len(start))
    probes = probes.reshape(2, _ROUNDS, -1, len(start)).swapaxes(0, 1)

    def step(state: tuple[Array, Array], w: Array) -> tuple[tuple[Array, Array], Array]:
        z, slope = state
        w = w.reshape(_PROBES, -1)
        shares = jax.nn.softmax(jax.vmap(log_value, (0, None))(z + w, SHARP))
        slope = 0.7 * slope + unit(jnp.nan_to_num(matmul(shares, w)))
        trials = constant(_RADII)[:, None] * unit(slope)
        heights = jax.vmap(log_value.objective, (0, None))(trials, SHARP)
        return (jnp.where(heights.max() > -jnp.inf, trials[heights.argmax()], z), slope), heights

    (end, _), heights = lax.scan(step, (start, jnp.zeros_like(start)), probes)
    return end, heights[-1].max()
