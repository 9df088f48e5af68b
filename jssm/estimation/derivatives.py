"""Exact derivatives of a fit's log-likelihood in its parameters as they are reported.

Each program differentiates along one direction, and is run once for each parameter.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jssm.analysis.passes import pad_steps, round_length
from jssm.base.programs import compiled
from jssm.base.runtime import library_settings
from jssm.estimation.curvature import Curvature
from jssm.estimation.custom import as_state_space
from jssm.estimation.filter_objective import Build, Likelihood
from jssm.estimation.history import same_loglik
from jssm.estimation.inputs import Inputs
from jssm.kalman.attempts import attempt
from jssm.kalman.filtering import filter_task
from jssm.kalman.status import Route
from jssm.models.model import Model
from jssm.system.data import is_time_invariant, prepare
from jssm.system.statespace import StateSpace


@dataclasses.dataclass(frozen=True)
class _Components:
    model: Model

    def __call__(self, values: Array, known: Any, y: Array) -> tuple[StateSpace, Any]:
        params = {name: values[i] for i, name in enumerate(self.model.param_names)}
        return self.model._system(params, known), y


@dataclasses.dataclass(frozen=True)
class _Function:
    function: Callable[[Any], Any] = dataclasses.field(compare=False)
    identity: int
    unflatten: Callable[[Array], Any]

    def __call__(self, values: Array, _: None, y: Array) -> tuple[StateSpace, Any]:
        return as_state_space(self.function(self.unflatten(values)), y)


class Problem(NamedTuple):
    """A likelihood in a vector of parameters, padded so that similar series share a program."""

    build: Build
    values: Float[np.ndarray, " k"]
    extra: Any
    y: Float[np.ndarray, "n *p"]


def component_problem(model: Model, params: dict[str, float], inputs: Inputs) -> Problem:
    """The likelihood of a sum of components."""
    length = round_length(len(inputs))
    known = jax.tree.map(lambda x: pad_steps(x, length, 0.0), model._known(inputs))
    values = np.array([params[name] for name in model.param_names], float)
    return Problem(_Components(model), values, known, pad_steps(inputs.y, length, np.nan))


def function_problem(function: Any, params: Any, ssm: StateSpace, y: np.ndarray) -> Problem:
    """The likelihood of a user's function, which gives `ssm` at the parameters."""
    with library_settings():
        values, unflatten = ravel_pytree(params)
    if is_time_invariant(ssm):
        y = pad_steps(y, round_length(len(y)), np.nan)
    return Problem(_Function(function, id(function), unflatten), np.array(values), None, y)


def _gradient(build: Build, route: Route, values: Array, extra: Any, y: Array) -> Any:
    at = Likelihood(build, route)(values, extra, y)
    return at.grad, (at.loglik, at.accurate)


def _terms(build: Build, route: Route, values: Array, extra: Any, y: Array) -> Any:
    task = Partial(filter_task)
    outcome, doubts = attempt(task, *prepare(*build(values, extra, y)), None, route)
    return outcome.value["loglik_terms"], (outcome.loglik, ~doubts.inaccurate)


@compiled
def _along(direction: Array, values: Array, extra: Any, y: Array, *, of: Any, **static: Any) -> Any:
    function = functools.partial(of, static["build"], static["route"], extra=extra, y=y)
    return jax.jvp(function, (values,), (direction,), has_aux=True)


def _jacobian(
    of: Any, problem: Problem, which: Sequence[int], fitted: float, fresh: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """A vector, and in columns its derivatives by the chosen parameters."""
    build, *inputs = problem
    first, *others = np.eye(len(problem.values))[list(which)]
    with library_settings():
        for route in (Route.EXACT, Route.AUGMENTED):
            program = functools.partial(_along, of=of, build=build, route=route)
            value, column, (loglik, accurate) = jax.device_get(program(first, *inputs))
            if accurate:
                break
        columns = np.column_stack([column, *(program(d, *inputs)[1] for d in others)])
    if isinstance(build, _Function) and not fresh and not same_loglik(loglik, fitted):
        # The program is from another fit, when the function read other values. Trace it anew.
        anew = functools.partial(build.function)
        again = problem._replace(build=_Function(anew, id(anew), build.unflatten))
        return _jacobian(of, again, which, fitted, fresh=True)
    if not np.isfinite(columns).all() or (fresh and not same_loglik(loglik, fitted)):
        raise FloatingPointError(
            "No standard errors can be given: at the estimates the derivatives are not finite, or "
            "the model no longer gives the fit's log-likelihood."
        )
    return value, columns


def curvature(problem: Problem, which: Sequence[int], loglik: float) -> Curvature:
    """The gradient and Hessian in the chosen parameters. `loglik` is the value to expect."""
    gradient, columns = _jacobian(_gradient, problem, which, loglik)
    hessian = columns[list(which)]
    return Curvature(gradient[list(which)], (hessian + hessian.T) / 2)


def outer_product(problem: Problem, which: Sequence[int], loglik: float) -> np.ndarray:
    """The sum over steps of each step's score times its transpose."""
    scores = _jacobian(_terms, problem, which, loglik)[1]
    return scores.T @ scores
