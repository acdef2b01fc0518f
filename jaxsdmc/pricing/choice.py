"""How `Auto` chooses among its candidates: by variance in a pilot run, times counted work."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsdmc.core.directions import Found
from jaxsdmc.core.estimate import Estimate
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Plan
from jaxsdmc.core.work import sample_work
from jaxsdmc.directions.brownian_bridge import BrownianBridge
from jaxsdmc.driver.budget import Budget
from jaxsdmc.driver.eager import run_eagerly
from jaxsdmc.driver.execution import Execution
from jaxsdmc.driver.run import prepare
from jaxsdmc.methods.auto import ChosenPlan, candidates, settled
from jaxsdmc.methods.derived import Derived
from jaxsdmc.methods.rotated import RotatedPlan
from jaxsdmc.methods.sobol import Sobol, SobolPlan
from jaxsdmc.numerics.tracers import is_traced
from jaxsdmc.runtime.hosts import Hosts

_SAMPLES = (2**13, 2**14, 2**15)  # of a candidate's runs: the ranking at 2^13 alone often misleads
_SEED = 0x63686F69  # the same for every key, as every pilot is
_CLEAR = 4.0  # a ratio of efficiencies that one run settles, since it gives a variance to about 40%
_ENOUGH = 2.0  # a gain of the derived method at which no alternative is worth compiling
_MARGIN = 1.2  # by which Sobol points must be beaten, since counted work is a rough measure


@dataclass
class _Entrant:
    """A candidate, and what its pilot runs have shown. Its kernel starts to compile at once."""

    plan: Plan
    integrand: AbstractIntegrand
    is_rival: bool = False  # whether it is plain Sobol points, with or without the bridge
    runs_as: Plan | None = None  # another plan with the same samples, whose kernel is compiled
    estimates: list[Estimate] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._here = Execution(False, Hosts().local[0])
        if self.runs_as is None:
            prepare(self.plan, self.integrand, Budget(_SAMPLES[0]), self._here)
        self.work = sample_work(self.plan, self.integrand)  # while that compiles

    def run(self) -> None:
        done = len(self.estimates)
        plan, seed = self.runs_as or self.plan, np.array([_SEED, done], np.uint32)
        budget = Budget(_SAMPLES[done])
        self.estimates.append(run_eagerly(plan, self.integrand, seed, budget, self._here))

    @property
    def variance(self) -> float:
        """Infinite unless the runs converged: a pilot that misses a rare event shows too little."""
        found = [e.stderr**2 * e.samples if e.converged else np.inf for e in self.estimates]
        return float(np.mean(found))

    @property
    def evaluations(self) -> int:
        return self.plan.evaluations + sum(each.samples for each in self.estimates)

    @property
    def cost(self) -> float:
        """What a unit of accuracy costs, with the margin against all but Sobol points."""
        return self.variance * self.work * (1.0 if self.is_rival else _MARGIN)


def choose(integrand: AbstractIntegrand, key: PRNGKeyArray) -> ChosenPlan:
    """The most efficient of `Auto`'s candidates and Sobol points, with and without the bridge."""
    methods = candidates(integrand)
    method = next(methods)
    first, is_derived = method.plan(integrand, key), isinstance(method, Derived)
    reason = "a traced call can run no pilot" if is_traced(integrand, first) else settled(integrand)
    if reason:
        return ChosenPlan(first, is_derived, reason)

    bridge = Sobol(BrownianBridge()).plan(integrand, key)
    own = [] if first.name == bridge.name else [_Entrant(first, integrand)]
    rivals = _rivals(bridge, integrand)
    if not all(np.isfinite(each.variance) for each in _after_a_run(rivals)):
        reason = "too few of the Sobol points pay for a pilot to judge them"
        derived = first if is_derived else Derived().plan(integrand, key)
        return ChosenPlan(derived, True, reason, pilot=sum(each.evaluations for each in rivals))

    entrants = [*_after_a_run(own), *rivals]
    if not is_derived or entrants[0].cost * _ENOUGH > min(each.cost for each in rivals):
        others = [_Entrant(each.plan(integrand, key), integrand) for each in methods]
        entrants += _after_a_run(others)
    best = _most_efficient(entrants)
    return ChosenPlan(
        best.plan,
        is_derived and best is entrants[0],
        "it had the least variance times work in a pilot",
        tuple(each.plan.name for each in entrants),
        np.array([(each.variance, each.work) for each in entrants]),
        pilot=sum(each.evaluations for each in entrants) - best.plan.evaluations,
    )


def _after_a_run(entrants: list[_Entrant]) -> list[_Entrant]:
    for each in entrants:
        each.run()
    return entrants


def _rivals(bridge: Plan, integrand: AbstractIntegrand) -> list[_Entrant]:
    assert bridge.directions is not None
    unturned = RotatedPlan(SobolPlan(), Found(np.eye(*bridge.directions.shape)), "")
    return [_Entrant(bridge, integrand, True), _Entrant(SobolPlan(), integrand, True, unturned)]


def _most_efficient(entrants: list[_Entrant]) -> _Entrant:
    """Those near the lead run again, each time on more samples."""
    for runs in range(1, len(_SAMPLES)):
        bound = min(each.cost for each in entrants) * _CLEAR ** (1 / runs)
        entrants = [each for each in entrants if each.cost <= bound]
        if len(entrants) > 1:
            _after_a_run(entrants)
    return min(entrants, key=lambda entrant: entrant.cost)
