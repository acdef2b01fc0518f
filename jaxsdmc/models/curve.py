"""Term structures of rates, dividends and volatilities."""

from collections.abc import Iterator
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsdmc.core.checks import POSITIVE, Checked, Domain, Numbers, Requirement, numbers, within
from jaxsdmc.core.protocols import TimeDependent
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import matmul
from jaxsdmc.numerics.types import Array


class Curve(Checked, TimeDependent):
    """A piecewise constant function of time: `values[i]` holds up to `times[i]`, the last for ever.

    For several assets, `values` may have a column for each.
    """

    times: Float[Array, " nodes"]
    values: Float[Array, "nodes *assets"]

    domains = {"times": POSITIVE}

    def __init__(self, times: Numbers, values: Numbers) -> None:
        self.times = numbers("times", times, (1,))
        self.values = numbers("values", values, (1, 2))
        if not 0 < len(self.times) == len(self.values):
            raise ValueError(
                f"Curve needs one value for each time, and at least one, but has "
                f"{len(self.times)} times and {len(self.values)} values"
            )

    def requirements(self) -> Iterator[Requirement]:
        yield from super().requirements()
        rising = (self.times[1:] > self.times[:-1]).all()
        yield Requirement(rising, lambda: f"times must increase, but are {self.times}")

    def requirements_as(self, name: str, domain: Domain) -> Iterator[Requirement]:
        yield from self.requirements()
        yield within(domain, f"{name}.values", self.values)

    @property
    def knots(self) -> Float[Array, " knots"]:
        """The times at which the value changes."""
        return self.times[:-1]

    def later(self, elapsed: Float[Array, ""]) -> Self:
        return eqx.tree_at(lambda curve: curve.times, self, self.times - elapsed)

    def overlaps(
        self, starts: Float[Array, " steps"], ends: Float[Array, " steps"]
    ) -> Float[Array, "steps nodes"]:
        """How long each value holds within each step."""
        return self._time_at_each_value(ends) - self._time_at_each_value(starts)

    def _time_at_each_value(self, times: Float[Array, " steps"]) -> Float[Array, "steps nodes"]:
        knots = jnp.asarray(self.knots)
        reached = jnp.where(times[:, None] <= knots, times[:, None], knots)
        return jnp.diff(reached, prepend=0.0, append=times[:, None])


Term = Curve | Float[Array, "*assets"]
"""A parameter that may change with time."""


def term(name: str, value: Numbers | Curve, ranks: tuple[int, ...] = (0,)) -> Term:
    """A constant or a `Curve`. A list with a curve for each asset becomes one curve."""
    if isinstance(value, list | tuple) and any(isinstance(each, Curve) for each in value):
        value = _side_by_side([term(name, each) for each in value])
    if not isinstance(value, Curve):
        return numbers(name, value, ranks)
    if value.values.ndim - 1 not in ranks:
        raise ValueError(
            f"{name} must be one curve, but its values have shape {value.values.shape}"
        )
    return value


def _side_by_side(terms: list[Term]) -> Curve:
    times = np.unique(np.concatenate([each.times for each in terms if isinstance(each, Curve)]))
    columns = [
        each.values[np.searchsorted(each.times[:-1], times)]
        if isinstance(each, Curve)
        else xp.full(len(times), each)
        for each in terms
    ]
    return Curve(times, xp.stack(columns, axis=1))


def assets_of(value: Term) -> tuple[int, ...]:
    return value.values.shape[1:] if isinstance(value, Curve) else value.shape


def step_starts(times: Float[Array, " steps"]) -> Float[Array, " steps"]:
    return jnp.append(0.0, times)[:-1]


def integral(
    value: Term, starts: Float[Array, " steps"], ends: Float[Array, " steps"], power: int = 1
) -> Float[Array, "steps *assets"]:
    """The integral of `value ** power` over each step."""
    if isinstance(value, Curve):
        return matmul(value.overlaps(starts, ends), value.values**power)
    return jnp.multiply.outer(ends - starts, value**power)


def accrued(
    value: Term, times: Float[Array, " steps"], power: int = 1
) -> Float[Array, "steps *assets"]:
    """The integral of `value ** power` from today to each time."""
    return integral(value, jnp.zeros_like(times), times, power)
