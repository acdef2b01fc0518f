"""The times on which a product is simulated under a model."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsdmc.core.dates import Continuously, Dates, placed, timeline
from jaxsdmc.core.model import Model
from jaxsdmc.core.path import Path
from jaxsdmc.core.product import Product
from jaxsdmc.core.protocols import TimeDependent
from jaxsdmc.core.subdivided import Subdivided
from jaxsdmc.core.trees import parts
from jaxsdmc.numerics.arrays import stop_gradient
from jaxsdmc.numerics.tracers import is_traced, on_host
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.caches import by_structure


@by_structure
def outline(model: Model) -> Path:
    """A path of one step, with shapes in place of its arrays."""
    return eqx.filter_eval_shape(type(model).path, model, np.zeros(model.dim(1)), np.ones(1))


def resolved(model: Model, product: Product) -> Model:
    """The model, subdivided if the product is monitored continuously and no bridge is exact."""
    if model.stepping or not parts(product, Continuously):
        return model
    path = outline(model)
    # On several assets a bridge treats one level, or each asset alone, which has weak order 1.
    order = path.bridge_order or (1 if path.values.ndim > 1 else None)
    return model if order is None else Subdivided(model, order)


def laid_out(model: Model, product: Product) -> tuple[Product, Float[Array, " steps"]]:
    """The product with slots in place of its dates, and the times that the slots stand for.

    A path is a Brownian bridge only while the model's coefficients are constant, so a continuously
    monitored product also gets a time wherever one of them changes.
    """
    dates = timeline(product)
    monitored = len(dates) and parts(product, Continuously)
    curves = parts(model, TimeDependent) if monitored else []
    knots = [on_host(stop_gradient(curve.knots)) for curve in curves]
    if is_traced(knots):
        return _around_unknown(model, product, dates, jnp.concatenate(knots))
    knots = [Dates(np.unique(each[(each > 0) & (each < dates[-1])])) for each in knots]
    times = model.refine(timeline((product, knots)))
    return placed(product, times), times


def _around_unknown(
    model: Model, product: Product, dates: Float[np.ndarray, " dates"], knots: Float[Array, " n"]
) -> tuple[Product, Float[Array, " steps"]]:
    """A traced knot may fall between any two dates, so each gap gets a spare time for each knot."""
    starts, ends = np.append(0.0, dates[:-1])[:, None], dates[:, None]
    # Irregular, so that a spare time does not coincide with a knot and leave a zero-length step.
    spare = starts + (ends - starts) * np.sin(np.arange(1, len(knots) + 1) / len(knots))
    chosen = jnp.sort(jnp.where((starts < knots) & (knots < ends), knots, spare), axis=1)
    nominal = np.append(0.0, np.hstack([spare, ends]))
    actual = jnp.append(0.0, jnp.hstack([chosen, ends]))
    times = model.refine(nominal[1:])
    return placed(product, times), jnp.interp(times, nominal, actual)
