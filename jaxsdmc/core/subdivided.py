"""An exact model on a finer grid, for payoffs that depend on its path between their dates."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxsdmc.core.dates import opening_timeline
from jaxsdmc.core.model import Model, Stepping
from jaxsdmc.core.path import Path
from jaxsdmc.numerics.types import Array


class Subdivided(Model):
    """The path is exact at every step. `order` is the weak order of the payoff's discretisation."""

    model: Model
    order: int = eqx.field(static=True)

    @property
    def stepping(self) -> Stepping:
        return Stepping(self.order, fixed=False)

    def dim(self, steps: int) -> int:
        return self.model.dim(steps)

    def affine_normals(self, steps: int) -> Bool[np.ndarray, " dim"] | None:
        return self.model.affine_normals(steps)

    def refine(self, times: Float[np.ndarray, " dates"]) -> Float[np.ndarray, " steps"]:
        return opening_timeline(times)

    def path(self, z: Float[Array, " dim"], times: Float[Array, " steps"]) -> Path:
        """Zero-length steps share the next step's time equally, and repeat the last value."""
        known = jnp.append(0.0, jnp.where(times > 0, times, 0.0))
        place, real = np.arange(1, len(known)), jnp.diff(known) > 0
        last = lax.cummax(jnp.where(real, place, 0))
        coming = lax.cummin(jnp.where(real, place, len(times)), reverse=True)
        share = (place - last) / jnp.maximum(coming - last, 1)
        path = self.model.path(z, known[last] + share * (known[coming] - known[last]))

        def on_grid(later: Array | None, today: Array | float) -> Array:
            if later is None:
                return None
            return jnp.concatenate([jnp.broadcast_to(today, (1, *later.shape[1:])), later])[last]

        variances = path.variances
        if variances is not None:
            variances = jnp.diff(on_grid(variances.cumsum(axis=0), 0.0), axis=0, prepend=0.0)
        return dataclasses.replace(
            path,
            times=times,
            values=on_grid(path.values, path.spot),
            discounts=on_grid(path.discounts, 1.0),
            log_growth=on_grid(path.log_growth, 0.0),
            variances=variances,
        )
