"""The angles between directions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxsdmc.analysis.tabular import Tabular
from jaxsdmc.core.checks import require_concrete
from jaxsdmc.core.claim import integrand_and_rest
from jaxsdmc.core.directions import Directions, DirectionsLike, as_directions
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Method, Plan
from jaxsdmc.core.model import Model
from jaxsdmc.core.product import Product
from jaxsdmc.methods.plain import PlainPlan
from jaxsdmc.methods.rotated import DirectedPlan
from jaxsdmc.pricing.pipeline import make_plan


@dataclass(frozen=True, repr=False, eq=False)
class Angles(Tabular):
    """Angles in degrees, from 0 to 90: a direction and its opposite are the same line.

    Read one as `angles["LA", "GHS"]` or `angles[0, 1]`.
    """

    names: tuple[str, ...]
    degrees: Float[np.ndarray, "count count"]

    @classmethod
    def between(cls, named: Sequence[tuple[str, Float[np.ndarray, " dim"]]]) -> "Angles":
        """The angles between named unit vectors."""
        if len({len(row) for _, row in named}) > 1:
            lengths = ", ".join(f"{name} has {len(row)}" for name, row in named)
            raise ValueError(f"directions must all have one length, but {lengths}")
        rows = np.array([row for _, row in named], np.float64, ndmin=2)[: len(named)]
        # Half the angle from the two chords stays accurate where an arc cosine would not.
        chords = [np.linalg.norm(rows[:, None] + sign * rows, axis=-1) for sign in (-1, 1)]
        half = np.arctan2(np.minimum(*chords), np.maximum(*chords))
        return cls(tuple(name for name, _ in named), np.degrees(2 * half))

    def __getitem__(self, pair: tuple[str | int, str | int]) -> float:
        for each in pair:
            if isinstance(each, str) and each not in self.names:
                raise KeyError(f"{each!r} is not among {self.names}")
        i, j = (self.names.index(each) if isinstance(each, str) else each for each in pair)
        return float(self.degrees[i, j])

    def cells(self) -> list[list[str]]:
        rows = zip(self.names, self.degrees, strict=True)
        return [["", *self.names]] + [[name, *(f"{x:.2f}°" for x in row)] for name, row in rows]


def angles(
    model: Model | AbstractIntegrand,
    product: Product | Any = None,
    key: PRNGKeyArray | Any = None,
    directions: Mapping[str, DirectionsLike | Plan] | Sequence[DirectionsLike | Plan] | None = None,
) -> Angles:
    """The angle between every two of the directions, on one problem.

    Call it as `angles(model, product, key, directions)` or `angles(integrand, key, directions)`.
    `directions` is a list, or a dict by name, of finders, arrays and plans. One that has several
    rows shows as `name[0]`, `name[1]` and so on.
    """
    integrand, (key, given) = integrand_and_rest(model, product, key, directions)
    if given is None or (isinstance(given, Mapping | Sequence) and not given):
        raise ValueError(f"directions must hold finders, arrays or plans, but is {given!r}")
    complaint = "angles needs concrete numbers: call it outside jit, vmap and grad"
    require_concrete(complaint, integrand, key)
    if not isinstance(given, Mapping):
        given = given if isinstance(given, Sequence) else [given]
    integrand.check()
    named = []
    for label, each in given.items() if isinstance(given, Mapping) else enumerate(given):
        source = each if isinstance(each, Plan) else as_directions(each)
        made = source if isinstance(source, Plan) else make_plan(_Finding(source), integrand, key)
        rows = made.directions
        if rows is None:
            raise ValueError(f"directions holds a plan, {made.name}, that uses no directions")
        name = str(label) if isinstance(given, Mapping) else source.name
        named += [(f"{name}[{i}]" if len(rows) > 1 else name, row) for i, row in enumerate(rows)]
    return Angles.between(named)


class _Finding(Method):
    """Runs a finder through `make_plan`, so it sees the key and integrand that a method would."""

    finder: Directions

    def plan(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
        return DirectedPlan(PlainPlan(), self.finder.search(integrand, key), self.finder.name)
