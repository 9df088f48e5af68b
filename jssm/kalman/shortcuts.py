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
from jaxtyping import Array, Bool, Float

from jssm.kalman.branching import branch, jvp_of_moved
from jssm.kalman.differencing import find_differencing, rank_one_loglik, suits
from jssm.kalman.planning import Plan
from jssm.kalman.projection import is_wide, projected_score
from jssm.kalman.routes import GEOMETRY
from jssm.system.data import Data
from jssm.system.linalg import is_traced
from jssm.system.statespace import StateSpace

Scored = tuple[Array, dict[str, Array]]  # the log-likelihood, and its gradients by name
Shortcut = Callable[[StateSpace, Array, tuple[str, ...]], tuple[Scored, Bool[Array, ""]] | None]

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


def split_gaps(y: Float[Array, "n p"]) -> Data:
    """Observations with NaN in their gaps, in the form that the filter takes."""
    xp: Any = jnp if is_traced(y) else np
    observed = ~xp.isnan(y)
    return Data(xp.where(observed, y, 0), observed)


def find_shortcut(ssm: StateSpace, data: Data, plan: Plan | None, method: str) -> Shortcut:
    """What a method allows. Call it before a transformation hides the concrete fields."""
    form = None
    if method in ("auto", "rank_one") and suits(ssm):
        if plan is not None:
            form = plan._differencing
        elif not is_traced(ssm.design, ssm.transition, ssm.diffuse):
            form = find_differencing(ssm, len(data.values))
    wide = method in ("auto", "projected") and is_wide(ssm)

    def shortcut(ssm: StateSpace, y: Array, wanted: tuple[str, ...]) -> tuple[Scored, Array] | None:
        if wide:
            totals, gradients, holds = projected_score(ssm, split_gaps(y), plan=plan, wanted=wanted)
            return (totals.loglik, gradients), holds
        if form is not None and not any(name in GEOMETRY for name in wanted):
            loglik, gradients, holds = rank_one_loglik(form, ssm, y, wanted=wanted)
            return (loglik, gradients), holds
        return None

    return shortcut


def shortcut_first(
    shortcut: Shortcut,
    general: Callable[[StateSpace, Array], Scored],
    wanted: tuple[str, ...],
    method: str,
) -> Callable[[StateSpace, Array], Scored]:
    """The shortcut where it holds, and `general` elsewhere. One that is named has no fallback."""

    @jax.custom_jvp
    def chosen(ssm: StateSpace, y: Array) -> Scored:
        tried = shortcut(ssm, y, wanted)
        if method in SHORTCUTS:
            return _alone(tried, method)
        if tried is None:
            return general(ssm, y)
        scored, holds = tried
        return branch(~holds, lambda: general(ssm, y), lambda: scored)

    chosen.defjvp(functools.partial(jvp_of_moved, general), symbolic_zeros=True)
    return chosen


def _alone(tried: tuple[Scored, Array] | None, method: str) -> Scored:
    needs = f"method={method!r} needs {SHORTCUTS[method]}"
    if tried is None:
        raise ValueError(f"{needs}. Use method='auto'.")
    scored, holds = tried
    if not is_traced(holds) and not holds:
        raise FloatingPointError(f"{needs}, and input that it does not round. Use method='auto'.")
    return jax.tree.map(lambda x: x * jnp.where(holds, 1, jnp.nan).astype(x.dtype), scored)
