"""Preaccumulation of a local Jacobian, which makes a reverse pass store less."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import SymbolicZero

from jaxsdmc.numerics.types import Array

T = TypeVar("T")

_KEPT = "preaccumulated"


def preaccumulated(fn: Callable[..., T]) -> Callable[..., T]:
    """`fn`, of a few arrays entry by entry, with each partial derivative taken in forward mode.

    A reverse pass then stores the partial derivatives, and nothing of the arithmetic inside `fn`.
    Only the arguments that move cost a derivative. `fn` must close over no traced value.
    """

    def rule(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[T, T]:
        moving = [i for i, each in enumerate(tangents) if not isinstance(each, SymbolicZero)]
        values, linear = jax.linearize(_of_only(fn, primals, moving), *(primals[i] for i in moving))
        ones = [jnp.ones_like(primals[i]) for i in moving]

        def change(k: int) -> T:
            # A column of the linear map, as its derivative, which multiplies nothing by 0.
            _, partials = jax.jvp(_of_only(linear, ones, [k]), [ones[k]], [ones[k]])
            return jax.tree.map(lambda partial: partial * tangents[moving[k]], _kept(partials))

        changes = map(change, range(len(moving)))
        return _kept(values), jax.tree.map(lambda first, *others: sum(others, first), *changes)

    wrapper = jax.custom_jvp(fn)
    wrapper.defjvp(rule, symbolic_zeros=True)
    return wrapper


def recomputed(fn: Callable[..., T]) -> Callable[..., T]:
    """`fn`, of which a reverse pass stores only the arguments and what is `preaccumulated`.

    It is for the step of a loop, where a little arithmetic costs less than a trip to memory.
    """
    policy = jax.checkpoint_policies.save_only_these_names(_KEPT)
    return jax.checkpoint(fn, prevent_cse=False, policy=policy)


def _kept(tree: T) -> T:
    return jax.tree.map(lambda leaf: checkpoint_name(leaf, _KEPT), tree)


def _of_only(fn: Callable[..., T], at: Sequence[Array], places: list[int]) -> Callable[..., T]:
    """`fn` as a function of the arguments in these places, with the others fixed."""

    def restricted(*given: Array) -> T:
        moved = dict(zip(places, given, strict=True))
        return fn(*(moved.get(i, fixed) for i, fixed in enumerate(at)))

    return restricted
