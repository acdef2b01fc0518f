"""Prices along a line through a problem's inputs, on common random numbers."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxsdmc.core.method import Block, Plan
from jaxsdmc.driver.kernel import accumulate
from jaxsdmc.greeks.adjoint import Count
from jaxsdmc.greeks.autodiff import Derivative, Totals
from jaxsdmc.greeks.axes import Axis, entries_along, shifted
from jaxsdmc.greeks.dither import DEVIATION, needs_dither, sampled_form
from jaxsdmc.greeks.parameters import ParameterisedClaim, numeric_fields, with_fields
from jaxsdmc.greeks.sampling import Sampling
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import float_dtype
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.caches import remembered
from jaxsdmc.runtime.compiling import block_size
from jaxsdmc.tracing.smoothness import Form

STEP = 0.005
"""The usual bump, as a fraction of an input's scale."""

_LEAST_SCALE = 0.1  # for rates, volatilities and correlations, which may be near 0
_LEAST_BLOCK = 64  # with seven spots, blocks of 64 samples were as fast as blocks of 256


class SpotLadder(Derivative):
    """The price at each of several spots. They share their normals, and in most models the path."""

    moves: Float[Array, "nodes assets"] | None  # `None` for the problem's own spot alone
    size: int = eqx.field(static=True)

    def batch(self, points: int) -> int:
        return self.inner.batch(points) or self.size

    def derivatives(
        self, problem: ParameterisedClaim, block: Block, count: Count
    ) -> tuple[Float[Array, " nodes"], Totals]:
        claim = problem.claim

        def total(move: Float[Array, " assets"], block: Block) -> tuple[Float[Array, ""], Totals]:
            moved = (
                claim if move is None else claim.replaced(model=shifted(claim.model, "spot", move))
            )
            value, totals = self.total(self.inner, moved, block)
            return value, totals._replace(price=None)

        at_nodes = total if self.moves is None else jax.vmap(total, (0, None), (0, None))
        return accumulate(partial(at_nodes, self.moves), block, count)


class Bump(NamedTuple):
    """A line through the inputs, in units of the usual step.

    Attributes:
        problem: The line's origin.
        problem_at: The problem so many steps along it.
        spot: The step in the spot, if nothing else moves.
    """

    problem: ParameterisedClaim
    problem_at: Callable[[float], ParameterisedClaim]
    spot: Float[Array, " assets"] | None = None

    @classmethod
    def of_inputs(cls, problem: ParameterisedClaim, shares: Float[np.ndarray, " entries"]) -> Self:
        """Each entry of the inputs moves by a share of its step."""
        move, spots = shares * steps(problem), problem.spot_entries
        if not np.delete(shares, spots).any():
            return cls.along(problem, {"spot": move[spots]})
        return cls(problem, lambda multiple: problem.moved(multiple * move))

    @classmethod
    def along(
        cls, problem: ParameterisedClaim, moves: Mapping[Axis, Float[Array, " assets"]]
    ) -> Self:
        def problem_at(multiple: float) -> ParameterisedClaim:
            model = with_fields(problem.fixed.model, problem.inputs.model)
            for axis, move in moves.items():
                model = shifted(model, axis, multiple * move)
            fields = [xp.asarray(each) for each in numeric_fields(model)]
            return problem.at(problem.inputs._replace(model=fields))

        return cls(problem, problem_at, moves["spot"] if list(moves) == ["spot"] else None)

    def allows(self, multiples: Sequence[float]) -> bool:
        """Whether both ends are in the inputs' domain, which is convex."""
        try:
            for end in map(self.problem_at, (min(multiples), max(multiples))):
                model = with_fields(end.fixed.model, end.inputs.model)
                (end.claim if self.spot is None else model).check()
        except ValueError:
            return False
        return True

    def ladder(self, plan: Plan, multiples: Sequence[float]) -> tuple[SpotLadder, int]:
        """The kernel for these nodes, and how many runs of it they take.

        Differences of discontinuous samples are step functions, and so may need a dither.
        """
        claim, size = self.problem.fixed, block_size(self.problem.dim)
        is_stepped = needs_dither(plan, claim) and sampled_form(plan, claim) == Form.DISCONTINUOUS
        dither = np.asarray(DEVIATION, float_dtype()) if is_stepped else None
        if self.spot is None:
            return SpotLadder(plan, None, size, dither=dither), len(multiples)
        moves, size = (
            np.array(multiples)[:, None] * self.spot,
            max(size // 8, min(size, _LEAST_BLOCK)),
        )
        return SpotLadder(plan, moves, size, dither=dither), 1

    def prices(
        self, plan: Plan, multiples: Sequence[float], sampling: Sampling
    ) -> Float[Array, "nodes replicates"]:
        ladder, runs = self.ladder(plan, multiples)
        problems = map(self.problem_at, multiples) if self.spot is None else [self.problem]
        found = [
            ladder.means(sampling.run(ladder, each), len(multiples) // runs) for each in problems
        ]
        return xp.concatenate(found)


@remembered
def steps(problem: ParameterisedClaim) -> Float[Array, " entries"]:
    """The usual step for each entry of the inputs."""
    sizes = abs(xp.concatenate([leaf.reshape(-1) for leaf in problem.leaves[:-1]]))
    level = sizes[problem.spot_entries].mean() if len(problem.spot_entries) else np.inf
    is_a_price = (sizes > level / 10) & (sizes < level * 10)
    scales = xp.where(is_a_price, sizes, xp.maximum(sizes, _LEAST_SCALE))
    times = problem.fixed.times
    first = xp.where(times > 0, times, np.inf).min(initial=np.inf)
    return xp.append(
        STEP * scales, xp.minimum(STEP * (times[-1] if len(times) else 1.0), first / 8)
    )


def steps_along(problem: ParameterisedClaim, axis: Axis) -> Float[Array, " assets"]:
    """The usual step for each coordinate of an axis."""
    entries = entries_along(problem, axis)
    assert entries is not None
    return steps(problem)[entries].min(axis=0).reshape(-1)
