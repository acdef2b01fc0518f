"""How `Auto` chooses among its candidates: by variance in a pilot run, times counted work."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jaxsdmc.core.directions import Found
from jaxsdmc.core.estimate import Estimate, as_jax
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Method, Plan
from jaxsdmc.core.work import sample_work
from jaxsdmc.directions.brownian_bridge import BrownianBridge
from jaxsdmc.driver.budget import Budget
from jaxsdmc.driver.eager import run_eagerly
from jaxsdmc.driver.execution import Execution
from jaxsdmc.driver.run import run
from jaxsdmc.methods.auto import ChosenPlan, candidates, settled
from jaxsdmc.methods.derived import Derived
from jaxsdmc.methods.rotated import RotatedPlan
from jaxsdmc.methods.sobol import Sobol, SobolPlan
from jaxsdmc.numerics.random import seed_of
from jaxsdmc.numerics.tracers import is_traced
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.hosts import Hosts

_SAMPLES, _MOST_RUNS = 2**13, 4  # of a pilot run, and the most runs of one candidate
_SEED = 0x63686F69  # the same for every key, as every pilot is
_CLEAR = 4.0  # a ratio of efficiencies that one pilot run settles, and that ends the search
_MARGIN = 1.2  # by which Sobol points must be beaten, since counted work is a rough measure


@dataclass
class _Trial:
    """A candidate, and what its pilot runs have shown so far."""

    plan: Plan
    integrand: AbstractIntegrand
    is_rival: bool = False  # whether it is plain Sobol points, with or without the bridge
    runs_as: Plan | None = None  # another plan with the same samples, whose kernel is compiled
    estimates: list[Estimate] = field(default_factory=list)

    def run(self) -> None:
        seed = np.array([_SEED, len(self.estimates)], np.uint32)
        here, plan = Execution(False, Hosts().local[0]), self.runs_as or self.plan
        self.estimates.append(run_eagerly(plan, self.integrand, seed, Budget(_SAMPLES), here))

    @property
    def variance(self) -> float:
        """Infinite unless the runs converged: a pilot that misses a rare event shows too little."""
        found = [e.stderr**2 * e.samples if e.converged else np.inf for e in self.estimates]
        return float(np.mean(found))

    @property
    def evaluations(self) -> int:
        return self.plan.evaluations + sum(each.samples for each in self.estimates)

    @cached_property
    def work(self) -> float:
        return sample_work(self.plan, self.integrand)

    @property
    def cost(self) -> float:
        """What a unit of accuracy costs, with the margin against all but Sobol points."""
        return self.variance * self.work * (1.0 if self.is_rival else _MARGIN)


def choose(integrand: AbstractIntegrand, key: PRNGKeyArray) -> ChosenPlan:
    """The most efficient of `Auto`'s candidates and Sobol points, with and without the bridge."""
    methods = candidates(integrand)
    plans = (method.plan(integrand, key) for method in methods)
    first, is_derived = next(plans), isinstance(methods[0], Derived)
    reason = "a traced call can run no pilot" if is_traced(integrand, first) else settled(integrand)
    if reason:
        return ChosenPlan(first, is_derived, reason)

    rivals = _rivals(integrand, key)
    trials = rivals if first.name == rivals[0].plan.name else [_Trial(first, integrand), *rivals]
    for trial in trials:
        trial.run()
    best, reason = trials[0], "too few of the Sobol points pay for a pilot to judge them"
    if all(np.isfinite(each.variance) for each in rivals):
        if best.cost * _CLEAR > min(each.cost for each in rivals) or not is_derived:
            trials = trials + [_Trial(plan, integrand) for plan in plans]
        best, reason = _most_efficient(trials), "it had the least variance times work in a pilot"
    return ChosenPlan(
        best.plan,
        is_derived and best is trials[0],
        reason,
        tuple(each.plan.name for each in trials),
        np.array([(each.variance, each.work) for each in trials]),
        pilot=sum(each.evaluations for each in trials) - best.plan.evaluations,
    )


def _rivals(integrand: AbstractIntegrand, key: PRNGKeyArray) -> list[_Trial]:
    bridge = Sobol(BrownianBridge()).plan(integrand, key)
    assert bridge.directions is not None
    unturned = RotatedPlan(SobolPlan(), Found(np.eye(*bridge.directions.shape)), "")
    return [_Trial(bridge, integrand, True), _Trial(SobolPlan(), integrand, True, unturned)]


def _most_efficient(trials: list[_Trial]) -> _Trial:
    """One run gives a variance to within about 40%, so those near the lead run again."""
    for trial in (each for each in trials if not each.estimates):
        trial.run()
    for runs in range(1, _MOST_RUNS):
        least = min(each.cost for each in trials)
        close = [each for each in trials if each.cost < least * _CLEAR ** (1 / runs)]
        for trial in close if len(close) > 1 else []:
            trial.run()
    return min(trials, key=lambda trial: trial.cost)


def run_chosen(
    plan: Plan,
    integrand: AbstractIntegrand,
    key: PRNGKeyArray,
    budget: Budget,
    execution: Execution,
    make_plan: Callable[[Method, AbstractIntegrand, PRNGKeyArray], Plan],
) -> Estimate:
    """`run`. If `Auto` chose a plan for its price alone, derivatives come from the derived plan."""
    sample = partial(run, budget=budget, execution=execution)
    if not isinstance(plan, ChosenPlan):
        return sample(plan, integrand, key)
    given = (plan.inner, integrand, seed_of(key))
    if plan.is_derived or not is_traced(integrand):
        estimate = sample(*given)
        return replace(estimate, evaluations=estimate.evaluations + plan.pilot)
    tracers, rest = eqx.partition(given, is_traced)

    @jax.custom_jvp
    def chosen(tracers: PyTree) -> Estimate:
        return as_jax(sample(*eqx.combine(tracers, rest)))

    def derived(tracers: PyTree) -> list[Array]:
        _, problem, seed = eqx.combine(tracers, rest)
        plan = make_plan(Derived(), problem, seed)
        return jax.tree.leaves(as_jax(sample(plan, problem, seed)))

    @chosen.defjvp
    def rule(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[Estimate, Estimate]:
        estimate, (_, changes) = chosen(*primals), jax.jvp(derived, primals, tangents)
        return estimate, jax.tree.unflatten(jax.tree.structure(estimate), changes)

    estimate = chosen(tracers)
    return replace(estimate, evaluations=estimate.evaluations + plan.pilot)
