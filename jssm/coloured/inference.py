"""The public `loglik`, `filter`, `smooth`, `score` and `plan`: the core's, and for `Coloured`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jssm.base.backend import vary_alike
from jssm.base.programs import compiled
from jssm.base.runtime import is_traced
from jssm.coloured.differencing import (
    Views,
    difference,
    extend,
    extend_plan,
    prepare_coloured,
    settle_gaps,
)
from jssm.coloured.system import Coloured, has_regular_steps
from jssm.kalman import filtering, likelihood, planning, smoothing
from jssm.kalman.filtering import Collapsed
from jssm.kalman.planning import Plan
from jssm.kalman.results import FilterResult, SmoothResult
from jssm.models.limits import check_size
from jssm.system.data import Data, check_system
from jssm.system.reading import read_steps
from jssm.system.statespace import StateSpace

Function = TypeVar("Function", bound=Callable[..., Any])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class ColouredSmoothResult(SmoothResult):
    """The output of `jssm.smooth` for a `Coloured` system.

    The observation disturbance is the coloured eps[t]. Like the system's `cross_cov`,
    `disturbance_cross_cov` is the covariance of eta[t] with gamma[t].

    Attributes:
        noise_disturbance_mean: Of `gamma[t] = eps[t+1] - N eps[t]`.
        noise_disturbance_cov: Its covariance.
    """

    noise_disturbance_mean: Float[Array, "n p"]
    noise_disturbance_cov: Float[Array, "n p p"]


def _documented_by(core: Callable[..., Any]) -> Callable[[Function], Function]:
    """Give a function the full docstring of the core's, whose arguments it has."""

    def decorate(function: Function) -> Function:
        function.__doc__ = core.__doc__
        return function

    return decorate


def _check_memory(ssm: Any, y: Any) -> None:
    """Refuse to keep a covariance for each step where they cannot fit."""
    ssm = ssm.ssm if isinstance(ssm, Coloured) else ssm
    check_system(ssm)
    if getattr(y, "ndim", 1) and hasattr(y, "__len__"):
        check_size(ssm.transition.shape[-1], len(y))


def _white(
    system: Coloured, data: Data, plan: Plan | None, carried: tuple[int, ...], views: Views
) -> tuple[StateSpace, Any, Plan | None]:
    """The system with white noise, its observations and its plan."""
    white = difference(system, data, carried=carried, views=views)
    xp = jnp if is_traced(data) else np
    y = extend(xp.where(data.observed, data.values, np.nan), white, np.nan)
    return white, y, extend_plan(plan, white)


def _run(core: Any, ssm: Any, y: Any, plan: Plan | None, views: Views, **options: Any) -> Any:
    system, data = prepare_coloured(ssm, y)
    white, y, plan = _white(system, data, *settle_gaps(system, data, plan), views)
    return core(white, y, plan=plan, **options)


@_documented_by(planning.plan)
def plan(ssm: StateSpace | Coloured, y: Any) -> Plan:
    """Work out, once, at which steps F-infinity is nonzero."""
    if not isinstance(ssm, Coloured):
        return planning.plan(ssm, y)
    # The colour of the noise has no bearing on what is diffuse.
    prepare_coloured(ssm, y)
    y = y if is_traced(y) else read_steps(y, "y", regular=has_regular_steps(ssm))
    return planning.plan(ssm.ssm, y)


@_documented_by(likelihood.loglik)
def loglik(
    ssm: StateSpace | Coloured,
    y: Any,
    *,
    plan: Plan | None = None,
    method: str | Collapsed = "auto",
    gradient: str = "score",
    kind: str = "diffuse",
) -> Float[Array, ""]:
    """The exact diffuse log-likelihood."""
    core = functools.partial(likelihood.loglik, method=method, gradient=gradient)
    if not isinstance(ssm, Coloured):
        return core(ssm, y, plan=plan, kind=kind)
    if kind != "marginal":
        return _run(core, ssm, y, plan, "none", kind=kind)
    # Differencing has a unit Jacobian. It does change X'X, so that comes from the original.
    system, data = prepare_coloured(ssm, y)
    value = _run(core, ssm, y, plan, "none")
    return value + likelihood.design_term(system.ssm, data, plan, gradient)


@overload
def score(
    ssm: StateSpace, y: Any, *, plan: Plan | None = None, method: str = "auto"
) -> StateSpace: ...
@overload
def score(ssm: Coloured, y: Any, *, plan: Plan | None = None, method: str = "auto") -> Coloured: ...
@_documented_by(likelihood.score)
def score(
    ssm: StateSpace | Coloured, y: Any, *, plan: Plan | None = None, method: str = "auto"
) -> StateSpace | Coloured:
    """The gradient of `loglik` for every field, from the smoother."""
    if not isinstance(ssm, Coloured):
        return likelihood.score(ssm, y, plan=plan, method=method)
    # The score of the white system, taken back through the differencing by the chain rule.
    system, data = prepare_coloured(ssm, y)
    gaps, (system, _) = settle_gaps(system, data, plan), vary_alike((system, data))

    def white(system: Coloured) -> tuple[StateSpace, Any]:
        made, y, plan = _white(system, data, *gaps, "none")
        return made, (y, plan)

    made, pullback, (y, plan) = jax.vjp(white, system, has_aux=True)
    return pullback(likelihood.score(made, y, plan=plan, method=method))[0]


@_documented_by(filtering.filter)
def filter(
    ssm: StateSpace | Coloured,
    y: Any,
    *,
    plan: Plan | None = None,
    method: str | Collapsed = "auto",
) -> FilterResult:
    """Run the exact diffuse Kalman filter."""
    _check_memory(ssm, y)
    if not isinstance(ssm, Coloured):
        return filtering.filter(ssm, y, plan=plan, method=method)
    # The white system's predictions are the filtered states, and its extra series predict.
    white = _run(filtering.filter, ssm, y, plan, "prediction", method=method)
    p, m = ssm.ssm.design.shape[-2:]
    return _filtered(white, p=p, m=m)


@compiled
def _filtered(white: FilterResult, *, p: int, m: int) -> FilterResult:
    fields: dict[str, Any] = {}
    for part in ("cov", "finite_cov", "diffuse_cov"):
        cov = getattr(white, f"forecast_{part}")
        fields |= {f"forecast_{part}": cov[:-1, :p, :p], f"predicted_{part}": cov[:, p:, p:]}
    return dataclasses.replace(
        white,
        loglik_terms=white.loglik_terms[:-1],
        diffuse_rank=white.diffuse_rank[:-1],
        predicted_mean=white.forecast_mean[:, p:],
        filtered_mean=white.predicted_mean[1:-1, :m],
        filtered_cov=white.predicted_cov[1:-1, :m, :m],
        forecast_mean=white.forecast_mean[:-1, :p],
        innovation=white.innovation[:-1, :p],
        next_diffuse=white.next_diffuse[:m],
        **fields,
    )


@overload
def smooth(
    ssm: StateSpace, y: Any, *, plan: Plan | None = None, method: str = "auto"
) -> SmoothResult: ...
@overload
def smooth(
    ssm: Coloured, y: Any, *, plan: Plan | None = None, method: str = "auto"
) -> ColouredSmoothResult: ...
@_documented_by(smoothing.smooth)
def smooth(
    ssm: StateSpace | Coloured, y: Any, *, plan: Plan | None = None, method: str = "auto"
) -> SmoothResult:
    """Run the exact diffuse smoother for the states, the signal and both disturbances."""
    _check_memory(ssm, y)
    if not isinstance(ssm, Coloured):
        return smoothing.smooth(ssm, y, plan=plan, method=method)
    # The white system's disturbances are (eta, gamma), and its extra series the parts of y.
    white = _run(smoothing.smooth, ssm, y, plan, "parts", method=method)
    p, m = ssm.ssm.design.shape[-2:]
    return _smoothed(white, p=p, m=m)


@compiled
def _smoothed(white: SmoothResult, *, p: int, m: int) -> ColouredSmoothResult:
    sources = {
        "state": ("state", slice(m)),
        "signal": ("signal", slice(p, 2 * p)),
        "obs_disturbance": ("signal", slice(2 * p, None)),
        "state_disturbance": ("state_disturbance", slice(-p)),
        "noise_disturbance": ("state_disturbance", slice(-p, None)),
    }
    fields = {
        "disturbance_cross_cov": white.state_disturbance_cov[1:, :-p, -p:],
        "unidentified": white.unidentified[:m],
    }
    for name, (source, part) in sources.items():
        fields[f"{name}_mean"] = getattr(white, f"{source}_mean")[1:, part]
        fields[f"{name}_cov"] = getattr(white, f"{source}_cov")[1:, part, part]
    return ColouredSmoothResult(**(vars(white) | fields))
