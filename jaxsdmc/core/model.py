"""`Model`: a map from standard normals to a path."""

from abc import abstractmethod
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxsdmc.core.checks import Checked
from jaxsdmc.core.path import Path
from jaxsdmc.core.protocols import LognormalMixture, TimeDependent
from jaxsdmc.numerics.types import Array


class Stepping(NamedTuple):
    """How a model that is not simulated exactly approaches its limit.

    Attributes:
        order: The weak order: bias falls as the step length to this power.
        fixed: Whether the user chose the steps, which then define the model and leave no bias.
    """

    order: int
    fixed: bool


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

    @property
    def stepping(self) -> Stepping | None:
        """`None` where simulation is exact.

        A time-stepped model lays `z` out step by step. A zero-length step adds its normals to the
        next step's, so that repeating a time coarsens the grid along the same Brownian path.
        """
        return None

    def affine_normals(self, steps: int) -> Bool[np.ndarray, " dim"] | None:
        """The normals in which `log_growth` is affine, given the others, and on which nothing else
        in the path depends. Payoffs are integrated along these in closed form."""
        return None

    def path_along(
        self,
        z: Float[Array, " dim"],
        times: Float[Array, " steps"],
        direction: Float[Array, " dim"],
    ) -> tuple[Path, Float[Array, "steps *assets"]]:
        """The path, and the slope of its `log_growth` along a direction in the affine normals.

        A model whose other normals are expensive overrides this, to differentiate in these alone.
        """
        path, change = jax.jvp(lambda z: self.path(z, times), (z,), (direction,))
        assert change.log_growth is not None
        return path, change.log_growth

    def mixture(
        self, z: Float[Array, " dim"], times: Float[Array, " steps"]
    ) -> LognormalMixture | None:
        """The path, from a model with one affine normal a step, whose scale is itself random.

        Overriding this makes the model a `MixtureModel`. Preintegration then weights its direction,
        path by path, by each step's standard deviation. It returns `None` if its scheme has none.
        """
        return None

    def later(self, elapsed: Float[Array, ""]) -> Self:
        """The model `elapsed` years from now, in today's state. Theta differentiates in that."""

        def depends_on_time(part: object) -> bool:
            return part is not self and isinstance(part, TimeDependent | Model)

        return jax.tree.map(
            lambda part: part.later(elapsed) if depends_on_time(part) else part,
            self,
            is_leaf=depends_on_time,
        )
