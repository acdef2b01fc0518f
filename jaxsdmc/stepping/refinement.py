"""One claim on finer and coarser steps, driven by the same Brownian path."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxsdmc.core.claim import Claim
from jaxsdmc.core.dates import Continuously, Slots
from jaxsdmc.core.trees import map_parts, parts
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.types import Array

_FEWEST = 48  # steps; at weak order 2 they have under twice the bias of the usual 64


def weak_order(claim: Claim) -> int:
    """The scheme's weak order. Continuous monitoring has 1: its bridge fixes the coefficients."""
    assert claim.model.stepping is not None
    return 1 if parts(claim.product, Continuously) else claim.model.stepping.order


def depth(claim: Claim) -> int:
    """How often steps can be joined in pairs before a date of the product falls inside one."""
    slots = (slot for dates in parts(claim.product, Slots) for slot in dates.values)
    common = math.gcd(len(claim.times), *slots)
    return (common & -common).bit_length() - 1


def coarsened(claim: Claim, halvings: int = 1) -> Claim:
    """The claim with its steps joined in pairs, so many times over.

    Only its times change: all but the last step of each group get zero length. So it takes the same
    normals, the same plan and the same compiled code.
    """
    return _on(claim, joined(claim.times, _stride(claim.times) << halvings), lambda slots: slots)


def joined(times: Float[Array, " steps"], stride: Int[Array, ""] | int) -> Float[Array, " steps"]:
    """A timeline as long as this one, on which time passes only at every `stride`-th step."""
    return xp.append(0.0, times)[np.arange(1, len(times) + 1) // stride * stride]


def halved(claim: Claim, halvings: int = 1) -> Claim:
    """The claim with each step cut in two, so many times over. It takes more normals."""
    steps, pieces, stride = len(claim.times), 1 << halvings, _stride(claim.times)
    group, part = divmod(np.arange(1, pieces * steps + 1) // stride, pieces)
    knots = xp.append(0.0, claim.times)
    low, high = knots[group * stride], knots[((group + 1) * stride).clip(max=steps)]
    return _on(claim, low + (high - low) * part / pieces, lambda slots: slots * pieces)


def thinned(claim: Claim, halvings: int) -> Claim:
    """The claim with its steps joined in pairs, so many times over. It takes fewer normals."""
    stride = 1 << halvings
    return _on(claim, claim.times[stride - 1 :: stride], lambda slots: slots // stride)


def first_try(claim: Claim, rtol: float | None) -> Claim:
    """The claim on half of its steps, if a relative tolerance is loose enough and 48 are left.

    On `n` steps to a last date `T` of a year or more, the relative bias at weak order `p` is taken
    to be `T / n^p`. For one-year Asians under Heston it was 0.02 to 0.8 of that.
    """
    steps = len(claim.times) // 2
    if rtol is None or steps < _FEWEST or depth(claim) < 3:  # two more halvings measure the bias
        return claim
    is_loose = max(float(claim.times[-1]), 1.0) / steps ** weak_order(claim) <= rtol
    return thinned(claim, 1) if is_loose else claim


def _stride(times: Float[Array, " steps"]) -> Int[Array, ""]:
    """How many steps have been joined into each."""
    return (times > 0).argmax() + 1


def _on(claim: Claim, times: Float[Array, " steps"], move: Callable[[Any], Any]) -> Claim:
    """The claim on another timeline, to which `move` carries the positions of its dates."""
    product = map_parts(lambda slots: Slots(move(np.asarray(slots))), Slots, claim.product)
    return claim.replaced(product=product, times=times, dim=claim.model.dim(len(times)))
