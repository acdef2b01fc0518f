"""The base of the time-stepped models, and their loop over steps."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from functools import partial
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, PyTree

from jaxsdmc.core.checks import instance, optional, whole
from jaxsdmc.core.dates import divided, opening_timeline
from jaxsdmc.core.model import Model, Stepping
from jaxsdmc.core.protocols import MarkovChain
from jaxsdmc.models.curve import step_starts
from jaxsdmc.models.schemes.scheme import Equation, Scheme, State
from jaxsdmc.numerics.arrays import float_dtype
from jaxsdmc.numerics.types import Array

T = TypeVar("T")
Z = TypeVar("Z")

Scalar = Float[Array, ""]

TINY = 1e-20
"""Added under a root or to a divisor, so that 0 has finite derivatives, in 32 bits too."""

_as_steps = optional(partial(whole, "steps"))
_as_scheme = optional(partial(instance, "scheme", kind=Scheme, example="sd.Euler()"))


class SteppedModel(Model):
    """A model that is simulated in steps. A subclass writes `path` with `Steps.march`.

    Attributes:
        steps: The least number of steps to the last date. Left out, the library chooses it.
        scheme: Left out, the model's own, which has weak order 2.
    """

    _: KW_ONLY
    steps: int | None = eqx.field(static=True, converter=_as_steps, default=None)
    scheme: Scheme | None = eqx.field(converter=_as_scheme, default=None)

    @property
    def stepping(self) -> Stepping:
        return Stepping(self.scheme.weak_order if self.scheme else 2, self.steps is not None)

    def refine(self, times: Float[np.ndarray, " dates"]) -> Float[np.ndarray, " steps"]:
        return opening_timeline(times) if self.steps is None else divided(times, self.steps)


class Steps(NamedTuple):
    """A timeline as steps.

    A zero-length step keeps the state and adds its normals to the next step's, so that repeating a
    time coarsens the grid along the same Brownian path.

    Attributes:
        starts: When each step begins.
        ends: When it ends.
        empty: Whether it has no length.
        lengths: How long it is. An empty one gets a stand-in, so that no rule divides by 0.
    """

    starts: Float[Array, " steps"]
    ends: Float[Array, " steps"]
    empty: Bool[Array, " steps"]
    lengths: Float[Array, " steps"]

    @classmethod
    def to(cls, times: Float[Array, " steps"]) -> "Steps":
        ends = jnp.where(times > 0, times, 0.0)  # today stays today as the clock advances
        starts = step_starts(ends)
        empty = ends <= starts
        return cls(starts, ends, empty, jnp.where(empty, 1e-3, ends - starts))

    def march(self, advance: Callable[..., T], state: T, z: Z, *given: PyTree) -> tuple[T, Z]:
        """The state after each step, and the normals that drove it.

        Each step is `advance(state, normals, *rows)`, with a row of every array in `z` and `given`.
        """
        place = jnp.arange(len(self.ends))
        inherits = jnp.append(False, self.empty)[:-1]
        scales = lax.rsqrt((1 + place - lax.cummax(place * ~inherits)).astype(float_dtype()))

        def one_step(carry: tuple[T, Z], inputs: Any) -> tuple[tuple[T, Z], tuple[T, Z]]:
            (state, pool), (own, empty, inherits, scale, rows) = carry, inputs
            pool = jax.tree.map(lambda own, pool: own + inherits * pool, own, pool)
            normals = jax.tree.map(lambda pool: scale * pool, pool)
            moved = advance(state, normals, *rows)
            state = jax.tree.map(lambda old, new: jnp.where(empty, old, new), state, moved)
            return (state, pool), (state, normals)

        state, z = jax.tree.map(lambda leaf: jnp.asarray(leaf, float_dtype()), (state, z))
        pool = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[1:]), z)
        return lax.scan(one_step, (state, pool), (z, self.empty, inherits, scales, given))[1]

    def solve(
        self, scheme: Scheme, equation: Equation, state: State, z: Float[Array, " dim"]
    ) -> tuple[Float[Array, "steps *state"], Float[Array, "steps noises"]]:
        """`march` by a scheme. Of the normals it returns those of the Brownian motion."""
        states, normals = self.march(
            lambda x, z, t, dt: scheme.step(equation, t, dt, x, z),
            state,
            z.reshape(len(self.ends), scheme.normals(equation.noises)),
            self.starts,
            self.lengths,
        )
        return states, normals[:, : equation.noises]

    def chain(self, advance: Callable[..., Scalar], rows: PyTree, start: Scalar) -> MarkovChain:
        """The chain of a path whose values are its states."""
        return MarkovChain(start, advance, rows, self.march, self.empty, jnp.asarray, jnp.asarray)

    def log_chain(self, advance: Callable[..., Scalar], rows: PyTree, spot: Scalar) -> MarkovChain:
        """The chain of a path whose values are `spot · exp(state)`."""

        def states(levels: Float[Array, " steps"]) -> Float[Array, " steps"]:
            return jnp.log(jnp.maximum(levels, TINY * spot)) - jnp.log(spot)

        return MarkovChain(
            0.0, advance, rows, self.march, self.empty, lambda x: spot * jnp.exp(x), states
        )

    def before(
        self, today: Float[Array, "*state"], states: Float[Array, "steps *state"]
    ) -> Float[Array, "steps *state"]:
        """The state at the start of each step, given that at each end."""
        return jnp.concatenate([jnp.asarray(today, states.dtype)[None], states])[:-1]

    def integral(self, rates: Float[Array, "steps *rest"]) -> Float[Array, "steps *rest"]:
        """What accrues over each step at the given rate."""
        return (rates.T * (self.ends - self.starts)).T
