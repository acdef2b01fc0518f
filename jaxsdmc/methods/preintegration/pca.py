"""Preintegration with directions from the model's covariance, so that planning needs no pilot."""

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxsdmc.core.claim import Claim, asset_shape, is_stepped
from jaxsdmc.core.directions import Found
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import REPLICATES, Method, Plan, Wrapper
from jaxsdmc.methods.preintegration.expansion import affine_version, expand
from jaxsdmc.methods.preintegration.first_passage import FirstPassagePlan, must_come_back
from jaxsdmc.methods.preintegration.line import affine_normals
from jaxsdmc.methods.preintegration.method import PreintegratedPlan
from jaxsdmc.methods.preintegration.terms import AffineLeg
from jaxsdmc.methods.preintegration.tilt import NUDGE, confined
from jaxsdmc.methods.rotated import RotatedPlan
from jaxsdmc.methods.sobol import SobolPlan
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import certainly, matmul
from jaxsdmc.numerics.linalg import principal_directions, usual_count
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.blas import one_blas_thread

_SMOOTH, _KINKED = 2**10, 2**12  # points in the first round, which is often the only one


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
        # An early hit leaves more time to come back, so there the early log prices all count.
        first_passage, weights = must_come_back(expansion), _weights(legs, len(origin))
        early = weights.any(axis=0) & (np.arange(len(origin)) < len(origin) - 1)
        gradient = xp.where(first_passage, early, weights[0] * xp.exp(origin))
        wanted = matmul(loadings, gradient)
        wanted = wanted * xp.sign(wanted[abs(wanted).argmax()])
        direction = confined(integrand, xp.maximum(wanted, NUDGE * wanted.max()))
        opening = _KINKED if any(leg.boundaries > 1 for leg in legs) else _SMOOTH
        return PreintegratedPCAPlan(_ShortSobolPlan(opening), direction, first_passage)


def _weights(legs: list[AffineLeg], size: int) -> Float[Array, "elements size"]:
    """The weights on the path of all that is random in the legs, the first amount's first."""
    terms = [each for leg in legs for each in (leg.amount, *leg.conditions, *leg.survival)]
    return xp.concatenate([each.dense(size) for each in terms if each.weights.size])


class PreintegratedPCAPlan(Wrapper):
    direction: Float[Array, " dim"]
    first_passage: Bool[Array, ""]

    def resolve(self, integrand: AbstractIntegrand) -> tuple[Plan, AbstractIntegrand]:
        assert isinstance(integrand, Claim)
        return self.fixed_at(integrand).resolve(integrand)

    @one_blas_thread()
    def fixed_at(self, claim: Claim) -> Plan:
        """The plan on this claim's principal components, which then move with no parameter."""
        direction, expansion = self.direction, expand(claim)
        if claim.dim == 1:
            return PreintegratedPlan(self.inner, direction)
        legs, origin, loadings = expansion
        assert loadings is not None
        rest = loadings - direction[:, None] * matmul(direction, loadings)
        rest = rest.T * _weights(legs, len(origin)).any(axis=0)[:, None]
        first_passage = certainly(self.first_passage) and certainly(must_come_back(expansion))
        if first_passage:
            rest = xp.vstack([abs(rest).sum() * direction, rest])  # it is sampled, and comes first
        components = Found(principal_directions(rest, usual_count(len(origin))))
        kind = FirstPassagePlan if first_passage else PreintegratedPlan
        return kind(RotatedPlan(self.inner, components, "PCA"), direction, shared=first_passage)

    @property
    def name(self) -> str:
        return "Preintegrated(Sobol(PCA))"


class _ShortSobolPlan(SobolPlan):
    opening: int = eqx.field(static=True)

    @property
    def name(self) -> str:
        return "Sobol"

    @property
    def first_round(self) -> int:
        return self.opening

    def batch(self, points: int) -> int:
        """One size for every run, the shortest pilot included, so that its kernel compiles once."""
        return min(self.points(points), _SMOOTH // REPLICATES)
