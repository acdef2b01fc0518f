"""Factoring and inverting small matrices, and rotating a space onto chosen directions.

`cholesky` and `inverse` run inside sampling kernels, and so call no LAPACK.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import matmul
from jaxsdmc.numerics.module import Module
from jaxsdmc.numerics.types import Array

DENSE = 128
"""Up to this dimension one dense matrix is the fastest way to rotate."""


def usual_count(dim: int) -> int:
    """How many directions are worth a rotation's cost: all of them in a small space."""
    return dim if dim <= DENSE else DENSE // 2


@jax.custom_jvp
@jax.jit
def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower factor of a correlation matrix. A dependent variable gets a column of zeros."""
    rows = np.arange(len(matrix))
    negligible = 8 * len(matrix) * np.finfo(matrix.dtype).eps

    def add_column(j: Array, factor: Float[Array, "n n"]) -> Float[Array, "n n"]:
        column = matrix[j] - matmul(factor, factor[j])
        keep = (rows >= j) & ~(column[j] <= negligible)
        return factor.at[:, j].set(jnp.where(keep, column * lax.rsqrt(column[j]), 0.0))

    return lax.fori_loop(0, len(matrix), add_column, jnp.zeros_like(matrix))


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor, (change,) = cholesky(*primals), tangents
    dependent = jnp.diag(factor) == 0
    regular = factor + jnp.diag(dependent)
    whitening = inverse(regular)
    whitened = matmul(matmul(whitening, (change + change.T) / 2), whitening.T)
    lower = jnp.tril(whitened) - jnp.diag(jnp.diag(whitened)) / 2
    return factor, matmul(regular, jnp.where(dependent, 0.0, lower))


@jax.custom_jvp
@jax.jit
def inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """By Gauss-Jordan elimination with partial pivoting. A singular matrix gives inf or NaN."""
    size = len(matrix)
    if size <= 1:
        return 1 / matrix
    rows = np.arange(size)

    def eliminate(j: Array, table: Float[Array, "n 2*n"]) -> Float[Array, "n 2*n"]:
        best = jnp.where(rows >= j, abs(table[:, j]), -1.0).argmax()
        pivot = table[best] / table[best, j]
        table = jnp.where((rows == best)[:, None], table[j], table)
        return jnp.where((rows == j)[:, None], pivot, table - table[:, j, None] * pivot)

    table = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    return lax.fori_loop(0, size, eliminate, table)[:, size:]


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverted, (change,) = inverse(*primals), tangents
    return inverted, -matmul(matmul(inverted, change), inverted)


def unit(vectors: Float[Array, "*rows dim"]) -> Float[Array, "*rows dim"]:
    """Each row at length 1, however large or small it was. A row of zeros stays so."""
    largest = xp.abs(vectors).max(axis=-1, keepdims=True)
    scaled = vectors / xp.where(largest == 0, 1.0, largest)
    return scaled / xp.sqrt((scaled * scaled).sum(axis=-1, keepdims=True) + (largest == 0))


def orthonormal(rows: Float[Array, "count dim"]) -> Float[Array, "count dim"]:
    """Gram-Schmidt in order. A linearly dependent row is replaced by an orthogonal one."""
    basis, triangle = xp.linalg.qr(rows.T)
    return (basis * xp.where(xp.diagonal(triangle) < 0, -1.0, 1.0)).T


def principal_directions(vectors: Float[Array, "n dim"], count: int) -> Float[Array, "count dim"]:
    """The leading eigenvectors of `Σ v vᵀ`, chosen so that rounding does not change them."""
    vectors = unit(vectors.reshape(-1)).reshape(vectors.shape)
    n, dim = vectors.shape
    wide = dim > max(n, DENSE) and count <= n
    square = matmul(vectors, vectors.T) if wide else matmul(vectors.T, vectors)
    # Equal eigenvalues do not determine their vectors, so break ties towards earlier coordinates.
    tie_break = np.diag(np.linspace(1e-9, 0.0, len(square)))
    rows = xp.linalg.eigh(square + tie_break)[1][:, ::-1].T[:count]
    rows = orthonormal(matmul(rows, vectors)) if wide else rows
    return (
        rows * xp.where(matmul(rows, xp.linspace(2.0, 1.0, dim) ** np.pi) < 0, -1.0, 1.0)[:, None]
    )


class Rotation(Module):
    """An orthogonal map that carries the first axes onto given orthonormal rows.

    It is `w ↦ w @ left @ right`, added to `w` with its first coordinates cleared, so that a few
    directions in a large space cost little. In a small space `left` is the whole matrix.
    """

    left: Float[Array, "dim rank"]
    right: Float[Array, "rank dim"] | None

    @classmethod
    def onto(cls, rows: Float[Array, "count dim"]) -> "Rotation":
        count, dim = rows.shape
        if count == dim:
            return cls(rows, None)
        # Turn the rows among themselves until their leading block is positive semidefinite: the
        # reflection that then swaps them with the first axes is always well conditioned.
        u, _, vt = xp.linalg.svd(rows[:, :count])
        turned = matmul(matmul(u, vt).T, rows)
        axes = np.eye(count, dim)
        mirror = xp.linalg.solve(np.eye(count) + turned[:, :count], turned + axes)
        tail = turned * (np.arange(dim) >= count)
        factored = cls(xp.concatenate([axes, tail]).T, xp.concatenate([rows, -mirror]))
        return factored if dim > max(DENSE, 4 * count) else cls(factored(xp.eye(dim)), None)

    def __call__(self, w: Float[Array, "*batch dim"]) -> Float[Array, "*batch dim"]:
        if self.right is None:
            return matmul(w, self.left)
        kept = np.arange(w.shape[-1]) >= len(self.right) // 2
        return w * kept + matmul(matmul(w, self.left), self.right)
