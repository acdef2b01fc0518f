"""Roots of a sum of exponentials, `constant + Σ weights · exp(levels + slopes · x)`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxsdmc.numerics import xp
from jaxsdmc.numerics.annotations import smooth
from jaxsdmc.numerics.arrays import float_dtype, matmul
from jaxsdmc.numerics.normal import FAR
from jaxsdmc.numerics.types import Array

_MOST_STEPS = 64
_STEEP = 1e20  # stands for 1 / 0: it takes a gap of one rounding error past `FAR`


class HalfLine(NamedTuple):
    """The `x` with `side · (x − root) ≥ 0`. A root at ±`FAR` makes it everything, or nothing."""

    root: Float[Array, "..."]
    side: Float[Array, "..."]

    def ends(self) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """Those of the interval. Products vectorise better than branches on the sides."""
        with smooth():
            rising, falling = (1 + self.side) / 2, (1 - self.side) / 2
            return self.root * rising - FAR * falling, self.root * falling + FAR * rising


def single_crossing(
    constant: Float[Array, "..."],
    weight: Float[Array, "..."],
    level: Float[Array, "..."],
    slope: Float[Array, "..."],
    strict: Bool[Array, "..."] | bool = False,
) -> HalfLine:
    """Where `constant + weight · exp(level + slope · x)` is positive or, unless `strict`, is 0.

    Usually only the level is random. So every case is a straight line in it, which is cut off at
    ±`FAR`, and the branches and the division stay out of the sampling loop and its reverse pass.
    """
    with smooth():
        opposed = jnp.sign(constant) * jnp.sign(weight) < 0
        gap = jnp.log(jnp.where(opposed, -constant, 1.0) / jnp.where(opposed, weight, 1.0)) - level
        side = jnp.where(jnp.sign(weight) * slope < 0, -1.0, 1.0)
        flat = jnp.equal(slope, 0)
        gain = jnp.where(flat, jnp.sign(weight) * _STEEP, 1 / jnp.where(flat, 1.0, slope))
        excess = jnp.where(opposed, 0.0, constant + weight)
        holds = jnp.where(strict, excess > 0, excess >= 0)
        offset = jnp.where(opposed & ~flat, 0.0, jnp.where(holds, -2 * FAR, 2 * FAR) * side)
        root = gap * jnp.where(opposed, gain, 0.0) + offset
        return HalfLine(lax.clamp(root.dtype.type(-FAR), root, root.dtype.type(FAR)), side)


def orientation(
    constant: Float[Array, "*sums"], weights: Float[Array, "*sums n"], slopes: Float[Array, " n"]
) -> tuple[Float[Array, "*sums"], Bool[Array, "*sums"]]:
    """The side of the root on which the sum is positive, and whether it has at most one root.

    By Descartes' rule of signs it has, if no positive term has a lower slope than a negative one,
    or the reverse.
    """
    signs = xp.sign(xp.concatenate([weights, constant[..., None]], axis=-1))
    rates = xp.append(slopes, 0.0)
    slack = 100 * np.finfo(float_dtype()).eps * xp.abs(rates).max()
    # The slowest rate and minus the fastest, among the positive terms and among the negative ones.
    among = signs[..., None, None, :] == np.array([1.0, -1.0])[:, None, None]
    edge = xp.where(among, rates * np.array([1.0, -1.0])[:, None], np.inf).min(axis=-1)
    rising = edge[..., 0, 0] + edge[..., 1, 1] >= -slack
    return xp.where(rising, 1.0, -1.0), rising | (edge[..., 1, 0] + edge[..., 0, 1] >= -slack)


def sum_crossing(
    constant: Float[Array, ""],
    weights: Float[Array, " n"],
    levels: Float[Array, " n"],
    slopes: Float[Array, " n"],
) -> HalfLine:
    """Where the sum is at least 0, given that `orientation` finds a single crossing."""
    with smooth():
        side, _ = orientation(constant, weights, slopes)
        rising = jnp.where(weights == 0, 0.0, side * slopes)
        return HalfLine(side * _rising_root(constant, weights, levels, rising), side)


@jax.custom_jvp
@jax.jit
def _rising_root(constant: Array, weights: Array, levels: Array, slopes: Array) -> Array:
    """Halley's method, safeguarded by bisection, on `log(positive terms / negative terms)`.

    That function is nearly a straight line, so two steps are usually enough.
    """
    sides = jnp.maximum(weights * np.array([[1.0], [-1.0]]), 0)
    powers = jnp.concatenate([sides, sides * slopes, sides * slopes**2])
    span = jnp.abs(slopes).max()
    eps = float(np.finfo(levels.dtype).eps)
    headroom = float(np.log(np.finfo(levels.dtype).max)) / 2

    def improve(state: Float[Array, "4"]) -> Float[Array, "4"]:
        x, low, high, left = state
        scale = jnp.maximum(span * jnp.abs(x) - headroom, 0)  # keeps every term from overflowing
        up, down, up1, down1, up2, down2 = matmul(powers, jnp.exp(levels + slopes * x - scale))
        fixed = constant * jnp.exp(-scale)
        above = (up - down) + fixed >= 0  # a constant too small to show in a sum still breaks a tie
        up, down = up + jnp.maximum(fixed, 0), down + jnp.maximum(-fixed, 0)
        slope = up1 / up - down1 / down
        bend = (up2 / up - down2 / down) / slope - (up1 / up + down1 / down)
        newton = jnp.log(down / up) / slope
        step = newton / jnp.clip(1 + 0.5 * newton * bend, 0.5, 2.0)

        low, high = lax.select(above, low, x), lax.select(above, x, high)
        usable = jnp.isfinite(step) & (slope > 0)
        trial = jnp.clip(jnp.where(usable, x + step, jnp.where(above, -FAR, FAR)), -FAR, FAR)
        inside = (trial == x) | ((low < trial) & (trial < high))
        trial = lax.select(inside, trial, (low + high) / 2)
        # Halley's error is about the cube of its last step, in units of the function's own scale.
        close = usable & inside & (jnp.abs(step) * (span + jnp.abs(bend)) < (1e3 * eps) ** (1 / 3))
        done = close | (jnp.abs(trial - x) <= FAR * eps)
        return jnp.stack([trial, low, high, jnp.where(done, 0.0, left - 1)])

    start = jnp.asarray([0.0, -FAR - 1, FAR + 1, _MOST_STEPS], levels.dtype)
    return lax.while_loop(lambda state: state[3] > 0, improve, start)[0]


@_rising_root.defjvp
def _implicitly(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    root = _rising_root(*primals)
    _, weights, levels, slopes = primals
    d_constant, d_weights, d_levels, d_slopes = tangents
    headroom = float(np.log(np.finfo(root.dtype).max)) / 4
    terms = jnp.exp(jnp.minimum(levels + slopes * root, headroom))
    rate = matmul(terms, weights * slopes)
    crosses = (jnp.abs(root) < FAR) & (rate > np.finfo(rate.dtype).tiny ** 0.25)
    push = matmul(terms, d_weights) + matmul(terms * (d_levels + d_slopes * root), weights)
    return root, jnp.where(crosses, -1 / jnp.where(crosses, rate, 1.0), 0.0) * (push + d_constant)
