"""How `Auto` chooses among its candidates: by variance in a pilot run, times counted work."""

from dataclasses import dataclass, field
from functools import cached_property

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
from jaxsdmc.methods.auto import ChosenPlan, candidates, settled
from jaxsdmc.methods.derived import Derived
from jaxsdmc.methods.rotated import RotatedPlan
from jaxsdmc.methods.sobol import Sobol, SobolPlan
from jaxsdmc.numerics.tracers import is_traced
from jaxsdmc.runtime.hosts import Hosts

_SAMPLES, _MOST_RUNS = 2**13, 4  # of a pilot run, and the most runs of one candidate
_SEED = 0x63686F69  # the same for every key, as every pilot is
_CLEAR = 4.0  # a ratio of efficiencies that one pilot run settles, and that ends the search
_MARGIN = 1.2  # by which Sobol points must be beaten, since counted work is a rough measure


@dataclass
class _Entrant:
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
    method = next(methods)
    first, is_derived = method.plan(integrand, key), isinstance(method, Derived)
    reason = "a traced call can run no pilot" if is_traced(integrand, first) else settled(integrand)
    if reason:
        return ChosenPlan(first, is_derived, reason)

    rivals = _rivals(integrand, key)
    entrants = (
        rivals if first.name == rivals[0].plan.name else [_Entrant(first, integrand), *rivals]
    )
    for entrant in entrants:
        entrant.run()
    best, reason = entrants[0], "too few of the Sobol points pay for a pilot to judge them"
    if all(np.isfinite(each.variance) for each in rivals):
        if best.cost * _CLEAR > min(each.cost for each in rivals) or not is_derived:
            entrants = entrants + [
                _Entrant(each.plan(integrand, key), integrand) for each in methods
            ]
        best, reason = _most_efficient(entrants), "it had the least variance times work in a pilot"
    return ChosenPlan(
        best.plan,
        is_derived and best is entrants[0],
        reason,
        tuple(each.plan.name for each in entrants),
        np.array([(each.variance, each.work) for each in entrants]),
        pilot=sum(each.evaluations for each in entrants) - best.plan.evaluations,
    )


def _rivals(integrand: AbstractIntegrand, key: PRNGKeyArray) -> list[_Entrant]:
    bridge = Sobol(BrownianBridge()).plan(integrand, key)
    assert bridge.directions is not None
    unturned = RotatedPlan(SobolPlan(), Found(np.eye(*bridge.directions.shape)), "")
    return [_Entrant(bridge, integrand, True), _Entrant(SobolPlan(), integrand, True, unturned)]


def _most_efficient(entrants: list[_Entrant]) -> _Entrant:
    """One run gives a variance to within about 40%, so those near the lead run again."""
    for entrant in (each for each in entrants if not each.estimates):
        entrant.run()
    for runs in range(1, _MOST_RUNS):
        least = min(each.cost for each in entrants)
        close = [each for each in entrants if each.cost < least * _CLEAR ** (1 / runs)]
        for entrant in close if len(close) > 1 else []:
            entrant.run()
    return min(entrants, key=lambda entrant: entrant.cost)
