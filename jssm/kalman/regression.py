"""Least squares for the diffuse vector, from the augmented filter's standardised innovations.

The rows are `[v | V]`, and `v + V delta` is standard normal. Each column is scaled by the magnitude
of the terms that made it, so a singular value counts as zero only when it is rounding. A singular
value decomposition then gives a constant change of basis in which the problem is well conditioned,
and everything that needs a derivative happens in that basis.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jssm.base import backend
from jssm.kalman.factorise import compress, principal_axes, triangular_factor
from jssm.kalman.univariate import eliminate
from jssm.system.linalg import epsilon, orthogonalise


class NullRounding(NamedTuple):
    """A bound on the rounding in the unidentified directions."""

    own: Float[Array, " q"]  # in each entry
    leak: Float[Array, "q q"]  # along each identified direction
    stretch: Float[Array, " q"]  # how far each null direction has magnified both


class Regression(NamedTuple):
    """`delta = mean + spread N(0, I)`, plus anything along the columns of `null`."""

    mean: Float[Array, " q"]
    spread: Float[Array, "q q"]
    null: Float[Array, "q q"]  # orthonormal columns, padded with zeros
    null_rounding: NullRounding
    logdet: Float[Array, ""]  # of the nonzero eigenvalues of S = V'V
    squares: Float[Array, ""]  # the residual sum of squares
    rank: Int[Array, ""]
    loss: Float[Array, ""]  # the factor by which the weakest identified direction has cancelled

    @property
    def columns(self) -> Float[Array, "1+q 1+q"]:
        """Turns `[a | A]` into the mean given the data, beside a factor of what delta adds."""
        top = jnp.eye(1, 1 + len(self.mean), dtype=self.mean.dtype)
        return jnp.vstack([top, jnp.column_stack([self.mean, self.spread])])


def regress(
    rows: Float[Array, "k 1+q"],
    size: Float[Array, " q"],
    remainder: Float[Array, "1+q 1+q"] | None = None,
) -> Regression:
    """Solve for delta. `remainder` adds to `rows' rows`; it is zero but has second derivatives."""
    v, V = rows[:, 0], rows[:, 1:]
    q = V.shape[1]
    if remainder is None:
        remainder = jnp.zeros((1 + q, 1 + q), rows.dtype)
    b, S = remainder[1:, 0], remainder[1:, 1:]

    size = jnp.where(size > 0, size, 1)
    scaled = jnp.pad(lax.stop_gradient(V) / size[None], ((0, max(q - len(V), 0)), (0, 0)))
    triangle = triangular_factor(scaled.T)
    directions, strength = principal_axes(triangle)
    rounding = epsilon(rows, 4 / 5)
    kept = strength > rounding
    strength = jnp.where(kept, strength, 1)
    basis = jnp.where(kept[None], directions / strength[None], 0) / size[:, None]

    X = V @ basis
    information = X.T @ X + basis.T @ S @ basis + jnp.diag(~kept).astype(X.dtype)
    whiten, pivots, _ = eliminate(information, jnp.ones(q, bool), size, jnp.asarray(True))
    root = jnp.sqrt(pivots)
    spread, X = (part @ (whiten.T / root[None]) for part in (basis, X))
    mean = jnp.zeros(q, rows.dtype)
    for _ in range(2):  # The second round removes the rounding of the first.
        mean = mean - spread @ (X.T @ (v + V @ mean) + spread.T @ (b + S @ mean))
    residual = v + V @ mean
    squares = residual @ residual + remainder[0, 0] + mean @ (2 * b + S @ mean)

    # Rounding leaks each kept direction into the null ones, and a weak direction most.
    leak = rounding * basis
    floor = jnp.minimum(jnp.linalg.norm(leak * size[:, None], axis=1), epsilon(rows, 1 / 4))
    involved = jnp.linalg.norm(jnp.where(kept[None], 0, directions), axis=1) > floor + rounding
    # That leak also lies along the entries that are involved. Finding the null directions again,
    # with the other entries pinned to zero, removes it.
    pinned = jnp.hstack([triangle, jnp.diag(~involved).astype(triangle.dtype)])
    directions = principal_axes(pinned)[0]
    null = jnp.where(involved[:, None] & ~kept[None], directions, 0) / size[:, None]
    moved = V @ null
    null = null - spread @ (X.T @ (moved - lax.stop_gradient(moved)) + spread.T @ S @ null)
    unit, J, lengths = orthogonalise(null.T, jnp.zeros_like(size), ~kept)
    lengths = jnp.where(kept, 1, lengths)
    stretch = jnp.where(kept, 0, (jnp.abs(J) @ (~kept).astype(J.dtype)) / lengths)
    slack = NullRounding(
        own=jnp.where(involved, rounding / size, 0),
        leak=leak,
        stretch=lax.stop_gradient(stretch),
    )

    logdet = 2 * jnp.log(jnp.stack([root, strength, size, lengths])).sum()
    # The limit of kappa -> infinity is the solution of least norm.
    mean, spread = (part - unit.T @ (unit @ part) for part in (mean, spread))
    # `size` adds up the terms' magnitudes, where their roundings mostly cancel: against a
    # high-precision filter the error is about an eighth of what it suggests.
    rank, loss = kept.sum(dtype=jnp.int32), 1 / (8 * strength.min())
    return Regression(mean, spread, unit.T, slack, logdet, squares, rank, loss)


def unidentified_part(
    rows: Float[Array, "k m"], loading: Float[Array, "m q"], fit: Regression
) -> Float[Array, "k q"]:
    """`rows @ loading @ null`, with exact zeros for the rows that are identified."""
    product = rows @ loading @ fit.null
    own, leak, stretch = fit.null_rounding
    rounding = jnp.abs(rows) @ jnp.abs(loading) @ own + jnp.abs(rows @ loading @ leak).max(axis=1)
    return jnp.where(jnp.abs(product) > jnp.outer(rounding, stretch), product, 0)


def accumulate(
    rows: Float[Array, "n p 1+q"],
) -> tuple[Float[Array, "n 1+q 1+q"], Float[Array, "n 1+q 1+q"]]:
    """For each t, a triangle and a remainder that stand for all the rows up to t.

    The rotation is held constant, as a triangle of low rank has no derivative. What it then leaves
    below the triangle is zero, and goes into the remainder for the sake of second derivatives.
    """
    c = rows.shape[-1]

    def add(carry: tuple[Array, Array], new: Array) -> tuple[Any, Any]:
        stacked = jnp.vstack([carry[0], new])
        turned = compress(stacked.T)[1].T @ stacked
        below = turned[c:] - lax.stop_gradient(turned[c:])
        carry = turned[:c], carry[1] + below.T @ below
        return carry, carry

    zero = jnp.zeros((c, c), rows.dtype)
    return backend.scan(add, (zero, zero), rows)[1]
