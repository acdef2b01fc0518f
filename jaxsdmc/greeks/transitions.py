"""The Jacobian of a Markov path in its normals, in time and memory linear in the steps."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxsdmc.numerics.arrays import matmul, stop_gradient
from jaxsdmc.numerics.linalg import inverse
from jaxsdmc.numerics.types import Array

Rows = Float[Array, "steps assets"]
Blocks = Float[Array, "steps assets assets"]


class Transitions(NamedTuple):
    """How a path `s` moves with its normals: `ds[j] = memory[j] ds[j − 1] + loading[j] dz[j]`.

    The whole Jacobian is dense below its diagonal, but these blocks determine it.

    Attributes:
        memory: The derivative of each state in the one before.
        loading: Its derivative in the step's own normals.
        markov: Whether the recursion does hold on this path.
    """

    memory: Blocks
    loading: Blocks
    markov: Bool[Array, ""]

    @classmethod
    def of(cls, slope: Callable[[Rows], Rows], like: Rows, passes: Bool[Array, " steps"]) -> Self:
        """From the linear map `dz ↦ ds`, applied twice for each asset and once more as a check.

        Moving the normals of every other step shows the memory of the steps in between. Moving
        those of the steps in between then shows their loadings. A step in which no time `passes`
        repeats the state, and its normals are left alone.
        """
        (steps, assets), dtype = like.shape, like.dtype
        axes = np.eye(assets, dtype=dtype)[:, None]
        if steps == 1:
            loading = jnp.moveaxis(jax.vmap(slope)(axes), 0, -1)
            return cls(jnp.zeros_like(loading), loading, np.True_)

        is_even = jnp.cumsum(passes)[:, None] % 2 == 0
        uneven = np.cos(np.arange(like.size) ** 2).reshape(1, steps, assets).astype(dtype)
        moves = jnp.concatenate([axes * is_even, axes * ~is_even, uneven]) * passes[:, None]
        found = jax.vmap(slope)(moves)
        even, odd = jnp.split(jnp.moveaxis(found[:-1], 0, -1), 2, axis=-1)
        own, other = (jnp.where(side[..., None], even, odd) for side in (is_even, ~is_even))

        def where(mask: Bool[Array, " n"], blocks: Float[Array, "n assets assets"]) -> Array:
            return jnp.where(mask[:, None, None], blocks, axes[:, 0])

        before = jax.vmap(inverse)(where(jnp.cumsum(passes)[:-1] > 0, own[:-1]))
        memory = where(passes, _delayed(_product(other[1:], before)))
        loading = where(passes, own - _product(memory, _delayed(other[:-1])))
        fitted = cls(memory, loading, np.True_)
        miss = abs(stop_gradient(fitted).solve(stop_gradient(found[-1])) - moves[-1]).max()
        return fitted._replace(markov=miss <= np.finfo(dtype).eps ** (1 / 3))

    def solve(self, change: Rows) -> Rows:
        """The change `dz` in the normals that gives this change `ds` in the path."""
        fresh = change[..., None] - _product(self.memory, _delayed(change[:-1, :, None]))
        return _product(jax.vmap(inverse)(self.loading), fresh)[..., 0]

    def log_stretch(self, other: "Transitions") -> Float[Array, ""]:
        """`log det` of the other Jacobian over this one, to second order in their difference."""
        excess = _product(jax.vmap(inverse)(self.loading), other.loading - self.loading)
        return jnp.trace(excess, axis1=1, axis2=2).sum() - (excess * excess.mT).sum() / 2


def _delayed(rows: Float[Array, "steps-1 ..."]) -> Float[Array, "steps ..."]:
    return jnp.concatenate([jnp.zeros((1, *rows.shape[1:]), rows.dtype), rows])


def _product(left: Blocks, right: Float[Array, "steps assets n"]) -> Float[Array, "steps assets n"]:
    """XLA does not fuse a matrix product with its neighbours, even where it is of two numbers."""
    return left * right if left.shape[-1] == 1 else matmul(left, right)
