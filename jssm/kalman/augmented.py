"""The start of the augmented filter (de Jong 1991; Durbin and Koopman, section 5.7).

The filter runs as if the diffuse vector delta were known, and carries `[a | A]` in place of a. It
never collapses, so nearly collinear first observations cost no accuracy.

Given delta, F can be zero or tiny (no observation noise), and the filter can be unstable. Both are
avoided by giving delta a finite companion, `P* + A C A'`. This is an identity and no approximation:
kappa + C goes to infinity with kappa, so no result depends on C. It only has to be within some
orders of magnitude of the noise, as the observations see it.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jssm.base import backend
from jssm.kalman.timeline import Run, Slice, scan_run
from jssm.system.linalg import clean_product, variances


def companion_sd(timeline: Slice, A: Float[Array, "m q"]) -> Float[Array, " q"]:
    """The square root of a diagonal C that moves no series by much more than its noise."""
    Z, T, H, RQR, A = lax.stop_gradient((timeline.Z, timeline.T, timeline.H, timeline.RQR, A))
    reach = _reach(*(jnp.abs(M).max(axis=0) if M.ndim == 3 else jnp.abs(M) for M in (Z, T)))
    noise = _typical(variances(H)) + reach**2 @ _typical(variances(RQR))
    # A series without any noise has no scale, and then any C will do.
    signal = reach @ jnp.abs(A)
    noisy = (signal > 0) & (noise > 0)[:, None]
    ratio = jnp.where(noisy, signal / jnp.sqrt(noise)[:, None], 0).max(axis=0)
    ratio = jnp.where(ratio > 0, ratio, signal.max(axis=0))
    return jnp.where(ratio > 0, 1 / ratio, 0)


def loadings(timeline: Slice, A: Float[Array, "m q"]) -> Float[Array, "n+1 m q"]:
    """How each state depends on delta before any filtering: T[t-1] ... T[1] A."""

    def step(loading: Array, now: Slice, _: None) -> tuple[Array, Array]:
        loading = clean_product(now.T, loading)
        return loading, loading

    run = Run(0, len(timeline.y), absorbs=False, carries=False, gaps=False)
    return jnp.concatenate([A[None], scan_run(step, A, timeline, run)[1]])


def _typical(var: Float[Array, "*n k"]) -> Float[Array, " k"]:
    """The geometric mean over time of the variances that are not zero."""
    if var.ndim == 1:
        return var
    count = (var > 0).sum(axis=0).astype(var.dtype)
    total = jnp.log(jnp.where(var > 0, var, 1)).sum(axis=0)
    return jnp.where(count > 0, jnp.exp(total / count), 0)


def _reach(Z: Float[Array, "p m"], T: Float[Array, "m m"]) -> Float[Array, "p m"]:
    """How strongly each state shows in each series, along its strongest short path through T."""
    growth = jnp.maximum(1, jnp.sqrt((T * T.T).max()))

    def one_step_further(_: Array, reach: Array) -> Array:
        through = (reach[:, :, None] * T[None]).max(axis=1)
        return jnp.where(reach > 0, jnp.maximum(reach, through / growth), through)

    return backend.fori_loop(0, len(T) - 1, one_step_further, Z)
