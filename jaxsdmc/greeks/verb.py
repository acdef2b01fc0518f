"""The `greeks` verb."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsdmc.core.checks import one_of
from jaxsdmc.core.estimate import Estimate, as_jax, stack
from jaxsdmc.core.method import Method
from jaxsdmc.core.model import Model
from jaxsdmc.core.product import Product
from jaxsdmc.core.trees import map_parts
from jaxsdmc.driver.budget import MAX_SAMPLES, Budget
from jaxsdmc.driver.checkpoint import Filename
from jaxsdmc.driver.execution import Execution
from jaxsdmc.greeks.naming import in_fields
from jaxsdmc.greeks.parameters import ParameterisedClaim
from jaxsdmc.greeks.pipeline import differentiate
from jaxsdmc.greeks.result import NAMES, USUAL, Greeks
from jaxsdmc.greeks.targets import Targets
from jaxsdmc.methods.auto import Auto
from jaxsdmc.models.coefficients import ClockedModel
from jaxsdmc.pricing.pipeline import paired_up
from jaxsdmc.runtime.hosts import Devices
from jaxsdmc.runtime.meshes import auto_sharded

_ESTIMATORS = ("auto", "pathwise", "likelihood_ratio", "finite_difference")
_DEFAULT_NORMALS = 2**22
_USERS_STEP = 4  # the cost in built-in steps: a scheme calls a user's coefficients several times
# Relative to the price. Preintegration makes its error so small that the steps to match it would
# cost a hundred times the default work, and the derivatives' own errors are of about this size.
_DEFAULT_BIAS = 1e-3


@auto_sharded
def greeks(
    model: Model,
    product: Product | Sequence[Product],
    key: PRNGKeyArray,
    *,
    which: Collection[str] = USUAL,
    estimator: Literal["auto", "pathwise", "likelihood_ratio", "finite_difference"] = "auto",
    method: Method | Sequence[Method] = Auto(),
    samples: int | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    max_samples: int = MAX_SAMPLES,
    progress: bool | None = None,
    devices: Devices = None,
    checkpoint: Filename | None = None,
    targets: Mapping[str, float] | None = None,
) -> Greeks:
    """The price and its derivatives, from the same paths, each with its own error bar.

    The other arguments are those of `price`. A tolerance is for the price, and a derivative with no
    target takes the samples that it needed.

    Args:
        which: The named Greeks that are wanted; `"cross_gamma"`, `"vanna"` and `"volga"` are too.
            First derivatives come together, so leaving out the second ones is what saves time.
        estimator: With `"auto"`, each derivative gets the most efficient that is valid for it.
            Naming one is for checks: a derivative for which it is not valid is NaN.
        targets: A standard error for each of some Greeks, such as `{"delta": 1e-4}`. They take
            more samples until they meet it, and are not converged if `max_samples`, or `samples`
            if that is given, are too few.
    """
    asked = checked_names(which)
    is_auto = one_of("estimator", estimator, *_ESTIMATORS) == "auto"
    only = None if is_auto else estimator.replace("_", " ")
    stated, execution = (
        Budget(samples, tol, rtol, max_samples),
        Execution(progress, devices, checkpoint),
    )
    aims = Targets.checked(targets, stated.samples or stated.max_samples)
    which = list(dict.fromkeys([*asked, *aims.errors]))

    budget = partial(stated_or_usual, stated, which)

    def one(product: Product, method: Method) -> Greeks:
        problem = ParameterisedClaim.of(model, product)
        found = differentiate(problem, method, key, budget, which, execution, only, aims)
        return in_fields(as_jax(found), model, product)

    if not isinstance(product, Sequence):
        return one(product, method)  # type: ignore[arg-type]
    return _side_by_side([one(*pair) for pair in paired_up(product, method)])


def checked_names(which: Collection[str]) -> list[str]:
    return [
        one_of("which", each, *NAMES) for each in ([which] if isinstance(which, str) else which)
    ]


def stated_or_usual(stated: Budget, which: Collection[str], problem: ParameterisedClaim) -> Budget:
    if stated.samples is not None or stated.has_tolerance:
        return stated
    count = min(_usual_samples(problem, which), stated.max_samples)
    return Budget(count, None, None, stated.max_samples, _DEFAULT_BIAS)


def _usual_samples(problem: ParameterisedClaim, which: Collection[str]) -> int:
    passes = max(len(problem.spot_entries), 1) if {"gamma", "cross_gamma"} & set(which) else 1
    cost = _USERS_STEP if isinstance(problem.fixed.model, ClockedModel) else 1
    wanted = np.clip(_DEFAULT_NORMALS // (max(problem.dim, 1) * passes * cost), 2**13, 2**18)
    return 1 << (int(wanted).bit_length() - 1)


def _side_by_side(found: list[Greeks]) -> Greeks:
    """With a leading axis on every estimate but the products', which differ and stay a list."""

    def joined(name: str) -> Any:
        trees = [getattr(each, name) for each in found]
        return map_parts(lambda *estimates: stack(list(estimates)), Estimate, *trees)

    stacked = {name: joined(name) for name in ("price", *NAMES, "model")}
    return Greeks(**stacked, product=[each.product for each in found])
