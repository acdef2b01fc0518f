"""Planning's entry point: an exercise policy where one is needed, then the method's tuning."""

from collections.abc import Sequence

from jaxtyping import PRNGKeyArray

from jaxsdmc.core.checks import instance
from jaxsdmc.core.exercise import (
    ExercisingPlan,
    fit_policy,
    training_paths,
    undecided_claim,
    with_policy,
)
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import PLANNING, TRAINING, Method, Plan
from jaxsdmc.core.product import Product
from jaxsdmc.core.trees import parts
from jaxsdmc.numerics.arrays import stop_gradient
from jaxsdmc.numerics.random import fold, key_of, seed_of
from jaxsdmc.numerics.tracers import on_host
from jaxsdmc.runtime.blas import one_blas_thread
from jaxsdmc.runtime.meshes import auto_sharded


@auto_sharded
@one_blas_thread()
def make_plan(method: Method, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
    """Fit a plan on its own random stream. No derivative flows into it or out of it."""
    instance("method", method, Method, "sd.Plain()")
    integrand.check()
    claim = undecided_claim(integrand)
    if claim is not None and not parts(method, ExercisingPlan):
        policy = fit_policy(stop_gradient(claim), fold(seed_of(key), TRAINING))
        inner = make_plan(method, with_policy(integrand, policy), key)
        return ExercisingPlan(inner, policy, pilot=training_paths(claim))
    pilot_key = key_of(fold(seed_of(key), PLANNING))
    return stop_gradient(on_host(method).plan(stop_gradient(integrand), pilot_key))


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
