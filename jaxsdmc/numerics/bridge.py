"""Barrier crossing by a Brownian bridge: survival probabilities, and discounting to the hit.

Distances are in units of the standard deviation of the bridge's step, and are positive on the
side of a barrier where the path is alive. All functions work entry by entry. A step that starts
beyond a barrier is never reached, so only its end is declared to make a kink.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxsdmc.numerics.annotations import continuous, smooth
from jaxsdmc.numerics.arrays import constant
from jaxsdmc.numerics.types import Array

Distance = Float[Array, "..."]

# Terms of the two series for a double barrier. Each is accurate to 1e-10 where it is used.
_IMAGES, _MODES = 3, 2
_TIMES = np.linspace(-1.0, 1.0, 24)  # the nodes of the trapezoid rule over the time of a hit
_NEAREST = 1e-6  # the least distance: on the barrier, the hitting time's density is degenerate


def survival(start: Distance, end: Distance, width: Distance | None = None) -> Float[Array, "..."]:
    """The probability of no hit: `1 − exp(−2 start end)`. A second barrier may lie at `width`."""
    with smooth():
        width = None if width is None else jnp.maximum(width, 0.0)
        start = jnp.clip(start, 0.0, width)
    if width is None:
        return -jnp.expm1(-2 * start * jnp.maximum(end, 0.0))
    inside = _in_corridor(start, jnp.clip(end, 0.0, width), width)
    with continuous():
        return jnp.where((end > 0) & (end < width), inside, 0.0)


def _in_corridor(start: Distance, end: Distance, width: Distance) -> Float[Array, "..."]:
    """By the method of images where the corridor is wide, and by a sine series where it is not."""
    with smooth():
        wide = width > 1
        by_images = sum(
            jnp.exp(-2 * shift * (shift + end - start))
            - jnp.exp(-2 * (start + shift) * (end + shift))
            for shift in (n * width for n in range(-_IMAGES, _IMAGES + 1))
        )
        # Below this width the series is 0 in floating point too.
        narrow = jnp.clip(width, 0.05, 1.0)
        start, end = (jnp.where(wide, 0.0, each) for each in (start, end))
        by_modes = sum(
            jnp.sin(wave * start) * jnp.sin(wave * end) * jnp.exp(-(wave**2) / 2)
            for wave in (k * math.pi / narrow for k in range(1, _MODES + 1))
        )
        free = jnp.exp(-((end - start) ** 2) / 2) / math.sqrt(2 * math.pi)
        return jnp.where(wide, by_images, by_modes * 2 / (narrow * free))


def interest_lost(
    start: Distance, end: Distance, interest: Float[Array, "..."], width: Distance | None = None
) -> Float[Array, "..."]:
    """`E[(1 − exp(−interest · u)) 1{hit}]`, where `u` is the hit's time as a share of the step."""
    lost = _lost_at_one(start, end, interest, width)
    if width is not None:
        lost += _lost_at_one(width - start, width - end, interest, width)
    return lost


def _lost_at_one(
    start: Distance, end: Distance, interest: Float[Array, "..."], width: Distance | None
) -> Float[Array, "..."]:
    """The part of `interest_lost` from the paths that hit this barrier first."""
    with smooth():
        before = jnp.maximum(start, _NEAREST)[..., None]
    after = jnp.maximum(jnp.abs(end), _NEAREST)[..., None]
    # Given a hit, x = log(u / (1 − u)) − log(before / after) has a density that falls like
    # exp(−cosh x), on which the trapezoid rule converges geometrically.
    half = constant(_TIMES) * lax.stop_gradient(jnp.arcsinh(3 * (before * after) ** -0.5))
    density = jnp.exp(-half - 2 * before * after * jnp.sinh(half) ** 2)
    share = before / (before + after * jnp.exp(-2 * half))
    lost = -jnp.expm1(-interest[..., None] * share)
    if width is not None:
        lost *= _misses_other(before / jnp.sqrt(share), width[..., None] / jnp.sqrt(share))
    return (1 - survival(start, end)) * (density * lost).sum(axis=-1) / density.sum(axis=-1)


def _misses_other(start: Distance, width: Distance) -> Float[Array, "..."]:
    """The probability of no earlier hit on the other barrier, given a first hit at the end.

    It is the ratio of the double and single survival probabilities, as the end nears the barrier.
    """
    with smooth():
        within, zero = jnp.minimum(start, width), jnp.zeros_like(start)
        _, slope = jax.jvp(lambda end: _in_corridor(within, end, width), (zero,), (zero + 1,))
    return slope / (2 * start)
