"""The proposal of importance sampling: a mixture of normals with shifted means."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Float

from jaxsdmc.core.integrand import Transformed
from jaxsdmc.core.product import Leg
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import matmul
from jaxsdmc.numerics.linalg import unit
from jaxsdmc.numerics.module import Module
from jaxsdmc.numerics.normal import cdf
from jaxsdmc.numerics.types import Array


class ShiftedNormals(Module):
    """`Σ shares[k] · N(shifts[k], 1)`. A component whose share is 0 is never drawn."""

    shifts: Float[Array, "parts dim"]
    shares: Float[Array, " parts"]

    @property
    def main_shift(self) -> Float[Array, " dim"]:
        """The shift with the largest share."""
        return xp.take(self.shifts, self.shares.argmax(), axis=0)

    def log_ratios(self, z: Float[Array, " dim"]) -> Float[Array, " parts"]:
        """The log of each component's density, share included, over the standard normal's."""
        return jnp.log(self.shares) + matmul(self.shifts, z) - (self.shifts**2).sum(axis=1) / 2

    def draw(self, w: Float[Array, " dim"]) -> tuple[Float[Array, " dim"], Float[Array, ""]]:
        """Map a standard normal `w` to a draw from the mixture, and its log likelihood ratio."""
        if len(self.shares) == 1:
            (shift,) = self.shifts
            return w + shift, -matmul(w + shift / 2, shift)
        z = self._mixed(w)
        return z, -jax.nn.logsumexp(self.log_ratios(z))

    def _mixed(self, w: Float[Array, " dim"]) -> Float[Array, " dim"]:
        """`Φ(w · axis)` picks the component, and is then rescaled and inverted to a fresh normal.

        So no extra normal is needed, and strata or Sobol points along the main shift divide the
        samples between the components exactly.
        """
        main = self.main_shift
        axis = unit(jnp.where(main.any(), main, 1.0))
        order = jnp.argsort(jnp.where(self.shares > 0, matmul(self.shifts, axis), jnp.inf))
        shifts, shares = jnp.asarray(self.shifts)[order], jnp.asarray(self.shares)[order]
        before = jnp.cumsum(shares) - shares
        after = jnp.cumsum(shares[::-1])[::-1] - shares
        x = matmul(w, axis)
        part = ((cdf(x) >= before) & (shares > 0)).sum() - 1
        # Counting from whichever end is nearer keeps both tails accurate.
        below, above = cdf(x) - before[part], cdf(-x) - after[part]
        tail = jnp.minimum(below, above) / shares[part]
        tail = jnp.where(tail > 0, tail, np.finfo(w.dtype).eps)
        return w + (jnp.where(below < above, 1.0, -1.0) * ndtri(tail) - x) * axis + shifts[part]


class Shifted(Transformed):
    """The base at a draw from `proposal`, times the likelihood ratio."""

    proposal: ShiftedNormals

    def __call__(self, w: Float[Array, " dim"]) -> Float[Array, "..."]:
        z, log_weight = self.proposal.draw(w)
        return self.base(z) * jnp.exp(log_weight)

    def legs(self, w: Float[Array, " dim"]) -> list[Leg]:
        z, log_weight = self.proposal.draw(w)
        return [leg.scaled(jnp.exp(log_weight)) for leg in self.base.legs(z)]

    def path(self, w: Float[Array, " dim"]) -> Float[Array, "..."]:
        return self.base.path(w + self.proposal.main_shift)

    def smooth_part(self, w: Float[Array, " dim"]) -> Float[Array, ""]:
        return self.base.smooth_part(w + self.proposal.main_shift)
