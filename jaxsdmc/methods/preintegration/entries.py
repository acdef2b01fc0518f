"""The entries of a path that a product reads. Most of a stepped model's lie between its dates."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Shaped

from jaxsdmc.core.claim import Claim
from jaxsdmc.core.dates import Dates
from jaxsdmc.core.integrand import normal_like
from jaxsdmc.core.path import Path
from jaxsdmc.core.product import Leg
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.caches import by_structure
from jaxsdmc.tracing.smoothness import forms

Steps = tuple[int, ...]


@by_structure
def steps_read(claim: Claim) -> Steps:
    """The steps at whose ends the legs read the path: all of them, if they go around `Path.at`."""
    every = tuple(range(len(claim.times)))
    if not claim.model.stepping:
        return every
    slots: set[int] = set()

    class Recording(Path):
        def at(self, dates: Dates) -> Float[Array, "..."]:
            slots.update(dates.values)
            return jnp.ones_like(super().at(dates))

    def legs(claim: Claim, z: Float[Array, " dim"]) -> list[Leg]:
        return claim.discounted_legs(Recording(**vars(claim.simulate(z))))

    otherwise = any(jax.tree.leaves(forms(legs, claim, normal_like(claim))))
    read = tuple(slot - 1 for slot in sorted(slots) if slot)
    return every if otherwise or not read else read


def entries_of(path: Shaped[Array, "steps *assets"], steps: Steps) -> Shaped[Array, " entries"]:
    return (path if len(steps) == len(path) else path[np.array(steps)]).reshape(-1)


def path_of(
    entries: Float[Array, " entries"], steps: Steps, shape: tuple[int, ...]
) -> Float[Array, "steps *assets"]:
    """A path with these entries, and 1 on the steps that are not read."""
    rows = entries.reshape(len(steps), *shape[1:])
    return rows if len(steps) == shape[0] else jnp.ones(shape).at[np.array(steps)].set(rows)
