"""The one place that chooses a route, checks how it went, and falls back.

A task is a function of a finished forward pass. `solve` runs it on the route asked for. With
`method="auto"` that is the exact filter. Where that has lost digits the augmented route runs too,
and the result that has lost less is kept. `shortcuts` puts cheaper attempts in front of it.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Int

from jssm.base.runtime import is_traced
from jssm.kalman.attempts import Task, attempt, sparsity_of
from jssm.kalman.branching import branch, jvp_of_moved
from jssm.kalman.health import Doubts, Outcome
from jssm.kalman.planning import Plan, check_plan, try_plan
from jssm.kalman.sparse import Pattern
from jssm.kalman.status import AUGMENTING, Route, Status
from jssm.system.checks import check_values
from jssm.system.data import Data
from jssm.system.statespace import StateSpace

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


def settle_plan(ssm: StateSpace, data: Data, plan: Plan | None, method: Any) -> Plan | None:
    """Check the arguments, and make a plan if none is given, one is of use and one can be made."""
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(
            f"method must be one of {', '.join(METHODS)}; found {method!r}. "
            "(rank_one and projected serve loglik with gradient='score' alone, and jssm.Collapsed "
            "loglik and filter.)"
        )
    if plan is not None:
        check_plan(plan, ssm, data)
        return plan
    return None if METHODS[method] in AUGMENTING else try_plan(ssm, data)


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
