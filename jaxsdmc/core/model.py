"""What a model is: a map from standard normals to a path."""

from abc import abstractmethod

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxsdmc.core.checks import Checked
from jaxsdmc.core.dates import Dates, Slots
from jaxsdmc.numerics.types import Array


class Path(eqx.Module):
    """One simulated path. A model fills it in; a product reads it through `at`.

    Attributes:
        times: The timeline: the distinct times after today.
        spot: Today's value.
        values: The value at each time.
        discounts: The discount factor from each time to today.
        log_growth: `log(values / spot)`, from a model that has `affine_normals`.
        weight: A factor on all that the path pays. A model with a discrete draw, such as a count of
            jumps, holds the draw fixed with `stop_gradient` and sets this to
            `exp(log_p - stop_gradient(log_p))`: it is 1, but carries the draw's derivative.
    """

    times: Float[Array, " steps"]
    spot: Float[Array, "*assets"]
    values: Float[Array, "steps *assets"]
    discounts: Float[Array, " steps"]
    log_growth: Float[Array, "steps *assets"] | None = None
    weight: Float[Array, ""] | float = 1.0

    def at(self, dates: Dates) -> Float[Array, "..."]:
        """The values on a product's dates. A time of 0 observes the spot."""
        return _pick(self.spot, self.values, dates)

    def discount(self, dates: Dates) -> Float[Array, "*dates"]:
        return _pick(1.0, self.discounts, dates)

    def time(self, dates: Dates) -> Float[Array, "*dates"]:
        """A product's dates, in years."""
        return _pick(0.0, self.times, dates)


def _pick(today: Array | float, later: Array, dates: Dates) -> Array:
    if not isinstance(dates, Slots):
        raise ValueError(
            f"a path is read at a field of the product that holds sd.Dates, not at {dates!r}"
        )
    slots = np.asarray(dates, int)
    if 0 in slots:
        later = jnp.concatenate([jnp.asarray(today, later.dtype)[None], later])
    else:
        slots = slots - 1
    if dates.single:
        return later[int(slots)]
    in_a_row = len(slots) > 0 and (np.diff(slots) == 1).all()
    return later[slots[0] : slots[-1] + 1] if in_a_row else later[slots]


class Model(Checked):
    """Parameters, and a pure function from standard normals to a `Path`.

    A subclass holds its parameters as fields and writes `path`. It then works with every product
    and method, and every parameter has a derivative.
    """

    @abstractmethod
    def path(self, z: Float[Array, " dim"], times: Float[Array, " steps"]) -> Path:
        """The path that `z` drives, on increasing times after today. There may be none."""

    def dim(self, steps: int) -> int:
        """How many normals a path of so many steps takes."""
        return steps

    def refine(self, times: Float[np.ndarray, " dates"]) -> Float[np.ndarray, " steps"]:
        """The timeline to simulate on, which must include the given times."""
        return times

    def affine_normals(self, steps: int) -> Bool[np.ndarray, " dim"] | None:
        """The normals in which `log_growth` is affine, given the others, and on which nothing else
        in the path depends. Payoffs are integrated along these in closed form."""
        return None
