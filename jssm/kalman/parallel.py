"""The forward pass in depth log n: every prediction from an associative scan.

Take any guess (a0, P0) of each prediction, and run the filter step from all the guesses at once. If
the prediction at t is really (a0 + x, P0 + D), the next one differs from its own guess by

    x' = b + L (I + D N)^-1 (x + D r),        D' = C + L (I + D N)^-1 D L'.

Here L = T - K Z, r = Z' F^-1 v and N = Z' F^-1 Z belong to the step from the guess, and (b, C) is
what that step misses the next guess by. This is exact, and two such maps compose to a third. With
a guess of zero they are the usual elements of a parallel Kalman filter, which need H^-1. Any other
guess needs only its own F^-1, so H may be zero.

The result is the next round's guess. Its maps are then small corrections, which removes the
rounding of the long products. A last step from every prediction gives the records and the terms,
and shows whether each prediction follows from the one before.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jssm.base import backend
from jssm.base.backend import Tree, in_turn
from jssm.base.programs import compiled
from jssm.base.runtime import full_precision
from jssm.kalman.branching import jvp_of_moved
from jssm.kalman.step import Belief, Record, Terms, filter_step
from jssm.kalman.timeline import Slice, map_steps
from jssm.kalman.univariate import condition
from jssm.system.linalg import epsilon, symmetric, variances

_MOST_ROUNDS = 5
_STEP_ROUNDING = 16  # In epsilons: what two evaluations of one step may differ by.

Predictions = tuple[Float[Array, "n+1 m c"], Float[Array, "n+1 m m"]]


class _Stretch(NamedTuple):
    """The map above, for one step or several."""

    L: Float[Array, "m m"]
    b: Float[Array, "m c"]
    C: Float[Array, "m m"]
    r: Float[Array, "m c"]
    N: Float[Array, "m m"]


def prefixes(combine: Callable[[Tree, Tree], Tree], stack: Tree, reverse: bool = False) -> Tree:
    """Every running combination of a stack, in depth log n."""
    return lax.associative_scan(jax.vmap(compiled(combine)), stack, reverse=reverse)


def relative(miss: Float[Array, "*shape"], size: Float[Array, "*shape"]) -> Float[Array, ""]:
    """The largest ratio of a miss to its size. No miss is zero, and a NaN is infinite."""
    ratio = jnp.where(miss == 0, 0, jnp.abs(miss) / size)
    return jnp.where(jnp.isnan(ratio), jnp.inf, ratio).max()


@jax.custom_jvp
def _shrinkage(C: Float[Array, "m m"], N: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """(I + C N)^-1, with pivots that do not depend on the units of the states."""
    eye, CN, information = jnp.eye(len(C), dtype=C.dtype), C @ N, variances(N)
    if len(C) == 1:
        return 1 / (1 + CN)
    # A state of which N knows nothing has no unit. Its column of C N is zero, so it need not pivot.
    seen = information > 0
    unit = jnp.sqrt(jnp.where(seen, information, 1))
    ratio = unit[:, None] / unit[None]
    inverse = in_turn(jnp.linalg.inv)(eye + jnp.where(seen[:, None], ratio * CN, 0)) / ratio
    return inverse - jnp.where(seen[:, None], 0, CN) @ inverse


@_shrinkage.defjvp
@full_precision()
def _shrinkage_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (C, N), (dC, dN), M = primals, tangents, _shrinkage(*primals)
    return M, -M @ (dC @ N + C @ dN) @ M


def _compose(first: _Stretch, second: _Stretch) -> _Stretch:
    M = _shrinkage(first.C, second.N)
    x, ML = M @ (first.b + first.C @ second.r), M @ first.L
    return _Stretch(
        L=second.L @ ML,
        b=second.b + second.L @ x,
        C=symmetric(second.C + second.L @ M @ first.C @ second.L.T),
        r=first.r + first.L.T @ (second.r - second.N @ x),
        N=symmetric(first.N + first.L.T @ second.N @ ML),
    )


@compiled
def _step(now: Slice, belief: Belief) -> tuple[Belief, tuple[Record, Terms]]:
    return filter_step(belief, now, condition, absorbs=False)


def _steps(timeline: Slice, guess: Predictions) -> tuple[Belief, Record, Terms]:
    """The filter step from every guess but the last."""
    a, P = (stack[:-1] for stack in guess)
    own = jnp.abs(lax.stop_gradient(variances(P)))
    beliefs = Belief(a, P, None, None, own, jnp.zeros_like(a))
    alone = map_steps(_step, *lax.stop_gradient((timeline, beliefs)))[0]
    peak_var = lax.cummax(jnp.concatenate([own[:1], alone.peak_var[:-1]]))
    beliefs = beliefs._replace(peak_var=peak_var, peak_mean=lax.cummax(alone.peak_mean))
    after, (records, terms) = map_steps(_step, timeline, beliefs)
    return after, records, terms


def _misses(
    timeline: Slice, guess: Predictions, after: Belief, terms: Terms
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """How far the steps miss the next means and covariances, relative to the terms of each."""
    a, P = guess
    moved = map_steps(lambda now, x: jnp.abs(now.T) @ jnp.abs(x), timeline, a[:-1])
    sd = jnp.sqrt(after.peak_var)[:, :, None]
    # The gain moves a mean by up to `sd` times the standardised innovations. Before any is seen,
    # a column of A is measured against the spread that its companion gives the start.
    spread = jnp.sqrt(variances(P[0]))[:, None]
    unit = jnp.where(spread > 0, jnp.abs(a[0]) / spread, 0).max(axis=0).at[0].set(1)
    innovations = unit[None, None] + terms.size.sum(axis=1, keepdims=True)
    size = lax.cummax(moved + jnp.abs(after.a) + sd * innovations)
    return relative(after.a - a[1:], size), relative(after.P - P[1:], sd * sd.mT)


def _round(timeline: Slice, start: Belief, guess: Predictions) -> tuple[Predictions, Array]:
    """The predictions, and how far the guess was from following the filter."""
    (a, P), (after, records, terms) = guess, _steps(timeline, guess)

    def linearised(now: Slice, record: Record) -> tuple[Array, Array, Array]:
        weighted = now.Z.T @ record.precision
        return now.T - record.K @ now.Z, weighted @ record.v, weighted @ now.Z

    # The start is a map that ignores its argument.
    L, r, N = (
        jnp.pad(x, ((1, 0), (0, 0), (0, 0))) for x in map_steps(linearised, timeline, records)
    )
    b, C = jnp.concatenate([start.a[None], after.a]), jnp.concatenate([start.P[None], after.P])
    whole = prefixes(_compose, _Stretch(L, b - a, C - P, r, N))
    miss = jnp.maximum(*_misses(*lax.stop_gradient((timeline, guess, after, terms))))
    return (a + whole.b, P + whole.C), miss


def _first_guess(timeline: Slice, start: Belief) -> Predictions:
    """The start, with one step's noise. Its spread keeps F positive and the maps stable."""
    n = len(timeline.y)
    noise = map_steps(lambda now, _: now.RQR, timeline, None)
    P = jnp.concatenate([start.P[None], start.P[None] + symmetric(noise)])
    return jnp.broadcast_to(start.a, (n + 1, *start.a.shape)), P


@jax.custom_jvp
def _predictions(timeline: Slice, start: Belief) -> Predictions:
    """Rounds, until one has only had to correct a guess that was good to half the digits."""

    def unsettled(carry: tuple[int, Predictions, Array]) -> Array:
        return (carry[0] < _MOST_ROUNDS) & (carry[2] > epsilon(start.P, 1 / 2))

    def again(carry: tuple[int, Predictions, Array]) -> tuple[int, Predictions, Array]:
        return carry[0] + 1, *_round(timeline, start, carry[1])

    first = 0, _first_guess(timeline, start), jnp.full((), jnp.inf, start.P.dtype)
    return backend.while_loop(unsettled, again, first)[1]


@full_precision()
def _predictions_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    # A round's result does not depend on its guess, so one round has all the derivatives.
    guess = _predictions(*lax.stop_gradient(primals))
    return jvp_of_moved(lambda line, start: _round(line, start, guess)[0], primals, tangents)


_predictions.defjvp(_predictions_jvp, symbolic_zeros=True)


def filter_at_once(timeline: Slice, start: Belief) -> tuple[Belief, tuple[Record, Terms]]:
    """What a scan of the filter step returns. The loss includes what the predictions miss by."""
    predictions = _predictions(timeline, start)
    after, records, terms = _steps(timeline, predictions)
    misses = _misses(*lax.stop_gradient((timeline, predictions, after, terms)))
    of_mean, of_cov = (miss / (_STEP_ROUNDING * epsilon(miss)) for miss in misses)
    loss = jnp.maximum(terms.loss * jnp.maximum(of_cov, 1), of_mean)
    return jax.tree.map(lambda stack: stack[-1], after), (records, terms._replace(loss=loss))
