"""Padding a Bermudan's dates to one of a few sizes, so that a book's Bermudans share their code."""

import numpy as np
from jaxtyping import Bool

from jaxsdmc.core.checks import as_arrays
from jaxsdmc.core.dates import is_after, timeline
from jaxsdmc.core.model import Model
from jaxsdmc.core.product import Product
from jaxsdmc.core.timeline import outline
from jaxsdmc.exercise.bermudan import Bermudan
from jaxsdmc.exercise.european import has_closed_form
from jaxsdmc.numerics.types import Array
from jaxsdmc.products.padding import occurrences, padded_times

_SIZES = (16, 64)  # fitting a date costs a millisecond, and compiling a shape some seconds


class PaddedBermudan(Bermudan):
    """A Bermudan with idle dates between its own."""

    is_own: Bool[Array, " dates"]

    def __init__(self, bermudan: Bermudan, times: np.ndarray) -> None:
        super().__init__(bermudan.product, times)
        self.is_own = occurrences(bermudan.dates, np.asarray(self.dates)) > 0

    def _may_exercise(self) -> Bool[Array, " dates"]:
        return super()._may_exercise() & self.is_own


def with_idle_dates(model: Model, product: Product) -> Product:
    """A Bermudan whose policy is found by quadrature, padded. All else is returned as it is."""
    if type(product) is not Bermudan or product.paths is not None or model.stepping:
        return product
    path = outline(as_arrays(model))
    if path.values.ndim > 1 or not has_closed_form(product.product, path):
        return product
    product.check()
    times = padded_times(timeline(product), not is_after(product.times.values[0], 0.0), _SIZES)
    return product if times is None else PaddedBermudan(product, times)
