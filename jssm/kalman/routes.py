"""The one place that chooses a route, checks how it went, and falls back.

A task is a function of a finished forward pass. `solve` runs it on the route asked for. With
`method="auto"` that is the exact filter, which measures as it goes how far its sums have cancelled.
That measure is a ratio and has no units. Where it is large, the augmented route runs too,
and the result that has lost less is kept.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, Int

from jssm.kalman.forward import Forward, run_forward
from jssm.kalman.planning import Plan, check_plan, try_plan, unplanned
from jssm.kalman.status import Route, Status
from jssm.kalman.timeline import Run
from jssm.system.checks import check_values, is_valid
from jssm.system.data import Data
from jssm.system.linalg import epsilon, is_traced
from jssm.system.statespace import StateSpace

METHODS = {
    "auto": Route.EXACT,
    "exact": Route.EXACT,
    "partial_square_root": Route.EXACT,
    "multivariate": Route.MULTIVARIATE,
    "square_root": Route.SQUARE_ROOT,
    "augmented": Route.AUGMENTED,
}
GEOMETRY = ("design", "transition", "diffuse")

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
    identified: Int[Array, ""]  # diffuse directions that the data certainly identify


Task = Callable[[Forward], Answer]  # a pytree too: see jax.tree_util.Partial


def settle_plan(ssm: StateSpace, data: Data, plan: Plan | None, method: Any) -> Plan | None:
    """Check the arguments, and make a plan if none is given, one is of use and one can be made."""
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(
            f"method must be one of {', '.join(METHODS)}; found {method!r}. "
            "(jssm.Collapsed serves loglik and filter alone.)"
        )
    if plan is not None:
        check_plan(plan, ssm, data)
        return plan
    return None if METHODS[method] == Route.AUGMENTED else try_plan(ssm, data)


def judge(
    forward: Forward,
    answer: Answer,
    valid: Any = True,
    fits_gaps: Any = True,
    fits_rank: Any = True,
    identified: Any = 0,
) -> tuple[Outcome, Doubts]:
    """The status of a pass, and whether another route should be tried."""
    terms, totals, y = forward.terms, forward.totals, forward.timeline.y
    rank_loss = terms.rank_loss.max()
    loss = jnp.maximum(terms.loss.max(), rank_loss)
    sure = (loss < epsilon(y, _DOUBT)) & (answer.worst_loss < epsilon(y, _BACKWARD_DOUBT))
    if forward.regression is not None:
        loss = jnp.maximum(loss, forward.regression.loss)
    filtered = jnp.isfinite(totals.loglik) & (loss < epsilon(y, _REFUSAL))
    trusted = filtered & (answer.typical_loss < epsilon(y, _REFUSAL)) & (totals.rank >= identified)
    fits_rank = fits_rank & ~terms.overlooked.any() & ~forward.cut_short
    # A rank that rounding could have changed is no evidence against the plan.
    mismatch = jnp.logical_not(fits_gaps) | (~fits_rank & (rank_loss < epsilon(y, _DOUBT)))
    conditions = {
        Status.INVALID_SYSTEM: jnp.logical_not(valid),
        Status.INVALID_DATA: jnp.isinf(y).any(),
        Status.PLAN_MISMATCH: mismatch,
        Status.INACCURATE: ~(trusted & fits_rank),
        Status.IMPOSSIBLE: terms.impossible.any(),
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
    reliable = trusted & fits_rank & ~terms.singular.any()
    route = jnp.asarray(int(forward.route), jnp.int32)
    doubts = Doubts(
        inaccurate=usable & ~(sure & reliable),
        interleaved=usable & terms.bypassed.any(),
        loss=lax.stop_gradient(jnp.where(reliable, jnp.maximum(loss, answer.worst_loss), jnp.inf)),
        identified=jnp.where(filtered & (rank_loss < epsilon(y, _DOUBT)), totals.rank, 0),
    )
    return Outcome(value, loglik, status, route), doubts


def attempt(
    task: Task, ssm: StateSpace, data: Data, plan: Plan | None, route: Route, identified: Any = 0
) -> tuple[Outcome, Doubts]:
    """Run a task on one route, with every check and no fallback.

    The pass is inaccurate if it finds fewer diffuse directions than `identified`.
    """
    identified = jnp.asarray(identified, jnp.int32)
    if plan is None:
        return _attempt(ssm, data, None, identified, task, route, unplanned(ssm, len(data.values)))
    # Only the runs are static, so plans that differ in their gaps alone share a program.
    pattern = plan._observed, plan.diffuse_rank
    return _attempt(ssm, data, pattern, identified, task, route, plan._runs)


@functools.partial(jax.jit, static_argnames=("route", "runs"))
def _attempt(
    ssm: StateSpace,
    data: Data,
    pattern: tuple[Array, Array] | None,
    identified: Int[Array, ""],
    task: Task,
    route: Route,
    runs: tuple[Run, ...],
) -> tuple[Outcome, Doubts]:
    with jax.default_matmul_precision("highest"):
        forward = run_forward(ssm, data, route, runs)
        valid = is_valid(vars(lax.stop_gradient(ssm)))
        if pattern is None:
            return judge(forward, task(forward), valid, identified=identified)
        observed, rank = pattern
        fits_rank = route == Route.AUGMENTED or jnp.all(forward.terms.rank == rank)
        fits_gaps = jnp.all(data.observed == observed)
        return judge(forward, task(forward), valid, fits_gaps, fits_rank, identified)


@jax.custom_batching.custom_vmap
def _in_any_lane(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag, or under `vmap` whether any lane has it, so that `cond` stays a branch."""
    return flag


@_in_any_lane.def_vmap
def _in_any_lane_vmap(_: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return _in_any_lane(flag.any()), False


def _branch(
    flag: Array, if_true: Callable[[], Outcome], if_false: Callable[[], Outcome]
) -> Outcome:
    if not is_traced(flag):
        return if_true() if flag else if_false()
    return lax.cond(_in_any_lane(flag), if_true, if_false)


def solve(task: Task, ssm: StateSpace, data: Data, plan: Plan | None, method: str) -> Outcome:
    """Run a task. Where the status is concrete, a failure raises."""
    plan, route = settle_plan(ssm, data, plan, method), METHODS[method]

    def on(
        route: Route, ssm: StateSpace, data: Data, identified: Any = 0
    ) -> tuple[Outcome, Doubts]:
        return attempt(task, ssm, data, plan, route, identified)

    @jax.custom_jvp
    def chosen(ssm: StateSpace, data: Data) -> Outcome:
        first, doubts = on(route, ssm, data)
        if method != "auto":
            return first

        def mended() -> Outcome:
            second, its_doubts = on(Route.AUGMENTED, ssm, data, doubts.identified)
            better = doubts.inaccurate & (its_doubts.loss <= doubts.loss)
            return jax.tree.map(functools.partial(jnp.where, better), second, first)

        return _branch(doubts.inaccurate, mended, lambda: first)

    def chosen_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        # Where an observation bypasses a nonzero B, any change of Z, T or A can make it diffuse.
        # Results are smooth across that change, but a recursion with a fixed pattern is not, and
        # misses a term of the derivative. The augmented route has no pattern.
        moves = any(not isinstance(getattr(tangents[0], name), SymbolicZero) for name in GEOMETRY)
        moves = moves and (plan is None or plan._interleaved) and route != Route.AUGMENTED
        if method != "auto" and not moves:
            return _jvp(lambda *inputs: on(route, *inputs)[0], primals, tangents)
        doubts = on(route, *lax.stop_gradient(primals))[1]
        switch = (doubts.inaccurate & (method == "auto")) | (doubts.interleaved & moves)

        def either(ssm: StateSpace, data: Data) -> Outcome:
            return _branch(
                switch,
                lambda: on(Route.AUGMENTED, ssm, data, doubts.identified)[0],
                lambda: on(route, ssm, data)[0],
            )

        return _jvp(either, primals, tangents)

    chosen.defjvp(chosen_jvp, symbolic_zeros=True)
    outcome = chosen(ssm, data)
    raise_on_failure(outcome.status, ssm)
    return outcome


def _jvp(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """`jax.jvp` along the leaves that are perturbed, and no others."""
    leaves, tree = jax.tree.flatten(primals)
    moved = {
        i: t for i, t in enumerate(jax.tree.leaves(tangents)) if not isinstance(t, SymbolicZero)
    }

    def of_moved(values: dict[int, Array]) -> Any:
        return function(*jax.tree.unflatten(tree, [values.get(i, x) for i, x in enumerate(leaves)]))

    return jax.jvp(of_moved, ({i: leaves[i] for i in moved},), (moved,))


def raise_on_failure(code: Int[Array, ""], ssm: StateSpace) -> None:
    """Turn a concrete status that leaves no result into an error."""
    if is_traced(code):
        return
    status = Status(int(code))
    if status == Status.INVALID_SYSTEM:
        check_values(vars(ssm))
    if status == Status.INACCURATE:
        raise FloatingPointError(status.message)
    if status > Status.INACCURATE:
        raise ValueError(status.message)
