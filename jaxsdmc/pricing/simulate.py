"""The `simulate` verb."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxsdmc.core.checks import Numbers, whole
from jaxsdmc.core.claim import Claim
from jaxsdmc.core.model import Model
from jaxsdmc.numerics.random import Seed, normals, seed_of
from jaxsdmc.numerics.slices import map_rows
from jaxsdmc.numerics.types import Array
from jaxsdmc.products.payoff import Payoff
from jaxsdmc.runtime.compiling import compiled


def simulate(
    model: Model, times: Numbers, key: PRNGKeyArray, *, paths: int
) -> Float[Array, "paths times *assets"]:
    """Independent paths of the model at the given times. More paths extend the same ones."""
    observer = Claim(model, Payoff(jnp.sum, times))
    return _draw.on_device(observer, seed_of(key), whole("paths", paths), observer.check())


@compiled
def _draw(
    observer: Claim, seed: Seed, paths: int, valid: Array
) -> Float[Array, "paths times *assets"]:
    z = normals(seed, jnp.arange(paths, dtype=np.uint32), observer.dim)
    payoff = observer.product
    assert isinstance(payoff, Payoff)
    values = map_rows(lambda z: observer.simulate(z).at(payoff.times), z)
    return values * jnp.where(valid, 1.0, jnp.nan)
