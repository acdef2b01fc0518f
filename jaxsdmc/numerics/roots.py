"""Where a sum of exponentials, `constant + Σ weights · exp(levels + slopes · x)`, changes sign."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsdmc.numerics.arrays import matmul
from jaxsdmc.numerics.normal import FAR
from jaxsdmc.numerics.structure import smooth

_MOST_STEPS = 64


class HalfLine(NamedTuple):
    """The `x` with `side · (x − root) ≥ 0`. A root at ±`FAR` makes it everything, or nothing."""

    root: Float[Array, "..."]
    side: Float[Array, "..."]


def single_crossing(
    constant: Float[Array, "..."],
    weight: Float[Array, "..."],
    level: Float[Array, "..."],
    slope: Float[Array, "..."],
) -> HalfLine:
    """Where `constant + weight · exp(level + slope · x) ≥ 0`, entry by entry."""
    with smooth():
        opposed = jnp.sign(constant) * jnp.sign(weight) < 0
        gap = jnp.log(jnp.where(opposed, -constant, 1.0) / jnp.where(opposed, weight, 1.0)) - level
        side = jnp.where(jnp.sign(weight) * slope < 0, -1.0, 1.0)
        crosses = opposed & (jnp.abs(gap) < FAR * jnp.abs(slope))
        holds = jnp.where(opposed, jnp.sign(weight) * gap <= 0, constant + weight >= 0)
        root = gap / jnp.where(slope == 0, 1.0, slope)
        return HalfLine(jnp.where(crosses, root, jnp.where(holds, -FAR, FAR) * side), side)


def orientation(
    constant: Float[Array, ""], weights: Float[Array, " n"], slopes: Float[Array, " n"]
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The side on which the sum ends up positive, and whether it is sure to cross only once.

    By Descartes' rule it is, if the positive terms all outgrow the negative ones, or the reverse.
    """
    signs, rates = jnp.append(weights, constant), jnp.append(slopes, 0.0)
    slack = 100 * np.finfo(rates.dtype).eps * jnp.abs(rates).max()

    def outgrow(faster: Array, slower: Array) -> Array:
        slowest = jnp.where(faster, rates, jnp.inf).min()
        return slowest + slack >= jnp.where(slower, rates, -jnp.inf).max()

    rising, falling = outgrow(signs > 0, signs < 0), outgrow(signs < 0, signs > 0)
    return jnp.where(rising, 1.0, -1.0), rising | falling


def sum_crossing(
    constant: Float[Array, ""],
    weights: Float[Array, " n"],
    levels: Float[Array, " n"],
    slopes: Float[Array, " n"],
) -> HalfLine:
    """Where the sum is at least 0, given that `orientation` finds a single crossing."""
    with smooth():
        side, _ = orientation(constant, weights, slopes)
        return HalfLine(side * _rising_root(constant, weights, levels, side * slopes), side)


@jax.custom_jvp
def _rising_root(constant: Array, weights: Array, levels: Array, slopes: Array) -> Array:
    """Halley's method, kept in a bracket, on the log of positive terms over negative ones.

    That function is nearly a straight line, so two steps are usually enough.
    """
    slopes = jnp.where(weights == 0, 0.0, slopes)
    parts = jnp.stack([jnp.maximum(weights, 0), jnp.maximum(-weights, 0)], axis=-1)
    powers = jnp.concatenate([parts * slopes[:, None] ** k for k in range(3)], axis=-1)
    constants = jnp.stack([jnp.maximum(constant, 0), jnp.maximum(-constant, 0)])
    least, most = jnp.minimum(slopes.min(), 0), jnp.maximum(slopes.max(), 0)
    eps = float(np.finfo(levels.dtype).eps)

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, low, high, _, steps = state
        scale = jnp.maximum(least * x, most * x)  # keeps the largest term from overflowing
        sums, firsts, seconds = jnp.split(matmul(jnp.exp(levels + slopes * x - scale), powers), 3)
        sums += constants * jnp.exp(-scale)
        means = firsts / sums
        spreads = seconds / sums - means * means
        gap, slope, bend = jnp.log(sums[0] / sums[1]), means[0] - means[1], spreads[0] - spreads[1]
        newton = -gap / slope
        step = newton / jnp.clip(1 + 0.5 * newton * bend / slope, 0.5, 2.0)

        above = sums[0] >= sums[1]
        low, high = jnp.where(above, low, x), jnp.where(above, x, high)
        sound = jnp.isfinite(step) & (slope > 0)
        aim = jnp.clip(jnp.where(sound, x + step, jnp.where(above, -FAR, FAR)), -FAR, FAR)
        inside = (aim == x) | ((low < aim) & (aim < high))
        aim = jnp.where(inside, aim, (jnp.maximum(low, -FAR) + jnp.minimum(high, FAR)) / 2)
        # Halley's error is about the cube of its last step.
        close = (
            sound
            & inside
            & (jnp.abs(step) ** 3 * jnp.abs(bend / slope) * (most - least) < 1e3 * eps)
        )
        close &= jnp.abs(step) < 0.02
        return aim, low, high, ~(close | (jnp.abs(aim - x) <= FAR * eps)), steps + 1

    zero = jnp.zeros((), levels.dtype)
    start = (zero, zero - jnp.inf, zero + jnp.inf, jnp.asarray(True), jnp.asarray(0))
    return lax.while_loop(lambda s: s[3] & (s[4] < _MOST_STEPS), improve, start)[0]


@_rising_root.defjvp
def _implicitly(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    root = _rising_root(*primals)
    _, weights, levels, slopes = primals
    d_constant, d_weights, d_levels, d_slopes = tangents
    exponents = levels + slopes * root
    scale = lax.stop_gradient(jnp.maximum(exponents.max(), 0))
    terms = jnp.exp(exponents - scale)
    rate = (weights * slopes * terms).sum()
    crosses = (jnp.abs(root) < FAR) & (rate > np.finfo(rate.dtype).tiny ** 0.25)
    push = (terms * (d_weights + weights * (d_levels + d_slopes * root))).sum()
    gain = jnp.where(crosses, -1 / jnp.where(crosses, rate, 1.0), 0.0)
    return root, gain * (push + d_constant * jnp.exp(-scale))
