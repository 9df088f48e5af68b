"""Cheaper attempts at the likelihood and its gradient, for the systems that allow them.

Each reports whether its result holds. Where it does not, the general routes take over, and they
also give every derivative of a shortcut's result.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jssm.base.runtime import is_traced
from jssm.kalman.branching import first_that_holds
from jssm.kalman.differencing import find_differencing, rank_one_loglik, suits
from jssm.kalman.planning import Plan
from jssm.kalman.projection import is_wide, projected_score
from jssm.kalman.routes import GEOMETRY
from jssm.system.data import split_gaps
from jssm.system.statespace import StateSpace

Scored = tuple[Array, dict[str, Array]]  # the log-likelihood, and its gradients by name
Scorer = Callable[[StateSpace, Array], Scored]  # of a system, and y with NaN in its gaps
Shortcut = Callable[[StateSpace, Array], tuple[Scored, Bool[Array, ""]]]

SHORTCUTS = {
    "rank_one": (
        "one float64 series with no gaps, a system that is constant in time, a wholly diffuse "
        "state, and a plan or concrete design, transition and diffuse, which have no derivative"
    ),
    "projected": (
        "at least six series and twice as many as states, a constant diagonal obs_cov with no zero "
        "variance, and no cross_cov"
    ),
}


def find_shortcut(
    ssm: StateSpace, n: int, plan: Plan | None, method: str
) -> Callable[[tuple[str, ...]], Shortcut | None]:
    """What serves each choice of gradients. Call it before `jit` hides the concrete fields."""
    form = None
    if method in ("auto", "rank_one") and suits(ssm):
        if plan is not None:
            form = plan._differencing
        elif not is_traced(ssm.design, ssm.transition, ssm.diffuse):
            form = find_differencing(ssm, n)
    wide = method in ("auto", "projected") and is_wide(ssm)

    def projected(ssm: StateSpace, y: Array, wanted: tuple[str, ...]) -> tuple[Scored, Array]:
        totals, gradients, holds = projected_score(ssm, split_gaps(y), plan=plan, wanted=wanted)
        return (totals.loglik, gradients), holds

    def serving(wanted: tuple[str, ...]) -> Shortcut | None:
        if form is not None and not any(name in GEOMETRY for name in wanted):
            return functools.partial(rank_one_loglik, form, wanted=wanted)
        return functools.partial(projected, wanted=wanted) if wide else None

    return serving


def shortcut_first(shortcut: Shortcut | None, general: Scorer, method: str) -> Scorer:
    """The shortcut where it holds, and `general` elsewhere. One that is named has no fallback."""
    if method not in SHORTCUTS:
        return general if shortcut is None else first_that_holds(shortcut, general)
    needs = f"method={method!r} needs {SHORTCUTS[method]}"
    if shortcut is None:
        raise ValueError(f"{needs}. Use method='auto'.")

    def alone(ssm: StateSpace, y: Array) -> tuple[Scored, Any]:
        scored, holds = shortcut(ssm, y)
        if not is_traced(holds) and not holds:
            raise FloatingPointError(f"{needs}, and no loss of digits. Use method='auto'.")
        spoil = jnp.where(holds, 1, jnp.nan).astype(y.dtype)
        return jax.tree.map(lambda x: x * spoil, scored), np.True_

    return first_that_holds(alone, general)
