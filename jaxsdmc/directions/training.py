"""The training loop of `Learned`."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, PyTree

from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.directions.spline import Spline
from jaxsdmc.numerics.arrays import matmul
from jaxsdmc.numerics.compiling import briefly_compiled
from jaxsdmc.numerics.linalg import orthonormal, principal_directions, unit
from jaxsdmc.numerics.random import Seed, fold, normals
from jaxsdmc.numerics.types import Array

_RATE = 0.05
_KNOTS = {1: 96, 2: 48}  # along each direction, by how many are trained together
_SLICES = 12
_STRETCH = 1.6  # of the pilot along the first direction, so that it sees the tails
_SWEEPS = 24  # of a fit from nothing


class Training(eqx.Module):
    count: int = eqx.field(static=True)
    optimizer: Any = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    pilot: int = eqx.field(static=True)


class Pilot(NamedTuple):
    points: Float[Array, "n dim"]
    values: Float[Array, " n"]  # or what earlier directions have left of them
    weights: Float[Array, " n"]  # which add up to 1

    def spline(self, rows: Float[Array, "count dim"]) -> Spline:
        coordinates = jnp.stack([matmul(self.points, row) for row in rows])
        return Spline.at(coordinates, _KNOTS[len(rows)])

    def fit(self, rows: Float[Array, "count dim"]) -> tuple[Spline, Float[Array, " knots"]]:
        spline = self.spline(rows)
        return spline, spline.fitted(jnp.zeros(spline.size), self.values, self.weights, _SWEEPS)

    def less(self, rows: Float[Array, "count dim"]) -> "Pilot":
        spline, heights = self.fit(rows)
        return self._replace(values=self.values - spline(heights))

    def loss(self, spline: Spline, heights: Array, optimal: Bool[Array, ""]) -> Float[Array, ""]:
        """The variance left: `Σ p σ²` over the knots, or with optimal allocation `(Σ p σ)²`."""
        squares = self.weights * (self.values - spline(heights)) ** 2
        around = lax.stop_gradient(spline._replace(size=None))._replace(size=spline.size)
        # A floor under each knot's variance stands for what strata of some width always leave.
        masses = around.gathered(self.weights) + 1e-12
        floored = around.gathered(squares) + masses * (0.01 * squares.sum() + 1e-12)
        return jnp.where(optimal, jnp.sqrt(masses * floored).sum() ** 2, squares.sum())


@briefly_compiled
def train(
    integrand: AbstractIntegrand,
    start: Float[Array, " dim"],
    seed: Seed,
    optimal: Bool[Array, ""],
    training: Training,
) -> tuple[Float[Array, "count dim"], Float[Array, " steps"]]:
    """The trained rows, and the loss before each step."""
    both = _draw(integrand, start, seed, training.pilot)
    size = jnp.abs(both.values).max()
    both = both._replace(values=both.values / jnp.where(size > 0, size, 1.0))
    rows, curves = jnp.zeros((0, integrand.dim)), []
    while len(rows) < training.count:
        pilot, held_out = (Pilot(*(each[i] for each in both)) for i in (0, 1))
        first = start if not len(rows) else _next_start(pilot, rows, rows[0])
        group = first[None]
        if len(rows) + 1 < training.count:
            second = _next_start(pilot.less(group), jnp.concatenate([rows, group]), first)
            group = jnp.stack([first, second])
        trained, losses = _descend(pilot, group, rows, optimal, training)
        options = jnp.stack([group, trained])
        scores = lax.map(lambda each: held_out.loss(*held_out.fit(each), optimal), options)
        group = jnp.where(scores[1] < scores[0], trained, group)
        rows, curves = jnp.concatenate([rows, group]), [*curves, losses]
        both = lax.map(lambda each: each.less(group), both)
    return rows, jnp.concatenate(curves) * size**2


def _draw(integrand: AbstractIntegrand, along: Float[Array, " dim"], seed: Seed, n: int) -> Pilot:
    """Two pilots, on a leading axis."""

    def one(seed: Seed) -> Pilot:
        w = normals(seed, jnp.arange(n, dtype=np.uint32), integrand.dim)
        x = matmul(w, along)
        z = w + (_STRETCH - 1) * x[:, None] * along
        values = jax.vmap(integrand)(z).reshape(n, -1).sum(axis=1)
        weights = jax.nn.softmax((1 - _STRETCH**2) * x * x / 2)
        values = jnp.where(jnp.isfinite(values), values, 0.0)
        return Pilot(z, values - matmul(weights, values), weights)

    return lax.map(one, fold(seed, np.arange(2)))


def _next_start(
    left: Pilot, taken: Float[Array, "count dim"], along: Float[Array, " dim"]
) -> Float[Array, " dim"]:
    """The main direction of the residual's mean gradient within slices along an earlier one."""
    slices = Spline.at(matmul(left.points, along)[None], _SLICES)
    member = jax.nn.one_hot(slices.corners[0], _SLICES)
    slopes = matmul(member.T * (left.weights * left.values), left.points)
    slopes = slopes - matmul(matmul(slopes, taken.T), taken)
    return orthonormal(jnp.concatenate([taken, principal_directions(slopes, 1)]))[-1]


def _descend(
    pilot: Pilot,
    start: Float[Array, "count dim"],
    taken: Float[Array, "earlier dim"],
    optimal: Bool[Array, ""],
    training: Training,
) -> tuple[Float[Array, "count dim"], Float[Array, " steps"]]:
    import optax  # slow to import

    default = optax.adam(optax.cosine_decay_schedule(_RATE, training.steps))
    optimizer = optax.with_extra_args_support(training.optimizer or default)

    def rows_of(free: Float[Array, "count dim"]) -> Float[Array, "count dim"]:
        rows = taken
        for row in free:
            rows = jnp.concatenate([rows, unit(row - matmul(matmul(rows, row), rows))[None]])
        return rows[len(taken) :]

    def step(state: PyTree, _: None) -> tuple[PyTree, tuple[Array, Array]]:
        free, heights, memory = state
        heights = pilot.spline(rows_of(free)).fitted(heights, pilot.values, pilot.weights, 1)

        # The heights are at their best, so moving them with the rows would change nothing.
        def log_loss(free: Float[Array, "count dim"]) -> Float[Array, ""]:
            return jnp.log(pilot.loss(pilot.spline(rows_of(free)), heights, optimal) + 1e-20)

        value, gradient = jax.value_and_grad(log_loss)(free)
        extras = {"value": value, "grad": gradient, "value_fn": log_loss}
        updates, memory = optimizer.update(gradient, memory, free, **extras)
        return (optax.apply_updates(free, updates), heights, memory), (rows_of(free), value)

    # With entries of about 1, a rate is roughly the angle of a step, in any dimension.
    free = start * start.shape[1] ** 0.5
    state = (free, pilot.fit(start)[1], optimizer.init(free))
    _, (visited, losses) = lax.scan(step, state, length=training.steps)
    return visited[jnp.nanargmin(losses)], jnp.exp(losses)
