"""The exact initial Kalman filter in covariance form, one observation at a time.

The diffuse rows of a step fix the gain `K0 = T B gain` (Durbin and Koopman, section 5.2). What
remains is finite, and the ordinary rows condition it in turn. The elimination runs on F itself, so
a full or singular H, correlated noise and partial gaps need no change of basis.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jssm.kalman.diffuse import Absorbed
from jssm.kalman.sparse import closed_loop
from jssm.kalman.step import Belief, Conditioned, diffuse_gain, noise_size
from jssm.kalman.timeline import Slice
from jssm.system.linalg import epsilon, over_rows, symmetric

Moments = tuple[Float[Array, "m m"], Float[Array, "m p"], Float[Array, "p p"]]


def condition(
    belief: Belief, now: Slice, seen: Absorbed | None, ordinary: Bool[Array, " p"]
) -> Conditioned:
    """The covariance part of a step."""
    size = noise_size(belief, now)
    if seen is None:
        return condition_moments(moments(belief.P, now), ordinary, size, now.noisy)
    K0 = diffuse_gain(belief, now, seen)
    size = jnp.abs(lax.stop_gradient(seen.J)) @ size
    out = condition_moments(moments(belief.P, now, K0, seen.J), ordinary, size, now.noisy)
    return out._replace(K=K0 + out.K @ seen.J, J=out.J @ seen.J)


def moments(
    P: Float[Array, "m m"],
    now: Slice,
    K: Float[Array, "m p"] | None = None,
    J: Float[Array, "p p"] | None = None,
) -> Moments:
    """The joint covariance of the next state's error under the gain K, and of `J v`."""
    PZ = P @ now.Z.T
    F = now.Z @ PZ + now.H
    if K is None or J is None:
        return now.T @ P @ now.T.T + now.RQR, now.T @ PZ + now.RS, F
    L, noise = closed_loop(now.T, K, now.Z), now.RS - K @ now.H
    error = L @ P @ L.T + now.RQR - noise @ K.T - K @ now.RS.T
    return error, (L @ PZ + noise) @ J.T, J @ F @ J.T


def condition_moments(
    joint: Moments, ordinary: Bool[Array, " p"], size: Float[Array, " p"], noisy: Bool[Array, ""]
) -> Conditioned:
    """The ordinary update: K = M F^-1 and P - M F^-1 M', over the rows that count."""
    P, M, F = joint
    J, f, loss = eliminate(F, ordinary, size, noisy)
    out = Conditioned(P, M, J, f, loss)
    M = M @ J.T
    gain = M * out.weight[None]
    return out._replace(P=symmetric(P - gain @ M.T), K=gain @ J)


def eliminate(
    F: Float[Array, "p p"],
    wanted: Bool[Array, " p"],
    size: Float[Array, " p"],
    noisy: Bool[Array, ""],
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
