"""The pipeline that every verb shares: from a bound integrand and a method to an estimate."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
from jaxtyping import PRNGKeyArray, PyTree

from jaxsdmc.core import exercise
from jaxsdmc.core.checks import instance
from jaxsdmc.core.claim import Claim, has_open_steps
from jaxsdmc.core.estimate import Estimate, as_jax
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import PLANNING, TRAINING, Method, Plan
from jaxsdmc.core.product import Product
from jaxsdmc.core.trees import parts
from jaxsdmc.driver.budget import Budget
from jaxsdmc.driver.execution import Execution
from jaxsdmc.driver.run import prepare, run
from jaxsdmc.methods.auto import Auto, ChosenPlan
from jaxsdmc.methods.probable import probable_plan
from jaxsdmc.numerics.arrays import stop_gradient
from jaxsdmc.numerics.random import fold, key_of, seed_of
from jaxsdmc.numerics.tracers import is_traced, on_host
from jaxsdmc.numerics.types import Array
from jaxsdmc.pricing.choice import choose
from jaxsdmc.runtime.blas import one_blas_thread
from jaxsdmc.runtime.meshes import auto_sharded
from jaxsdmc.stepping.selection import SteppedPlan, select_steps


def evaluate(
    integrand: AbstractIntegrand,
    method: Method,
    key: PRNGKeyArray,
    budget: Budget,
    execution: Execution = Execution(),
    made: Plan | None = None,
) -> tuple[Plan, Estimate]:
    """Plan, sample and summarise: once, or on finer time steps for as long as their bias shows.

    `made` is the method's plan for the integrand as it is given, if the caller has that already.
    """
    key = seed_of(key)

    def planner(method: Method, problem: AbstractIntegrand) -> Plan:
        if made is not None and problem is integrand:
            return made
        if guess := guess_plan(method, problem, key):
            prepare(guess, problem, budget, execution)
        return make_plan(method, problem, key)

    sampler = partial(_sample, key=key, execution=execution)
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


def guess_plan(method: Method, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan | None:
    """A plan whose kernels are worth compiling while `make_plan` runs, if one is known."""
    if isinstance(method, Plan) or is_traced(integrand, key) or exercise.undecided_claim(integrand):
        return None
    with one_blas_thread():
        return probable_plan(method, integrand, key)


def _sample(
    plan: Plan,
    integrand: AbstractIntegrand,
    key: PRNGKeyArray,
    budget: Budget,
    execution: Execution,
) -> Estimate:
    """`run`. If a plan was chosen for its price alone, derivatives come from a smoother one."""
    smoother, spent = plan.for_derivatives(), 0
    if isinstance(plan, ChosenPlan):  # it is only a record, which a checkpoint need not match
        spent, plan = plan.pilot, plan.inner

    def sampled(plan: Plan, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Estimate:
        estimate = run(plan, integrand, key, budget, execution)
        return replace(estimate, evaluations=estimate.evaluations + spent) if spent else estimate

    if isinstance(smoother, Plan) or not is_traced(integrand):
        return sampled(plan, integrand, key)
    tracers, rest = eqx.partition((plan, integrand, seed_of(key)), is_traced)

    @jax.custom_jvp
    def chosen(tracers: PyTree) -> Estimate:
        return as_jax(sampled(*eqx.combine(tracers, rest)))

    def smooth(tracers: PyTree) -> list[Array]:
        _, problem, seed = eqx.combine(tracers, rest)
        return jax.tree.leaves(as_jax(sampled(make_plan(smoother, problem, seed), problem, seed)))

    @chosen.defjvp
    def rule(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[Estimate, Estimate]:
        estimate, (_, changes) = chosen(*primals), jax.jvp(smooth, primals, tangents)
        return estimate, jax.tree.unflatten(jax.tree.structure(estimate), changes)

    return chosen(tracers)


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


def can_share(claim: Claim, method: Method, key: PRNGKeyArray) -> bool:
    """Whether a claim may join others of its list. A pilot's result decides which do, so a traced
    one cannot. Nor can one that needs an exercise policy of its own."""
    return not is_traced(claim, method, key) and exercise.undecided_claim(claim) is None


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
