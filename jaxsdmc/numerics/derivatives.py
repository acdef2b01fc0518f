"""Guards that keep autodiff from returning a derivative that is known to be wrong.

Each is a factor of exactly 1. Multiplying a value by it ties every derivative of that value to the
guard, so that none can be computed around it.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from jaxsdmc.numerics.arrays import float_dtype
from jaxsdmc.numerics.types import Array


def refuse_past(order: int, parameters: list[Array], message: str) -> Float[Array, ""]:
    """1, which raises `ValueError` if differentiated in `parameters` more than `order` times."""

    def refuse(*_: object) -> Array:
        raise ValueError(message)

    return _guard(order, refuse)(jnp.zeros((), float_dtype()), parameters)


@partial(jax.jit, static_argnums=0, inline=True)
def spoil_past(order: int, value: Array, spoilt: Bool[Array, ""]) -> Float[Array, ""]:
    """1, whose derivatives in `value` past `order` are NaN where `spoilt`, which may be traced."""

    def spoil(poison: Array, tangent: Array) -> Array:
        return poison * tangent.sum()

    # Under `vmap` the factor must be batched wherever the value is, since its tangent will be.
    poison = jnp.where(spoilt, jnp.nan, 0.0) * jnp.isfinite(lax.stop_gradient(value)).any()
    return _guard(order, spoil)(poison, value)


def _guard(order: int, tangent_past_order: Callable[..., Array]) -> Callable[..., Array]:
    @jax.custom_jvp
    def one(extra: Array, _: object) -> Array:
        return jnp.where(jnp.isnan(extra), jnp.ones_like(extra), 1.0)

    @one.defjvp
    def rule(primals: tuple[Array, object], tangents: tuple[Array, object]) -> tuple[Array, Array]:
        if order > 0:
            return _guard(order - 1, tangent_past_order)(*primals), jnp.zeros_like(primals[0])
        return one(*primals), tangent_past_order(primals[0], tangents[1])

    return one
