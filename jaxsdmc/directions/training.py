"""The loss and the training loop of `Learned`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, PyTree

from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.directions.spline import Spline
from jaxsdmc.numerics.arrays import matmul
from jaxsdmc.numerics.linalg import orthonormal, principal_directions, unit
from jaxsdmc.numerics.random import Seed, normals
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.compiling import compiled

_RATE = 0.05
_KNOTS = {1: 96, 2: 48}  # along each direction, by how many are trained together
_SLICES = 12
_STRETCH = 1.6  # a pilot's standard deviation along the first direction, to sample the tails
_SWEEPS = 24  # of a fit that starts from zero
_UNRESOLVED = 0.01  # of the mean variance: a floor at each knot, for the strata's finite width


class Training(NamedTuple):
    directions: int  # how many
    optimizer: Any
    steps: int
    optimal: bool


class Pilot(NamedTuple):
    points: Float[Array, "n dim"]
    values: Float[Array, " n"]  # or what earlier directions have left of them
    weights: Float[Array, " n"]  # which add up to 1

    def spline(self, rows: Float[Array, "count dim"]) -> Spline:
        return Spline.at([matmul(self.points, row) for row in rows], _KNOTS[len(rows)])

    def fit(self, rows: Float[Array, "count dim"]) -> tuple[Spline, Float[Array, " knots"]]:
        spline = self.spline(rows)
        return spline, spline.fitted(jnp.zeros(spline.size), self.values, self.weights, _SWEEPS)

    def residual(self, rows: Float[Array, "count dim"]) -> "Pilot":
        spline, heights = self.fit(rows)
        return self._replace(values=self.values - spline(heights))

    def loss(self, spline: Spline, heights: Array, optimal: bool) -> Float[Array, ""]:
        """The variance left: `Σ p σ²` over the knots, or with optimal allocation `(Σ p σ)²`."""
        squares = self.weights * (self.values - spline(heights)) ** 2
        if not optimal:
            return squares.sum()
        around = spline._replace(parts=lax.stop_gradient(spline.parts))
        masses = around.gathered(self.weights)
        floored = around.gathered(squares) + masses * _UNRESOLVED * squares.sum()
        return jnp.sqrt(masses * floored + 1e-24).sum() ** 2


@compiled
def draw_pilot(
    integrand: AbstractIntegrand, along: Float[Array, " dim"], seed: Seed, size: int
) -> Pilot:
    w = normals(seed, jnp.arange(size, dtype=np.uint32), integrand.dim)
    x = matmul(w, along)
    z = w + (_STRETCH - 1) * x[:, None] * along
    values = lax.map(lambda z: integrand(z).sum(), z, batch_size=256)
    values = jnp.where(jnp.isfinite(values), values, 0.0)
    weights = jax.nn.softmax((1 - _STRETCH**2) * x * x / 2)
    return Pilot(z, values - matmul(weights, values), weights)


@compiled
def train(
    pilot: Pilot, held_out: Pilot, start: Float[Array, " dim"], training: Training
) -> tuple[Float[Array, "count dim"], Float[Array, " steps"]]:
    """The trained rows, and the loss before each step. All problems of one size share this code."""
    size = jnp.abs(pilot.values).max()
    size = jnp.where(size > 0, size, 1.0)
    pilot, held_out = (each._replace(values=each.values / size) for each in (pilot, held_out))
    rows = jnp.zeros((0, len(start)))
    curves: list[Array] = []
    while len(rows) < training.directions:
        group = (_next_start(pilot, rows) if len(rows) else start)[None]
        if len(rows) + 1 < training.directions:
            second = _next_start(pilot.residual(group), jnp.concatenate([rows, group]))
            group = jnp.stack([group[0], second])
        trained, losses = _descend(pilot, group, rows, training)
        group = _better(held_out, group, trained, training.optimal)
        rows, curves = jnp.concatenate([rows, group]), [*curves, losses]
        if len(rows) < training.directions:
            pilot, held_out = pilot.residual(group), held_out.residual(group)
    return rows, jnp.concatenate(curves) * size**2


def _better(held_out: Pilot, start: Array, trained: Array, optimal: bool) -> Array:
    before, after = lax.map(
        lambda rows: held_out.loss(*held_out.fit(rows), optimal), jnp.stack([start, trained])
    )
    return jnp.where(after < before, trained, start)


def _next_start(left: Pilot, taken: Float[Array, "count dim"]) -> Float[Array, " dim"]:
    """The main direction of the residual's mean gradient, within slices along the first row."""
    slices = Spline.at([matmul(left.points, taken[0])], _SLICES)
    member = jax.nn.one_hot(slices.corners[0], _SLICES, axis=0)
    slopes = matmul(member * (left.weights * left.values), left.points)
    slopes = slopes - matmul(matmul(slopes, taken.T), taken)
    return orthonormal(jnp.concatenate([taken, principal_directions(slopes, 1)]))[-1]


def _descend(
    pilot: Pilot,
    start: Float[Array, "count dim"],
    taken: Float[Array, "earlier dim"],
    training: Training,
) -> tuple[Float[Array, "count dim"], Float[Array, " steps"]]:
    """The best rows that the optimizer visits, kept orthogonal to `taken`, and its losses."""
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
        rows = rows_of(free)
        heights = pilot.spline(rows).fitted(heights, pilot.values, pilot.weights, 1)

        # The heights are near their best, so moving them with the rows would change nothing.
        def log_loss(free: Float[Array, "count dim"]) -> Float[Array, ""]:
            loss = pilot.loss(pilot.spline(rows_of(free)), heights, training.optimal)
            return jnp.log(loss + 1e-20)

        value, gradient = jax.value_and_grad(log_loss)(free)
        extras = {"value": value, "grad": gradient, "value_fn": log_loss}
        updates, memory = optimizer.update(gradient, memory, free, **extras)
        return (optax.apply_updates(free, updates), heights, memory), (rows, value)

    # With entries of about 1, a rate is roughly the angle of a step, in any dimension.
    free = start * start.shape[1] ** 0.5
    state = (free, pilot.fit(start)[1], optimizer.init(free))
    _, (visited, losses) = lax.scan(step, state, length=training.steps)
    return visited[jnp.nanargmin(losses)], jnp.exp(losses)
