"""The driver's entry point."""

from jaxtyping import PRNGKeyArray

from jaxsdmc.core.estimate import Estimate
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import SAMPLING, Plan
from jaxsdmc.driver.budget import Budget
from jaxsdmc.driver.eager import prepare_eagerly, run_eagerly
from jaxsdmc.driver.execution import Execution
from jaxsdmc.driver.traced import run_traced
from jaxsdmc.numerics.random import fold, seed_of
from jaxsdmc.numerics.tracers import is_traced


def run(
    plan: Plan,
    integrand: AbstractIntegrand,
    key: PRNGKeyArray,
    budget: Budget,
    execution: Execution = Execution(),
) -> Estimate:
    """Sample and summarise. A concrete result is in NumPy arrays, until a verb returns it."""
    seed = fold(seed_of(key), SAMPLING)
    with execution.on_platform():
        if is_traced(plan, integrand, seed):
            return run_traced(plan, integrand, seed, budget, execution, integrand.check())
        return run_eagerly(plan, integrand, seed, budget, execution)


def prepare(
    plan: Plan, integrand: AbstractIntegrand, budget: Budget, execution: Execution = Execution()
) -> None:
    """Start to compile the kernel of a run to come, while the caller traces or runs another."""
    if not is_traced(plan, integrand):
        with execution.on_platform():
            prepare_eagerly(plan, integrand, budget, execution)
