"""Judging a pass over the data: its status, and how many digits it has lost.

Every route measures as it goes how far its sums have cancelled. That is a ratio, and has no units.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jssm.kalman.forward import Forward
from jssm.kalman.status import Route, Status
from jssm.system.linalg import epsilon

# A loss is the factor by which rounding has grown, and its limits are powers of 1 / epsilon. In
# float64 "auto" falls back at an expected relative error of 4e-11 in the filter, or 1e-8 in what a
# backward pass adds. Any route refuses to answer at 6e-6.
_DOUBT, _BACKWARD_DOUBT, _REFUSAL = -1 / 3, -1 / 2, -2 / 3


class Answer(NamedTuple):
    """What a task returns. The losses are those of its own work after the forward pass."""

    value: Any
    worst_loss: Any = 1.0  # a cautious bound, which decides on falling back
    typical_loss: Any = 1.0  # a lenient one, which decides on refusing


class Outcome(NamedTuple):
    """A task's value, NaN where the status says that it cannot be trusted."""

    value: Any
    loglik: Array
    status: Int[Array, ""]
    route: Int[Array, ""]


class Doubts(NamedTuple):
    """Reasons to take the augmented route after all, and what it then has to match."""

    inaccurate: Bool[Array, ""]
    interleaved: Bool[Array, ""]
    loss: Float[Array, ""]  # a cautious bound; infinite where the pass cannot be relied on

    def yield_to(self, other: "Doubts") -> Bool[Array, ""]:
        """Whether a second pass's result should replace this one's."""
        return self.inaccurate & (other.loss <= self.loss)


def _all_nan(value: Any) -> Bool[Array, ""]:
    """Whether a value has entries, and each of its arrays begins with NaN."""
    firsts = [jnp.isnan(x.ravel()[0]) for x in jax.tree.leaves(value) if x.size]
    return jnp.stack(firsts).all() if firsts else jnp.zeros((), bool)


def judge(
    forward: Forward,
    answer: Answer,
    valid: Any = True,
    fits_gaps: Any = True,
    fits_rank: Any = True,
    identified: Any = 0,
) -> tuple[Outcome, Doubts]:
    """The status of a pass, and whether another route should be tried.

    A pass that finds fewer diffuse directions than `identified` has lost one to rounding.
    """
    totals, y = forward.totals, forward.timeline.y
    singular, impossible, bypassed, overlooked = forward.tally.flags
    loss, rank_loss = forward.tally.losses.max(), forward.tally.losses[1]
    sure = (loss < epsilon(y, _DOUBT)) & (answer.worst_loss < epsilon(y, _BACKWARD_DOUBT))
    if forward.regression is not None:
        loss = jnp.maximum(loss, forward.regression.loss)
    filtered = jnp.isfinite(totals.loglik) & (loss < epsilon(y, _REFUSAL))
    trusted = filtered & (answer.typical_loss < epsilon(y, _REFUSAL)) & (totals.rank >= identified)
    if forward.route == Route.PARALLEL:
        trusted = trusted & ~_all_nan(answer.value)  # how its backward pass reports a failure
    fits_rank = fits_rank & ~overlooked & ~forward.cut_short
    # A rank that rounding could have changed is no evidence against the plan.
    mismatch = jnp.logical_not(fits_gaps) | (~fits_rank & (rank_loss < epsilon(y, _DOUBT)))
    conditions = {
        Status.INVALID_SYSTEM: jnp.logical_not(valid),
        Status.INVALID_DATA: jnp.isinf(y).any(),
        Status.PLAN_MISMATCH: mismatch,
        Status.INACCURATE: ~(trusted & fits_rank),
        Status.IMPOSSIBLE: impossible,
        Status.UNIDENTIFIED: totals.rank < forward.ssm.diffuse.shape[1],
    }
    status = jnp.zeros((), jnp.int32)
    for code, holds in reversed(conditions.items()):
        status = jnp.where(holds, int(code), status)

    # Multiplying, unlike selecting, makes the derivatives NaN as well.
    spoil = jnp.where(status >= int(Status.IMPOSSIBLE), jnp.nan, 1).astype(y.dtype)
    value = jax.tree.map(lambda x: x * spoil if x.dtype == y.dtype else x, answer.value)
    loglik = jnp.where(status == int(Status.IMPOSSIBLE), -jnp.inf, totals.loglik * spoil)
    usable = status < int(Status.PLAN_MISMATCH)
    reliable = trusted & fits_rank & ~singular
    route = jnp.asarray(int(forward.route), jnp.int32)
    doubts = Doubts(
        inaccurate=usable & ~(sure & reliable),
        interleaved=usable & bypassed,
        loss=lax.stop_gradient(jnp.where(reliable, jnp.maximum(loss, answer.worst_loss), jnp.inf)),
    )
    return Outcome(value, loglik, status, route), doubts
