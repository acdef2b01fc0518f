"""`Method`, which tunes itself to an integrand, and `Plan`, the sampler that it returns."""

from abc import abstractmethod
from textwrap import indent
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Float, PRNGKeyArray, UInt32

from jaxsdmc.core.checks import instance
from jaxsdmc.core.estimate import Estimate
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.numerics.module import Module
from jaxsdmc.numerics.random import Seed, normals
from jaxsdmc.numerics.types import Array

REPLICATES = 16
"""How many independent means a run has, unless its plan says otherwise."""

PLANNING, SAMPLING, TRAINING = 0, 1, 0x706F6C69
"""The independent random streams that are derived from a key."""

_SHOWN = (
    "choice",
    "steps",
    "strata",
    "allocation",
    "shift",
    "coefficients",
    "directions",
    "evaluations",
)


class Block(Module):
    """The samples that a plan is asked for at once: `size` consecutive ones of one replicate.

    A run at a tolerance adds samples in rounds. Each round must be unbiased by itself, so a plan
    that spreads samples over strata spreads each round's. Values outside the round are dropped.

    Attributes:
        seed: The replicate's own random seed.
        replicate: The replicate's number.
        start: The number of the block's first sample, a multiple of `size`.
        first: The number of the round's first sample.
        points: How many samples the round has.
        size: A power of two.
    """

    seed: Seed
    replicate: UInt32[Array, ""]
    start: UInt32[Array, ""]
    first: UInt32[Array, ""]
    points: UInt32[Array, ""]
    size: int = eqx.field(static=True)

    @property
    def counters(self) -> UInt32[Array, " size"]:
        """The samples' numbers within the replicate."""
        return self.start + np.arange(self.size, dtype=np.uint32)

    @property
    def positions(self) -> UInt32[Array, " size"]:
        """The samples' numbers within the round: below `points` for those that count."""
        return self.counters - self.first

    def normals(self, dim: int) -> Float[Array, "size dim"]:
        """Independent standard normals that depend on the seed and the counter alone."""
        return normals(self.seed, self.counters, dim)


def probe_block() -> Block:
    """The smallest block, on which to trace a plan."""
    zero = np.uint32(0)
    return Block(np.zeros(2, np.uint32), zero, zero, zero, zero, size=2)


class Method(Module):
    """A way to sample. A subclass holds its settings as fields and writes `plan`."""

    outermost: ClassVar[str] = ""
    """If not empty, the reason why no method that transforms the integrand may wrap this one."""

    @abstractmethod
    def plan(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> "Plan":
        """Look at the integrand, whose parameters may be traced, and fix the tuning."""

    def for_derivatives(self) -> "Method":
        """The method to differentiate in its place, if it was chosen for the price alone."""
        return self


def checked_inner(inner: Any) -> Method:
    return instance("inner", inner, Method, "sd.Sobol()")


class Plan(Method):
    """What a method learned, and the rule that turns counters into weighted values.

    A plan holds tuning only. At other parameters it may lose speed, but it stays unbiased.
    """

    @abstractmethod
    def sample(self, integrand: AbstractIntegrand, block: Block) -> Float[Array, "size ..."]:
        """Weighted values whose mean over a round is an unbiased estimate."""

    def plan(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> "Plan":
        found = self.directions
        if found is not None and found.shape[-1] != integrand.dim:
            raise ValueError(
                f"method is a plan for {found.shape[-1]} normals, but this problem has "
                f"{integrand.dim}: make a new plan when the dates or the assets change"
            )
        return self

    @property
    def paired(self) -> bool:
        """Whether samples `2j` and `2j + 1` are independent copies, and independent of all others.

        If so the error comes from their differences, and is itself accurate. If not it comes from
        the spread of the replicates.
        """
        return False

    @property
    def name(self) -> str:
        return type(self).__name__.removesuffix("Plan")

    @property
    def directions(self) -> Float[Array, "count dim"] | None:
        """The unit directions that the plan uses, if any."""
        return None

    @property
    def evaluations(self) -> int:
        """How often the integrand was evaluated to make the plan."""
        return 0

    @property
    def first_round(self) -> int:
        """How many samples a run at a tolerance takes before it first looks at its error."""
        return 2**14

    @property
    def _shortest_round(self) -> int:
        """The least `first_round` that any pilot might have led to. It sets the size of a block,
        which therefore compiles alike whatever the pilot shows."""
        return self.first_round

    def replicates(self, samples: int) -> int:
        """Into how many independent replicates a budget is split."""
        return min(REPLICATES, max(samples // 2, 1))

    def points(self, wanted: int) -> int:
        """The usable number of samples in a replicate that is nearest below `wanted`."""
        return max(wanted - wanted % 2, 2)

    def batch(self, points: int) -> int | None:
        """The block size, if the samples in a block depend on each other. `points` is the size of
        a replicate in the first round."""
        return None

    def resolve(self, integrand: AbstractIntegrand) -> tuple["Plan", AbstractIntegrand]:
        """The innermost plan, and the integrand as that plan sees it."""
        return self, integrand

    def conclude(self, estimate: Estimate) -> Estimate:
        """The estimate to report, given that of the samples' mean. It may be traced.

        A plan that samples further columns, such as a second moment, turns them into its answer.
        """
        return estimate

    @property
    def shareable(self) -> bool:
        """Whether a list of products may be sampled by it together, under `vmap`."""
        return False

    def retuned(self, integrand: AbstractIntegrand) -> "Plan":
        """This plan for a similar integrand, which may be traced. It draws the same paths, and
        refits only what is cheap and depends on the payoff, such as a control's coefficients."""
        return self

    def _tuning(self) -> dict[str, Any]:
        """What `repr` may show, by name."""
        return vars(self)

    def __repr__(self) -> str:
        """The name, and the tuning of this plan and of those that it wraps."""
        tuning = self._tuning() | {"directions": self.directions, "evaluations": self.evaluations}
        with np.printoptions(precision=3, threshold=8, edgeitems=2, suppress=True):
            lines = [
                f"  {name}: {indent(str(value), ' ' * (len(name) + 4)).lstrip()}"
                for name in _SHOWN
                if (value := tuning.get(name)) is not None
            ]
        return "\n".join([f"Plan {self.name}", *lines])


class Delegating(Plan):
    """A plan that splits a budget as `inner` does."""

    inner: Plan

    def replicates(self, samples: int) -> int:
        return self.inner.replicates(samples)

    def points(self, wanted: int) -> int:
        return self.inner.points(wanted)

    def batch(self, points: int) -> int | None:
        return self.inner.batch(points)


class Wrapper(Delegating):
    """A plan that changes the integrand, and leaves the sampling to another.

    It forwards the inner plan's attributes to users, so `plan.strata` works through any stack.
    """

    pilot: int = eqx.field(static=True, default=0, kw_only=True)  # evaluations spent on its tuning

    def transform(self, integrand: AbstractIntegrand) -> AbstractIntegrand:
        """An integrand with the same mean. It is made once for each run, outside the loop."""
        return integrand

    def sample(self, integrand: AbstractIntegrand, block: Block) -> Float[Array, "size ..."]:
        sampler, sampled = self.resolve(integrand)
        return sampler.sample(sampled, block)

    def resolve(self, integrand: AbstractIntegrand) -> tuple[Plan, AbstractIntegrand]:
        return self.inner.resolve(self.transform(integrand))

    def conclude(self, estimate: Estimate) -> Estimate:
        return self.inner.conclude(estimate)

    @property
    def shareable(self) -> bool:
        return self.inner.shareable

    def retuned(self, integrand: AbstractIntegrand) -> Plan:
        inner = self.inner.retuned(self.transform(integrand))
        return eqx.tree_at(lambda plan: plan.inner, self, inner)

    @property
    def paired(self) -> bool:
        return self.inner.paired

    @property
    def name(self) -> str:
        return f"{super().name}({self.inner.name})"

    @property
    def directions(self) -> Float[Array, "count dim"] | None:
        return self.inner.directions

    @property
    def evaluations(self) -> int:
        return self.inner.evaluations + self.pilot

    @property
    def first_round(self) -> int:
        return self.inner.first_round

    @property
    def _shortest_round(self) -> int:
        return min(self.first_round, self.inner._shortest_round)

    def _tuning(self) -> dict[str, Any]:
        return self.inner._tuning() | vars(self)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "inner":
            raise AttributeError(name)
        return getattr(self.inner, name)
