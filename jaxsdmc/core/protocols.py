"""What only some models and plans offer. A caller tests for each with `isinstance`.

A model meets a `Protocol` by having the field or method. It is a `MixtureModel` by overriding
`mixture`. The other classes are inherited.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self, TypeVar, runtime_checkable

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from jaxsdmc.core.path import Path
from jaxsdmc.numerics.types import Array

T = TypeVar("T")


@runtime_checkable
class HasSpot(Protocol):
    """A model with a field `spot`. Delta and gamma are derivatives in it."""

    spot: Float[Array, "*assets"]


@runtime_checkable
class HasInitial(Protocol):
    """A model whose spot is called `initial`."""

    initial: Float[Array, "*assets"]


@runtime_checkable
class HasVol(Protocol):
    """A model whose vega is the derivative in `vol`."""

    vol: Any


@runtime_checkable
class HasInitialVariance(Protocol):
    """A model whose vega is the derivative in `√v0`, even if it has a `vol`."""

    v0: Float[Array, "*assets"]


@runtime_checkable
class HasRate(Protocol):
    """A model whose rho is the derivative in `rate`."""

    rate: Any


@runtime_checkable
class HasBondPrice(Protocol):
    """A process with a formula for zero-coupon bonds, when it is used as the short rate."""

    def bond_price(self, rate: Array, start: Array, end: Array) -> Array:
        """The price at `start`, where the short rate is `rate`, of 1 paid at `end`."""


class TimeDependent(eqx.Module):
    """A part of a model that is a function of calendar time, such as a curve."""

    @abstractmethod
    def later(self, elapsed: Float[Array, ""]) -> Self:
        """The same function, with time counted from `elapsed` years after today."""

    @property
    def knots(self) -> Float[Array, " knots"]:
        """The times at which it is discontinuous."""
        return np.zeros(0)


class JumpModel(eqx.Module):
    """A model that jumps where one of its normals is far out in the upper tail."""

    @abstractmethod
    def jump_probabilities(self, lengths: Float[Array, " steps"]) -> Float[Array, " steps"]:
        """The probability of a jump in each step, given the steps' lengths."""

    @abstractmethod
    def jump_normals(self, steps: int) -> slice:
        """The entries of `z` that drive the jumps: one for each step."""


class LognormalMixture(NamedTuple):
    """A path whose log return over step `j` has the term `deviations[j] · normals[j]`.

    Those normals are standard and independent, and nothing else in the log path depends on them.
    """

    path: Path
    deviations: Float[Array, " steps"]
    normals: Float[Array, " steps"]


class MixtureModel(eqx.Module):
    """A model with one affine normal a step, whose scale depends on the other normals."""

    @classmethod
    def __subclasshook__(cls, other: type) -> bool:
        """A model is one if it overrides `Model.mixture`."""
        overrides = sum("mixture" in vars(base) for base in other.__mro__) > 1
        return (cls is MixtureModel and overrides) or NotImplemented


class MarkovChain(NamedTuple):
    """A path of one asset as a recursion in one number, with one normal for each step.

    Attributes:
        start: Today's state.
        advance: `advance(state, normal, row)` is the state after a step.
        rows: A pytree of arrays, with a row for each step.
        march: The loop over steps, as `Steps.march` is.
        empty: Which steps have no length.
        values: The path's values, from the state after each step. Each rises with its state.
        states: Its inverse, which is finite for any levels.
    """

    start: Float[Array, ""] | float
    advance: Callable[[Array, Array, Any], Array]
    rows: Any
    march: Callable[..., Any]
    empty: Bool[Array, " steps"]
    values: Callable[[Float[Array, " steps"]], Float[Array, " steps"]]
    states: Callable[[Float[Array, " steps"]], Float[Array, " steps"]]


@runtime_checkable
class HasMarkovChain(Protocol):
    """A model whose steps can be drawn one by one, as one-step survival draws them."""

    def markov_chain(self, times: Float[Array, " steps"]) -> MarkovChain | None:
        """The recursion behind its path's values, or `None` if it has several states or normals."""


class HasStrata(eqx.Module):
    """A plan that samples a grid of strata."""

    @abstractmethod
    def strata_grid(self) -> tuple[list[Float[np.ndarray, " _"]], Float[np.ndarray, "..."], str]:
        """The edges on each axis as probabilities, each cell's share of the samples, and what the
        axes measure."""


class HasDatabase(eqx.Module):
    """A plan whose replicates share one set of paths, so their spread omits that set's variance."""

    @abstractmethod
    def with_database_variance(self, result: T, samples: int, rerun: Callable[[Any, int], T]) -> T:
        """A pytree of estimates from `samples` samples, with that variance added to each.

        `rerun(plan, samples)` computes the same pytree with another plan.
        """
