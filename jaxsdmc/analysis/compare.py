"""Running several methods on one problem, side by side."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
from jaxtyping import PRNGKeyArray

from jaxsdmc.analysis.comparison import Comparison, Trial
from jaxsdmc.core.checks import instance, require_concrete, whole
from jaxsdmc.core.claim import integrand_and_rest
from jaxsdmc.core.estimate import as_jax
from jaxsdmc.core.integrand import AbstractIntegrand, normal_like
from jaxsdmc.core.method import Method
from jaxsdmc.core.model import Model
from jaxsdmc.core.product import Product
from jaxsdmc.driver.budget import Budget
from jaxsdmc.driver.execution import Execution
from jaxsdmc.methods.plain import Plain
from jaxsdmc.pricing.pipeline import evaluate
from jaxsdmc.pricing.price import plan
from jaxsdmc.runtime.hosts import Devices

T = TypeVar("T")


def compare(
    model: Model | AbstractIntegrand,
    product: Product | Any = None,
    key: PRNGKeyArray | Any = None,
    methods: Mapping[str, Method] | Sequence[Method] | None = None,
    *,
    samples: int,
    progress: bool | None = None,
    devices: Devices = None,
) -> Comparison:
    """Each method's value, variance per sample, time and efficiency, with one key and budget.

    Call it as `compare(model, product, key, methods, samples=...)`, or with one `Integrand` in
    place of the model and the product. Factors are over plain sampling, which is run whether or not
    it is among the methods. A step that compiles is run a second time, to time it without that.

    Args:
        methods: A dict of methods or plans by name. In a list, each takes the name of its plan.
        samples: The budget of each method.
        progress: As for `price`.
        devices: As for `price`.
    """
    integrand, (key, given) = integrand_and_rest(model, product, key, methods)
    labelled = _labelled(given)
    budget, execution = Budget(whole("samples", samples, 2)), Execution(progress, devices)
    complaint = "compare reads a clock: call it outside jit, vmap and grad"
    require_concrete(complaint, integrand, key, given)
    if shape := eqx.filter_eval_shape(integrand, normal_like(integrand)).shape:
        raise ValueError(f"compare needs a function that returns one number, not shape {shape}")

    def trial(method: Method, plain: Trial | None) -> Trial:
        made, planning, before = _timed(
            lambda: plan(integrand, key, method=method, samples=samples)
        )
        estimate, sampling, after = _timed(
            lambda: as_jax(evaluate(integrand, made, key, budget, execution)[1])
        )
        return Trial(estimate, made, sampling, planning, before + after, plain)

    plain = trial(Plain(), None)
    trials: dict[str, Trial] = {}
    for label, method in labelled:
        result = plain if isinstance(method, Plain) else trial(method, plain)
        name = result.plan.name if label is None else label
        trials[f"{name} #{len(trials) + 1}" if name in trials else name] = result
    return Comparison(trials)


def _labelled(methods: Any) -> list[tuple[str | None, Method]]:
    if not isinstance(methods, Mapping | list | tuple) or not methods:
        raise ValueError(
            "methods must be a dict of methods by name, such as {'sobol': sd.Sobol()}, or a list "
            f"of them, but is {methods!r}"
        )
    named = isinstance(methods, Mapping)
    return [
        (str(at) if named else None, instance(f"methods[{at!r}]", method, Method, "sd.Sobol()"))
        for at, method in (methods.items() if isinstance(methods, Mapping) else enumerate(methods))
    ]


def _timed(step: Callable[[], T]) -> tuple[T, float, float]:
    """The step's result, its seconds once compiled, and the seconds that compiling added."""
    compiles = []

    def listen(event: str, duration_secs: float, **_: str | int) -> None:
        if event.endswith("backend_compile_duration"):
            compiles.append(event)

    def once() -> tuple[T, float]:
        began = time.perf_counter()
        return jax.block_until_ready(step()), time.perf_counter() - began

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        result, first = once()
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    warm = once()[1] if compiles else first
    return result, warm, max(first - warm, 0.0)
