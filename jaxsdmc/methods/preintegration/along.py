"""What the integrands that work along a line through an affine claim have in common."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsdmc.core.claim import Claim
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.methods.preintegration.entries import steps_read
from jaxsdmc.methods.preintegration.expansion import DENSE_NORMALS, expand
from jaxsdmc.methods.preintegration.line import DenseLine, Line, ModelLine, affine_normals
from jaxsdmc.numerics.arrays import matmul
from jaxsdmc.numerics.linalg import Rotation
from jaxsdmc.numerics.types import Array


def line_along(claim: Claim, direction: Float[Array, " dim"]) -> Line:
    _, origin, loadings = expand(claim)
    if loadings is None or claim.dim > DENSE_NORMALS or not np.all(affine_normals(claim)):
        return ModelLine(direction, claim.model, claim.times, steps_read(claim))
    slopes = matmul(direction, loadings)
    return DenseLine(direction, origin, loadings - direction[:, None] * slopes, slopes)


class AlongLine(AbstractIntegrand):
    line: Line

    def path(self, z: Float[Array, " dim"]) -> Float[Array, " entries"]:
        return jnp.exp(self.line.through(z).levels)

    def rotated(self, rotation: Rotation) -> AbstractIntegrand:
        if not isinstance(self.line, DenseLine):
            return super().rotated(rotation)
        turn = rotation(np.eye(self.dim))
        turned = (matmul(turn, self.line.direction), matmul(turn, self.line.loadings))
        return eqx.tree_at(lambda form: (form.line.direction, form.line.loadings), self, turned)
