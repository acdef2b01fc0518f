"""The `calibrate` verb and its result."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxsdmc.calibration.coordinates import Coordinates, linearised
from jaxsdmc.calibration.descent import Misfit, Point, descend
from jaxsdmc.core.checks import (
    POSITIVE,
    REAL,
    Domain,
    Numbers,
    instance,
    numbers,
    optional_optimizer,
    require,
    whole,
)
from jaxsdmc.core.estimate import Estimate, as_jax
from jaxsdmc.core.method import Method
from jaxsdmc.core.model import Model
from jaxsdmc.core.product import Product
from jaxsdmc.driver.budget import Budget
from jaxsdmc.driver.execution import Execution
from jaxsdmc.greeks.parameters import ParameterisedClaim, with_fields
from jaxsdmc.greeks.pipeline import begin
from jaxsdmc.methods.auto import Auto
from jaxsdmc.numerics.random import fold, key_of, seed_of
from jaxsdmc.numerics.types import Array
from jaxsdmc.pricing.pipeline import paired_up
from jaxsdmc.pricing.price import price
from jaxsdmc.runtime.hosts import Devices

_FRESH = 2  # the key's stream for repricing


class Calibration(eqx.Module):
    """A fitted model, and how well it fits.

    Attributes:
        model: The fit.
        residuals: Its prices less the quotes, on fresh random numbers, with their errors.
        losses: Half the weighted sum of squares, at the start and after each step.
        reason: Why `converged` is false; empty if it is not.
    """

    model: Any
    residuals: Estimate
    losses: Float[Array, " steps"]
    reason: str = eqx.field(static=True)

    @property
    def converged(self) -> bool:
        """Whether the fit is at a minimum. Whether that is a good fit, `residuals` tells."""
        return not self.reason

    def __repr__(self) -> str:
        ending = f"not converged: {self.reason}" if self.reason else "converged"
        return f"Calibration in {len(self.losses) - 1} steps, {ending}\nresiduals {self.residuals}"


def calibrate(
    model: Model,
    products: Product | Sequence[Product],
    prices: Numbers,
    key: PRNGKeyArray,
    *,
    free: Collection[str],
    optimizer: Any = None,
    weights: Numbers = 1.0,
    max_steps: int = 200,
    method: Method | Sequence[Method] = Auto(),
    samples: int = 2**13,
    devices: Devices = None,
) -> Calibration:
    """Fit fields of the model to quoted prices, by least squares on fixed random numbers.

    Gradients come from the estimators of `greeks`, so any payoff will do. Every parameter stays in
    its domain, and a correlation matrix stays one.

    Args:
        model: The model to start from.
        products: What is quoted.
        prices: A quote for each.
        key: A JAX key.
        free: The names of the fields to fit, such as `["vol", "correlation"]`, dotted for a field
            of a field. Of a `Curve`, the values are fitted.
        optimizer: An optax optimizer. It sees coordinates in which a step of 1 is a large change.
            Left out, it is Levenberg and Marquardt's, which usually needs under ten steps.
        weights: What each residual is multiplied by, such as one over its vega or its spread.
        max_steps: Where to give up.
        method: As for `price`. Plans are made once, for the starting model.
        samples: For each price.
        devices: As for `price`.
    """
    instance("model", model, Model, "sd.BlackScholes(50, 0.05, 0.3)")
    products = products if isinstance(products, Sequence) else [products]
    pairs = paired_up(products, method)
    quotes = _one_for_each("prices", np.atleast_1d(numbers("prices", prices, (0, 1))), REAL, pairs)
    scales = _one_for_each("weights", numbers("weights", weights, (0, 1)), POSITIVE, pairs)
    optional_optimizer(optimizer)
    coordinates, max_steps = Coordinates(model, free), whole("max_steps", max_steps)
    budget, execution = Budget(samples), Execution(False, devices)
    runs = [
        begin(ParameterisedClaim.of(model, p), how, key, budget, execution)[0] for p, how in pairs
    ]

    def misfit(point: Point) -> Misfit | None:
        fields, slopes = linearised(coordinates, point)
        try:
            with_fields(model, fields).check()
        except ValueError:
            return None
        here = [run.with_model(fields) for run in runs]
        values, stderrs = np.array([(p.value, p.stderr) for p in (c.price() for c in here)]).T
        moved = np.flatnonzero(slopes.any(axis=1))

        def jacobian() -> Float[np.ndarray, "quotes size"]:
            rows = [each.first(needed=moved).replicates[moved].mean(axis=-1) for each in here]
            return scales[:, None] * (np.array(rows) @ slopes[moved])

        return Misfit(scales * (values - quotes), scales * stderrs, jacobian)

    point, losses, reason = descend(misfit, coordinates.size, optimizer, max_steps)
    fitted = with_fields(model, linearised(coordinates, point)[0])
    fresh = key_of(fold(seed_of(key), _FRESH))
    found = price(fitted, products, fresh, method=method, samples=samples, devices=devices)
    found = jax.device_get(found)
    less = replace(found, value=found.value - quotes, replicates=found.replicates - quotes[:, None])
    return Calibration(fitted, as_jax(less), np.array(losses), reason)


def _one_for_each(name: str, values: Array, domain: Domain, products: Sequence[Any]) -> np.ndarray:
    if values.shape not in ((), (len(products),)):
        raise ValueError(f"{name} has {len(values)} entries, but products has {len(products)}")
    require(domain, name, values)
    return np.broadcast_to(values, len(products))
