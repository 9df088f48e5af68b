"""The one place that chooses a route, checks how it went, and falls back.

A task is a function of a finished forward pass. `solve` runs it on the route asked for. With
`method="auto"` that is the exact filter. Where that has lost digits the augmented route runs too,
and the result that has lost less is kept. `shortcuts` puts cheaper attempts in front of it.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Int

from jssm.kalman.branching import branch, jvp_of_moved
from jssm.kalman.forward import Forward, run_forward
from jssm.kalman.health import Answer, Doubts, Outcome, judge
from jssm.kalman.planning import Plan, check_plan, surely_identified, try_plan, unplanned
from jssm.kalman.sparse import Pattern, find_pattern
from jssm.kalman.status import AUGMENTING, Route, Status
from jssm.kalman.timeline import Run
from jssm.kalman.xla import as_kernel, quickly_compiled
from jssm.system.checks import check_values, is_valid
from jssm.system.data import Data
from jssm.system.linalg import is_traced
from jssm.system.statespace import StateSpace, unchecked

METHODS = {
    "auto": Route.EXACT,
    "exact": Route.EXACT,
    "partial_square_root": Route.EXACT,
    "multivariate": Route.MULTIVARIATE,
    "square_root": Route.SQUARE_ROOT,
    "augmented": Route.AUGMENTED,
    "parallel": Route.PARALLEL,
}
GEOMETRY = ("design", "transition", "diffuse")

Task = Callable[[Forward], Answer]  # a pytree too: see jax.tree_util.Partial


def settle_plan(ssm: StateSpace, data: Data, plan: Plan | None, method: Any) -> Plan | None:
    """Check the arguments, and make a plan if none is given, one is of use and one can be made."""
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(
            f"method must be one of {', '.join(METHODS)}; found {method!r}. "
            "(rank_one and projected serve loglik alone, and jssm.Collapsed loglik and filter.)"
        )
    if plan is not None:
        check_plan(plan, ssm, data)
        return plan
    return None if METHODS[method] in AUGMENTING else try_plan(ssm, data)


def sparsity_of(ssm: StateSpace, plan: Plan | None) -> Pattern | None:
    """Where the transition is expected to be nonzero."""
    if not is_traced(ssm.transition):
        return find_pattern(ssm.transition)
    return plan._sparsity if plan is not None and ssm.transition.ndim == 2 else None


def attempt(
    task: Task,
    ssm: StateSpace,
    data: Data,
    plan: Plan | None,
    route: Route,
    sparsity: Pattern | None = None,
) -> tuple[Outcome, Doubts]:
    """Run a task on one route, with every check and no fallback."""
    sparsity = (sparsity or sparsity_of(ssm, plan)) if route == Route.EXACT else None
    # Only the runs are static, so plans that differ in their gaps alone share a program.
    runs = unplanned(ssm, len(data.values)) if plan is None else plan._runs
    pattern = None if plan is None else (plan._observed, plan.diffuse_rank)
    return _attempt(ssm, data, pattern, task, route=route, runs=runs, sparsity=sparsity)


@quickly_compiled(static_argnames=("route", "runs", "sparsity"))
def _attempt(
    ssm: StateSpace, data: Data, pattern: tuple[Array, Array] | None, task: Task, **static: Any
) -> tuple[Outcome, Doubts]:
    # With the plan's own gaps, a batch of series on one system shares the covariance recursion.
    gaps, rank = (data.observed, None) if pattern is None else pattern
    function: Callable[..., Any] = functools.partial(_checked_pass, **static)
    if static["route"] == Route.EXACT:
        function = as_kernel(function)
    return function((ssm, gaps), data, rank, task)


def _checked_pass(
    shared: tuple[StateSpace, Array],
    data: Data,
    rank: Array | None,
    task: Task,
    *,
    route: Route,
    runs: tuple[Run, ...],
    sparsity: Pattern | None,
) -> tuple[Outcome, Doubts]:
    ssm, gaps = shared
    with jax.default_matmul_precision("highest"):
        forward = run_forward(ssm, data._replace(observed=gaps), route, runs, sparsity)
        fixed = lax.stop_gradient(ssm)
        checks: dict[str, Any] = {"valid": is_valid(vars(fixed))}
        if forward.regression is not None:
            # This count goes step by step, so it is skipped where the pass found every direction.
            short = forward.totals.rank < fixed.diffuse.shape[1]
            doubted = unchecked(fixed, diffuse=jnp.where(short, fixed.diffuse, 0))
            checks["identified"] = surely_identified(doubted, gaps)
        if rank is not None:
            checks["fits_gaps"] = jnp.all(data.observed == gaps)
            if route not in AUGMENTING:
                checks["fits_rank"] = jnp.all(forward.terms.rank == rank)
        return judge(forward, task(forward), **checks)


def solve(
    task: Task,
    ssm: StateSpace,
    data: Data,
    plan: Plan | None,
    method: str,
    sparsity: Pattern | None = None,
) -> Outcome:
    """Run a task. Where the status is concrete, a failure raises."""
    plan, route = settle_plan(ssm, data, plan, method), METHODS[method]
    sparsity = sparsity or sparsity_of(ssm, plan)

    def on(route: Route, ssm: StateSpace, data: Data) -> tuple[Outcome, Doubts]:
        return attempt(task, ssm, data, plan, route, sparsity)

    @jax.custom_jvp
    def chosen(ssm: StateSpace, data: Data) -> Outcome:
        first, doubts = on(route, ssm, data)
        if method != "auto":
            return first

        def mended() -> Outcome:
            second, its_doubts = on(Route.AUGMENTED, ssm, data)
            better = doubts.yield_to(its_doubts)
            return jax.tree.map(functools.partial(jnp.where, better), second, first)

        return branch(doubts.inaccurate, mended, lambda: first)

    def chosen_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        # Where an observation bypasses a nonzero B, any change of Z, T or A can make it diffuse.
        # Results are smooth across that change, but a recursion with a fixed pattern is not, and
        # misses a term of the derivative. The augmented route has no pattern.
        moves = any(not isinstance(getattr(tangents[0], name), SymbolicZero) for name in GEOMETRY)
        moves = moves and (plan is None or plan._interleaved) and route not in AUGMENTING
        if method != "auto" and not moves:
            return jvp_of_moved(lambda *inputs: on(route, *inputs)[0], primals, tangents)
        doubts = on(route, *lax.stop_gradient(primals))[1]
        switch = (doubts.inaccurate & (method == "auto")) | (doubts.interleaved & moves)

        def either(ssm: StateSpace, data: Data) -> Outcome:
            return branch(
                switch,
                lambda: on(Route.AUGMENTED, ssm, data)[0],
                lambda: on(route, ssm, data)[0],
            )

        return jvp_of_moved(either, primals, tangents)

    chosen.defjvp(chosen_jvp, symbolic_zeros=True)
    outcome = chosen(ssm, data)
    raise_on_failure(outcome.status, ssm)
    return outcome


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
