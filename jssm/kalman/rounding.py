"""Measures of rounding, as functions of a finished step. No recursion reads them but `noise_size`.

A loss is the ratio of a sum's terms to the sum, and so the factor by which its relative rounding
has grown. It has no units. Rounding stays in a state after the terms that caused it have shrunk, so
the filter carries the largest terms so far: `peak_var` for variances and `peak_mean` for means.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jssm.base.linalg import clean_product, epsilon, variances
from jssm.kalman.diffuse import Ordinary, Seen
from jssm.kalman.records import BackwardStep, Belief, Conditioned, Record, Rounding
from jssm.kalman.timeline import Slice

Loss = Float[Array, ""]
Losses = tuple[Loss, Loss]


def with_peaks(before: Belief, now: Slice, after: Belief) -> Belief:
    """The next belief, with the largest terms brought up to date."""
    loaded = jnp.any((now.Z != 0) & now.observed[:, None], axis=0)[:, None]
    mean = jnp.where(loaded, jnp.abs(lax.stop_gradient(before.a)), 0)
    var = lax.stop_gradient(jnp.maximum(now.T**2 @ variances(before.P), variances(after.P)))
    var, mean = jnp.maximum(before.peak_var, var), jnp.maximum(before.peak_mean, mean)
    return after._replace(peak_var=var, peak_mean=mean)


def noise_size(belief: Belief, now: Slice) -> Float[Array, " p"]:
    """The standard deviation against which an innovation's variance is judged to be zero."""
    return lax.stop_gradient(jnp.sqrt(now.Z**2 @ belief.peak_var + variances(now.H)))


def measure_step(
    record: Record, now: Slice, after: Belief, seen: Seen, out: Conditioned, ordinary: Ordinary
) -> Rounding:
    """The losses of a filter step, and whether anything in it was singular."""
    first, B = jnp.eye(1, record.v.shape[1], dtype=record.v.dtype), record.before.B
    size = (jnp.abs(now.y) + jnp.abs(now.d))[:, None] * first + jnp.abs(now.Z) @ after.peak_mean
    size = jnp.abs(lax.stop_gradient(out.J)) @ lax.stop_gradient(size)
    exact, no = ordinary & ~(out.f > 0), jnp.zeros((), bool)
    missed = jnp.abs((out.J @ record.v)[:, 0]) > epsilon(size, 2 / 3) * size[:, 0]
    loss = lax.stop_gradient(jnp.where(ordinary & (~exact | now.noisy), out.loss, 1)).max()
    size, flags = lax.stop_gradient(out.root)[:, None] * size, (exact.any(), (exact & missed).any())
    measured = Rounding(size, loss, jnp.ones((), size.dtype), *flags, bypassed=no, overlooked=no)
    if seen is not None:
        return measured._replace(rank_loss=seen.loss, bypassed=seen.bypassed)
    if B is None:
        return measured
    overlooked = jnp.any(now.observed[:, None] & (clean_product(now.Z, B) != 0))
    return measured._replace(bypassed=now.observed.any() & jnp.any(B != 0), overlooked=overlooked)


def smoothed_terms(step: BackwardStep) -> tuple[Float[Array, " m+p"], Float[Array, " m"]]:
    """The terms of each smoothed variance of the state and signal, and those from P-infinity."""
    belief, here = step.record.before, step.here
    diffuse = jnp.zeros_like(belief.peak_var)
    if belief.B is not None:
        diffuse = belief.B**2 @ jnp.abs(variances(here.delta_cov))
    terms = belief.peak_var + belief.P**2 @ variances(here.N) + diffuse
    return lax.stop_gradient((jnp.concatenate([terms, step.now.Z**2 @ terms]), diffuse))


def fading_loss(diffuse_terms: Float[Array, "n m"], var: Float[Array, "n m"], noisy: Any) -> Loss:
    """The loss in smoothing back to a diffuse state that has faded through a gap.

    Observation noise keeps such a state's variance above zero, so then the ratio is always a loss.
    """
    terms, var = lax.stop_gradient((diffuse_terms, var))
    return jnp.where(noisy & (terms > 0), terms / var, 1).max()


def smoothing_losses(terms: Float[Array, "n k"], var: Float[Array, "n k"], noisy: Any) -> Losses:
    """The worst loss in P - P N P, and the worst against each state's largest variance.

    It cancels where all the data say much more than the past alone. Without observation noise a
    variance can be zero, and then rounding is all that is left and does no harm.
    """
    var = lax.stop_gradient(var)
    zero = (terms == 0) | (~noisy & (var < epsilon(var, 5 / 6) * terms))
    largest = var.max(axis=0, keepdims=True)
    return jnp.where(zero, 1, terms / var).max(), jnp.where(zero, 1, terms / largest).max()
