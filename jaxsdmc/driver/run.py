"""The driver's entry point."""

from jaxtyping import PRNGKeyArray

from jaxsdmc.core.checks import instance
from jaxsdmc.core.estimate import Estimate, as_jax
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Method, Plan
from jaxsdmc.driver.budget import Budget
from jaxsdmc.driver.eager import run_eagerly
from jaxsdmc.driver.traced import run_traced
from jaxsdmc.numerics.arrays import frozen, is_traced, on_host
from jaxsdmc.numerics.random import fold, key_of, seed_of

_PLANNING, _SAMPLING = 0, 1  # a key's two independent streams


def make_plan(method: Method, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
    """Fit a plan on its own random stream. No derivative flows into it or out of it."""
    instance("method", method, Method, "sd.Plain()")
    pilot_key = key_of(fold(seed_of(key), _PLANNING))
    return frozen(on_host(method).plan(frozen(integrand), pilot_key))


def run(
    integrand: AbstractIntegrand,
    method: Method,
    key: PRNGKeyArray,
    budget: Budget,
    progress: bool | None = None,
) -> Estimate:
    """Plan, sample and summarise."""
    valid = integrand.check()
    plan = make_plan(method, integrand, key)
    seed = fold(seed_of(key), _SAMPLING)
    if is_traced(plan, integrand, seed):
        return run_traced(plan, integrand, seed, budget, valid)
    return as_jax(run_eagerly(plan, integrand, seed, budget, progress))
