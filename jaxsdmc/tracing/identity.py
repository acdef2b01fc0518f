"""Equality of jaxprs, which takes more than equal printed text."""

from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxsdmc.numerics.tracers import is_traced
from jaxsdmc.numerics.types import Array, is_key
from jaxsdmc.tracing.equations import CUSTOM_DERIVATIVES, evaluate, is_hashable, shapes_of
from jaxsdmc.tracing.interpreter import equations
from jaxsdmc.tracing.primitives import declared_form

_ORDERS = 4  # of derivative rules: a scheme of weak order 2 takes two, and gamma two more


class Keyed:
    """A value that is compared by a key."""

    def __init__(self, key: Any, value: Any) -> None:
        self.key, self.value, self._hash = key, value, hash(key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Keyed) and self.key == other.key

    def __repr__(self) -> str:
        return "..."


class Identity(NamedTuple):
    """Programs with equal identities have the same values, derivatives and smoothness.

    Attributes:
        text: The printed program.
        arrays: The contents of the arrays inside it, which the text leaves out.
        declared: The `declared_form` of each equation.
        callbacks: The Python functions that it calls. They cannot be read, so each equals only
            itself.
        rules: The identity of each custom derivative rule, itself traced, and of its constants.
    """

    text: str
    arrays: tuple[Hashable, ...]
    declared: bytes
    callbacks: tuple[Hashable, ...]
    rules: tuple[Hashable, ...]

    @classmethod
    def of(cls, jaxpr: core.Jaxpr, within: tuple[str, ...] = ()) -> "Identity":
        """`within` lists the programs whose rules led here, since a rule may call its function."""
        text, eqns = str(jaxpr), list(equations(jaxpr))
        ruled = [eqn for eqn in eqns if eqn.primitive.name in CUSTOM_DERIVATIVES]
        is_last = text in within or len(within) == _ORDERS
        return cls(
            text,
            tuple(each for eqn in eqns for each in _arrays(eqn)),
            bytes(map(declared_form, eqns)),
            tuple(each for eqn in eqns for each in _callbacks(eqn)),
            () if is_last else tuple(_rule(eqn, (*within, text)) for eqn in ruled),
        )


def _arrays(eqn: core.JaxprEqn) -> Iterator[Hashable]:
    yield from (_contents(atom.val) for atom in eqn.invars if isinstance(atom, core.Literal))
    for param in jax.tree.leaves(eqn.params):
        yield from map(_contents, param.consts if isinstance(param, core.ClosedJaxpr) else [])


def _contents(array: Any) -> Hashable:
    """The bytes of a host array, or the `id` of any other, which the jaxpr keeps alive."""
    plain = isinstance(array, np.ndarray | np.generic | float | int)
    return np.asarray(array).tobytes() if plain else id(array)


def _callbacks(eqn: core.JaxprEqn) -> list[Hashable]:
    if any(True for _ in core.jaxprs_in_params(eqn.params)):
        return []  # its functions have been traced
    functions = (x for x in eqn.params.values() if callable(x) and not isinstance(x, type))
    return [each if is_hashable(each) else object() for each in functions]


def _rule(eqn: core.JaxprEqn, within: tuple[str, ...]) -> Hashable:
    shapes, closed_over = shapes_of(eqn.invars), eqn.params.get("num_consts", 0)
    moving = [i for i, x in enumerate(shapes) if i >= closed_over and _is_inexact(x)]

    def derivative(inputs: list[Array], changes: list[Array], weights: list[Array]) -> Any:
        def results(*moved: Array) -> list[Array]:
            given = dict(enumerate(inputs)) | dict(zip(moving, moved, strict=True))
            return [x for x in evaluate(eqn, *given.values()) if _is_inexact(x)]

        at = [inputs[i] for i in moving]
        if eqn.primitive.name == "custom_jvp_call":
            return jax.jvp(results, at, changes)
        values, pull_back = jax.vjp(results, *at)
        return values, pull_back(weights)

    outputs = filter(_is_inexact, shapes_of(eqn.outvars))
    weights = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in outputs]
    try:
        traced = jax.make_jaxpr(derivative)(shapes, [shapes[i] for i in moving], weights)
    except Exception as error:  # a rule need not work until a derivative is asked for
        return f"{type(error).__name__}: {error}"
    constants = [
        object() if is_traced(c) or is_key(c) else _contents(np.asarray(c)) for c in traced.consts
    ]
    return Keyed((Identity.of(traced.jaxpr, within), *constants), traced)


def _is_inexact(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)
