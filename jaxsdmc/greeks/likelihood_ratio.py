"""The likelihood ratio method, for any model: the path is fixed, and its weight differentiated."""

from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxsdmc.core.claim import Claim, asset_shape
from jaxsdmc.core.integrand import AbstractIntegrand, Transformed
from jaxsdmc.core.method import Wrapper
from jaxsdmc.core.model import Model, Stepping
from jaxsdmc.core.path import Path
from jaxsdmc.core.pilot import pilot_points
from jaxsdmc.greeks.axes import shifted
from jaxsdmc.greeks.parameters import spot_of
from jaxsdmc.greeks.transitions import Rows, Transitions
from jaxsdmc.numerics.annotations import continuous, smooth
from jaxsdmc.numerics.arrays import stop_gradient
from jaxsdmc.numerics.types import Array

_JOINED = 2  # the most steps that coarsening, to measure a bias, merges into the first


class FixedPathModel(Model):
    """The paths of `anchor`, weighted so that they have the distribution of `model`.

    The weight is that of a change of variables: to the normals with which `model` makes the same
    path. It needs one normal for each entry of the path, and a path that is Markov given the other
    normals. Where the two models differ in their spot alone, only the first step's have to move.

    The models must be equal in value: only derivatives are meaningful, up to `order`.
    """

    model: Model
    anchor: Model
    spot_only: bool = eqx.field(static=True)
    order: int = eqx.field(static=True, default=1)

    def dim(self, steps: int) -> int:
        return self.model.dim(steps)

    @property
    def stepping(self) -> Stepping | None:
        return self.model.stepping

    def path(self, z: Float[Array, " dim"], times: Float[Array, " steps"]) -> Path:
        fixed = self.anchor.path(z, lax.stop_gradient(times))
        # The model's own kinks are functions of the path, so they are fixed with it.
        with smooth() if self.spot_only else continuous():
            moved, ratio = self.change_variables(self.model, z, times)
            path = self.model.path(moved, times)
            ratio = ratio * self.validity(times)
        return replace(path, values=fixed.values, log_growth=None, weight=path.weight * ratio)

    def change_variables(
        self, model: Model, z: Float[Array, " dim"], times: Float[Array, " steps"]
    ) -> tuple[Float[Array, " dim"], Float[Array, ""]]:
        """The normals with which `model` makes the anchor's path, and the likelihood ratio."""
        affine = model.affine_normals(len(times)) is not None
        places = _movable(model, len(times)).reshape(len(times), -1)
        early = times[:_JOINED] if self.spot_only and not affine else times
        fixed_times, closing = lax.stop_gradient(early), _closing_steps(lax.stop_gradient(times))
        if self.spot_only:
            places, closing = places[:_JOINED], closing[:_JOINED]
        passes = np.ones(1, bool) if self.spot_only else closing == np.arange(len(times))
        zero = jnp.zeros((len(passes), places.shape[1]), z.dtype)

        def spread(shift: Rows) -> Float[Array, " dim"]:
            """Steps that are joined shift their normals alike."""
            rows = shift * (closing == closing[0])[:, None] if self.spot_only else shift[closing]
            return jnp.zeros_like(z).at[places].set(rows)

        def rows(entries: Float[Array, "steps *assets"]) -> Rows:
            entries = entries.reshape(len(early), -1)
            return entries[closing[:1]] if self.spot_only else entries

        def state(model: Model, times: Array, shift: Rows) -> Rows:
            path = model.path((z + spread(shift))[: model.dim(len(times))], times)
            log_growth = path.log_growth
            return rows(path.values if log_growth is None else jnp.log(path.spot) + log_growth)

        def slope(model: Model, times: Array, shift: Rows, move: Rows) -> Rows:
            if affine:
                return rows(model.path_along(z, times, spread(move))[1])
            return jax.jvp(partial(state, model, times), (shift,), (move,))[1]

        anchored = Transitions.of(partial(slope, self.anchor, fixed_times, zero), zero, passes)
        shift, target = zero, state(self.anchor, fixed_times, zero)
        iterations = 1 if affine and self.spot_only else self.order  # chord method: one order each
        for _ in range(iterations):
            shift = shift - anchored.solve(state(model, early, shift) - target)
        moved = Transitions.of(partial(slope, model, early, shift), zero, passes)
        move = spread(shift)
        log_ratio = -(move * (z + move / 2)).sum() - anchored.log_stretch(moved)
        return z + move, jnp.exp(log_ratio) * jnp.where(anchored.markov, 1.0, jnp.nan)

    def validity(self, times: Float[Array, " steps"]) -> Float[Array, ""]:
        """1 if moving only the first step's normals fixes the whole path, and NaN if not."""
        if not self.spot_only:
            return jnp.ones(())
        return jnp.where(stop_gradient(self)._is_fixed(stop_gradient(times)), 1.0, jnp.nan)

    def _is_fixed(self, times: Float[Array, " steps"]) -> Bool[Array, ""]:
        z = jnp.asarray(pilot_points(self.dim(len(times)))[0] / 4)

        def values(step: Float[Array, ""]) -> Float[Array, "steps *assets"]:
            model = shifted(self.model, "spot", step * _uneven(spot_of(self.model)))
            moved, _ = replace(self, order=1).change_variables(model, z, times)
            return model.path(moved, times).values

        path, change = jax.jvp(values, (0.0,), (1.0,))
        change = change.T * (times > 0)  # until time passes, the path is the spot itself
        return jnp.abs(change).max() <= 1e-4 * jnp.abs(path).max()


def with_fixed_path(claim: Claim, anchor: Model, spot_only: bool, order: int = 1) -> Claim:
    return claim.replaced(model=FixedPathModel(claim.model, anchor, spot_only, order))


class ChangeOfVariablesPlan(Wrapper):
    """The same change of variables, around an integrand whose model cannot be replaced."""

    fixed: FixedPathModel
    times: Float[Array, " steps"]

    def transform(self, integrand: AbstractIntegrand) -> AbstractIntegrand:
        return ChangeOfVariables(integrand, self.fixed, self.times)


class ChangeOfVariables(Transformed):
    fixed: FixedPathModel
    times: Float[Array, " steps"]

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        moved, ratio = self.fixed.change_variables(self.fixed.model, z, self.times)
        return self.base(moved) * ratio * self.fixed.validity(self.times)


def has_likelihood_ratio(claim: Claim) -> bool:
    """Whether the model has a normal for each entry of its path, and no more that move it."""
    entries = len(claim.times) * int(np.prod(asset_shape(claim.model)))
    return 0 < entries == len(_movable(claim.model, len(claim.times)))


def _movable(model: Model, steps: int) -> Int[np.ndarray, " normals"]:
    affine = model.affine_normals(steps)
    return np.arange(model.dim(steps)) if affine is None else np.flatnonzero(affine)


def _closing_steps(times: Float[Array, " steps"]) -> Int[Array, " steps"]:
    """For each step, the one that uses its normals: itself, unless it has no length."""
    passes = jnp.diff(times, prepend=0.0) > 0
    return lax.cummin(jnp.where(passes, np.arange(len(times)), len(times) - 1), reverse=True)


def _uneven(x: Float[Array, "..."]) -> Float[Array, "..."]:
    return x * (2 + np.cos(np.arange(x.size)).reshape(x.shape))
