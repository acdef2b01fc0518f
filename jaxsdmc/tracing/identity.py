"""What tells one traced program from another, beyond its printed form."""

from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxsdmc.numerics.tracers import is_key, is_traced
from jaxsdmc.numerics.types import Array
from jaxsdmc.tracing.rewriting import evaluate, input_shapes
from jaxsdmc.tracing.smoothness import vouched_form

_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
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
        arrays: The contents of the arrays inside it, which that leaves out.
        vouched: The roughest that each step is said to be.
        callbacks: The Python functions that it calls. They cannot be read, so each equals only
            itself.
        rules: The identity of each custom derivative rule, itself traced, and of its constants.
    """

    text: str
    arrays: tuple[Hashable, ...]
    vouched: bytes
    callbacks: tuple[Hashable, ...]
    rules: tuple[Hashable, ...]

    @classmethod
    def of(cls, jaxpr: core.Jaxpr, within: tuple[str, ...] = ()) -> "Identity":
        """`within` holds the programs that led to this rule, which may call its own function."""
        text, steps = str(jaxpr), list(_steps(jaxpr))
        ruled = [step for step in steps if step.primitive.name in _CUSTOM_RULES]
        is_last = text in within or len(within) == _ORDERS
        return cls(
            text,
            tuple(each for step in steps for each in _arrays(step)),
            bytes(map(vouched_form, steps)),
            tuple(each for step in steps for each in _callbacks(step)),
            () if is_last else tuple(_rule(step, (*within, text)) for step in ruled),
        )


def _steps(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for step in jaxpr.eqns:
        yield step
        for inner in core.jaxprs_in_params(step.params):
            yield from _steps(inner)


def _arrays(step: core.JaxprEqn) -> Iterator[Hashable]:
    yield from (_contents(atom.val) for atom in step.invars if isinstance(atom, core.Literal))
    for param in jax.tree.leaves(step.params):
        yield from map(_contents, param.consts if isinstance(param, core.ClosedJaxpr) else [])


def _contents(array: Any) -> Hashable:
    """One that is not on the host is known by its address, which the program keeps in use."""
    plain = isinstance(array, np.ndarray | np.generic | float | int)
    return np.asarray(array).tobytes() if plain else id(array)


def _callbacks(step: core.JaxprEqn) -> list[Hashable]:
    if any(True for _ in core.jaxprs_in_params(step.params)):
        return []  # its functions have been traced
    functions = (x for x in step.params.values() if callable(x) and not isinstance(x, type))
    return [each if _is_hashable(each) else object() for each in functions]


def _is_hashable(value: object) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def _rule(step: core.JaxprEqn, within: tuple[str, ...]) -> Hashable:
    shapes, closed_over = input_shapes(step), step.params.get("num_consts", 0)
    moving = [i for i, x in enumerate(shapes) if i >= closed_over and _is_real(x)]

    def derivative(inputs: list[Array], changes: list[Array], weights: list[Array]) -> Any:
        def results(*moved: Array) -> list[Array]:
            given = dict(enumerate(inputs)) | dict(zip(moving, moved, strict=True))
            return [x for x in evaluate(step, *given.values()) if _is_real(x)]

        at = [inputs[i] for i in moving]
        if step.primitive.name == "custom_jvp_call":
            return jax.jvp(results, at, changes)
        values, pull_back = jax.vjp(results, *at)
        return values, pull_back(weights)

    outputs: list[Any] = [var.aval for var in step.outvars]
    weights = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in outputs if _is_real(x)]
    try:
        traced = jax.make_jaxpr(derivative)(shapes, [shapes[i] for i in moving], weights)
    except Exception as error:  # a rule need not work until a derivative is asked for
        return f"{type(error).__name__}: {error}"
    constants = [
        object() if is_traced(c) or is_key(c) else _contents(np.asarray(c)) for c in traced.consts
    ]
    return Keyed((Identity.of(traced.jaxpr, within), *constants), traced)


def _is_real(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)
