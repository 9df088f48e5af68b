"""Cheaper attempts at the likelihood and its gradient, for the systems that allow them."""

import functools
from collections.abc import Callable

import jax
from jaxtyping import Array

from jssm.kalman.branching import branch, jvp_of_moved
from jssm.kalman.differencing import rank_one_loglik, suits
from jssm.kalman.planning import Plan
from jssm.kalman.routes import GEOMETRY
from jssm.system.data import Data
from jssm.system.statespace import StateSpace


def rank_one_first(
    general: Callable[[StateSpace, Data], tuple[Array, dict[str, Array]]],
    wanted: tuple[str, ...],
    ssm: StateSpace,
    data: Data,
    plan: Plan | None,
    method: str,
) -> tuple[Array, dict[str, Array]]:
    """The log-likelihood and the wanted gradients: from the rank-one route, or else `general`."""
    form = plan._differencing if plan is not None and method == "auto" else None
    if form is None or not suits(ssm) or any(name in GEOMETRY for name in wanted):
        return general(ssm, data)

    @jax.custom_jvp
    def chosen(ssm: StateSpace, data: Data) -> tuple[Array, dict[str, Array]]:
        loglik, gradients, holds = rank_one_loglik(form, ssm, data, wanted=wanted)
        return branch(~holds, lambda: general(ssm, data), lambda: (loglik, gradients))

    chosen.defjvp(functools.partial(jvp_of_moved, general), symbolic_zeros=True)
    return chosen(ssm, data)
