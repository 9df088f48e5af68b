"""The linear recursions of the parallel route, each in depth log n.

They are r and N of the backward pass, the loadings on the diffuse vector, and its running least
squares. Each function returns what its sequential namesake does.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jssm.base import backend
from jssm.kalman.parallel import prefixes, relative
from jssm.kalman.regression import accumulate
from jssm.kalman.step import Record
from jssm.kalman.timeline import Slice, map_steps
from jssm.system.linalg import clean_product, epsilon, symmetric

Pair = tuple[Array, Array]


class _Pullback(NamedTuple):
    """Takes a later (r0, N0) to (r + L' r0, N + L' N0 L)."""

    L: Float[Array, "m m"]
    r: Float[Array, "m c"]
    N: Float[Array, "m m"]


def _pull(later: _Pullback, earlier: _Pullback) -> _Pullback:
    L = earlier.L
    return _Pullback(
        later.L @ L, earlier.r + L.T @ later.r, symmetric(earlier.N + L.T @ later.N @ L)
    )


def adjoints_at_once(
    step: Callable[[Any, Slice, Record], tuple[Any, Any]],
    end: Any,
    timeline: Slice,
    records: Record,
) -> tuple[Any, Any]:
    """The reverse scan of a backward step from a zero adjoint; NaN if that cannot be matched.

    As in the forward pass, a round scans what the steps miss a guess by, and the second round
    removes the rounding of the first.
    """
    L = map_steps(lambda now, K: now.T - K @ now.Z, timeline, records.K)

    def steps(guess: Pair) -> tuple[Any, Any]:
        def one(now: Slice, inputs: tuple[Array, Array, Record]) -> tuple[Any, Any]:
            r, N, record = inputs
            return step(end._replace(r=r, N=N), now, record)

        return map_steps(one, timeline, (guess[0][1:], guess[1][1:], records))

    def corrected(guess: Pair, _: None) -> tuple[Pair, None]:
        (r, N), here = guess, steps(guess)[0]
        whole = prefixes(_pull, _Pullback(L, here.r - r[:-1], here.N - N[:-1]), reverse=True)
        last = ((0, 1), (0, 0), (0, 0))
        return (r + jnp.pad(whole.r, last), N + jnp.pad(whole.N, last)), None

    zero_r, zero_N = (jnp.zeros((len(L) + 1, *x.shape), x.dtype) for x in (end.r, end.N))
    r, N = backend.scan(corrected, (zero_r, zero_N), length=2)[0]
    here = steps((r, N))[0]
    miss = _miss(*lax.stop_gradient((L, records.before.peak_var, (r, N), (here.r, here.N))))
    spoil = jnp.where(miss < epsilon(miss, 3 / 4), 1, jnp.nan).astype(miss.dtype)
    here, emitted = steps((r * spoil, N * spoil))
    return jax.tree.map(lambda stack: stack[0], here), emitted


def _miss(
    L: Float[Array, "n m m"], var: Float[Array, "n m"], guess: Pair, stepped: Pair
) -> Float[Array, ""]:
    """How far the steps miss (r, N), in the states' standard deviations, relative to the terms."""
    (r, N), (here_r, here_N), sd, L = guess, stepped, jnp.sqrt(var)[:, :, None], jnp.abs(L)
    size_r = sd * (jnp.abs(here_r) + L.mT @ jnp.abs(r[1:]))
    size_N = sd * sd.mT * (jnp.abs(here_N) + L.mT @ jnp.abs(N[1:]) @ L)
    return jnp.maximum(
        relative(sd * (here_r - r[:-1]), size_r.max(axis=(0, 1), keepdims=True)),
        relative(sd * sd.mT * (here_N - N[:-1]), size_N.max(keepdims=True)),
    )


def _chain(earlier: Float[Array, "m m"], later: Float[Array, "m m"]) -> Float[Array, "m m"]:
    # An explosive state may overflow. Kept finite, it leaves the zeros of the other states alone.
    return jnp.nan_to_num(clean_product(later, earlier))


def loadings_at_once(timeline: Slice, A: Float[Array, "m q"]) -> Float[Array, "n+1 m q"]:
    """How each state depends on delta before any filtering."""
    products = prefixes(_chain, map_steps(lambda now, _: now.T, timeline, None))
    return jnp.concatenate([A[None], clean_product(products, A)])


def _reduced(rows: Float[Array, "k c"]) -> Pair:
    triangles, remainders = accumulate(rows[None])
    return triangles[0], remainders[0]


def _merge(earlier: Pair, later: Pair) -> Pair:
    triangle, remainder = _reduced(jnp.vstack([earlier[0], later[0]]))
    return triangle, earlier[1] + later[1] + remainder


def accumulate_at_once(
    rows: Float[Array, "n p 1+q"],
) -> tuple[Float[Array, "n 1+q 1+q"], Float[Array, "n 1+q 1+q"]]:
    """For each t, a triangle and a remainder that stand for all the rows up to t."""
    return prefixes(_merge, jax.vmap(_reduced)(rows))
