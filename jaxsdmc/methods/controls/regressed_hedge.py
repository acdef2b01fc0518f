"""A hedge for any payoff, regressed on its derivatives in each step's normals.

By Clark and Ocone's formula, the part of `f` that step `j` reveals has the gradient
`E[∂f/∂z_j | z_1 … z_j]` in `z_j`. A regression on the pilot fits that as `h + K z_j`, where `h` and
`K` are linear in features of the path before the step. The step's gain is then
`h · z_j + (z_j · K z_j − trace K) / 2`: a delta hedge and a gamma hedge.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.path import Path
from jaxsdmc.core.pilot import PILOT, on_pilot, pilot_points
from jaxsdmc.core.timeline import outline
from jaxsdmc.methods.controls.hedge import Hedge, Underlying, before, running_max
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.annotations import smooth
from jaxsdmc.numerics.arrays import float_dtype, matmul
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.caches import by_structure
from jaxsdmc.runtime.compiling import compiled

Series = Float[Array, "*n steps"]
Normals = list[Series]  # one for each of a step's normals
Totals = tuple[Float[Array, ""], Float[Array, ""]]

_FEWEST_STEPS = 8  # over longer steps a payoff is far from quadratic
_MOST_FACTORS = 6  # normals in a step, and assets; the gamma hedge costs their square
_KNOTS = 4  # in time, between which coefficients are linear; a pilot of 256 supports no more
_FITTED_STEPS = 96  # a longer path is regressed on so many of its steps
_RIDGE = 1e-3
_LARGEST = 4.0  # a feature, over its typical size
_PROBES = 16  # further pilot paths, which test that no step reads a later one's normals


class State(NamedTuple):
    """What is known before each step.

    Attributes:
        values: Each asset's value.
        hidden: Each of the model's hidden states.
        returns: Each asset's change since the payoff's last date, if steps lie between its dates.
        gaps: Each asset's distance from each running extreme that the payoff reads.
    """

    values: list[Series]
    hidden: list[Series]
    returns: list[Series]
    gaps: list[Series]


class Features(NamedTuple):
    """The functions of the state in which `h` is linear, and those in which `K` is."""

    delta: list[Series]
    gamma: list[Series]


class Coefficients(NamedTuple):
    delta: Float[Array, "features factors steps"]
    gamma: Float[Array, "curved factors factors steps"]

    def gains(self, features: Features, shocks: Normals) -> Series:
        """Each step's gain."""
        gains = 0.0
        for a, shock in enumerate(shocks):
            gains += shock * _combined(features.delta, self.delta[:, a])
            for b in range(a + 1 if features.gamma else 0):
                weights = (self.gamma[:, a, b] + self.gamma[:, b, a]) / (4 if a == b else 2)
                gains += (shock * shocks[b] - (a == b)) * _combined(features.gamma, weights)
        return gains


def _combined(features: list[Series], weights: Float[Array, "features steps"]) -> Series:
    return sum(each * weights[i] for i, each in enumerate(features))


class RegressedHedge(Hedge):
    """Every feature is bounded, so the gain has light tails at any parameters.

    Attributes:
        centres: What is subtracted from each series of the state.
        scales: What it is then multiplied by, for a typical size of 1.
        forecast: A first hedge, on the volatility alone. Its gain so far is a feature: it stands
            for whatever the payoff has accrued, such as an Asian's average.
        coefficients: The hedge itself.
        layout: What it was fitted to: see `_layout`.
    """

    centres: State
    scales: State
    forecast: Coefficients
    coefficients: Coefficients
    layout: tuple[object, ...] = eqx.field(static=True)

    @staticmethod
    def can_read(underlying: Underlying) -> bool:
        steps, model = len(underlying.times), underlying.model
        if steps < _FEWEST_STEPS or outline(model).values.size > _MOST_FACTORS:
            return False
        factors, rest = divmod(model.dim(steps), steps)
        return not rest and 0 < factors <= _MOST_FACTORS

    @classmethod
    def fit(cls, integrand: AbstractIntegrand, underlying: Underlying) -> "RegressedHedge":
        """On the pilot. The hedge is 0 if the model does not use its normals step by step."""
        steps, points = len(underlying.times), pilot_points(integrand.dim).astype(float_dtype())
        values, gradients = on_pilot(integrand)
        z, gradients = _by_step(points, steps), _by_step(gradients, steps)
        state, is_adapted = _pilot_states(underlying, points)
        centres, scales = _standardisation(state, underlying.dates)
        state = _standardised(state, centres, scales)

        first = _first_features(state)
        forecast = _regression(first, z, gradients)
        accrued = xp.cumsum(forecast.gains(first, z), axis=-1)
        size = _inverse(accrued[:, -1].std())
        forecast = Coefficients(forecast.delta * size, forecast.gamma)
        features = _features(state, xp.concatenate([0 * accrued[:, :1], size * accrued[:, :-1]], 1))
        coefficients = _regression(features, z, gradients)

        # Gradients say nothing of a discontinuity, so the values decide how much of it is held.
        gains = coefficients.gains(features, z).sum(axis=-1)
        gains = gains - gains.mean()
        amount = xp.clip((gains * values).sum() * _inverse((gains * gains).sum()), 0.0, 1.0)
        held = Coefficients(*(_finite(amount * is_adapted * each) for each in coefficients))
        return cls(centres, scales, forecast, held, _layout(underlying))

    def suits(self, underlying: Underlying) -> bool:
        return self.layout == _layout(underlying)

    def gain(self, underlying: Underlying, path: Path, z: Float[Array, " dim"]) -> Float[Array, ""]:
        def trade(totals: Totals, row: Any) -> tuple[Totals, None]:
            (accrued, gain), (shocks, state, centres, scales, forecast, held) = totals, row
            state = _standardised(state, centres, scales)
            gain += held.gains(_features(state, accrued), shocks)
            return (accrued + forecast.gains(_first_features(state), shocks), gain), None

        # The derivative of a position is a position, so a kink in one biases no Greek.
        with smooth():
            given = (_by_step(z, len(underlying.times)), _state(underlying, path))
            series = (*given, self.centres, self.scales, self.forecast, self.coefficients)
            rows = jax.tree.map(lambda each: jnp.moveaxis(each, -1, 0).astype(z.dtype), series)
            # A loop over steps vectorises across paths. One long sum over whole series does not.
            return lax.scan(trade, (jnp.zeros((), z.dtype),) * 2, rows)[0][1]


def _layout(underlying: Underlying) -> tuple[object, ...]:
    """The kind of model, whose use of its normals the pilot tested, and the shape of the state."""
    model, steps = underlying.model, len(underlying.times)
    shape = tuple(map(len, _state_shape(underlying)))
    return type(model).__qualname__, steps, model.dim(steps), shape


@by_structure
def _state_shape(underlying: Underlying) -> State:
    z = jax.ShapeDtypeStruct((underlying.model.dim(len(underlying.times)),), float_dtype())
    return eqx.filter_eval_shape(lambda each, z: _state(each, each.simulate(z)), underlying, z)


def _by_step(z: Float[Array, "*n dim"], steps: int) -> Normals:
    factors = z.shape[-1] // steps
    return [z[..., a::factors] for a in range(factors)]


def _state(underlying: Underlying, path: Path) -> State:
    steps = len(underlying.times)
    later = path.values.reshape(steps, -1).T
    values = list(map(before, jnp.broadcast_to(path.spot, path.values.shape[1:]).ravel(), later))
    # A path does not hold today's hidden state, so the first step does without.
    states = () if path.hidden is None else path.hidden.reshape(steps, -1).T
    hidden = [before(0.0, each) for each in states]
    begun, _ = _periods(underlying.dates, steps)
    returns = [each - each[begun] for each in values] if 2 < len(underlying.dates) < steps else []
    gaps = [running_max(side * each) - side * each for side in underlying.sides for each in values]
    return State(values, hidden, returns, gaps)


def _periods(dates: tuple[int, ...], steps: int) -> tuple[np.ndarray, np.ndarray]:
    """For each step, the first step after the payoff's last date, and that after its next."""
    edges = np.unique([0, *(date + 1 for date in dates), steps])
    period = np.searchsorted(edges, np.arange(steps), side="right")
    return edges[period - 1], edges[period]


def _pilot_states(
    underlying: Underlying, points: Float[np.ndarray, "n dim"]
) -> tuple[State, Bool[Array, ""]]:
    """The pilot's states, and whether they stay as they are when later normals change."""
    steps = len(underlying.times)
    cuts = np.linspace(0, steps - 1, _PROBES).astype(int)[:, None]
    is_later = np.arange(steps).repeat(points.shape[1] // steps) >= cuts
    probes = np.where(is_later, points[_PROBES : 2 * _PROBES], points[:_PROBES])
    states = jax.tree.map(_finite, _states(underlying, np.concatenate([points, probes])))
    slack = np.finfo(float_dtype()).eps ** 0.75
    moved = [
        (abs(each[PILOT:] - each[:_PROBES]) * (np.arange(steps) <= cuts) > slack * abs(each).mean())
        for each in states.values + states.hidden
    ]
    return jax.tree.map(lambda each: each[:PILOT], states), ~xp.stack(moved).any()


@compiled
def _states(underlying: Underlying, points: Float[Array, "n dim"]) -> State:
    return jax.vmap(lambda z: _state(underlying, underlying.simulate(z)))(points)


def _standardisation(state: State, dates: tuple[int, ...]) -> tuple[State, State]:
    """Values go over their deviation, hidden states over their size, and distances over the
    deviation of what is still to come: before the next date for a return, and in all for a gap."""
    steps = state.values[0].shape[-1]
    place, zero = np.arange(steps), np.zeros(steps, float_dtype())
    moves = [xp.diff(each, axis=-1).std() for each in state.values]
    sizes = [abs(each).mean(axis=0) for each in state.hidden]
    centres = State(
        [each.mean(axis=0) for each in state.values],
        [-1.0 * (place == 0) for _ in sizes],
        [zero for _ in state.returns],
        [zero for _ in state.gaps],
    )

    def widths(distances: list[Series], ends: np.ndarray | int) -> list[Series]:
        roots = np.sqrt(ends - place)
        return [_inverse(moves[i % len(moves)] * roots) for i in range(len(distances))]

    scales = State(
        [_inverse(each.std(axis=0)) * (place > 0) for each in state.values],
        [xp.where(place == 0, 1.0, _inverse(size)) for size in sizes],
        widths(state.returns, _periods(dates, steps)[1]),
        widths(state.gaps, steps),
    )
    return centres, scales


def _standardised(state: State, centres: State, scales: State) -> State:
    return jax.tree.map(lambda x, centre, scale: (x - centre) * scale, state, centres, scales)


def _volatilities(state: State) -> list[Series]:
    """The root of each hidden state, as of a variance, rounded off at 0."""
    return [xp.sqrt(xp.minimum(abs(each), _LARGEST**2) + 0.01) for each in state.hidden]


def _first_features(state: State) -> Features:
    return Features([xp.ones_like(state.values[0]), *_volatilities(state)], [])


def _features(state: State, accrued: Series) -> Features:
    one, vols = xp.ones_like(accrued), _volatilities(state)
    vol = sum(vols) / len(vols) if vols else one
    values, y = [_clipped(each) for each in state.values], _squashed(accrued)
    hidden = [_clipped(each, _LARGEST**2) for each in state.hidden]
    distances = [_squashed(each, vol) for each in state.returns + state.gaps]
    shapes = [*values, _clipped(accrued), y, y * y, y * y * y]
    curves = [y, y * y]
    delta = [one, *shapes, *(vol * each for d in distances for each in (d, d * d, d * d * d))]
    gamma = [one, *curves, *values, *(vol * each for d in distances for each in (d, d * d))]
    if vols:
        delta += [*vols, *hidden, *(vol * each for each in shapes)]
        gamma += [vol, *hidden, *(vol * each for each in curves)]
    return Features(delta, gamma)


def _squashed(x: Series, width: Series | float = 1.0) -> Series:
    """A sigmoid in `x / width`, from −1 to 1."""
    return x / xp.sqrt(width * width + x * x)


def _clipped(x: Series, bound: float = _LARGEST) -> Series:
    return xp.clip(x, -bound, bound)


def _regression(features: Features, z: Normals, gradients: Normals) -> Coefficients:
    """Least squares for `gradients ≈ h + K z`, with a ridge.

    A coefficient is linear in time between knots, times the step's root mean square gradient. That
    carries what changes abruptly: the step's length, and the dates that are still to come.
    """
    factors, steps, slopes = len(z), z[0].shape[-1], xp.stack(gradients)
    sizes = xp.sqrt((slopes**2).mean(axis=(0, 1)))
    hats = np.maximum(1 - abs(np.linspace(0, _KNOTS - 1, steps)[:, None] - np.arange(_KNOTS)), 0)
    unit = sizes.max()
    basis = hats.astype(float_dtype()) * (sizes * _inverse(unit))[:, None]

    # Multiples of the golden ratio keep step with no schedule of dates.
    used = np.sort((np.arange(steps) * 0.6180339887 % 1).argsort()[:_FITTED_STEPS])
    shocks, fitted = [each[:, used] for each in z], basis[used]
    columns = [each[:, used] for each in features.delta]
    columns += [each[:, used] * shock for each in features.gamma for shock in shocks]
    design = xp.stack([each.T for each in columns], axis=1)  # steps, columns, paths
    squares = matmul(design, design.swapaxes(1, 2))
    products = matmul(design, slopes[..., used].T * _inverse(unit))
    pairs = fitted[:, :, None] * fitted[:, None]
    gram = xp.tensordot(pairs, squares, (0, 0)).swapaxes(1, 2).reshape(_KNOTS * len(columns), -1)
    ridge = _RIDGE * xp.diagonal(gram) + _RIDGE**2 * xp.trace(gram) / len(gram) + 1e-30
    right = xp.tensordot(fitted, products, (0, 0)).reshape(len(gram), factors)
    solved = xp.linalg.solve(gram + xp.diag(ridge), right).reshape(_KNOTS, -1, factors)
    found = _finite(xp.tensordot(solved, basis * unit, (0, 1)))
    count = len(features.delta)
    return Coefficients(found[:count], found[count:].reshape(-1, factors, factors, steps))


def _inverse(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """`1 / x`, and 0 at 0."""
    return (x > 0) / xp.where(x > 0, x, 1.0)


def _finite(x: Float[Array, "..."]) -> Float[Array, "..."]:
    return xp.where(xp.isfinite(x), x, 0.0)
