"""A claim as a function of its parameters."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxsdmc.core.checks import as_arrays, instance
from jaxsdmc.core.claim import Claim, asset_shape
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.model import Model
from jaxsdmc.core.product import Product
from jaxsdmc.core.protocols import HasInitial, HasSpot
from jaxsdmc.core.subdivided import Subdivided
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.caches import remembered
from jaxsdmc.runtime.program import Program


class Inputs(NamedTuple):
    """The model's and the product's numeric fields, as flat lists, and the passing of time."""

    model: list[Float[Array, "..."]]
    product: list[Float[Array, "..."]]
    elapsed: Float[Array, ""]


def numeric_fields(tree: PyTree) -> list[Float[Array, "..."]]:
    return jax.tree.leaves(eqx.filter(as_arrays(tree), eqx.is_inexact_array))


def with_fields(tree: PyTree, fields: list[Any]) -> Any:
    """`tree` with other things, numbers or not, in place of its numeric fields."""
    supply = iter(fields)
    return jax.tree.map(lambda x: next(supply) if eqx.is_inexact_array(x) else x, as_arrays(tree))


def without_dropped(product: Product, model: Model) -> Product:
    """The product with `None` in each field that it drops as paying nothing, such as a rebate."""
    prepared = as_arrays(product).prepare(asset_shape(as_arrays(model)))
    parts = jax.tree.leaves_with_path(prepared, lambda node: node is None)
    dropped = {path for path, node in parts if node is None}
    return jax.tree.map_with_path(lambda path, x: None if path in dropped else x, product)


def spot_of(model: Model) -> Any:
    """The field that delta is in, if there is one."""
    if isinstance(model, Subdivided):
        return spot_of(model.model)
    if isinstance(model, HasSpot):
        return model.spot
    return model.initial if isinstance(model, HasInitial) else None


class ParameterisedClaim(AbstractIntegrand):
    """A claim that can be rebuilt from other values of its inputs.

    `Product.prepare` may rearrange a product's fields. Here it is traced, so that every original
    field keeps its derivative.
    """

    inputs: Inputs
    fixed: Claim  # at the original inputs
    # From the product's fields to the claim's leaves that depend on them, by index.
    terms: Callable[[list[Array]], dict[int, Array]]

    @classmethod
    def of(cls, model: Model, product: Product) -> Self:
        instance("model", model, Model, "sd.BlackScholes(50, 0.05, 0.3)")
        live = without_dropped(instance("product", product, Product, "sd.European(50, 1)"), model)
        product.check()

        def prepare(fields: list[Array]) -> dict[int, Array]:
            made.append(Claim(model, eqx.combine(with_fields(live, fields), product)))
            leaves = jax.tree.leaves(made[0])
            first = len(jax.tree.leaves(model))
            # Binding leaves every number that does not depend on the fields as a NumPy array.
            return {i: x for i, x in enumerate(leaves) if i >= first and isinstance(x, jax.Array)}

        made: list[Claim] = []
        inputs = Inputs(numeric_fields(model), numeric_fields(live), np.zeros(()))
        terms = Program.trace_tree(prepare, inputs.product)
        return cls(made[0].dim, inputs, _with_leaves(made[0], terms(inputs.product)), terms)

    def at(self, inputs: Inputs) -> Self:
        return eqx.tree_at(lambda problem: problem.inputs, self, inputs)

    def stepped(self, change: Callable[[Claim], Any]) -> Self:
        """This problem after a change to its claim's timeline."""
        fixed = change(self.fixed)
        return replace(self, dim=fixed.dim, fixed=fixed)

    @property
    @remembered
    def claim(self) -> Claim:
        model, product, elapsed = self.inputs
        claim = _with_leaves(self.fixed, self.terms(product))
        later = with_fields(claim.model, model).later(elapsed)
        return as_arrays(claim.replaced(model=later, times=self.fixed.times - elapsed))

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        return self.claim(z)

    @property
    def stated(self) -> Claim:
        return self.claim

    def zero_variance_is_exact(self) -> np.bool_:
        """A missed rare event is reported by the run for the price."""
        return np.True_

    @property
    def leaves(self) -> list[Float[Array, "..."]]:
        return jax.tree.leaves(self.inputs)

    @property
    def size(self) -> int:
        """The number of entries in the inputs."""
        return sum(leaf.size for leaf in self.leaves)

    def moved(self, move: Float[Array, " entries"]) -> Self:
        """This problem with `move` added to its inputs, laid end to end."""
        leaves = [leaf + part for leaf, part in zip(self.leaves, self.split(move), strict=True)]
        leaves = [xp.asarray(leaf) for leaf in leaves]
        return self.at(jax.tree.unflatten(jax.tree.structure(self.inputs), leaves))

    def split(self, entries: Float[Array, "entries *rest"]) -> list[Float[Array, "..."]]:
        """Cut an array with a row for each entry of the inputs into one for each input."""
        ends = np.cumsum([leaf.size for leaf in self.leaves])
        return [
            entries[end - leaf.size : end].reshape(leaf.shape + entries.shape[1:])
            for leaf, end in zip(self.leaves, ends, strict=True)
        ]

    @property
    @remembered
    def places(self) -> Model:
        """The model, with each number's place among the inputs' entries in its stead."""
        return with_fields(self.fixed.model, self.split(np.arange(self.size)))

    @property
    def spot_entries(self) -> np.ndarray:
        """Where the spot's entries are among those of the inputs."""
        found = spot_of(self.places)
        return np.ravel(found) if eqx.is_array(found) else np.zeros(0, int)


def _with_leaves(claim: Claim, changes: dict[int, Array]) -> Claim:
    leaves, structure = jax.tree.flatten(claim)
    return jax.tree.unflatten(structure, [changes.get(i, leaf) for i, leaf in enumerate(leaves)])
