"""Claims of one structure as one integrand with a vector value, sampled on shared paths.

Each claim is sampled by its own plan, under `vmap`. What is not mapped is computed once: the
normals and their rotation for all the claims, and the model's path for all those on one timeline.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from jaxsdmc.core.claim import Claim
from jaxsdmc.core.estimate import Estimate
from jaxsdmc.core.integrand import AbstractIntegrand, Transformed
from jaxsdmc.core.method import Block, Delegating, Method, Plan, Wrapper
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.caches import remembered
from jaxsdmc.runtime.compiling import block_size, compiled
from jaxsdmc.runtime.dispatch import batches

T = TypeVar("T")

_MOST_ROWS, _MOST_COLUMNS = 8, 32  # so that a block's arrays stay small
_LEAST_BLOCK = 64
_LEAST_ROUND = 2**12  # a shorter one that suits the central claim may not suit a far strike
_PATH = 16  # a path's cost in payoffs: about 50 for a Heston call, and 1 where roots are searched


class SharedPlan(Wrapper):
    """One claim's copy of a plan that several share. They differ only in the leaves at `own`."""

    own: tuple[int, ...] = eqx.field(static=True)
    timelines: int = eqx.field(static=True)  # how many the claims have between them

    def plan(self, integrand: AbstractIntegrand, key: Any) -> Plan:
        self.inner.plan(integrand, key)
        return self

    def for_derivatives(self) -> Method:
        return self.inner.for_derivatives()

    def draws_as(self, other: "SharedPlan") -> bool:
        """Whether a plan of the same structure is a copy of the same one."""
        pairs = enumerate(zip(*map(jax.tree.leaves, (self, other)), strict=True))
        return all(i in self.own or a is b or np.array_equal(a, b) for i, (a, b) in pairs)

    @property
    def name(self) -> str:
        return self.inner.name


def with_leaves(plan: T, new: dict[int, Array]) -> T:
    leaves, structure = jax.tree.flatten(plan)
    return jax.tree.unflatten(structure, [new.get(i, leaf) for i, leaf in enumerate(leaves)])


class Layout(NamedTuple):
    """Where claims stand in an array, by their numbers. The claims of a row have one timeline.

    A row that is shorter than `width` is filled up with its last claim.
    """

    rows: list[list[int]]
    width: int

    @property
    def cells(self) -> list[list[int]]:
        return [_filled(row, self.width) for row in self.rows]

    @property
    def places(self) -> dict[int, tuple[int, int]]:
        return {number: (i, j) for i, row in enumerate(self.rows) for j, number in enumerate(row)}

    def split(self, estimate: Estimate) -> dict[int, Estimate]:
        return {n: jax.tree.map(itemgetter(place), estimate) for n, place in self.places.items()}


def by_timeline(claims: dict[int, Claim]) -> list[list[int]]:
    found = defaultdict(list)
    for number, claim in claims.items():
        found[np.asarray(claim.times).tobytes()].append(number)
    return list(found.values())


def layouts(claims: dict[int, Claim]) -> list[Layout]:
    """Arrays for claims of one structure. They have one shape, and so compile once.

    The width is that of the least work: a wide array has more filling, and a narrow one more paths.
    """
    timelines = by_timeline(claims)

    def work(width: int) -> int:
        return sum(math.ceil(len(each) / width) for each in timelines) * (_PATH + width)

    width = min(range(1, _MOST_COLUMNS + 1), key=work)
    rows = [row for each in timelines for row in batches(each, width)]
    height = math.ceil(len(rows) / math.ceil(len(rows) / _MOST_ROWS))
    return [Layout(_filled(each, height), width) for each in batches(rows, height)]


def single_rows(claims: dict[int, Claim]) -> list[Layout]:
    """Arrays of one row. Which claims share one does not depend on the other timelines."""
    rows = [row for each in by_timeline(claims) for row in batches(each, _MOST_COLUMNS)]
    return [Layout([row], max(map(len, rows))) for row in rows]


def _filled(items: list[T], length: int) -> list[T]:
    return items + items[-1:] * (length - len(items))


class ClaimArray(AbstractIntegrand):
    """Claims under one model. Each row is a claim whose product's numbers have a leading axis."""

    rows: tuple[Claim, ...]
    width: int = eqx.field(static=True)

    def __init__(self, claims: dict[int, Claim], layout: Layout) -> None:
        self.rows = tuple(
            claims[row[0]].replaced(product=_stacked([claims[n].product for n in row], np.stack))
            for row in layout.cells
        )
        self.dim, self.width = self.rows[0].dim, layout.width

    def mapped(self, fn: Callable[[Claim, PyTree], PyTree], own: PyTree = None) -> PyTree:
        """`fn` of each claim and its entry of `own`, with rows and columns as the leading axes."""
        first = self.rows[0]
        times, products = _stacked([(row.times, row.product) for row in self.rows], jnp.stack)
        arrays, rest = eqx.partition(products, eqx.is_array)

        def one(times: Float[Array, " steps"], arrays: PyTree, own: PyTree) -> PyTree:
            return fn(first.replaced(times=times, product=eqx.combine(arrays, rest)), own)

        return jax.vmap(jax.vmap(one, (None, 0, 0), axis_size=self.width))(times, arrays, own)

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, "rows columns"]:
        return self.mapped(lambda claim, _: claim(z))


def _stacked(trees: Sequence[PyTree], stack: Callable[[Any], Array]) -> PyTree:
    return jax.tree.map(lambda *xs: stack(xs) if eqx.is_array(xs[0]) else xs[0], *trees)


class ArrayPlan(Delegating):
    """The plans of a `ClaimArray`: `inner`, with each claim's entry of `own` in place of a leaf."""

    own: dict[int, Float[Array, "rows columns ..."]]
    block: int = eqx.field(static=True)

    @classmethod
    def of(cls, plans: dict[int, SharedPlan], layout: Layout, dim: int) -> "ArrayPlan":
        first, leaves = plans[layout.rows[0][0]], {n: jax.tree.leaves(plans[n]) for n in plans}
        own = {
            i: np.array([[leaves[n][i] for n in row] for row in layout.cells]) for i in first.own
        }
        usual = block_size(dim)  # a block has a path on each timeline for each of its samples
        block = max(usual >> (len(layout.rows).bit_length() - 1), min(usual, _LEAST_BLOCK))
        return cls(first.inner, own, block)

    def mapped(self, fn: Callable[[Plan, Claim], PyTree], claims: AbstractIntegrand) -> PyTree:
        assert isinstance(claims, ClaimArray)
        return claims.mapped(lambda claim, own: fn(with_leaves(self.inner, own), claim), self.own)

    def sample(self, integrand: AbstractIntegrand, block: Block) -> Float[Array, "size ..."]:
        values = self.mapped(lambda plan, claim: plan.sample(claim, block), integrand)
        return jnp.moveaxis(values, -1, 0)

    def resolve(self, integrand: AbstractIntegrand) -> tuple[Plan, AbstractIntegrand]:
        return _Sampler(), _Planned(integrand, self)

    def batch(self, points: int) -> int:
        return self.block

    @property
    def paired(self) -> bool:
        return self.inner.paired

    @property
    def name(self) -> str:
        return self.inner.name

    @property
    def evaluations(self) -> int:
        return self.inner.evaluations

    @property
    def first_round(self) -> int:
        return max(self.inner.first_round, _LEAST_ROUND)


class _Planned(Transformed):
    """The claims with their plans, which decide what is known of each one's samples."""

    plan: ArrayPlan

    def zero_variance_is_exact(self) -> Bool[Array, "rows columns"]:
        return _known(self)[0]

    def may_be_discontinuous(self) -> Bool[Array, "rows columns"]:
        return _known(self)[1]


@remembered
@compiled
def _known(planned: _Planned) -> Bool[Array, "2 rows columns"]:
    def one(plan: Plan, claim: Claim) -> Bool[Array, "2"]:
        _, sampled = plan.resolve(claim)
        return jnp.stack([sampled.zero_variance_is_exact(), sampled.may_be_discontinuous()])

    return jnp.moveaxis(planned.plan.mapped(one, planned.base), -1, 0)


class _Sampler(Plan):
    def sample(self, integrand: AbstractIntegrand, block: Block) -> Float[Array, "size ..."]:
        assert isinstance(integrand, _Planned)
        return integrand.plan.sample(integrand.base, block)
