"""One pass over the data on one route, with its status and the digits that it has lost.

A task is a function of a finished forward pass, such as the smoother or the score. Every route
measures as it goes how far its sums have cancelled. That loss is a ratio, and has no units.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jssm.base.arrays import array_module
from jssm.base.autodiff import spoil
from jssm.base.backend import as_kernel
from jssm.base.linalg import epsilon
from jssm.base.programs import compiled
from jssm.base.runtime import is_traced
from jssm.base.status import AUGMENTING, Route, Status
from jssm.kalman.forward import Forward, run_forward
from jssm.kalman.records import Answer
from jssm.kalman.timeline import Run
from jssm.routes.plan import Plan, surely_identified, unplanned
from jssm.system.checks import is_valid
from jssm.system.observations import Data
from jssm.system.sparse import Pattern, find_pattern
from jssm.system.statespace import StateSpace, unchecked

# A loss is the factor by which rounding has grown, and its limits are powers of 1 / epsilon. In
# float64 "auto" falls back at an expected relative error of 4e-11 in the filter, or 1e-8 in what a
# backward pass adds. Any route refuses to answer at 6e-6.
_DOUBT, _BACKWARD_DOUBT, _REFUSAL = -1 / 3, -1 / 2, -2 / 3


class Outcome(NamedTuple):
    """A task's value, NaN where the status says that it cannot be trusted."""

    value: Any
    loglik: Array
    status: Int[Array, ""]
    route: Int[Array, ""]


class Accuracy(NamedTuple):
    """How far a result can be trusted. `routes.choose` decides on another route from this."""

    inaccurate: Bool[Array, ""]  # it has lost enough digits for another route to be worth trying
    interleaved: Bool[Array, ""]  # an observation met a nonzero P-infinity and revealed nothing
    loss: Float[Array, ""]  # a cautious bound; infinite where the pass cannot be relied on

    @staticmethod
    def of_shortcut(holds: Any) -> "Accuracy":
        """The accuracy of a result that either holds or is of no use."""
        xp = array_module(holds)
        return Accuracy(xp.logical_not(holds), xp.zeros_like(holds), xp.where(holds, 1.0, np.inf))


def judge(
    forward: Forward,
    answer: Answer,
    valid: Any = True,
    fits_gaps: Any = True,
    fits_rank: Any = True,
    identified: Any = 0,
) -> tuple[Outcome, Accuracy]:
    """The status of a pass, and whether another route should be tried.

    A pass that finds fewer diffuse directions than `identified` has lost one to rounding.
    """
    totals, y = forward.totals, forward.timeline.y
    singular, impossible, bypassed, overlooked = forward.sums.flags
    loss, rank_loss = forward.sums.losses.max(), forward.sums.losses[1]
    sure = (loss < epsilon(y, _DOUBT)) & (answer.worst_loss < epsilon(y, _BACKWARD_DOUBT))
    if forward.estimate is not None:
        loss = jnp.maximum(loss, forward.estimate.loss)
    filtered = jnp.isfinite(totals.loglik) & (loss < epsilon(y, _REFUSAL))
    trusted = filtered & (answer.typical_loss < epsilon(y, _REFUSAL)) & (totals.rank >= identified)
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

    factor = spoil(status < int(Status.IMPOSSIBLE), y.dtype)
    value = jax.tree.map(lambda x: x * factor if x.dtype == y.dtype else x, answer.value)
    loglik = jnp.where(status == int(Status.IMPOSSIBLE), -jnp.inf, totals.loglik * factor)
    usable = status < int(Status.PLAN_MISMATCH)
    reliable = trusted & fits_rank & ~singular
    route = jnp.asarray(int(forward.route), jnp.int32)
    accuracy = Accuracy(
        inaccurate=usable & ~(sure & reliable),
        interleaved=usable & bypassed,
        loss=lax.stop_gradient(jnp.where(reliable, jnp.maximum(loss, answer.worst_loss), jnp.inf)),
    )
    return Outcome(value, loglik, status, route), accuracy


Task = Callable[[Forward], Answer]  # a pytree too: see jax.tree_util.Partial


def sparsity_of(ssm: StateSpace, plan: Plan | None) -> Pattern | None:
    """Where the transition is expected to be nonzero: by the plan, or else by its own values."""
    if plan is not None:
        return plan._sparsity if ssm.transition.ndim == 2 else None
    return None if is_traced(ssm.transition) else find_pattern(ssm.transition)


def checked_pass(
    task: Task,
    ssm: StateSpace,
    data: Data,
    plan: Plan | None,
    route: Route,
    sparsity: Pattern | None,
) -> tuple[Outcome, Accuracy]:
    """Run a task on one route, with every check and no fallback."""
    sparsity = sparsity if route == Route.EXACT else None
    # Only the runs are static, so plans that differ in their gaps alone share a program.
    runs = unplanned(ssm, len(data.values)) if plan is None else plan._runs
    pattern = None if plan is None else (plan._observed, plan.diffuse_rank)
    return _compiled_pass(ssm, data, pattern, task, route=route, runs=runs, sparsity=sparsity)


@compiled
def _compiled_pass(
    ssm: StateSpace, data: Data, pattern: tuple[Array, Array] | None, task: Task, **static: Any
) -> tuple[Outcome, Accuracy]:
    # With the plan's own gaps, a batch of series on one system shares the covariance recursion.
    gaps, rank = (data.observed, None) if pattern is None else pattern
    function: Callable[..., Any] = functools.partial(_traced_pass, **static)
    if static["route"] == Route.EXACT:
        function = as_kernel(function)
    return function((ssm, gaps), data, rank, task)


def _traced_pass(
    shared: tuple[StateSpace, Array],
    data: Data,
    rank: Array | None,
    task: Task,
    *,
    route: Route,
    runs: tuple[Run, ...],
    sparsity: Pattern | None,
) -> tuple[Outcome, Accuracy]:
    ssm, gaps = shared
    forward = run_forward(ssm, data._replace(observed=gaps), route, runs, sparsity)
    fixed = lax.stop_gradient(ssm)
    checks: dict[str, Any] = {"valid": is_valid(vars(fixed))}
    if forward.estimate is not None:
        # This count goes step by step, so it is skipped where the pass found every direction.
        short = forward.totals.rank < fixed.diffuse.shape[1]
        doubted = unchecked(fixed, diffuse=jnp.where(short, fixed.diffuse, 0))
        checks["identified"] = surely_identified(doubted, gaps)
    if rank is not None:
        checks["fits_gaps"] = jnp.all(data.observed == gaps)
        if route not in AUGMENTING:
            checks["fits_rank"] = jnp.all(forward.terms.rank == rank)
    return judge(forward, task(forward), **checks)
