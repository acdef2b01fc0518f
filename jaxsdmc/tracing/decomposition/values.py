"""The values that payoff decomposition carries through a jaxpr."""

from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsdmc.numerics.tracers import is_traced
from jaxsdmc.numerics.types import Array


@dataclass(eq=False)
class Value:
    """A variable of the program, and how it came about."""

    array: Any
    random: bool = False
    terms: "list[Term] | None" = None  # of a scalar that depends on tests
    mask: "Mask | None" = None  # of an array of comparisons
    extreme: "tuple[int, list[Value]] | None" = None  # the maximum (1) or minimum (−1) of these

    def is_known(self, number: float) -> bool:
        return not is_traced(self.array) and not np.ndim(self.array) and self.array == number

    def __mul__(self, other: "Value") -> "Value":
        if self.is_known(1) or other.is_known(1):
            return other if self.is_known(1) else self
        return Value(self.array * other.array, self.random or other.random)

    def __sub__(self, other: "Value") -> "Value":
        if other.is_known(0):
            return self
        return Value(self.array - other.array, self.random or other.random)

    def as_terms(self) -> list["Term"]:
        return self.terms or ([] if self.is_known(0) else [Term(self)])


ZERO, ONE, MINUS_ONE, TRUE = Value(0.0), Value(1.0), Value(-1.0), Value(np.True_)


class Mask(NamedTuple):
    """The booleans `all(margin > 0 for margin in margins) == sense`, entry by entry."""

    margins: list[Array]
    sense: bool = True

    def read_as(self, sense: bool) -> list[Array]:
        """The margins of the same booleans, in the given sense."""
        return self.margins if sense == self.sense else [-reduce(jnp.minimum, self.margins)]


@dataclass(eq=False)
class Test:
    """That every entry of every margin is positive. Ties are already broken in the margins."""

    margins: list[Array]
    gap: Value | None = None  # at a kink, the amount whose positive part is taken


@dataclass(frozen=True)
class Term:
    """`weight · amount`, where each test comes out as given. Inner tests come first."""

    amount: Value
    weight: Value = ONE
    when: dict[Test, bool] = field(default_factory=dict)

    def times(self, factor: Value) -> "Term":
        if factor.random and not self.amount.random:
            return replace(self, amount=self.amount * factor)
        return replace(self, weight=self.weight * factor)
