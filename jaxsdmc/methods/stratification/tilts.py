"""Minimax exponential tilting (Botev) within cells whose directions are not orthogonal.

One coordinate's draw moves the intervals of the later ones, whose probabilities are the sample's
weight. Shifting that coordinate's mean towards where they are larger makes the weights nearly
equal. Any other shifts would be unbiased too.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxsdmc.numerics.arrays import matmul, otherwise
from jaxsdmc.numerics.intervals import Interval
from jaxsdmc.numerics.normal import pdf
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.compiling import compiled

_LARGEST_SHIFT = 4.0
_STEPS = 64
_STEEP = 0.2  # with a smaller orthogonal component, the weights are too steep for a tilt to help


def tilts(
    loadings: Float[Array, "count count"], edges: tuple[Float[np.ndarray, " _"], ...]
) -> Float[Array, "count-1 cells"]:
    """The shift of every coordinate but the last, which needs none, in each cell."""
    none = np.zeros((len(edges) - 1, np.prod([len(each) - 1 for each in edges])))
    if len(edges) == 1:
        return none
    least = loadings.diagonal().min()
    return otherwise((least > 0.999) | (least < _STEEP), none, lambda: _solve(loadings, edges))


@compiled
def _solve(loadings: Array, edges: tuple[Array, ...]) -> Float[Array, "count-1 cells"]:
    """Iterate to the fixed point at which each shift is the derivative of the later intervals' log
    probability, at the means of the tilted and truncated normals."""
    scales = jnp.maximum(jnp.diagonal(loadings), _STEEP)[:, None]
    ratios = jnp.tril(loadings, -1) / scales
    ends = ([each[part] for each in edges] for part in (slice(-1), slice(1, None)))
    grids = (jnp.stack(jnp.meshgrid(*each, indexing="ij")) for each in ends)
    lows, highs = (grid.reshape(len(edges), -1) / scales for grid in grids)

    def improve(_: Array, shifts: Float[Array, "count cells"]) -> Float[Array, "count cells"]:
        offsets = jnp.zeros_like(shifts)  # of each mean from its shift
        for m, shift in enumerate(shifts):
            centre = shift + matmul(ratios[m], shifts + offsets)
            offsets = offsets.at[m].set(_mean_in(lows[m] - centre, highs[m] - centre))
        step = (matmul(ratios.T, offsets) - shifts) / (1 + (ratios**2).sum())
        return jnp.clip(shifts + step, -_LARGEST_SHIFT, _LARGEST_SHIFT)

    return lax.fori_loop(0, _STEPS, improve, jnp.zeros_like(lows))[:-1]


def _mean_in(low: Float[Array, " cells"], high: Float[Array, " cells"]) -> Float[Array, " cells"]:
    mass = Interval.between(low, high).mass
    return jnp.clip(jnp.where(mass > 1e-30, (pdf(low) - pdf(high)) / mass, 0.0), low, high)
