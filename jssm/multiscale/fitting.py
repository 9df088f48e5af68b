"""Maximum likelihood for a tree or graph, with one free number for each array that is estimated.

Variances are multiplied by their number, so EM has a closed form. If a noise has r independent
components, the expected complete log-likelihood peaks at the factor `E(sum of their squares) / r`.
By Fisher's identity that is `1 + 2 s / r`, where s is the score for the factor's logarithm.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from jssm.base.runtime import is_traced, library_settings
from jssm.estimation.iteration import EM_STEPS, FittedModel, read_names, report, run_em
from jssm.estimation.optimise import Optimiser
from jssm.estimation.search import ending
from jssm.estimation.status import FitStatus
from jssm.multiscale.inference import Problem, differentiate, pose, raise_on_failure
from jssm.multiscale.model import Model, check_model, with_parameters
from jssm.multiscale.parameters import Parameters
from jssm.system.arguments import check_choice

_VARIANCES = ("root_var", "scale_vars", "obs_var", "noise_var")
_OTHERS = ("scale_transitions", "noise_transition", "weights")
_WARM_UP = 8  # steps of EM before the optimiser


class _Free(NamedTuple):
    """An array that is estimated."""

    position: int  # among the leaves of the parameters
    field: str
    terms: int  # of noise that inform it


def _free_arrays(model: Model, names: tuple[str, ...], observed: int) -> list[_Free]:
    sizes = np.array(model.sizes)
    by_scale = sizes[1:] - model._BALANCED * sizes[:-1]
    counts = {"root_var": [1], "obs_var": [observed], "weights": by_scale[1:]}
    counts |= dict.fromkeys(("scale_vars", "scale_transitions"), by_scale)
    free = []
    for position, (path, _) in enumerate(jax.tree.leaves_with_path(model._parameters)):
        field, index = path[0].name, path[1].idx if len(path) > 1 else 0
        if field in names:
            free.append(_Free(position, field, max(counts.get(field, sizes[-1:])[index], 1)))
    return free


def _moved(field: str, value: np.ndarray, x: float) -> tuple[np.ndarray, np.ndarray]:
    """An array at the free number x, which is 0 where it starts, and its derivative."""
    if field in _VARIANCES:  # The standard deviation is linear in x, so that zero is in reach.
        return value * (1 + x) ** 2, 2 * value * (1 + x)
    if field == "weights":  # x moves the log odds.
        moved = value / (value + (1 - value) * np.exp(-x))
        return moved, moved * (1 - moved)
    if value.ndim == 0:  # x moves the inverse hyperbolic tangent of a correlation.
        moved = (value + np.tanh(x)) / (1 + value * np.tanh(x))
        return moved, 1 - moved**2
    return value * (1 + x), value


class _Search(NamedTuple):
    """One model and its data."""

    problem: Problem
    free: list[_Free]

    def move(self, params: Parameters, x: np.ndarray) -> tuple[Parameters, list[np.ndarray]]:
        """The parameters at x, and each array's derivative."""
        leaves, tree = jax.tree.flatten(params)
        slopes = []
        for array, at in zip(self.free, x, strict=True):
            value, slope = _moved(array.field, leaves[array.position], at)
            leaves[array.position] = np.asarray(value)
            slopes.append(slope)
        return jax.tree.unflatten(tree, leaves), slopes

    def evaluate(self, params: Parameters, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood at x, and its gradient."""
        with np.errstate(all="ignore"):
            params, slopes = self.move(params, x)
            (loglik, _), score = differentiate(self.problem._replace(params=params))
            leaves = jax.tree.leaves(jax.device_get(score))
            pairs = zip(self.free, slopes, strict=True)
            return float(loglik), np.array([np.sum(leaves[a.position] * s) for a, s in pairs])

    def em_step(self, params: Parameters, pooled: int = 0) -> tuple[float, Parameters]:
        """EM for each variance, or with `pooled` noise terms for one factor common to them all."""
        loglik, slope = self.evaluate(params, np.zeros(len(self.free)))
        variance = np.array([array.field in _VARIANCES for array in self.free])
        slope = slope * variance
        change = slope.sum() / pooled if pooled else slope / [array.terms for array in self.free]
        # A factor that has cancelled to rounding is taken in several steps.
        x = np.sqrt(np.maximum(1 + change, 1e-8)) - 1
        return loglik, self.move(params, x * variance)[0]


def _climb(
    search: _Search, params: Parameters, spare: int, limit: int
) -> tuple[Parameters, list[float], FitStatus]:
    """Find the data's units, take some steps of EM, and finish with the quasi-Newton method."""
    params, history, _ = run_em(lambda at: search.em_step(at, spare), params, _WARM_UP)
    params, more, _ = run_em(search.em_step, params, _WARM_UP)
    history += more[1:]
    # In these units every parameter has a curvature of order one at most.
    size, start = np.sqrt(spare), history[-1]
    unit = np.sqrt(size / 2 / np.array([array.terms for array in search.free]))

    def objective(x: Any) -> tuple[Any, Any]:
        loglik, slope = search.evaluate(params, np.asarray(x) * unit)
        return np.float64(start - loglik) / size, -slope * unit / size

    end = Optimiser().minimise_from_python(Partial(np.asarray), objective, 0 * unit, limit)
    loglik = float(start - end.value * size)
    status = ending(loglik, bool(end.converged), bool(end.stopped))
    return search.move(params, np.asarray(end.x) * unit)[0], [*history, loglik], status


def _is_constant(params: Parameters, values: np.ndarray, names: tuple[str, ...]) -> bool:
    """Whether the root alone explains the data, and every noise is free to vanish."""
    noises = [name for name in _VARIANCES[1:] if name not in names]
    fixed = any(np.any(v) for name in noises for v in jax.tree.leaves(getattr(params, name)))
    return np.ptp(values) == 0 and params.loadings is None and not fixed


def fit(
    model: Model,
    z: Any,
    *,
    leaf: Any = None,
    estimate: Iterable[str] | None = None,
    method: str = "gradient",
    max_steps: int | None = None,
) -> FittedModel:
    """Maximise the likelihood, starting from the model's values. The work is in float64.

    Each number is estimated freely. An array keeps its pattern and moves as one: variances and
    transition matrices by a factor, and weights by a factor on their odds. So a variance that
    starts at zero stays there. For any other parametrisation, give `jssm.fit` a function that
    returns a model.

    Args:
        model: A `Tree` or a `Graph`.
        z: One value for each leaf, with NaN for none; or any number of values, with `leaf`.
        leaf: The position of the leaf that holds each value.
        estimate: The fields to estimate, among "scale_vars", "obs_var", "noise_var", "root_var",
            "scale_transitions", "noise_transition" and "weights". By default all that the method
            can estimate, except "root_var", of which the data hold a single draw.
        method: "gradient", or "em", which estimates variances alone.
        max_steps: The most steps of the method.

    Raises:
        ValueError: If the model or the data are invalid, or there are fewer than two observations.

    Warns:
        ConvergenceWarning: If the fit did not converge. Its `status` says why.

    Example:
        >>> tree = jssm.multiscale.Tree.regular([2], scale_vars=[1], obs_var=1)
        >>> fitted = jssm.multiscale.fit(tree, [0.0, 2.0, 6.0, 8.0], leaf=[0, 0, 1, 1]).model
        >>> round(float(fitted.scale_vars[0]), 3), round(float(fitted.obs_var), 3)
        (8.5, 2.0)
    """
    check_model(model)
    check_choice("method", method, ("gradient", "em"))
    allowed = _VARIANCES + (_OTHERS if method == "gradient" else ())
    allowed = tuple(name for name in allowed if name in model._FIELDS)
    names = allowed[1:] if estimate is None else read_names(estimate, allowed)
    if absent := [name for name in names if estimate is not None and getattr(model, name) is None]:
        raise ValueError(f"estimate names {absent[0]}, but the model has none to start from.")
    if is_traced(model, z, leaf):
        raise TypeError("fit needs concrete values; under jit or vmap use multiscale.loglik.")
    with library_settings():
        model = jax.tree.map(lambda value: np.asarray(value, np.float64), model)
        problem = pose(model, z, leaf)
        params, values = problem.params, np.asarray(problem.sample.values)
        values = values[~np.isnan(values)]
        if len(values) < 2:
            raise ValueError(f"z has {len(values)} observed values, and a fit needs at least 2.")
        search = _Search(jax.device_put(problem), _free_arrays(model, names, len(values)))
        limit = Optimiser().step_limit(max_steps, len(search.free))
        if _is_constant(params, values, names):
            x = np.array([-float(array.field in _VARIANCES[1:]) for array in search.free])
            params, history, status = search.move(params, x)[0], [np.inf], FitStatus.DEGENERATE
        else:
            (loglik, code), _ = differentiate(search.problem._replace(params=params))
            raise_on_failure(code, problem)
            if not search.free:
                history, status = [float(loglik)], FitStatus.CONVERGED
            elif method == "em":
                params, history, status = run_em(search.em_step, params, max_steps or EM_STEPS)
            else:
                spare = len(values) - (params.root_var is None)
                params, history, status = _climb(search, params, spare, limit)
    return report(with_parameters(model, params), history, status)
