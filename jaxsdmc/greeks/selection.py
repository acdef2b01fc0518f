"""Estimator selection: each derivative gets the most efficient estimator that is valid for it."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsdmc.core.claim import has_open_steps
from jaxsdmc.core.dates import Continuously
from jaxsdmc.core.estimate import Estimate
from jaxsdmc.core.method import Plan
from jaxsdmc.core.trees import parts
from jaxsdmc.driver.budget import Budget
from jaxsdmc.greeks.autodiff import Estimator
from jaxsdmc.greeks.axes import Axis
from jaxsdmc.greeks.candidates import Candidate, Differences, first_order, second_order
from jaxsdmc.greeks.cross_check import refutes
from jaxsdmc.greeks.derivatives import Derivatives
from jaxsdmc.greeks.differences import CENTRAL, Difference, Stencil, resolved, tuned_step
from jaxsdmc.greeks.dither import DEVIATION, needs_dither, sampled_form
from jaxsdmc.greeks.efficiency import MARGIN, Offer, most_efficient
from jaxsdmc.greeks.likelihood_ratio import has_likelihood_ratio
from jaxsdmc.greeks.parameters import ParameterisedClaim
from jaxsdmc.greeks.sampling import Sampling
from jaxsdmc.greeks.tables import Gradient, Hessian, Mask, Table, Term
from jaxsdmc.methods.preintegration.method import for_one_point
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import float_dtype
from jaxsdmc.numerics.types import Array
from jaxsdmc.stepping.refinement import coarsened
from jaxsdmc.tracing.smoothness import Form


@dataclass(frozen=True)
class Choices:
    """What one selection decided. Those made from it follow, so that their samples pair up.

    Attributes:
        titles: Each derivative's estimator, by the table's axes.
        scales: The step of each bump, in usual ones, or `None` if no step resolves it.
        refuted: What each cross-check found, by the table's axes and the estimator.
    """

    titles: dict[Hashable, np.ndarray] = field(default_factory=dict)
    scales: dict[Hashable, float | None] = field(default_factory=dict)
    refuted: dict[tuple[Hashable, str], bool] = field(default_factory=dict)


@dataclass(frozen=True)
class EstimatorSelection:
    """The derivatives of one problem, on one plan's samples.

    Attributes:
        is_sampled: Whether the price has a sampling error.
        only: The label of the single estimator to use.
        adaptive: Whether pilots may choose estimators and steps, for which numbers are concrete.
        averaged: Makes the plan for differences, where no pathwise estimator is valid.
    """

    problem: ParameterisedClaim
    plan: Plan
    sampling: Sampling
    is_sampled: Bool[Array, ""] = np.True_
    only: str | None = None
    adaptive: bool = False
    averaged: Callable[[], Plan] | None = None
    ratio_allowed: bool = True
    choices: Choices = field(default_factory=Choices)
    _runs: dict[Hashable, Estimate] = field(default_factory=dict, init=False)
    _vouched: dict[int, tuple[Plan, Plan]] = field(default_factory=dict, init=False)
    _stencils: dict[Hashable, Stencil | None] = field(default_factory=dict, init=False)

    def with_model(self, fields: list[Float[Array, "..."]]) -> Self:
        """The same plan and random numbers, with other values in the model's fields."""
        problem = self.problem.at(self.problem.inputs._replace(model=fields))
        return replace(self, problem=problem, adaptive=False, choices=Choices())

    def anew(self, samples: int) -> Self:
        """The same on more samples, for which estimators and steps are chosen again."""
        return replace(self, sampling=replace(self.sampling, samples=samples), choices=Choices())

    def coarser(self) -> Self | None:
        """The same on steps twice as long, if the steps leave a bias to be measured.

        Continuous monitoring needs the first coarse value to move with the spot. A fixed path does
        not, which rules the likelihood ratio out.
        """
        if not has_open_steps(self.problem.fixed):
            return None
        ratio_allowed = not parts(self.problem.fixed.product, Continuously)
        return replace(self, problem=self.problem.stepped(coarsened), ratio_allowed=ratio_allowed)

    def price(self) -> Estimate:
        return self.sampling.run(self.plan, self.problem.claim)

    def first(
        self, named: Mask | None = None, needed: Int[np.ndarray, " _"] | None = None
    ) -> Derivatives:
        """The derivative in each entry of the problem's inputs, or at least in those needed.

        Estimators are chosen for the `named` ones.
        """
        entries = np.arange(self.problem.size)
        wanted = np.isin(entries, entries if needed is None else needed)
        return self._derive(Gradient(self.problem), entries < 0 if named is None else named, wanted)

    def with_deltas(self, found: Derivatives) -> Derivatives:
        """The first derivatives, with the deltas from gamma's differences where they are better."""
        table = Gradient(self.problem)
        if self.adaptive and self._stencils and table.axes not in self.choices.titles:
            spots = [
                i for i in self.problem.spot_entries if table.terms(i)[0].name in self._stencils
            ]
            free = self._by_differences(table, found, np.isin(np.arange(self.problem.size), spots))
            better = MARGIN * free.squared_errors < found.squared_errors
            found = found.filled(better, Difference(*free[:2]), self._differences.title)
        self.choices.titles.setdefault(table.axes, found.labels)
        return found

    def second(self, axes: tuple[Axis, Axis], crossed: bool) -> Derivatives:
        """The second derivatives along two axes: a flat matrix, perhaps only on its diagonal."""
        table = Hessian(self.problem, axes)
        needed = np.isin(np.arange(len(table.units)), table.entries(crossed))
        found = self._derive(table, needed, needed)
        self.choices.titles.setdefault(axes, found.labels)
        return found

    def leading(self, named: Mask) -> Candidate | None:
        """The estimator that `first` runs first."""
        offers = self._ranked(Gradient(self.problem), named)
        return next((each for each, valid in offers if valid.any()), None)

    def prepare(self, seconds: Iterable[tuple[Axis, Axis]]) -> None:
        """Start to compile the usual estimators of the first and of these second derivatives."""
        # The reverse pass takes the longest to trace, so it comes last, while the others compile.
        tables: list[Table] = [Hessian(self.problem, axes) for axes in seconds]
        for table in [*tables, Gradient(self.problem)]:
            offers = (self._offer(candidate, table) for candidate in self._candidates(table))
            usual = next((each for each, valid in offers if valid.any()), None)
            if isinstance(usual, Estimator):
                self.sampling.prepare(usual, self.problem)
            elif usual is not None and table.order == 2:
                ladder, _ = table.terms(0)[0].bump.ladder(usual.inner, CENTRAL)
                self.sampling.prepare(ladder, self.problem)

    def run(self, estimator: Estimator, axes: Hashable = None) -> Estimate:
        if (name := (axes, estimator.title)) not in self._runs:
            self._runs[name] = self.sampling.run(estimator, self.problem)
        return self._runs[name]

    def _derive(self, table: Table, named: Mask, needed: Mask) -> Derivatives:
        replicates, _ = Budget(self.sampling.samples).opening(self.plan, self.problem.dim)
        found = Derivatives.unknown(table.units, replicates)
        for candidate, valid in self._ranked(table, named):
            if (usable := found.missing & valid)[needed].any():
                if isinstance(candidate, Differences):
                    found = self._by_differences(table, found, usable & needed)
                else:
                    found = self._by_autodiff(candidate, table, found, usable)
            if not found.missing[needed].any():
                break
        return found

    def _ranked(self, table: Table, named: Mask) -> Iterator[Offer]:
        """The estimators that were chosen, for their own derivatives, and then all in turn."""
        titles = self.choices.titles.get(table.axes)
        if titles is None:
            titles = self._winners(table, named)
        waiting = set(titles) - {""}
        for candidate in self._candidates(table) if waiting else ():
            if candidate.title in waiting:
                waiting.remove(candidate.title)
                candidate, valid = self._offer(candidate, table)
                # A reverse pass gives the derivatives that were not chosen for at no further cost.
                is_free = (titles == "") & isinstance(candidate, Estimator)
                yield candidate, valid & ((titles == candidate.title) | is_free)
            if not waiting:
                break
        yield from (self._offer(candidate, table) for candidate in self._candidates(table))

    def _winners(self, table: Table, named: Mask) -> np.ndarray:
        if not (self.adaptive and named.any() and self.only is None):
            return np.full(len(named), "")
        if (name := (table.axes, "pilot")) not in self.choices.titles:
            offers = (self._offer(candidate, table) for candidate in self._candidates(table))
            rivals = ((each, valid & named) for each, valid in offers if valid[named].any())
            self.choices.titles[name] = most_efficient(
                rivals, self._differences, table, self.sampling
            )
        return self.choices.titles[name]

    def _candidates(self, table: Table) -> Iterator[Candidate]:
        problem, differences = self.problem, self._differences
        listed: Iterator[Candidate]
        if table.axes is None:
            listed = first_order(self.plan, problem)
        else:
            tuned = differences if self.adaptive else None
            listed = second_order(self.plan, problem.fixed, table.axes, tuned)
        for each in chain(listed, [differences]):
            if self.only not in (None, each.label):
                continue
            if not each.uses_ratio or (self.ratio_allowed and has_likelihood_ratio(problem.fixed)):
                yield each

    def _offer(self, candidate: Candidate, table: Table) -> Offer:
        if isinstance(candidate, Differences):
            return candidate, table.may_bump
        candidate = replace(candidate, inner=self.for_this_point(candidate.inner))
        if not (valid := candidate.valid(self.problem)).any():
            return candidate, valid
        # A function that is too steep for the first derivative is so for the second.
        is_steep = any(failed for (axes, _), failed in self.choices.refuted.items() if not axes)
        if is_steep and table.order == 2:
            valid = valid & ~candidate.doubtful(self.problem)
        return replace(candidate, dither=self._dither(candidate)), valid

    def for_this_point(self, plan: Plan) -> Plan:
        if not self.adaptive:
            return plan
        if id(plan) not in self._vouched:  # the plan is kept too, so that its id stays its own
            self._vouched[id(plan)] = plan, for_one_point(plan, self.problem.fixed)
        return self._vouched[id(plan)][1]

    def _dither(self, estimator: Estimator) -> Float[Array, ""] | None:
        """The dither's standard deviation: `None` if none is needed, 0 if the price is exact."""
        if not needs_dither(estimator.inner, self.problem.fixed):
            return None
        return xp.asarray(DEVIATION * (estimator.uses_ratio | self.is_sampled), float_dtype())

    def _by_autodiff(
        self, estimator: Estimator, table: Table, found: Derivatives, usable: Mask
    ) -> Derivatives:
        means = estimator.means(self.run(estimator, table.axes), len(usable))
        doubtful, name = usable & estimator.doubtful(self.problem), (table.axes, estimator.title)
        refuted = self.choices.refuted
        if doubtful.any() and name not in refuted:
            refuted[name] = refutes(table, estimator.inner, means, usable, self.sampling.unsaved)
        usable = usable & ~(doubtful & refuted.get(name, False))
        stepped = estimator.dither is not None and estimator.dither > 0
        return found.filled(usable, Difference(means, 0.0), estimator.title, stepped)

    def _by_differences(self, table: Table, found: Derivatives, wanted: Mask) -> Derivatives:
        for entry in map(int, np.flatnonzero(wanted)):
            if (twins := table.twins(entry)).argmax() < entry and wanted[twins.argmax()]:
                continue
            terms = table.terms(entry)
            stencils = [each for term in terms if (each := self._stencil(term, table.order))]
            if len(stencils) == len(terms):
                pairs = zip(terms, stencils, strict=True)
                along = sum(t.weight * xp.stack(s.derivative(table.order)) for t, s in pairs)
                found = found.filled(twins, Difference(*xp.asarray(along)), self._differences.title)
        return found

    def _stencil(self, term: Term, order: int) -> Stencil | None:
        scales, plan, sampling = self.choices.scales, self._differences.inner, self.sampling
        if term.name not in scales:
            # A longer step has less variance only if the derivative's samples are unbounded.
            tunes = self.adaptive and term.may_lengthen and self._is_rough(plan, order)
            scale = tuned_step(term.bump, order, plan, sampling).scale if tunes else 1.0
            found = self._stencils[term.name] = resolved(term.bump, order, plan, sampling, scale)
            scales[term.name] = found and found.scale
        elif term.name not in self._stencils and (chosen := scales[term.name]):
            self._stencils[term.name] = Stencil.on(term.bump, plan, sampling, chosen)
        return self._stencils.get(term.name)

    def _is_rough(self, plan: Plan, order: int) -> bool:
        form = sampled_form(plan, self.problem.fixed)
        return form >= (Form.DISCONTINUOUS if order == 1 else Form.KINKED)

    @cached_property
    def _differences(self) -> Differences:
        """On the first plan whose samples are continuous in the spot, if there is one."""

        def make_plan() -> Plan:
            if self.only:
                return self.plan
            for each in first_order(self.plan, self.problem):
                if not each.uses_ratio and each.valid(self.problem)[spots].all():
                    return each.inner
            return self.averaged() if self.averaged else self.plan

        spots = self.problem.spot_entries
        return Differences(make_plan)
