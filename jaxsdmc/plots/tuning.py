"""What a method has learned: its directions, its strata, and a database's order."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

import jaxsdmc as sd
from jaxsdmc.plots.canvas import Axes, labelled

_DASHES = ("-", "--", ":", "-.")
_BOUNDARIES = 100  # more strata than this are too thin to outline


def directions(
    found: sd.Plan | ArrayLike | Mapping[str, Any],
    times: ArrayLike | Sequence[float] | None = None,
    *,
    count: int = 3,
    ax: Axes | None = None,
) -> Axes:
    """Each direction's weight on the normals, in the order of time.

    Args:
        found: A plan, an array of rows, or a dict of them by name.
        times: The end of each step. If a step takes several normals, each gets a line. Left out,
            the normals are numbered.
        count: How many of the leading directions to show for each.
    """
    named = found if isinstance(found, Mapping) else {"direction": found}
    leading = {name: _rows(each)[:count] for name, each in named.items()}
    ax = labelled(ax, "normal" if times is None else "time", "weight")
    ax.axhline(0, color="grey", linewidth=0.8)
    for group, (name, rows) in enumerate(leading.items()):
        dim = rows.shape[1]
        steps = np.arange(dim) if times is None else np.atleast_1d(times)
        if not len(steps) or dim % len(steps):
            raise ValueError(f"times has {len(steps)} entries, but a direction has {dim}")
        for place, row in enumerate(rows):
            colour, dashes = (group, place) if len(named) > 1 else (place, 0)
            style = {"color": f"C{colour}", "linestyle": _DASHES[dashes % len(_DASHES)]}
            marker = "o" if len(steps) <= 16 else None
            lines = ax.plot(
                steps, row.reshape(len(steps), -1), marker=marker, markersize=3, **style
            )
            lines[0].set_label(name if len(rows) == 1 else f"{name} {place + 1}")
    legend_rows = (sum(map(len, leading.values())) + 1) // 2
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.13 * legend_rows * (high - low))  # curves fill the axes: make room
    ax.legend(frameon=False, ncols=2, loc="upper center")
    return ax


def _rows(found: Any) -> Float[np.ndarray, "count dim"]:
    if isinstance(found, sd.Method | sd.Directions):
        rows = found.directions if isinstance(found, sd.Plan) else None
        if rows is None:
            kind = type(found).__name__
            raise ValueError(f"found must be a plan with directions, from sd.plan, but is {kind}")
        found = rows
    return np.atleast_2d(np.asarray(found, float))


def strata(plan: sd.Plan, *, ax: Axes | None = None) -> Axes:
    """A plan's strata, and how densely each is sampled, where 1 is in proportion to its width.

    For `Stratified` along two directions it is a map, and further directions are summed over. For
    `SDMC` the strata are ranges of rank.
    """
    nodes = jax.tree.leaves(plan, is_leaf=lambda node: isinstance(node, sd.HasStrata))
    found = [node for node in nodes if isinstance(node, sd.HasStrata)]
    if not isinstance(plan, sd.Plan) or len(found) != 1:
        raise ValueError(
            f"plan must be what sd.plan makes of Stratified or SDMC, but is {type(plan).__name__}"
        )
    edges, shares, across = found[0].strata_grid()
    shares = shares.sum(axis=tuple(range(2, shares.ndim)))
    widths = [np.diff(each) for each in edges[:2]]
    density = "share of samples / width"
    if shares.ndim == 2:
        ax = labelled(ax, f"{across} 1", f"{across} 2")
        mesh = ax.pcolormesh(*edges[:2], (shares / np.outer(*widths)).T, rasterized=True)
        ax.figure.colorbar(mesh, ax=ax, label="share of samples / area")
        ax.grid(False)
        return ax
    ax = labelled(ax, across, density)
    heights, outline = shares / widths[0], 0.6 * (len(shares) <= _BOUNDARIES)
    if outline:
        ax.bar(edges[0][:-1], heights, widths[0], align="edge", edgecolor="white", lw=outline)
    else:
        ax.stairs(heights, edges[0], fill=True)
    ax.axhline(1, color="grey", linestyle="--", linewidth=0.8)
    ax.set(xlim=(0, 1), yscale="log")
    return ax


def ranks(
    database: sd.Database,
    problems: Mapping[str, tuple[sd.Model, sd.Product] | sd.Integrand],
    *,
    points: int = 1000,
    ax: Axes | None = None,
) -> Axes:
    """The discounted payoff against a database's rank. The thinner the cloud, the larger the gain.

    Args:
        database: Its nominal payoff is drawn as a line.
        problems: By name, each `(model, product)` at which to draw the payoff as dots.
        points: How many evenly spaced ranks to show.
    """
    if not isinstance(problems, Mapping):
        raise ValueError("problems must be a dict such as {'vol 40%': (model, product)}")
    ax = labelled(ax, "rank / size", "discounted payoff")
    for name, problem in problems.items():
        arguments = problem if isinstance(problem, tuple) else (problem,)
        at, payoffs = database.payoff_by_rank(*arguments, points=points)
        ax.plot(at / database.size, np.asarray(payoffs), ".", markersize=2.5, label=name)
    at = np.linspace(0, database.size - 1, points + 2).astype(int)[1:-1]
    nominal = database.nominal_values[at]
    ax.plot(at / database.size, nominal, color="black", linewidth=1, label="nominal")
    ax.legend(frameon=False, markerscale=3)
    return ax
