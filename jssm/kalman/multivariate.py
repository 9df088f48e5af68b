"""Koopman's (1997) exact initial filter, which takes the observation vector whole.

His partial diagonalisation (equation 7) splits the vector by J1 and J2, with

    J1 F-infinity J1' = I,   J2 F-infinity = 0,   J2 F* J2' = I,   J1 F* J2' = 0.

It covers an F-infinity that is nonsingular (no J2), zero (no J1) or singular. Its rank and null
space come from the factor B, which keeps that decision free of units.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jssm.kalman.diffuse import Absorbed
from jssm.kalman.step import Belief, Conditioned, diffuse_gain, noise_size
from jssm.kalman.timeline import Slice
from jssm.kalman.univariate import eliminate, moments
from jssm.system.linalg import symmetric


def condition(
    belief: Belief, now: Slice, seen: Absorbed | None, ordinary: Bool[Array, " p"]
) -> Conditioned:
    """The covariance part of a step, by his equations 11 and 12."""
    P, M, F = moments(belief.P, now)
    null = jnp.eye(len(F), dtype=F.dtype) if seen is None else seen.J
    size = jnp.abs(lax.stop_gradient(null)) @ noise_size(belief, now)
    J, f, loss = eliminate(null @ F @ null.T, ordinary, size, now.noisy)
    out = Conditioned(P, M, J @ null, f, loss)
    finite_inverse = out.J.T @ (out.weight[:, None] * out.J)  # J2' J2
    K = M @ finite_inverse
    C = M @ K.T
    if seen is not None:
        # M-infinity J1' J1, where J1 is the diffuse rows less their regression on J2.
        K0 = diffuse_gain(belief, now, seen)
        K0 = K0 - K0 @ F @ finite_inverse
        K = K + K0
        C = M @ K.T + K0 @ (M - K0 @ F).T
    # An explicit inverse loses what its largest entries cancel.
    spread = lax.stop_gradient(size @ jnp.abs(finite_inverse) @ size)
    return out._replace(P=symmetric(P - C), K=K, loss=jnp.maximum(loss, spread))
