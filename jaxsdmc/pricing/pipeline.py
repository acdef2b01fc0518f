"""The pipeline that every verb shares: from a bound integrand and a method to an estimate."""

from functools import partial

from jaxtyping import PRNGKeyArray

from jaxsdmc.core.estimate import Estimate
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Method, Plan
from jaxsdmc.driver.budget import Budget
from jaxsdmc.driver.execution import Execution
from jaxsdmc.driver.run import run
from jaxsdmc.numerics.tracers import is_traced
from jaxsdmc.pricing.planning import make_plan
from jaxsdmc.stepping.refinement import has_open_steps
from jaxsdmc.stepping.selection import SteppedPlan, select_steps


def evaluate(
    integrand: AbstractIntegrand,
    method: Method,
    key: PRNGKeyArray,
    budget: Budget,
    execution: Execution = Execution(),
) -> tuple[Plan, Estimate]:
    """Plan, sample and summarise: once, or on finer time steps for as long as their bias shows."""
    planner, sampler = partial(make_plan, key=key), partial(run, key=key, execution=execution)
    with execution.on_platform():
        if has_open_steps(integrand):
            adaptive = not is_traced(integrand, method, key)
            return select_steps(integrand, method, budget, planner, sampler, adaptive)
        plan = planner(method, integrand)
        return plan, sampler(plan, integrand, budget=budget)


def plan_only(
    integrand: AbstractIntegrand, method: Method, key: PRNGKeyArray, budget: Budget
) -> Plan:
    """The plan of `evaluate`. It samples only if there are time steps to choose."""
    if not has_open_steps(integrand):
        return make_plan(method, integrand, key)
    if not (isinstance(method, Plan) or is_traced(integrand, method, key)):
        return evaluate(integrand, method, key, budget)[0]
    plan = make_plan(method, integrand, key)
    return plan if isinstance(plan, SteppedPlan) else SteppedPlan(plan, len(integrand.times))
