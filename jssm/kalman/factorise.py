"""The LAPACK factorisations of the square-root routes. They give values and no derivatives."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jssm.base.backend import in_turn


def _values_of(factorisation: Callable[..., Any], matrix: Array, **options: Any) -> Any:
    return in_turn(functools.partial(factorisation, **options))(lax.stop_gradient(matrix))


def compress(wide: Float[Array, "k w"]) -> tuple[Float[Array, "k k"], Float[Array, "w w"]]:
    """A lower triangular U and an orthogonal `turn` with `wide @ turn = [U, 0]`."""
    turn, upper = _values_of(jnp.linalg.qr, wide.T, mode="complete")
    return upper[: len(wide)].T, turn


def triangular_factor(wide: Float[Array, "k w"]) -> Float[Array, "k k"]:
    """That U alone."""
    return _values_of(jnp.linalg.qr, wide.T, mode="r").T


def principal_axes(wide: Float[Array, "k w"]) -> tuple[Float[Array, "k k"], Float[Array, " k"]]:
    """The left singular vectors and the singular values, largest first."""
    directions, strength, _ = _values_of(jnp.linalg.svd, wide, full_matrices=False)
    return directions, strength
