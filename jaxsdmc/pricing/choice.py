"""How `Auto` chooses among its candidates: by variance in a pilot run, times counted work."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jaxsdmc.core.directions import Found
from jaxsdmc.core.estimate import Estimate, as_jax
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Method, Plan, probe_block
from jaxsdmc.directions.brownian_bridge import BrownianBridge
from jaxsdmc.driver.budget import Budget
from jaxsdmc.driver.eager import run_eagerly
from jaxsdmc.driver.execution import Execution
from jaxsdmc.driver.run import run
from jaxsdmc.methods.auto import ChosenPlan, alternatives, is_practical, settled
from jaxsdmc.methods.derived import Derived
from jaxsdmc.methods.rotated import RotatedPlan
from jaxsdmc.methods.sobol import Sobol, SobolPlan
from jaxsdmc.numerics.random import seed_of
from jaxsdmc.numerics.tracers import is_traced
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.caches import by_structure
from jaxsdmc.runtime.hosts import Hosts
from jaxsdmc.runtime.meshes import trace_off_mesh
from jaxsdmc.tracing.work import work

_SAMPLES, _ROUNDS = 2**13, 4  # of a pilot run, and the most runs of one candidate
_SEED = 0x63686F69  # the same for every key, as every pilot is
_CLEAR = 4.0  # a ratio of efficiencies that one pilot run settles, and that ends the search
_MARGIN = 1.2  # by which Sobol points must be beaten, since counted work is a rough measure
_BLOCK = 64  # samples over which work is counted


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
        return float(np.mean(found)) if found else np.nan

    @property
    def evaluations(self) -> int:
        return self.plan.evaluations + sum(each.samples for each in self.estimates)

    @cached_property
    def work(self) -> float:
        sampler, sampled = self.plan.resolve(self.integrand)
        return _counted(*jax.tree.map(_static_if_count, (sampler, sampled)))

    @property
    def cost(self) -> float:
        """What a unit of accuracy costs, with the margin against all but Sobol points."""
        return self.variance * self.work * (1.0 if self.is_rival else _MARGIN)


def choose(integrand: AbstractIntegrand, key: PRNGKeyArray) -> ChosenPlan:
    """The most efficient of the derived plan, Sobol points and the alternatives."""
    is_derived, others = is_practical(integrand), alternatives(integrand)
    first = (
        Derived() if is_derived else others.pop(0) if others else Sobol(BrownianBridge())
    ).plan(integrand, key)
    reason = "a traced call can run no pilot" if is_traced(integrand, first) else settled(integrand)
    if reason:
        return ChosenPlan(first, is_derived, reason)

    bridge = Sobol(BrownianBridge()).plan(integrand, key)
    unturned = RotatedPlan(SobolPlan(), Found(np.eye(*bridge.directions.shape)), "")
    trials = [_Trial(bridge, integrand, True), _Trial(SobolPlan(), integrand, True, unturned)]
    trials = trials if first.name == bridge.name else [_Trial(first, integrand), *trials]
    reason = _compete(trials, (each.plan(integrand, key) for each in others))
    best = trials[0] if reason else min(trials, key=lambda trial: trial.cost)
    return ChosenPlan(
        best.plan,
        is_derived and best is trials[0],
        reason or "it had the least variance times work in a pilot",
        tuple(each.plan.name for each in trials),
        np.array([(each.variance, each.work) for each in trials]),
        pilot=sum(each.evaluations for each in trials) - best.plan.evaluations,
    )


def _compete(trials: list[_Trial], others: Iterable[Plan]) -> str:
    """Run the pilots, and add those of the others until one clearly beats Sobol points.

    It returns the reason why they cannot be judged, if there is one.
    """
    for trial in trials:
        trial.run()
    rival = min(each.cost for each in trials if each.is_rival)
    if not all(np.isfinite(each.cost) for each in trials if each.is_rival):
        return "too few samples of Sobol points pay for a pilot to judge them"
    if trials[0].cost * _CLEAR > rival:
        for plan in others:
            trials.append(_Trial(plan, trials[0].integrand))
            trials[-1].run()
    for round in range(1, _ROUNDS):
        least = min(each.cost for each in trials)
        close = [each for each in trials if each.cost < least * _CLEAR ** (1 / round)]
        for trial in close if len(close) > 1 else []:
            trial.run()
    return ""


def _static_if_count(leaf: Any) -> Any:
    """A loop's count is part of its work, though not of its compiled code."""
    is_count = isinstance(leaf, np.ndarray) and leaf.dtype.kind == "i" and not leaf.ndim
    return int(leaf) if is_count else leaf


@by_structure
def _counted(sampler: Plan, sampled: AbstractIntegrand) -> float:
    block = replace(probe_block(), size=_BLOCK)
    program, _ = trace_off_mesh(
        lambda start: sampler.sample(sampled, replace(block, start=start)), block.start
    )
    return work(program) / _BLOCK


def run_chosen(
    plan: Plan,
    integrand: AbstractIntegrand,
    key: PRNGKeyArray,
    budget: Budget,
    execution: Execution,
    make_plan: Callable[[Method, AbstractIntegrand, PRNGKeyArray], Plan],
) -> Estimate:
    """`run`. If `Auto` chose a plan for its price alone, derivatives come from the derived plan."""
    if not isinstance(plan, ChosenPlan):
        return run(plan, integrand, key, budget, execution)
    given = (plan.inner, integrand, seed_of(key))
    if plan.is_derived or not is_traced(integrand):
        estimate = run(*given, budget, execution)
        return replace(estimate, evaluations=estimate.evaluations + plan.pilot)
    tracers, rest = eqx.partition(given, is_traced)

    @jax.custom_jvp
    def chosen(tracers: PyTree) -> Estimate:
        return as_jax(run(*eqx.combine(tracers, rest), budget, execution))

    def derived(tracers: PyTree) -> list[Array]:
        _, problem, seed = eqx.combine(tracers, rest)
        plan = make_plan(Derived(), problem, seed)
        return jax.tree.leaves(as_jax(run(plan, problem, seed, budget, execution)))

    @chosen.defjvp
    def rule(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[Estimate, Estimate]:
        estimate, (_, changes) = chosen(*primals), jax.jvp(derived, primals, tangents)
        return estimate, jax.tree.unflatten(jax.tree.structure(estimate), changes)

    estimate = chosen(tracers)
    return replace(estimate, evaluations=estimate.evaluations + plan.pilot)
