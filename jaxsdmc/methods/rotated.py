"""Plans that work along directions, and the one that turns the space of normals onto them."""

import equinox as eqx
from jaxtyping import Float, PRNGKeyArray

from jaxsdmc.core.directions import Directions, Found
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Plan, Wrapper
from jaxsdmc.numerics.linalg import Rotation, orthonormal
from jaxsdmc.numerics.types import Array


class DirectedPlan(Wrapper):
    """Keeps the record of a search apart from the sampler, whose code all finders then share."""

    found: Found
    finder: str = eqx.field(static=True)

    def transform(self, integrand: AbstractIntegrand) -> AbstractIntegrand:
        return integrand

    @property
    def directions(self) -> Float[Array, "count dim"]:
        return self.found.rows

    @property
    def losses(self) -> Float[Array, " steps"] | None:
        """The training curve of learned directions."""
        return self.found.losses

    @property
    def evaluations(self) -> int:
        return self.inner.evaluations + self.found.evaluations


class RotatedPlan(DirectedPlan):
    """Coordinate `j` of the inner plan's points runs along direction `j`, made orthogonal."""

    rotation: Rotation

    def __init__(self, inner: Plan, found: Found, finder: str) -> None:
        rows = orthonormal(found.rows[: found.rows.shape[1]])
        self.inner = inner
        self.found = eqx.tree_at(lambda found: found.rows, found, rows)
        self.rotation = Rotation.onto(rows)
        self.finder = finder

    def transform(self, integrand: AbstractIntegrand) -> AbstractIntegrand:
        return integrand.rotated(self.rotation)

    @property
    def name(self) -> str:
        return f"{self.inner.name}({self.finder})"


def along(
    directions: Directions | None, inner: Plan, integrand: AbstractIntegrand, key: PRNGKeyArray
) -> Plan:
    """`inner`, with its first coordinates along the directions, if there are any."""
    if directions is None or integrand.dim == 0:
        return inner
    return RotatedPlan(inner, directions.search(integrand, key), directions.name)
