"""From flat arrays of derivatives to delta, gamma, vega, rho and theta, with their errors."""

from collections.abc import Callable, Collection
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Int

from jaxsdmc.core.checks import as_arrays, domains_of
from jaxsdmc.core.estimate import Estimate, Status, replicate_dof, rounding_error
from jaxsdmc.core.model import Model
from jaxsdmc.core.product import Product
from jaxsdmc.core.protocols import HasInitialVariance, HasRate, HasVol
from jaxsdmc.driver.summary import UNSEEN
from jaxsdmc.greeks.parameters import spot_of, with_fields, without_dropped
from jaxsdmc.greeks.result import NAMES, Greeks
from jaxsdmc.greeks.selection import Derivatives, EstimatorSelection
from jaxsdmc.models.curve import Curve
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.types import Array
from jaxsdmc.stepping.bias import Bias
from jaxsdmc.stepping.refinement import weak_order

Entries = Int[np.ndarray, "terms *shape"]
"""Places in a flat array of derivatives, to be added up along the first axis."""


def name_greeks(
    selection: EstimatorSelection, model: Model, product: Product, which: Collection[str]
) -> Greeks:
    model = as_arrays(model)
    problem, selections = selection.problem, list(filter(None, (selection, selection.coarser())))
    first = [each.first() for each in selections]
    *places, elapsed = problem.split(np.arange(len(first[0].labels)))
    in_model, in_product = places[: len(problem.inputs.model)], places[len(problem.inputs.model) :]
    located = with_fields(model, in_model)

    def estimate(entries: Entries | None, scale: Any = 1.0) -> Estimate | None:
        return None if entries is None else _estimate(first, entries, scale, selection)

    def vega() -> Estimate | None:
        if isinstance(model, HasInitialVariance):
            return estimate(_together(located.v0), 2 * model.v0**0.5)
        return estimate(_together(located.vol)) if isinstance(model, HasVol) else None

    makers: dict[str, Callable[[], Estimate | None]] = {
        "delta": lambda: estimate(_together(spot_of(located))),
        "vega": vega,
        "rho": lambda: estimate(_together(located.rate)) if isinstance(model, HasRate) else None,
        "theta": lambda: estimate(elapsed[None]),
    }
    if len(problem.spot_entries) and {"gamma", "cross_gamma"} & set(which):
        second = [each.second("cross_gamma" in which) for each in selections]
        shape = spot_of(located).shape
        square = np.arange(len(second[0].labels)).reshape(len(problem.spot_entries), -1)
        diagonal = np.diagonal(square).reshape(1, *shape)
        makers["gamma"] = lambda: _estimate(second, diagonal, 1.0, selection)
        whole = square.reshape(1, *shape, *shape)
        makers["cross_gamma"] = lambda: _estimate(second, whole, 1.0, selection)

    mirrored = [
        np.stack([each, each.T]) if domain.is_correlation and each.ndim else each[None]
        for each, domain in zip(in_model, domains_of(model), strict=True)
    ]
    return Greeks(
        selection.price,
        **{name: makers[name]() if name in makers and name in which else None for name in NAMES},
        model=with_fields(model, list(map(estimate, mirrored))),
        product=with_fields(
            problem.inputs.product if product is None else without_dropped(product, model),
            [estimate(each[None]) for each in in_product],
        ),
    )


def _together(field: Any) -> Entries | None:
    """The entries that move when a field does: all the nodes of a curve at once."""
    if isinstance(field, Curve):
        return field.values
    return field[None] if eqx.is_array(field) else None


def _estimate(
    runs: list[Derivatives], entries: Entries, scale: Array, selection: EstimatorSelection
) -> Estimate:
    """The estimate on the chosen time steps, with its bias if there is also a coarser run."""
    fine, *coarse = (_summed(each, entries, scale, selection.price) for each in runs)
    if not coarse:
        return fine
    bias = Bias.between(fine, coarse[0], 2.0 ** weak_order(selection.problem.fixed))
    return bias.attached_to(fine, selection.rtol * abs(fine.value))


def _summed(found: Derivatives, entries: Entries, scale: Array, price: Estimate) -> Estimate:
    replicates, truncations = (scale * each[entries].sum(axis=0) for each in found[:2])
    value, count = replicates.mean(axis=-1), replicates.shape[-1]
    squared = truncations.mean(axis=-1) ** 2 - truncations.var(axis=-1, ddof=1) / count
    fixed = xp.maximum(squared, 0.0)
    rounding = rounding_error(abs(value) + scale * found.typical[entries].max(axis=0))
    # A discontinuity that no sample has crossed, as deep in the money, may hide a sample's value.
    unseen = found.stepped[entries].any(axis=0) * UNSEEN * value / float(price.samples)
    variance = xp.maximum(replicates.var(axis=-1, ddof=1) / count, unseen**2) + fixed + rounding**2
    # A missed tolerance or a bias in the price does not carry over to its derivatives.
    status = xp.where(price.status > Status.BIASED.value, price.status, Status.CONVERGED.value)
    labels = " and ".join(filter(None, np.unique(found.labels[entries]))) or "none"
    return Estimate(
        value=value,
        stderr=xp.where(status == Status.NOTHING_PAID.value, np.inf, xp.sqrt(variance)),
        replicates=replicates,
        dof=replicate_dof(replicates),
        fixed_stderr=xp.sqrt(fixed),
        bias=xp.zeros_like(value),
        status=xp.maximum(status, ~xp.isfinite(value) * Status.NO_DERIVATIVE.value),
        samples=price.samples,
        evaluations=price.evaluations,
        method=labels,
    )
