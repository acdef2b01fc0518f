"""The default method: its candidates, and the plan that records its choice among them."""

from collections.abc import Iterator

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxsdmc.core.claim import Claim, is_stepped, path_forms
from jaxsdmc.core.exercise import Exercisable
from jaxsdmc.core.integrand import AbstractIntegrand, normal_like
from jaxsdmc.core.method import Method, Wrapper
from jaxsdmc.core.trees import parts
from jaxsdmc.core.work import sample_work
from jaxsdmc.directions.brownian_bridge import BrownianBridge
from jaxsdmc.methods.derived import Derived
from jaxsdmc.methods.martingale_control import MartingaleControl, can_hedge, extremes
from jaxsdmc.methods.preintegration.entries import steps_read
from jaxsdmc.methods.preintegration.expansion import affine_version, expand
from jaxsdmc.methods.preintegration.line import affine_normals, log_path_suffices
from jaxsdmc.methods.preintegration.parts import (
    FEW_LEGS,
    has_few_parts,
    only_kinks,
    roughest_amount,
)
from jaxsdmc.methods.preintegration.piecewise import PiecewiseForm
from jaxsdmc.methods.preintegration.pilot_differences import needs_differences
from jaxsdmc.methods.preintegration.systematic import Systematic, SystematicMean
from jaxsdmc.methods.sobol import Sobol, SobolPlan
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.caches import by_structure
from jaxsdmc.tracing.smoothness import Form

_FEW_SUMS = 4  # whose roots a closed form finds for about the work of the payoff
_MANY_DATES = 24  # on fewer, rotation leaves little for a hedge to remove
_COUNTS = (8, 32)  # of systematic points: 8 suit a Phoenix best, and 32 a TARF


class Auto(Derived):
    """Preintegration, controls, rotation and Sobol points, each wherever it pays.

    It derives a method from the traced program, and sets that against Sobol points, with and
    without the Brownian bridge. It takes the one with the least variance in a pilot run, times the
    work counted in its program. `Estimate.method` names the result, and the plan prints the reason.

    A traced call can run no pilot, and takes the derived method. So does a method that wraps this
    one, and so do derivatives, since they need its smoothness.
    """

    def for_derivatives(self) -> Method:
        return Derived()


class ChosenPlan(Wrapper):
    """The plan that `Auto` chose, and the evidence.

    Attributes:
        is_derived: Whether it is the plan that derivatives are taken on too.
        reason: Why it was chosen, in words.
        candidates: The names of the plans that ran a pilot.
        scores: For each of those, the variance times the samples, and the work in a sample.
    """

    is_derived: bool = eqx.field(static=True)
    reason: str = eqx.field(static=True)
    candidates: tuple[str, ...] = eqx.field(static=True, default=())
    scores: Float[Array, "candidates 2"] | None = None

    @property
    def name(self) -> str:
        return self.inner.name

    def for_derivatives(self) -> Method:
        return self.inner if self.is_derived else Derived()

    def _tuning(self) -> dict[str, object]:
        rows = zip(self.candidates, () if self.scores is None else self.scores, strict=True)
        lines = [f"{name}: variance {score[0]:.2g}, work {score[1]:.0f}" for name, score in rows]
        return super()._tuning() | {"choice": "\n".join([self.reason, *lines])}


def settled(integrand: AbstractIntegrand) -> str:
    """Why the derived method needs no pilot to beat Sobol points, or else an empty string."""
    if integrand.dim <= 1:
        return "there is at most one normal, and so no bridge"
    if _is_array(integrand):
        return "no one variance ranks the methods for an array of means"
    if parts(integrand, Exercisable):
        return "an exercise decision has no boundary to integrate between"
    if isinstance(integrand, Claim) and is_cheap_and_smooth(integrand):
        return "its closed form removes the payoff's boundaries, for about the work of the payoff"
    return ""


@by_structure
def _is_array(integrand: AbstractIntegrand) -> bool:
    if isinstance(integrand, Claim):
        return False
    value = eqx.filter_eval_shape(type(integrand).__call__, integrand, normal_like(integrand))
    return value.ndim > 0


def is_cheap_and_smooth(claim: Claim) -> bool:
    """With many boundaries, the normals that are not affine may leave most of the variance."""
    if len(path_forms(claim)) > FEW_LEGS or (affine := affine_version(claim)) is None:
        return False
    legs = expand(affine).legs
    sums = sum(c.constant.size for leg in legs for c in leg.conditions + leg.survival if c.is_sum)
    is_smooth = np.all(affine_normals(claim)) or all(leg.boundaries <= 2 for leg in legs)
    return bool(is_smooth) and sums <= _FEW_SUMS


def candidates(integrand: AbstractIntegrand) -> Iterator[Method]:
    """What to set against Sobol points. A call that runs no pilot takes the first."""
    is_open = integrand.dim > 1 and not parts(integrand, Exercisable)
    if not (is_open and isinstance(integrand, Claim)):
        yield Derived()
        return
    if is_practical := _is_practical(integrand):
        yield Derived()
    if not (is_practical and only_kinks(path_forms(integrand))):
        yield from map(Systematic, _COUNTS if log_path_suffices(integrand) else _COUNTS[:1])
    elif _may_hedge(integrand):
        yield MartingaleControl(Sobol(BrownianBridge()))


def _may_hedge(claim: Claim) -> bool:
    """Whether a martingale control may pay, and the derived method has none."""
    if not is_stepped(claim) or len(steps_read(claim)) < _MANY_DATES:
        return False
    return can_hedge(claim) and not extremes(claim)


@by_structure
def _is_practical(claim: Claim) -> bool:
    """Whether exact preintegration is worth compiling.

    Where there are many discontinuities, a few systematic points on each line remove nearly as much
    of the variance. They are cheaper than a search for each boundary through the model, and than
    some piecewise forms.
    """
    if len(path_forms(claim)) > FEW_LEGS:
        return False
    if affine_version(claim) is not None or only_kinks(path_forms(claim)):
        return True
    if needs_differences(claim):
        axis = np.eye(1, claim.dim)[0]
        most = SystematicMean(claim, axis, np.array(2 * _COUNTS[-1], np.int32))
        return sample_work(SobolPlan(), PiecewiseForm(claim, axis)) < sample_work(SobolPlan(), most)
    return roughest_amount(claim) < Form.DISCONTINUOUS and has_few_parts(claim)
