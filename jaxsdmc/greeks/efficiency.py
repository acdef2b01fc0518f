"""The choice among valid estimators: by variance in a pilot run, times counted work."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
from jaxtyping import Float

from jaxsdmc.core.method import probe_block
from jaxsdmc.core.work import BLOCK
from jaxsdmc.greeks.autodiff import Derivative
from jaxsdmc.greeks.candidates import Candidate, Differences
from jaxsdmc.greeks.differences import CENTRAL, tuned_step
from jaxsdmc.greeks.parameters import ParameterisedClaim
from jaxsdmc.greeks.sampling import Sampling
from jaxsdmc.greeks.tables import Mask, Table, Term
from jaxsdmc.runtime.caches import by_structure
from jaxsdmc.runtime.meshes import trace_off_mesh
from jaxsdmc.tracing.work import work

MARGIN = 2.0
"""The gain for which an estimator displaces the usual one: a pilot gives a variance to 40%."""

_COMPILING = 2e11  # the counted work that a core does while one estimator compiles
_FEWEST = 2**12  # samples; of fewer, a bump may take none across a discontinuity
_SHORT = 2**22  # normals, on which no run takes that long

Offer = tuple[Candidate, Mask]
"""An estimator, and the derivatives for which it is valid."""


def most_efficient(
    offers: Iterator[Offer], differences: Differences, table: Table, sampling: Sampling
) -> np.ndarray:
    """For each derivative, the title of the best offer. It is empty where no pilot was run.

    Each rival must compile, so a run admits only as many as compile in the time that it takes.
    Differences are also set against the likelihood ratio of a whole path, which is noisy.
    """
    titles = np.full(len(table.units), "")
    if (usual := next(offers, None)) is None:
        return titles
    rivals: list[Offer] = []
    if sampling.samples * table.problem.dim > _SHORT:
        rivals += islice(offers, int(_work(*usual, table) * sampling.samples / _COMPILING))
    is_noisy = table.order == 1 and usual[0].uses_ratio and sampling.samples >= _FEWEST
    if is_noisy and not any(candidate is differences for candidate, _ in rivals):
        rivals.append((differences, usual[1] & table.may_bump))
    if not rivals:
        return titles

    titles, least = np.where(usual[1], usual[0].title, ""), _costs(*usual, table, sampling) / MARGIN
    for candidate, valid in rivals:
        costs = _costs(candidate, valid, table, sampling)
        wins = (costs > 0) & (costs < least)  # a pilot with no variance may have missed an event
        titles, least = np.where(wins, candidate.title, titles), np.where(wins, costs, least)
    return titles


def _costs(
    candidate: Candidate, valid: Mask, table: Table, sampling: Sampling
) -> Float[np.ndarray, " entries"]:
    """Each derivative's variance in the run, times the work of a sample."""
    variances = np.full(len(valid), np.inf)

    def by_difference(term: Term) -> float:
        step = tuned_step(term.bump, table.order, candidate.inner, sampling)
        return (term.weight * step.stderr) ** 2

    if isinstance(candidate, Differences):
        variances[valid] = [
            sum(map(by_difference, table.terms(i))) for i in np.flatnonzero(valid).tolist()
        ]
    else:
        means = candidate.means(sampling.pilot.run(candidate, table.problem), len(valid))[valid]
        share = sampling.shrinkage(candidate.inner) ** 2 / means.shape[-1]
        variances[valid] = share * means.var(axis=-1, ddof=1)
    return np.where(np.isnan(variances), np.inf, variances) * _work(candidate, valid, table)


def _work(candidate: Candidate, valid: Mask, table: Table) -> float:
    """In additions, for one sample of all these derivatives."""
    problem, plan = table.problem, candidate.inner

    def of_stencil(term: Term) -> float:
        ladder, runs = term.bump.ladder(plan, CENTRAL)
        return runs * _counted(ladder, problem)

    if not isinstance(candidate, Differences):
        return _counted(candidate, problem)
    return sum(of_stencil(term) for i in np.flatnonzero(valid).tolist() for term in table.terms(i))


@by_structure
def _counted(derivative: Derivative, problem: ParameterisedClaim) -> float:
    block = replace(probe_block(), size=BLOCK)
    program, _ = trace_off_mesh(
        lambda start: derivative.derivatives(problem, replace(block, start=start), 1), block.start
    )
    return work(program) / BLOCK
