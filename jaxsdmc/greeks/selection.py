"""Estimator selection: each derivative gets the first estimator that is unbiased for it."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxsdmc.core.checks import domains_of, instance
from jaxsdmc.core.claim import Claim, has_open_steps
from jaxsdmc.core.dates import Continuously
from jaxsdmc.core.estimate import Estimate, rounding_error
from jaxsdmc.core.method import Method, Plan
from jaxsdmc.core.trees import parts
from jaxsdmc.driver.budget import Budget
from jaxsdmc.driver.execution import Execution
from jaxsdmc.driver.run import run
from jaxsdmc.greeks.autodiff import Estimator
from jaxsdmc.greeks.candidates import first_order, second_order
from jaxsdmc.greeks.cross_check import disagree, has_users_code, probing_move
from jaxsdmc.greeks.differences import STEP, Difference, at_one_step, difference, steps
from jaxsdmc.greeks.dither import DEVIATION, needs_dither
from jaxsdmc.greeks.likelihood_ratio import has_likelihood_ratio
from jaxsdmc.greeks.parameters import ParameterisedClaim
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import certainly
from jaxsdmc.numerics.types import Array
from jaxsdmc.pricing.pipeline import evaluate
from jaxsdmc.stepping.refinement import coarsened
from jaxsdmc.stepping.selection import SteppedPlan, tolerance

DIFFERENCES = "finite difference"
_MOST_DIFFERENCES = 64  # entries of one field


class Derivatives(NamedTuple):
    """A flat array of derivatives. Those that no estimator could give are NaN, with no label."""

    replicates: Float[Array, "entries replicates"]
    truncation: Float[Array, "entries replicates"]  # the error of a finite difference
    labels: np.ndarray
    typical: Float[Array, " entries"]  # the size of the terms that may cancel in each
    stepped: Bool[Array, " entries"]  # whether the samples of each may be a step function

    def filled(
        self, where: np.ndarray, found: Difference, label: str, stepped: Array | bool = False
    ) -> "Derivatives":
        """With these entries taken from `found`, unless they are known to be NaN there."""
        finite = xp.isfinite(found.replicates).all(axis=-1)
        where = where & finite if certainly(~finite.all()) else where
        return Derivatives(
            xp.where(where[:, None], found.replicates, self.replicates),
            xp.where(where[:, None], found.truncation, self.truncation),
            np.where(where, label, self.labels),
            self.typical,
            self.stepped | (where & stepped),
        )

    @property
    def missing(self) -> np.ndarray:
        return self.labels == ""


@dataclass(frozen=True)
class EstimatorSelection:
    """Derivatives on the samples that gave `price`. `only` names a single estimator to use."""

    problem: ParameterisedClaim
    plan: Plan
    price: Estimate
    key: PRNGKeyArray
    execution: Execution
    only: str | None
    rtol: Float[Array, ""]  # how far time-stepping bias may widen a derivative's error bar
    ratio_allowed: bool = True
    # What each cross-check found, by order and estimator. Coarser steps share the findings.
    refuted: dict[tuple[int, str], bool] = field(default_factory=dict)

    @classmethod
    def begin(
        cls,
        problem: ParameterisedClaim,
        method: Method,
        key: PRNGKeyArray,
        budget: Budget,
        execution: Execution,
        only: str | None = None,
    ) -> Self:
        """Plan and price."""
        method = instance("method", method, Method, "sd.Plain()").for_derivatives()
        plan, price = evaluate(problem.claim, method, key, budget, execution)
        if isinstance(plan, SteppedPlan):
            problem, plan = problem.stepped(plan.transform), plan.inner
        if (count := price.replicates.shape[-1]) < 2:
            raise ValueError(
                f"samples must be enough for two replicates, from which derivatives get their "
                f"error, but {price.samples:,} make {count}"
            )
        rtol = tolerance(price, budget) / xp.where(price.value == 0, np.inf, abs(price.value))
        return cls(problem, plan, price, key, execution, only and only.replace("_", " "), rtol)

    def with_model(self, fields: list[Float[Array, "..."]]) -> Self:
        """The same plan and random numbers, with other values in the model's fields."""
        problem = self.problem.at(self.problem.inputs._replace(model=fields))
        return replace(self, problem=problem, price=self._run(problem.claim, self.plan), refuted={})

    def coarser(self) -> Self | None:
        """The same on steps twice as long, if the steps leave a bias to be measured.

        Continuous monitoring needs the first coarse value to move with the spot. A fixed path does
        not, which rules the likelihood ratio out.
        """
        if not has_open_steps(self.problem.fixed):
            return None
        ratio_allowed = not parts(self.problem.fixed.product, Continuously)
        return replace(self, problem=self.problem.stepped(coarsened), ratio_allowed=ratio_allowed)

    def first(self, needed: Int[np.ndarray, " _"] | None = None) -> Derivatives:
        """The derivative in each entry of the problem's inputs, or at least in those needed."""
        problem = self.problem
        sizes = [leaf.size for leaf in problem.leaves]
        entries = np.arange(sum(sizes))
        wanted = np.isin(entries, entries if needed is None else needed)
        found = self._by_autodiff(first_order(self.plan, problem), wanted, self._steps / STEP, 1)
        mirrors = problem.split(entries)
        for i, domain in enumerate(domains_of(problem.fixed.model)):
            mirrors[i] = mirrors[i].T if domain.is_correlation else mirrors[i]
        mirror = np.concatenate([each.reshape(-1) for each in mirrors])

        few = np.repeat(sizes, sizes) <= _MOST_DIFFERENCES
        for i in map(int, np.flatnonzero(found.missing & wanted & few & (entries <= mirror))):
            pair = np.isin(entries, (i, mirror[i]))
            # An entry and its mirror each count half, as they do for autodiff.
            if (along := self._difference(pair, 1)) is not None:
                share = Difference(*(part / (self._steps[i] * pair.sum()) for part in along))
                found = found.filled(pair, share, f"{DIFFERENCES} on {self.plan.name}")
        return found

    def second(self, crossed: bool) -> Derivatives:
        """The second derivatives in the spot: a flattened matrix, perhaps only on its diagonal."""
        spots = self.problem.spot_entries
        offered = second_order(self.plan, self.problem.fixed)
        steep = any(failed for (order, _), failed in self.refuted.items() if order == 1)
        candidates = (c for c in offered if not (steep and c.doubtful(self.problem).any()))
        scales = self._steps[spots] / STEP
        units = (scales[:, None] * scales).reshape(-1)
        found = self._by_autodiff(candidates, np.ones(len(units), bool), units, 2)
        rows, columns = np.divmod(np.arange(len(spots) ** 2), len(spots))
        wanted = found.missing & ((rows <= columns) if crossed else (rows == columns))
        for i, j in zip(rows[wanted], columns[wanted], strict=True):
            first, second = (np.arange(len(self._steps)) == spots[k] for k in (i, j))
            # By polarisation, where the difference is 0 on the diagonal.
            plus = self._difference((1.0 * first + second) / 2, 2)
            minus = (0.0, 0.0) if i == j else self._difference((1.0 * first - second) / 2, 2)
            if plus is not None and minus is not None:
                scale = self._steps[spots[i]] * self._steps[spots[j]]
                entry = Difference(*((a - b) / scale for a, b in zip(plus, minus, strict=True)))
                here = ((rows == i) & (columns == j)) | ((rows == j) & (columns == i))
                found = found.filled(here, entry, f"{DIFFERENCES} on {self.plan.name}")
        return found

    def _by_autodiff(
        self, candidates: Iterable[Estimator], wanted: np.ndarray, units: Array, order: int
    ) -> Derivatives:
        size, count = len(wanted), self.price.replicates.shape[-1]
        zeros, typical = np.zeros((size, count)), abs(self.price.value) / units
        found = Derivatives(zeros + np.nan, zeros, np.full(size, ""), typical, np.zeros(size, bool))
        ratio_allowed = self.ratio_allowed and has_likelihood_ratio(self.problem.fixed)
        for estimator in (each for each in candidates if self.only in (None, each.label)):
            if estimator.uses_ratio and not ratio_allowed:
                continue
            if (usable := found.missing & wanted & estimator.valid(self.problem)).any():
                dither = self._dither(estimator)
                means = self._run(self.problem, replace(estimator, dither=dither)).replicates
                doubtful = usable & estimator.doubtful(self.problem)
                label = f"{estimator.label} on {estimator.inner.name}"
                if doubtful.any() and (order, label) not in self.refuted:
                    self.refuted[order, label] = self._refutes(estimator, means, usable, order)
                usable = usable & ~(doubtful & self.refuted.get((order, label), False))
                stepped = dither is not None and dither > 0
                found = found.filled(usable, Difference(means, 0.0), label, stepped)
            if not (found.missing & wanted).any():
                break
        return found

    def _dither(self, estimator: Estimator) -> Float[Array, ""] | None:
        """The dither's standard deviation: `None` if none is needed, 0 if the price is exact."""
        if not needs_dither(*estimator.inner.resolve(self.problem.fixed)):
            return None
        price = self.price
        is_sampled = estimator.uses_ratio | (price.stderr > 2 * rounding_error(abs(price.value)))
        return xp.asarray(DEVIATION * is_sampled, price.value.dtype)

    def _refutes(
        self,
        estimator: Estimator,
        means: Float[Array, "entries replicates"],
        usable: np.ndarray,
        order: int,
    ) -> bool:
        """Whether a finite difference shows these derivatives of a user's code to be wrong."""
        finite = xp.isfinite(means).all(axis=-1)
        if not (certainly(finite.any()) and has_users_code(self.problem.fixed)):
            return False
        usable = usable & finite
        move = probing_move(self.problem, usable, order) * self._steps
        along = move if order == 1 else np.outer(*[move[self.problem.spot_entries]] * 2).ravel()
        terms = along[usable, None] * means[usable]
        unsaved = replace(
            self, execution=Execution(self.execution.progress, self.execution.devices)
        )
        price = partial(unsaved._run, plan=estimator.inner)
        # A cheap difference settles most checks. One that fails is repeated at the full order.
        found = (at_one_step(self.problem, move, order, price, most) for most in (3, None))
        return move.any() and all(d is not None and disagree(terms, d, order) for d in found)

    def _difference(self, move: np.ndarray, order: int) -> Difference | None:
        if self.only not in (None, DIFFERENCES):
            return None
        price = partial(self._run, plan=self.plan)
        return difference(self.problem, move * self._steps, order, price)

    @cached_property
    def _steps(self) -> Float[Array, " entries"]:
        return steps(self.problem)

    def _run(self, integrand: Claim | ParameterisedClaim, plan: Plan) -> Estimate:
        return run(plan, integrand, self.key, Budget(self.price.samples), self.execution)
