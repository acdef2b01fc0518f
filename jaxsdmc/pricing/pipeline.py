"""The pipeline that every verb shares: from a bound integrand and a method to an estimate."""

from collections.abc import Sequence
from functools import partial

from jaxtyping import PRNGKeyArray

from jaxsdmc.core import exercise
from jaxsdmc.core.checks import instance
from jaxsdmc.core.estimate import Estimate
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import PLANNING, TRAINING, Method, Plan
from jaxsdmc.core.product import Product
from jaxsdmc.core.trees import parts
from jaxsdmc.driver.budget import Budget
from jaxsdmc.driver.execution import Execution
from jaxsdmc.methods.auto import Auto
from jaxsdmc.numerics.arrays import stop_gradient
from jaxsdmc.numerics.random import fold, key_of, seed_of
from jaxsdmc.numerics.tracers import is_traced, on_host
from jaxsdmc.pricing.choice import choose, run_chosen
from jaxsdmc.runtime.blas import one_blas_thread
from jaxsdmc.runtime.meshes import auto_sharded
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
    planner, sampler = (
        partial(make_plan, key=key),
        partial(run_chosen, key=key, execution=execution, make_plan=make_plan),
    )
    with execution.on_platform():
        if has_open_steps(integrand):
            adaptive = not is_traced(integrand, method, key)
            return select_steps(integrand, method, budget, planner, sampler, adaptive)
        plan = planner(method, integrand)
        return plan, sampler(plan, integrand, budget=budget)


@auto_sharded
@one_blas_thread()
def make_plan(method: Method, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
    """Fit a plan on its own random stream. No derivative flows into it or out of it."""
    instance("method", method, Method, "sd.Plain()")
    integrand.check()
    claim = exercise.undecided_claim(integrand)
    if claim is not None and not parts(method, exercise.ExercisingPlan):
        policy = exercise.fit_policy(stop_gradient(claim), fold(seed_of(key), TRAINING))
        inner = make_plan(method, exercise.with_policy(integrand, policy), key)
        return exercise.ExercisingPlan(inner, policy, pilot=exercise.training_paths(claim))
    pilot_key = key_of(fold(seed_of(key), PLANNING))
    fit = choose if type(method) is Auto else on_host(method).plan
    return stop_gradient(fit(stop_gradient(integrand), pilot_key))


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


def paired_up(
    products: Sequence[Product], method: Method | Sequence[Method]
) -> list[tuple[Product, Method]]:
    """Each product with its method."""
    if not products:
        raise ValueError("product must be a product or a list of them, but the list is empty")
    methods = method if isinstance(method, Sequence) else [method] * len(products)
    if len(methods) != len(products):
        raise ValueError(f"method has {len(methods)} entries, but product has {len(products)}")
    return list(zip(products, methods, strict=True))
