"""One pass on one route: the filter, a task that reads it, and the checks of both."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jssm.base.backend import as_kernel
from jssm.base.programs import compiled
from jssm.base.runtime import is_traced
from jssm.kalman.forward import Forward, run_forward
from jssm.kalman.health import Answer, Doubts, Outcome, judge
from jssm.kalman.planning import Plan, surely_identified, unplanned
from jssm.kalman.sparse import Pattern, find_pattern
from jssm.kalman.status import AUGMENTING, Route
from jssm.kalman.timeline import Run
from jssm.system.checks import is_valid
from jssm.system.data import Data
from jssm.system.statespace import StateSpace, unchecked

Task = Callable[[Forward], Answer]  # a pytree too: see jax.tree_util.Partial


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


@compiled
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
