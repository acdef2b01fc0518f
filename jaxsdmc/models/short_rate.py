"""Any one-dimensional model, as the short rate."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsdmc.core.checks import as_arrays, instance
from jaxsdmc.core.model import Model, Stepping
from jaxsdmc.core.path import Path
from jaxsdmc.core.protocols import HasBondPrice
from jaxsdmc.core.subdivided import Subdivided
from jaxsdmc.core.timeline import outline
from jaxsdmc.models.stepped import Steps
from jaxsdmc.numerics.arrays import running_sum
from jaxsdmc.numerics.types import Array

_ORDER = 2  # of the trapezoid rule


class ShortRate(Model):
    """Discounts along the path of `process`, by the trapezoid rule on its steps.

    It takes the normals that the process does, and ignores that one's own discounting.

    Args:
        process: A one-dimensional model. For a `BondOption` it needs a method
            `bond_price(rate, start, end)`, as `CIR` has.
    """

    process: Model

    def __init__(self, process: Model) -> None:
        self.process = instance("process", process, Model, "sd.CIR(0.03, 0, 0.5, 0.04, 0.1)")
        path = outline(as_arrays(process))
        if path.values.ndim > 1:
            raise ValueError(
                f"process must be one-dimensional, but its values have shape {path.spot.shape}"
            )
        if path.bond_price is not None:
            raise ValueError(
                f"process is a {type(process).__name__}, which discounts along its own path "
                "already: use it without ShortRate"
            )

    @property
    def _stepped(self) -> Model:
        return self.process if self.process.stepping else Subdivided(self.process, _ORDER)

    @property
    def stepping(self) -> Stepping:
        own = self.process.stepping or Stepping(_ORDER, fixed=False)
        return own._replace(order=min(own.order, _ORDER))

    def dim(self, steps: int) -> int:
        return self.process.dim(steps)

    def refine(self, times: Float[np.ndarray, " dates"]) -> Float[np.ndarray, " steps"]:
        return self._stepped.refine(times)

    def path(self, z: Float[Array, " dim"], times: Float[Array, " steps"]) -> Path:
        path, steps = self._stepped.path(z, times), Steps.to(times)
        interest = steps.integral((steps.before(path.spot, path.values) + path.values) / 2)
        return dataclasses.replace(
            path,
            discounts=jnp.exp(-running_sum(interest)),
            bond_price=self.process.bond_price if isinstance(self.process, HasBondPrice) else None,
        )
