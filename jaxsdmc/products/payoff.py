"""A user's own payoff, as a plain function of the path."""

from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
from jaxtyping import Float

from jaxsdmc.core.checks import Numbers
from jaxsdmc.core.dates import Dates
from jaxsdmc.core.path import Path
from jaxsdmc.core.product import Leg, Product
from jaxsdmc.numerics.arrays import float_dtype
from jaxsdmc.numerics.types import Array
from jaxsdmc.products.option import observation_dates
from jaxsdmc.runtime.program import Program


class Payoff(Product):
    """Pays `fn(path)` at the last of `times`.

    Preintegration reads the function's kinks and discontinuities from its traced program, so it is
    priced as fast as a built-in product, and has the same Greeks.

    Args:
        fn: Written in `jax.numpy`. It takes the prices at `times`, of shape `(times,)` or
            `(times, assets)`, and returns one number.
        times: When the path is observed.
    """

    fn: Callable[[Float[Array, "times *assets"]], Float[Array, ""]]
    times: Dates

    def __init__(self, fn: Callable[[Array], Array], times: Numbers) -> None:
        if not callable(fn):
            raise ValueError(f"fn must be a function of the path, but is {fn!r}")
        is_pytree = not jax.tree_util.all_leaves([fn])
        self.fn = fn if is_pytree else jax.tree_util.Partial(fn)
        self.times = observation_dates("times", times)

    def prepare(self, assets: tuple[int, ...]) -> Self:
        path = jax.ShapeDtypeStruct((len(self.times), *assets), float_dtype())
        program = Program.trace(self.fn, path)
        if program.shape:
            raise ValueError(
                f"fn must return one number for a path of shape {path.shape}, but returns shape "
                f"{program.shape}"
            )
        return eqx.tree_at(lambda payoff: payoff.fn, self, program)

    def legs(self, path: Path) -> list[Leg]:
        return [Leg(self.fn(path.at(self.times)), paid=self.times[-1])]
