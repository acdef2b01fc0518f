"""From flat arrays of derivatives to the named Greeks, with their errors."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxsdmc.core.checks import domains_of
from jaxsdmc.core.estimate import Estimate, Status, replicate_dof, rounding_error
from jaxsdmc.core.model import Model
from jaxsdmc.core.product import Product
from jaxsdmc.driver.summary import UNSEEN
from jaxsdmc.greeks.axes import FIRST, SECOND, Axis, Entries, entries_along, size_along, stretch
from jaxsdmc.greeks.derivatives import Derivatives
from jaxsdmc.greeks.parameters import ParameterisedClaim, with_fields, without_dropped
from jaxsdmc.greeks.result import NAMES, Greeks
from jaxsdmc.greeks.selection import EstimatorSelection
from jaxsdmc.greeks.tables import Hessian, Mask
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.types import Array
from jaxsdmc.stepping.bias import Bias
from jaxsdmc.stepping.refinement import weak_order


def named_entries(problem: ParameterisedClaim, which: Collection[str]) -> Mask:
    """The entries of the inputs that these Greeks are first derivatives in, but for theta's."""
    along = [entries_along(problem, axis) for name, axis in FIRST.items() if name in which]
    named = [entry for entries in along if entries is not None for entry in entries.flat]
    return np.isin(np.arange(problem.size), named)


def second_axes(problem: ParameterisedClaim, which: Collection[str]) -> list[tuple[Axis, Axis]]:
    """The pairs of axes of those among these Greeks that are second derivatives, and apply."""
    wanted = dict.fromkeys(SECOND[name] for name in SECOND if name in which)
    return [axes for axes in wanted if all(size_along(problem, axis) for axis in axes)]


def name_greeks(
    selection: EstimatorSelection,
    price: Estimate,
    which: Collection[str],
    rtol: Float[Array, ""],
    tols: Mapping[str, float],
) -> Greeks:
    """Time-stepping bias may widen an error bar to `rtol` of its value, or to its own tolerance."""
    problem, selections = selection.problem, list(filter(None, (selection, selection.coarser())))
    model = problem.fixed.model

    def estimate(runs: list[Derivatives], entries: Entries, name: str = "") -> Estimate:
        """On the chosen time steps, with its bias if there is also a coarser run."""
        scale = stretch(model, FIRST[name]) if name in FIRST else 1.0
        fine, *coarse = (_summed(each, entries, scale, price) for each in runs)
        if not coarse:
            return fine
        bias = Bias.between(fine, coarse[0], 2.0 ** weak_order(problem.fixed))
        return bias.attached_to(fine, tols[name] if name in tols else rtol * abs(fine.value))

    named: dict[str, Estimate | None] = dict.fromkeys(NAMES)
    named_first = named_entries(problem, which)
    gradient = selection.first(named_first)
    for axes in second_axes(problem, which):
        crossed = axes == SECOND["cross_gamma"] and "cross_gamma" in which
        second, table = [each.second(axes, crossed) for each in selections], Hessian(problem, axes)
        for name in (name for name in which if SECOND.get(name) == axes):
            named[name] = estimate(second, table.entries(name == "cross_gamma"), name)

    first = [selection.with_deltas(gradient), *(e.first(named_first) for e in selections[1:])]
    *places, elapsed = problem.split(np.arange(problem.size))
    along = {name: entries_along(problem, axis) for name, axis in FIRST.items()}
    for name, entries in (along | {"theta": elapsed[None]}).items():
        if name in which and entries is not None:
            named[name] = estimate(first, entries, name)

    in_model, in_product = places[: len(problem.inputs.model)], places[len(problem.inputs.model) :]
    mirrored = [
        np.stack([each, each.T]) if domain.is_correlation and each.ndim else each[None]
        for each, domain in zip(in_model, domains_of(model), strict=True)
    ]
    return Greeks(
        price,
        **named,
        model=[estimate(first, each) for each in mirrored],
        product=[estimate(first, each[None]) for each in in_product],
    )


def in_fields(found: Greeks, model: Model, product: Product) -> Greeks:
    """With the model and the product in place of the lists of their fields' derivatives."""
    shaped = with_fields(without_dropped(product, model), found.product)
    return replace(found, model=with_fields(model, found.model), product=shaped)


def _summed(found: Derivatives, entries: Entries, scale: Array, price: Estimate) -> Estimate:
    replicates, truncations = (
        xp.asarray(scale)[..., None] * each[entries].sum(axis=0) for each in found[:2]
    )
    value, count = replicates.mean(axis=-1), replicates.shape[-1]
    squared = truncations.mean(axis=-1) ** 2 - truncations.var(axis=-1, ddof=1) / count
    fixed = xp.maximum(squared, 0.0)
    rounding = rounding_error(abs(value) + scale * abs(price.value) / found.units[entries].min(0))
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
