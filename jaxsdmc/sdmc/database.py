"""The database: numbered paths, and their order by a payoff at nominal parameters."""

import os
from pathlib import Path
from typing import Any, Literal, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float, Float32, Int, PRNGKeyArray, PyTree

from jaxsdmc.core.checks import Numbers, one_of, require_concrete, whole
from jaxsdmc.core.claim import integrand_and_rest
from jaxsdmc.core.directions import DirectionsLike, as_directions
from jaxsdmc.core.estimate import rounding_error
from jaxsdmc.core.exercise import fit_policy, undecided_claim, with_policy
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import REPLICATES
from jaxsdmc.core.model import Model
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import stop_gradient
from jaxsdmc.numerics.linalg import Rotation, orthonormal
from jaxsdmc.numerics.random import fold, key_of, seed_of
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.hosts import Devices
from jaxsdmc.sdmc import storage
from jaxsdmc.sdmc.evaluation import draws_at, values_at
from jaxsdmc.sdmc.keys import Keys, OrderBy
from jaxsdmc.sdmc.monotone import obstacle
from jaxsdmc.sdmc.noise import GivenNoise, Measure, MeasuredNoise, Noise, RandomNoise, SobolNoise
from jaxsdmc.sdmc.order import MOST_PATHS, Order, evenly_spaced, ordered

Problem = Model | AbstractIntegrand

_PATHS, _DIRECTIONS = 2, 3  # streams of a key, apart from the two that pricing with it uses
_POLICY_SEED = np.array([0x73646D63, 0], np.uint32)


class Database(eqx.Module):
    """Paths in the order of a payoff, for `SDMC` to sample by rank.

    A path is stored as its index, from which its noise is regenerated, so it takes 8 bytes with
    its nominal value. Wherever a method here takes `model, product`, one `Integrand` will do.
    """

    noise: Noise
    order: Order

    @classmethod
    def build(
        cls,
        model: Problem,
        product: Any = None,
        key: Any = None,
        size: int = 100_000,
        order_by: OrderBy = None,
        *,
        noise: Literal["random", "sobol"] = "random",
        directions: DirectionsLike | None = None,
        measure: Measure | None = None,
        devices: Devices = None,
    ) -> Self:
        """Draw paths, and order them at the nominal model and product.

        Args:
            model: The nominal model.
            product: The nominal product.
            key: A JAX key. The same key gives the same database on any number of devices.
            size: How many paths. Sobol noise rounds it down to 16 to 31 times a power of two.
            order_by: A function of the simulated path that returns up to three keys, or a list of
                such functions. Paths are sorted by the first key within bands of the others, and
                the bands are thinnest where a key crosses 0. Left out: the payoff's smooth amount,
                and the distance to its nearest barrier.
            noise: `"sobol"` draws scrambled Sobol replicates, whose mean has a far smaller error.
            directions: What Sobol points' first coordinates run along. Left out, the directions
                that move the keys most.
            measure: A function from a standard normal vector to a draw from another distribution
                and its weight: the standard normal density over that distribution's.
            devices: Where to evaluate the paths, as in `price`.
        """
        if isinstance(model, AbstractIntegrand) and product is not None and key is not None:
            key, size = None, key  # `build(integrand, key, size)`
        integrand, (key,) = integrand_and_rest(model, product, key)
        size, keys = whole("size", size, 2), _keys(integrand, order_by)
        if size > MOST_PATHS:
            raise ValueError(f"size must be at most {MOST_PATHS:,}, but is {size:,}")
        refuse_traced("a database", key)
        seed = fold(seed_of(key), _PATHS)
        source: Noise = RandomNoise(integrand.dim, seed)
        if one_of("noise", noise, "random", "sobol") == "sobol":
            bits = max(size // REPLICATES, 1).bit_length() - 1
            size = size >> bits << bits
            source = SobolNoise(integrand.dim, seed, bits, _rotation(keys, directions, key))
        elif directions is not None:
            raise ValueError('directions applies to noise="sobol", but noise is "random"')
        if measure is not None:
            source = MeasuredNoise(source, measure)
        return cls(source, ordered(source, size, keys, devices))

    @classmethod
    def from_noise(
        cls,
        model: Problem,
        product: Any = None,
        vectors: Numbers = None,
        *,
        weights: Numbers | None = None,
        order_by: OrderBy = None,
        devices: Devices = None,
    ) -> Self:
        """A database of the user's own noise vectors, one a row, which it keeps and saves whole.

        Its error bar takes the rows to be independent. If they are not standard normal, `weights`
        gives each one's likelihood ratio.
        """
        integrand, (vectors,) = integrand_and_rest(model, product, vectors)
        keys = _keys(integrand, order_by)
        refuse_traced("a database", (vectors, weights))
        source = GivenNoise.checked(integrand.dim, vectors, weights)
        return cls(source, ordered(source, len(source.vectors), keys, devices))

    def reorder(
        self,
        model: Problem,
        product: Any = None,
        *,
        order_by: OrderBy = None,
        devices: Devices = None,
    ) -> Self:
        """The same paths, in the order of another product or of other parameters."""
        refuse_traced("a database", self)
        keys = _keys(self._integrand(model, product), order_by)
        return type(self)(self.noise, ordered(self.noise, self.size, keys, devices))

    @property
    def size(self) -> int:
        return len(self.order.indices)

    @property
    def dim(self) -> int:
        """How many normals a path takes."""
        return self.noise.dim

    @property
    def nominal_values(self) -> Float32[np.ndarray, " size"]:
        """The weighted, discounted payoff at each rank, when the order was made."""
        values = self.order.values.view()
        values.flags.writeable = False
        return values

    def noise_at(self, ranks: Numbers) -> tuple[Float[Array, "n dim"], Float[Array, " n"]]:
        """The noise vectors of the paths at a list of ranks, and their weights."""
        wanted = np.asarray(ranks)
        if wanted.ndim != 1 or wanted.dtype.kind not in "iu" or not wanted.size:
            raise ValueError(f"ranks must be a list of whole numbers, but is {ranks!r}")
        if len(outside := wanted[(wanted < 0) | (wanted >= self.size)]):
            raise ValueError(f"ranks must be from 0 to {self.size - 1:,}, but one is {outside[0]}")
        return draws_at(self.noise, self.order.indices[wanted])

    def payoff_by_rank(
        self, model: Problem, product: Any = None, *, points: int = 1000
    ) -> tuple[Int[np.ndarray, " points"], Float[Array, "points ..."]]:
        """Evenly spaced ranks, and the weighted, discounted payoff at each."""
        ranks = evenly_spaced(self.size, min(whole("points", points), self.size))
        return ranks, self._values(self._integrand(model, product), ranks)

    def order_quality(
        self, model: Problem, product: Any = None, *, pairs: int = 2048
    ) -> Float[Array, "..."]:
        """The part of the payoff's variance that its rank explains, from 0 to 1.

        No partition gains more than `1 / (1 − quality)` over plain sampling. It is measured on
        `pairs` pairs of neighbours, and is NaN if they all pay the same.
        """
        lower = evenly_spaced(self.size - 1, min(whole("pairs", pairs), self.size - 1))
        values = self._values(self._integrand(model, product), np.append(lower, lower + 1))
        left = ((values[: len(lower)] - values[len(lower) :]) ** 2).mean(axis=0) / 2
        varies = (values != values[0]).any(axis=0)
        return xp.clip(1 - left / xp.where(varies, values.var(axis=0), np.nan), 0.0, 1.0)

    def bounds(
        self, model: Problem, product: Any = None, *, strata: int = 1024
    ) -> tuple[float, float]:
        """Deterministic bounds `(low, high)` on the database's mean, from the end points of strata.

        The true price differs from that mean by the database's own error. `ValueError` is raised
        unless the payoff is proved monotone in the rank, as when only the strike has moved.
        """
        from scipy.special import ndtr, ndtri  # slow to import

        integrand = self._integrand(model, product)
        refuse_traced("bounds", (self, integrand))
        if reason := obstacle(integrand, self.order.fingerprint):
            raise ValueError(
                f"bounds need a payoff that is known to be monotone in the rank, but {reason}: "
                "reorder the database, or price with SDMC"
            )
        # These cuts make the gap least for a payoff that is linear in a normal variable.
        even = np.linspace(0, 1, min(whole("strata", strata), self.size) + 1)
        cuts = ndtr(np.sqrt(2) * ndtri(even)) if strata < self.size else even
        edges = np.unique(np.rint(cuts * self.size).astype(np.int64))
        ends = self._values(integrand, np.append(edges[:-1], edges[1:] - 1)).reshape(2, -1)
        shares = np.diff(edges) / self.size
        rounding = rounding_error(np.abs(ends).max())
        low, high = ends.min(axis=0) @ shares, ends.max(axis=0) @ shares
        return float(low - rounding), float(high + rounding)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the database to one file, which is never left half written."""
        refuse_traced("save", self)
        storage.save(Path(path), self.noise, self.order)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, measure: Measure | None = None) -> Self:
        """Read a saved database. A file holds no code, so give its `measure` again if it had one.

        Raises:
            ValueError: If the file is damaged or too new, or would not yield the paths it had.
        """
        return cls(*storage.load(Path(path), measure))

    def __repr__(self) -> str:
        return f"Database({self.size:,} paths of {self.dim} normals, {type(self.noise).__name__})"

    def _integrand(self, model: Problem, product: Any) -> AbstractIntegrand:
        integrand, _ = integrand_and_rest(model, product)
        integrand.check()
        require_dim(self.dim, integrand)
        return _decided(integrand)

    def _values(self, integrand: AbstractIntegrand, ranks: Int[np.ndarray, " n"]) -> Array:
        values = values_at(self.noise, integrand, self.order.indices[ranks])
        return xp.where(integrand.check(), values, np.nan)


def require_dim(dim: int, integrand: AbstractIntegrand) -> None:
    if integrand.dim != dim:
        raise ValueError(
            f"the database has paths of {dim} normals, but this problem takes {integrand.dim}: "
            "build a new one when the number of dates, steps or assets changes"
        )


def refuse_traced(name: str, tree: PyTree) -> None:
    remedy = "make it outside jit, vmap and grad, and price with SDMC inside"
    require_concrete(f"{name} needs concrete numbers, but has traced ones: {remedy}", tree)


def _keys(integrand: AbstractIntegrand, order_by: OrderBy) -> Keys:
    refuse_traced("a database", integrand)
    integrand.check()
    if integrand.dim == 0:
        raise ValueError("a database needs paths, but this product has no date after today")
    return Keys(_decided(integrand), order_by)


def _decided(integrand: AbstractIntegrand) -> AbstractIntegrand:
    """The integrand with any exercise policy fitted, for ordering only. A price fits its own."""
    if (claim := undecided_claim(integrand)) is None:
        return integrand
    return with_policy(integrand, fit_policy(stop_gradient(claim), _POLICY_SEED))


def _rotation(keys: Keys, directions: DirectionsLike | None, key: PRNGKeyArray) -> Rotation | None:
    if directions is None:
        rows = keys.directions()
    else:
        search_key = key_of(fold(seed_of(key), _DIRECTIONS))
        rows = as_directions(directions).search(keys.integrand, search_key).rows
    return None if rows is None else Rotation.onto(orthonormal(rows[: keys.integrand.dim]))
