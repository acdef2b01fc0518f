"""The `greeks` verb."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsdmc.core.checks import one_of, refuse_derivatives
from jaxsdmc.core.estimate import Estimate, as_jax, stack
from jaxsdmc.core.method import Method
from jaxsdmc.core.model import Model
from jaxsdmc.core.product import Product
from jaxsdmc.core.protocols import HasDatabase
from jaxsdmc.core.trees import map_parts, parts
from jaxsdmc.driver.budget import MAX_SAMPLES, Budget
from jaxsdmc.driver.checkpoint import Filename
from jaxsdmc.driver.execution import Execution
from jaxsdmc.greeks.naming import name_greeks
from jaxsdmc.greeks.parameters import ParameterisedClaim
from jaxsdmc.greeks.policy_error import with_policy_error
from jaxsdmc.greeks.result import NAMES, Greeks
from jaxsdmc.greeks.selection import EstimatorSelection
from jaxsdmc.methods.auto import Auto
from jaxsdmc.models.coefficients import ClockedModel
from jaxsdmc.numerics.arrays import stop_gradient
from jaxsdmc.pricing.pipeline import paired_up
from jaxsdmc.runtime.hosts import Devices
from jaxsdmc.runtime.meshes import auto_sharded

_ESTIMATORS = ("auto", "pathwise", "likelihood_ratio", "finite_difference")
_NO_DERIVATIVE = (
    "greeks has no derivative of its own: take jax.hessian of price, or bump and repeat"
)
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
    which: Collection[str] = ("delta", "gamma", "vega", "rho", "theta"),
    estimator: Literal["auto", "pathwise", "likelihood_ratio", "finite_difference"] = "auto",
    method: Method | Sequence[Method] = Auto(),
    samples: int | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    max_samples: int = MAX_SAMPLES,
    progress: bool | None = None,
    devices: Devices = None,
    checkpoint: Filename | None = None,
) -> Greeks:
    """The price and its derivatives, from the same paths, each with its own error bar.

    The other arguments are those of `price`. A tolerance is for the price, and the derivatives
    take the samples that it needed.

    Args:
        which: The named Greeks that are wanted; `"cross_gamma"` is one too. First derivatives come
            together, so leaving out the gammas is what saves time.
        estimator: With `"auto"`, each derivative gets the first that is valid for it. Naming one
            is for checks: a derivative for which it is not valid is NaN, and not converged.
    """
    names = [which] if isinstance(which, str) else which
    which = [one_of("which", each, *NAMES) for each in names]
    only = None if one_of("estimator", estimator, *_ESTIMATORS) == "auto" else estimator
    execution = Execution(progress, devices, checkpoint)

    def one(product: Product, method: Method) -> Greeks:
        problem = ParameterisedClaim.of(model, product)
        unstated = samples is None and tol is None and rtol is None
        count = min(_usual_samples(problem, which), max_samples) if unstated else samples
        budget = Budget(count, tol, rtol, max_samples, _DEFAULT_BIAS if unstated else 0.0)
        begin = partial(EstimatorSelection.begin, stop_gradient(problem))
        name = partial(name_greeks, model=model, product=product, which=which)

        def rerun(plan: Method, samples: int) -> Greeks:
            return name(begin(plan, key, Budget(samples), execution, only))

        selection = begin(method, key, budget, execution, only)
        found = with_policy_error(name(selection), selection, name)
        for plan in parts(selection.plan, HasDatabase):
            wider = plan.with_database_variance(found, found.price.samples, rerun)
            found = replace(wider, price=found.price)  # whose error has that variance already
        found = map_parts(as_jax, Estimate, found)
        return refuse_derivatives(_NO_DERIVATIVE, found, problem.leaves)

    if not isinstance(product, Sequence):
        return one(product, method)  # type: ignore[arg-type]
    return _side_by_side([one(*pair) for pair in paired_up(product, method)])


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
