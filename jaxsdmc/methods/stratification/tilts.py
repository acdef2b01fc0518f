"""Evening out the weights within cells whose directions are not orthogonal.

A coordinate's draw sets how much room the later ones have, and so the sample's weight. Drawing it
from a normal law that is shifted towards the roomier side makes the weights nearly equal. The
shifts are those of minimax exponential tilting (Botev). Any others would be unbiased too.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxsdmc.numerics.arrays import matmul, otherwise
from jaxsdmc.numerics.intervals import Interval
from jaxsdmc.numerics.normal import pdf
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.compiling import briefly_compiled

_MOST = 4.0
_STEPS = 64
_STEEP = 0.2  # with a smaller independent part, the room ends too abruptly for a shift to follow


def tilts(
    loadings: Float[Array, "count count"], edges: tuple[Float[np.ndarray, " _"], ...]
) -> Float[Array, "count-1 cells"]:
    """The shift of every coordinate but the last, which needs none, in each cell."""
    none = np.zeros((len(edges) - 1, np.prod([len(each) - 1 for each in edges])))
    if len(edges) == 1:
        return none
    least = loadings.diagonal().min()
    return otherwise((least > 0.999) | (least < _STEEP), none, lambda: _solve(loadings, edges))


@briefly_compiled
def _solve(loadings: Array, edges: tuple[Array, ...]) -> Float[Array, "count-1 cells"]:
    """Each shift is the slope of the log of the later room, at the shifted laws' own means."""
    scales = jnp.maximum(jnp.diagonal(loadings), _STEEP)[:, None]
    ratios = jnp.tril(loadings, -1) / scales
    lows, highs = (
        jnp.stack(jnp.meshgrid(*(each[part] for each in edges), indexing="ij")).reshape(
            len(edges), -1
        )
        / scales
        for part in (slice(-1), slice(1, None))
    )

    def improve(_: Array, shifts: Float[Array, "count cells"]) -> Float[Array, "count cells"]:
        offsets = jnp.zeros_like(shifts)  # of each mean from its shift
        for m, shift in enumerate(shifts):
            centre = shift + matmul(ratios[m], shifts + offsets)
            offsets = offsets.at[m].set(_mean(lows[m] - centre, highs[m] - centre))
        step = (matmul(ratios.T, offsets) - shifts) / (1 + (ratios**2).sum())
        return jnp.clip(shifts + step, -_MOST, _MOST)

    return lax.fori_loop(0, _STEPS, improve, jnp.zeros_like(lows))[:-1]


def _mean(low: Float[Array, " cells"], high: Float[Array, " cells"]) -> Float[Array, " cells"]:
    mass = Interval.between(low, high).mass
    return jnp.clip(jnp.where(mass > 1e-30, (pdf(low) - pdf(high)) / mass, 0.0), low, high)
