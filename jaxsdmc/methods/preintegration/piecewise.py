"""Preintegration of a payoff with many discontinuities, read from its traced program."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jaxtyping import Float

from jaxsdmc.core.claim import Claim, asset_shape, forms_beside_path, path_forms, total
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.methods.preintegration.line import LineMean, PathLine, affine_normals
from jaxsdmc.methods.preintegration.parts import only_kinks
from jaxsdmc.numerics.annotations import continuous, smooth
from jaxsdmc.numerics.arrays import float_dtype, matmul
from jaxsdmc.numerics.derivatives import spoil_past
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.caches import by_structure
from jaxsdmc.runtime.compiling import precisely
from jaxsdmc.runtime.meshes import trace_off_mesh
from jaxsdmc.tracing.cumulative import as_scan
from jaxsdmc.tracing.interpreter import pruned, rewritten
from jaxsdmc.tracing.piecewise.rules import along_line
from jaxsdmc.tracing.piecewise.values import NotPiecewiseError

_ROUNDING = 1e-5  # of the terms' size. The mean of booleans has 32 bits, whatever the precision.
_NEAR = 0.5  # to a root that was searched for, which on a rare line is this far out


class PiecewiseForm(LineMean):
    """A claim's mean along one direction, where its payoff is a sum of exponentials on intervals.

    The mean of that sum is one of normal probabilities. The payoff's difference from the sum is
    sampled beside it, so the result is unbiased even where the sum is not quite the payoff. A
    sample that shows such a difference makes the derivatives that it would spoil NaN.
    """

    base: Claim

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        program = _program(self.base)
        assert program is not None
        _, path, slopes = PathLine.through(self.base, z, self.direction)
        arrays = jax.tree.leaves(eqx.filter(self.base, eqx.is_array))
        given = (*arrays, path.log_growth, slopes, matmul(z, self.direction))
        return path.weight * jax.core.eval_jaxpr(program.jaxpr, program.consts, *given)[0]


def is_piecewise(integrand: AbstractIntegrand) -> bool:
    """Whether it is a claim that has a `PiecewiseForm`."""
    is_affine = isinstance(integrand, Claim) and affine_normals(integrand) is not None
    return is_affine and _program(integrand) is not None


@by_structure
def _program(claim: Claim) -> core.ClosedJaxpr | None:
    """`_integrated`, traced once, and without the many forms that its result does not need."""
    if any(jax.tree.leaves(forms_beside_path(claim))):
        return None
    arrays, rest = eqx.partition(claim, eqx.is_array)
    path = jax.ShapeDtypeStruct((len(claim.times), *asset_shape(claim.model)), float_dtype())
    try:
        traced, _ = trace_off_mesh(
            lambda arrays, *line: _integrated(eqx.combine(arrays, rest), *line),
            *(arrays, path, path, jax.ShapeDtypeStruct((), float_dtype())),
        )
    except NotPiecewiseError:
        return None
    return pruned(traced)


@precisely
def _integrated(
    claim: Claim,
    log_growth: Float[Array, "steps *assets"],
    slopes: Float[Array, "steps *assets"],
    x: Float[Array, ""],
) -> Float[Array, ""]:
    """The estimate for a line with these slopes, on which the log path at `x` is `log_growth`."""
    path = claim.simulate(jnp.zeros(claim.dim))

    def paid(values: Float[Array, "steps *assets"]) -> Float[Array, ""]:
        return total(claim.discounted_legs(replace(path, values=values)))

    payoff, prices = jax.make_jaxpr(paid)(log_growth), path.spot * jnp.exp(log_growth)
    with continuous():
        pieces, sets = along_line(payoff, path.spot, log_growth - slopes * x, slopes)
        mean = sum((each.mean().sum() for each in pieces), jnp.zeros_like(x))
    with smooth():
        fast = rewritten(payoff, as_scan)
        (value,) = jax.core.eval_jaxpr(fast.jaxpr, fast.consts, prices)
        terms = [each.at(x)[0] for each in pieces]
        residual = lax.stop_gradient(value - sum(each.sum() for each in terms))
        near = jnp.stack([False, *((abs(root - x) < _NEAR).any() for root in sets.searched)]).any()
        differs = abs(residual) > _ROUNDING * sum(abs(each).sum() for each in terms)
        is_wrong = jnp.stack([differs & ~near, *sets.missed]).any()
    # Where a boundary is missed the mean may not move at all, so every parameter is spoilt.
    parameters = jax.tree.leaves(eqx.filter(claim, eqx.is_inexact_array))
    moved, order = sum((each.sum() for each in parameters), mean), only_kinks(path_forms(claim))
    return (mean + residual) * spoil_past(int(order), moved, is_wrong)
