"""Preintegration with directions from the model's covariance, so that planning needs no pilot."""

import numpy as np
from jaxtyping import Bool, PRNGKeyArray

from jaxsdmc.core.claim import Claim, asset_shape, is_stepped
from jaxsdmc.core.directions import Found
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Method, Plan
from jaxsdmc.methods.preintegration.expansion import affine_version, expand
from jaxsdmc.methods.preintegration.first_passage import FirstPassage, must_come_back
from jaxsdmc.methods.preintegration.line import affine_normals
from jaxsdmc.methods.preintegration.method import PreintegratedPlan
from jaxsdmc.methods.preintegration.tilt import NUDGE, confined
from jaxsdmc.methods.rotated import RotatedPlan
from jaxsdmc.methods.sobol import SobolPlan
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import certainly, matmul
from jaxsdmc.numerics.linalg import principal_directions, usual_count
from jaxsdmc.numerics.types import Array

_BLOCK = 256  # the samples of a replicate in the first round, which is often the only one


class PreintegratedPCA(Method):
    """For one lognormal asset and affine legs: the steepest direction is integrated in closed form,
    and Sobol points run along the principal components of the rest of the log path."""

    @staticmethod
    def suits(claim: Claim) -> bool:
        if is_stepped(claim) or asset_shape(claim.model):
            return False
        return bool(np.all(affine_normals(claim))) and affine_version(claim) is claim

    def plan(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
        assert isinstance(integrand, Claim)
        legs, origin, loadings = expansion = expand(integrand)
        assert loadings is not None
        terms = [t for leg in legs for t in (leg.amount, *leg.conditions, *leg.survival)]
        weights = [each.dense(len(origin)) for each in terms if each.weights.size]
        read = 1.0 * xp.concatenate(weights).any(axis=0)

        # An early hit leaves more time to come back, so there the mean log price is the direction.
        first_passage = must_come_back(expansion)
        wanted = matmul(loadings, xp.where(first_passage, read, weights[0][0] * xp.exp(origin)))
        wanted = wanted * xp.sign(wanted[abs(wanted).argmax()])
        direction = confined(integrand, xp.maximum(wanted, NUDGE * wanted.max()))

        rest = (loadings - direction[:, None] * matmul(direction, loadings)) * read
        rows = principal_directions(rest.T, usual_count(integrand.dim))
        rows = xp.where(first_passage, xp.concatenate([direction[None], rows[:-1]]), rows)
        inner = RotatedPlan(_ShortSobolPlan(), Found(rows), "PCA")
        return PreintegratedPCAPlan(inner, direction, first_passage=first_passage)


class PreintegratedPCAPlan(PreintegratedPlan):
    """It serves only the claim that it was made for."""

    first_passage: Bool[Array, ""] = np.False_

    def transform(self, integrand: AbstractIntegrand) -> AbstractIntegrand:
        if isinstance(integrand, Claim) and certainly(self.first_passage):
            return FirstPassage(integrand, self.direction)
        return super().transform(integrand)

    @property
    def name(self) -> str:
        return f"Preintegrated({self.inner.name})"


class _ShortSobolPlan(SobolPlan):
    @property
    def name(self) -> str:
        return "Sobol"

    def batch(self, points: int) -> int:
        return _BLOCK
