"""One step of the filter, common to every route.

A route supplies `condition`, which turns the covariance of the state into a gain and the next
covariance. The diffuse part, the means and the likelihood terms are the same for all and are here.

The mean has columns. Ordinarily there is one. The augmented filter has `[a | A]`, and feeds the
extra columns zero observations and no intercepts (Durbin and Koopman, equation 5.36).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jssm.kalman.diffuse import Absorbed, absorb
from jssm.kalman.timeline import Slice
from jssm.system.linalg import clean_product, epsilon, variances


class Belief(NamedTuple):
    """The state before an observation: mean a, covariance P + kappa B B'."""

    a: Float[Array, "m c"]
    P: Float[Array, "m m"]
    U: Float[Array, "m m"] | None  # P = U U', on the square-root routes
    B: Float[Array, "m q"] | None  # None once the filter has collapsed
    peak_var: Float[Array, " m"]  # the largest terms that each variance has been made from
    peak_mean: Float[Array, "m c"]  # likewise for the observed means


class Conditioned(NamedTuple):
    """What a route works out. `J v` are independent scalar innovations, of variance `f`."""

    P: Float[Array, "m m"]
    K: Float[Array, "m p"]
    J: Float[Array, "p p"]
    f: Float[Array, " p"]  # zero for a row that is missing, diffuse or predicted exactly
    loss: Float[Array, " p"]  # the factor by which each f has cancelled
    U: Float[Array, "m m"] | None = None
    rotation: Any = None

    @property
    def weight(self) -> Float[Array, " p"]:
        """1 / f for the rows that count, else zero."""
        return jnp.where(self.f > 0, 1 / jnp.where(self.f > 0, self.f, 1), 0)


class Revealed(NamedTuple):
    """What the smoother needs of a diffuse step. The error of `gain v` is `gain e`."""

    gain: Float[Array, "q p"]  # freed of what the ordinary rows say about e
    error_cov: Float[Array, "q q"]
    cross: Float[Array, "m q"]  # its covariance with the finite error of the next state
    W: Float[Array, "q q"]


class Terms(NamedTuple):
    """A step's share of the likelihood, and what it says of the pass's health."""

    logdet: Float[Array, ""]
    whitened: Float[Array, "p c"]  # standardised innovations
    size: Float[Array, "p c"]  # the magnitude of the terms that made them
    scalars: Array  # how many count in the likelihood
    rank: Array
    loss: Float[Array, ""]
    rank_loss: Float[Array, ""]
    singular: Bool[Array, ""]  # some F was zero
    impossible: Bool[Array, ""]  # and its innovation was not
    bypassed: Bool[Array, ""]
    overlooked: Bool[Array, ""]  # F-infinity was nonzero in a run that assumes it is zero


class Record(NamedTuple):
    """What a step leaves for the backward pass. The compiler keeps only what is read."""

    before: Belief
    v: Float[Array, "p c"]
    K: Float[Array, "m p"]
    J: Float[Array, "p p"]
    weight: Float[Array, " p"]
    revealed: Revealed | None
    rotation: Any

    @property
    def precision(self) -> Float[Array, "p p"]:
        """The limit of the inverse of F, zero in the rows and columns that are missing."""
        return self.J.T @ (self.weight[:, None] * self.J)


Condition = Callable[[Belief, Slice, Absorbed | None, Bool[Array, " p"]], Conditioned]


def diffuse_gain(belief: Belief, now: Slice, seen: Absorbed) -> Float[Array, "m p"]:
    """K(0) = T M-infinity F-infinity^-1, over the rows that reveal a diffuse direction."""
    assert belief.B is not None
    return now.T @ (belief.B @ seen.gain)


def noise_size(belief: Belief, now: Slice) -> Float[Array, " p"]:
    """The standard deviation against which rounding in each innovation's variance is judged."""
    return lax.stop_gradient(jnp.sqrt(now.Z**2 @ belief.peak_var + variances(now.H)))


def filter_step(
    belief: Belief, now: Slice, condition: Condition, absorbs: bool
) -> tuple[Belief, tuple[Record, Terms]]:
    """From the prediction of alpha[t] to that of alpha[t+1]."""
    a, B, Z, T = belief.a, belief.B, now.Z, now.T
    seen = absorb(B, Z, now.observed) if absorbs and B is not None else None
    ordinary = now.observed if seen is None else now.observed & ~seen.diffuse
    out = condition(belief, now, seen, ordinary)

    first = jnp.eye(1, a.shape[1], dtype=a.dtype)
    v = jnp.where(now.observed[:, None], (now.y - now.d)[:, None] * first - Z @ a, 0)
    loaded = jnp.any((Z != 0) & now.observed[:, None], axis=0)[:, None]
    peak_mean = jnp.maximum(belief.peak_mean, jnp.where(loaded, jnp.abs(lax.stop_gradient(a)), 0))
    made_from = lax.stop_gradient(jnp.maximum(T**2 @ variances(belief.P), variances(out.P)))
    after = Belief(
        a=now.c[:, None] * first + T @ a + out.K @ v,
        P=out.P,
        U=out.U,
        B=None if B is None else clean_product(T, B if seen is None else seen.B),
        peak_var=jnp.maximum(belief.peak_var, made_from),
        peak_mean=peak_mean,
    )
    record = Record(belief, v, out.K, out.J, out.weight, None, out.rotation)
    if seen is not None:
        record = record._replace(revealed=_revealed(record, now, seen))

    size = (jnp.abs(now.y) + jnp.abs(now.d))[:, None] * first + jnp.abs(Z) @ peak_mean
    return after, (record, _terms(record, now, seen, out, ordinary, lax.stop_gradient(size)))


def _revealed(record: Record, now: Slice, seen: Absorbed) -> Revealed:
    PZ = record.before.P @ now.Z.T
    F, M = now.Z @ PZ + now.H, now.T @ PZ + now.RS
    gain = seen.gain - seen.gain @ F @ record.precision
    return Revealed(gain, gain @ F @ gain.T, (M - record.K @ F) @ gain.T, seen.W)


def _terms(
    record: Record,
    now: Slice,
    seen: Absorbed | None,
    out: Conditioned,
    ordinary: Bool[Array, " p"],
    size: Float[Array, "p c"],
) -> Terms:
    live = out.f > 0
    f = jnp.where(live, out.f, 1)
    e, size = out.J @ record.v, jnp.abs(lax.stop_gradient(out.J)) @ size
    root = jnp.where(live, 1 / jnp.sqrt(f), 0)[:, None]
    exact = ordinary & ~live
    no = jnp.zeros((), bool)
    terms = Terms(
        logdet=jnp.log(f).sum(),
        whitened=root * e,
        size=lax.stop_gradient(root) * size,
        scalars=live.sum(dtype=jnp.int32),
        rank=jnp.zeros((), jnp.int32),
        loss=lax.stop_gradient(jnp.where(ordinary & (live | now.noisy), out.loss, 1)).max(),
        rank_loss=jnp.ones((), f.dtype),
        singular=exact.any(),
        impossible=jnp.any(exact & (jnp.abs(e[:, 0]) > epsilon(f, 2 / 3) * size[:, 0])),
        bypassed=no,
        overlooked=no,
    )
    if seen is not None:
        return terms._replace(
            logdet=terms.logdet + seen.logdet,
            scalars=terms.scalars + seen.rank,
            rank=seen.rank,
            rank_loss=seen.loss,
            bypassed=seen.bypassed,
        )
    if (B := record.before.B) is not None:
        return terms._replace(
            bypassed=now.observed.any() & jnp.any(B != 0),
            overlooked=jnp.any(now.observed[:, None] & (clean_product(now.Z, B) != 0)),
        )
    return terms
