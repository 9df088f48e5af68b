"""Small numerical tools that the recursions share. None has a threshold that depends on units."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jssm.base import backend
from jssm.base.backend import in_turn
from jssm.base.programs import compiled


def epsilon(like: Any, power: float = 1.0) -> float:
    """A power of the machine epsilon of an array's dtype."""
    return float(jnp.finfo(like.dtype).eps) ** power


def symmetric(matrix: Float[Array, "... k k"]) -> Float[Array, "... k k"]:
    """The symmetric part."""
    return (matrix + matrix.mT) / 2


def gram(factor: Float[Array, "... k w"]) -> Float[Array, "... k k"]:
    """`factor @ factor'`, the covariance of which this is a square root."""
    return factor @ factor.mT


def variances(cov: Float[Array, "... k k"]) -> Float[Array, "... k"]:
    """The diagonal of each matrix in a stack."""
    return jnp.diagonal(cov, axis1=-2, axis2=-1)


def flush(value: Float[Array, "*shape"], size: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Zero each entry that is only the rounding left by terms of total magnitude `size`.

    The derivative passes through unchanged.
    """
    residue = jnp.abs(value) <= epsilon(value, 3 / 4) * size
    return value - lax.stop_gradient(jnp.where(residue, value, 0))


def clean_product(A: Float[Array, "... k"], B: Float[Array, "... k w"]) -> Float[Array, "... w"]:
    """A matrix product in which complete cancellation gives an exact zero."""
    return flush(A @ B, abs(A) @ abs(B))


def over_rows(step: Callable[[Any, Any], Any], carry: Any, rows: Any) -> tuple[Any, Any]:
    """`lax.scan`, without the loop when there is one row."""
    if len(jax.tree.leaves(rows)[0]) != 1:
        return backend.scan(step, carry, rows)
    carry, out = step(carry, jax.tree.map(lambda leaf: leaf[0], rows))
    return carry, jax.tree.map(lambda leaf: leaf[None], out)


def psd_factor(cov: Float[Array, "... k k"]) -> Float[Array, "... k k"]:
    """G with G G' = cov, for a covariance of any rank, by Cholesky steps with pivoting.

    A pivot is judged against its own variance. Columns beyond the rank are exactly zero.
    """
    if cov.ndim > 2:
        return jax.vmap(psd_factor)(cov)
    k = len(cov)
    if k == 0:
        return cov
    own = lax.stop_gradient(variances(cov))

    def column(rest: Array, _: Array) -> tuple[Array, Array]:
        left = lax.stop_gradient(variances(rest))
        share = jnp.where(own > 0, jnp.where(left == own, 1, left / own), 0)
        i = jnp.argmax(share)
        live = share[i] > 8 * k * epsilon(cov)
        g = jnp.where(live, rest[i] / jnp.sqrt(jnp.where(live, rest[i, i], 1)), 0)
        others = jnp.arange(k) != i
        return jnp.where(others[:, None] & others[None], rest - jnp.outer(g, g), 0), g

    return over_rows(column, cov, jnp.arange(k))[1].T


def _gauss_jordan(matrix: Float[Array, "k k"], b: Float[Array, " k"]) -> Float[Array, " k"]:
    index = jnp.arange(len(b))
    put = functools.partial(lax.dynamic_update_index_in_dim, axis=0)

    def clear_column(j: Array, rows: Array) -> Array:
        i = jnp.argmax(jnp.where(index >= j, jnp.abs(rows[:, j]), -1))
        rows, pivot = put(rows, rows[j], i), rows[i] / rows[i, j]
        return put(rows - jnp.outer(rows[:, j], pivot), pivot, j)

    return backend.fori_loop(0, len(b), clear_column, jnp.column_stack([matrix, b]))[:, -1]


@compiled
def solve(matrix: Float[Array, "k k"], b: Float[Array, " k"]) -> Float[Array, " k"]:
    """A differentiable linear solve with partial pivoting, which a kernel can hold: no LAPACK."""
    solvers = (lambda _, b: _gauss_jordan(matrix, b)), (lambda _, b: _gauss_jordan(matrix.T, b))
    return lax.custom_linear_solve(lambda x: jnp.sum(matrix * x[None], axis=1), b, *solvers)


def orthogonalise(
    rows: Float[Array, "k w"], size: Float[Array, " k"], wanted: Bool[Array, " k"]
) -> tuple[Float[Array, "k w"], Float[Array, "k k"], Float[Array, " k"]]:
    """Gram-Schmidt on the wanted rows, in order, projecting twice to keep orthogonality.

    Returns the orthonormal rows, the unit lower triangular J for which `J @ rows` is orthogonal,
    and the lengths of `J @ rows`. A row that cancels to rounding, by the measure of `size`, gets
    length zero and no direction.
    """

    def next_row(carry: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[Any, Any]:
        basis, makes = carry  # basis = makes @ rows
        x, unit, keep = row
        j = unit
        for _ in range(2 if len(rows) > 1 else 0):
            overlap = basis @ x
            x, j = x - overlap @ basis, j - overlap @ makes
        live = keep & (x @ x > (epsilon(x, 3 / 4) * (jnp.abs(j) @ size)) ** 2)
        length = jnp.sqrt(jnp.where(live, x @ x, 1))
        place = jnp.where(live, unit / length, 0)
        carry = basis + jnp.outer(place, x), makes + jnp.outer(place, j)
        return carry, (j, jnp.where(live, length, 0))

    eye = jnp.eye(len(rows), dtype=rows.dtype)
    start = jnp.zeros_like(rows), jnp.zeros_like(eye)
    (basis, _), (J, lengths) = over_rows(next_row, start, (rows, eye, wanted))
    return basis, J, lengths


def inverse_or_zero(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """1 / x where x is positive and else zero, with finite derivatives."""
    return jnp.where(x > 0, 1 / jnp.where(x > 0, x, 1), 0)


def root_or_zero(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root where x is positive and else zero, with finite derivatives."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def _values_of(factorisation: Callable[..., Any], matrix: Array, **options: Any) -> Any:
    """A LAPACK factorisation, with no derivative and never batched on a CPU."""
    return in_turn(functools.partial(factorisation, **options))(lax.stop_gradient(matrix))


def compress(wide: Float[Array, "k w"]) -> tuple[Float[Array, "k k"], Float[Array, "w w"]]:
    """A lower triangular U and an orthogonal `turn` with `wide @ turn = [U, 0]`."""
    turn, upper = _values_of(jnp.linalg.qr, wide.T, mode="complete")
    return upper[: len(wide)].T, turn


def triangular_factor(wide: Float[Array, "k w"]) -> Float[Array, "k k"]:
    """A lower triangular U with `U U' = wide wide'`. It has no derivative."""
    return _values_of(jnp.linalg.qr, wide.T, mode="r").T


def principal_axes(wide: Float[Array, "k w"]) -> tuple[Float[Array, "k k"], Float[Array, " k"]]:
    """The left singular vectors and the singular values, largest first."""
    directions, strength, _ = _values_of(jnp.linalg.svd, wide, full_matrices=False)
    return directions, strength


def eliminate(
    F: Float[Array, "p p"], wanted: Bool[Array, " p"], size: Float[Array, " p"], noisy: Any
) -> tuple[Float[Array, "p p"], Float[Array, " p"], Float[Array, " p"]]:
    """J F J' = diag(f) on the wanted rows, with J unit lower triangular, and each f's loss.

    A pivot that has cancelled to rounding is zero, unless observation noise rules that out.
    """
    index = jnp.arange(len(F))

    def one_row(carry: tuple[Array, Array], i: Array) -> tuple[Any, Any]:
        F, J = carry
        f, terms = F[i, i], lax.stop_gradient(jnp.abs(J[i]) @ size) ** 2
        live = wanted[i] & (f > jnp.where(noisy, 0, epsilon(F, 3 / 4) * terms))
        loss = jnp.where(live, terms / lax.stop_gradient(f), jnp.inf)
        if len(F) > 1:
            share = jnp.where(live & (index > i), F[:, i] / jnp.where(live, f, 1), 0)
            carry = F - jnp.outer(share, F[i]), J - jnp.outer(share, J[i])
        return carry, (jnp.where(live, f, 0), loss)

    rows = np.arange(1) if len(F) == 1 else index
    (_, J), (f, loss) = over_rows(one_row, (F, jnp.eye(len(F), dtype=F.dtype)), rows)
    return J, f, loss
