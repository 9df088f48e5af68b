"""Maximum likelihood for a tree or graph, with one free number for each array that is estimated.

Variances are multiplied by their number, so EM has a closed form. If a noise has r independent
components, the expected complete log-likelihood peaks at the factor `E(sum of their squares) / r`.
By Fisher's identity that is `1 + 2 s / r`, where s is the score for the factor's logarithm.
"""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jssm.base.arguments import check_choice, read_names
from jssm.base.arrays import array_module
from jssm.base.progress import progress_bar
from jssm.base.runtime import is_traced, library_settings
from jssm.base.status import FitStatus
from jssm.estimation.em_steps import EM_STEPS, run_em
from jssm.estimation.optimiser import Optimiser, ending, step_limit
from jssm.estimation.problem import Case, Evaluation, Objective
from jssm.estimation.program import Chunk, Origin, take
from jssm.estimation.search import maximise
from jssm.models.parameters import ParameterSpace, Vector
from jssm.multiscale.inference import Arrays, as_arrays, evaluate, raise_on_failure
from jssm.multiscale.models.model import NodeModel, check_model, with_parameters
from jssm.multiscale.models.parameters import Parameters
from jssm.results.fitted_model import FittedModel, fitted_model
from jssm.routes.checked import Accuracy

_VARIANCES = ("root_var", "scale_vars", "obs_var", "noise_var")
_OTHERS = ("scale_transitions", "noise_transition", "weights")
_WARM_UP = 8  # steps of EM before the optimiser


class _Estimated(NamedTuple):
    """An array that is estimated."""

    position: int  # among the leaves of the parameters
    field: str
    terms: int  # of noise that inform it


def _free_arrays(model: NodeModel, names: tuple[str, ...], observed: int) -> list[_Estimated]:
    sizes = np.array(model.sizes)
    by_scale = sizes[1:] - model._BALANCED * sizes[:-1]
    counts = {"root_var": [1], "obs_var": [observed], "weights": by_scale[1:]}
    counts |= dict.fromkeys(("scale_vars", "scale_transitions"), by_scale)
    free = []
    for position, (path, _) in enumerate(jax.tree.leaves_with_path(model._parameters)):
        field, index = path[0].name, path[1].idx if len(path) > 1 else 0
        if field in names:
            free.append(_Estimated(position, field, max(counts.get(field, sizes[-1:])[index], 1)))
    return free


def _moved(field: str, value: Any, x: Any) -> Any:
    """An array at its free number x, which is 1 where it starts."""
    xp = array_module(value, x)
    if field in _VARIANCES:  # x scales the standard deviation, so that zero is in reach.
        return value * x**2
    if field == "weights":  # x moves the log odds.
        return value / (value + (1 - value) * xp.exp(1 - x))
    if value.ndim == 0:  # x moves the inverse hyperbolic tangent of a correlation.
        return (value + xp.tanh(x - 1)) / (1 + value * xp.tanh(x - 1))
    return value * x


@dataclasses.dataclass(frozen=True)
class _Likelihood(Objective):
    """The likelihood in the free numbers. A case knows the model at its start, and the data."""

    free: tuple[_Estimated, ...]
    method = "multiscale"

    def params_at(self, params: Parameters, x: Any) -> Parameters:
        leaves, tree = jax.tree.flatten(params)
        for i, array in enumerate(self.free):
            moved = _moved(array.field, leaves[array.position], x[i])
            leaves[array.position] = array_module(moved).asarray(moved)
        return jax.tree.unflatten(tree, leaves)

    def arrays(self, cases: Sequence[Case]) -> Any:
        return jax.tree.map(lambda leaf: np.asarray(leaf)[None], cases[0].known)

    def loglik(self, values: Float[Array, " k"], row: Any) -> tuple[Float[Array, ""], Evaluation]:
        loglik, _ = evaluate(row._replace(params=self.params_at(row.params, values)))
        zero = jnp.zeros(())
        accuracy = Accuracy.of_shortcut(jnp.isfinite(loglik))
        return loglik, Evaluation(lax.stop_gradient(loglik), zero, zero, zero, accuracy)


def _em_step(chunk: Chunk, free: list[_Estimated], x: Vector, pooled: int = 0) -> tuple[Any, Any]:
    """EM for each variance, or with `pooled` noise terms for one factor common to them all."""
    end = take(chunk.evaluate(np.arange(1), x[None], 1.0), 0)
    variance = np.array([array.field in _VARIANCES for array in free])
    slope = end.gradient * x * variance
    change = slope.sum() / pooled if pooled else slope / [array.terms for array in free]
    # A factor that has cancelled to rounding is taken in several steps.
    return float(end.at.loglik), np.where(variance, x * np.sqrt(np.maximum(1 + change, 1e-8)), x)


def _by_gradient(chunk: Chunk, free: list[_Estimated], spare: int, limit: int) -> tuple[Any, ...]:
    """Find the data's units, take some steps of EM, and finish with the search of `jssm.fit`."""
    step = functools.partial(_em_step, chunk, free)
    x, history, _ = run_em(functools.partial(step, pooled=spare), np.ones(len(free)), _WARM_UP)
    x, more, _ = run_em(step, x, _WARM_UP)
    history += more[1:]
    # In these units every parameter has a curvature of order one at most.
    size = np.sqrt(spare)
    unit = x * np.sqrt(size / 2 / np.array([array.terms for array in free]))
    origin = Origin(*(np.array([value]) for value in (x, unit, 1.0, size, history[-1])))
    end = take(maximise(chunk, np.arange(1), origin, np.ones(len(x), bool), limit), 0)
    loglik = float(end.at.loglik)
    return end.free, [*history, loglik], ending(loglik, end.converged, end.stopped)


def _checked_loglik(arrays: Arrays) -> float:
    """The log-likelihood, or the error that says why there is none."""
    loglik, status = evaluate(arrays)
    raise_on_failure(status, arrays)
    return float(loglik)


def _is_constant(params: Parameters, values: np.ndarray, names: tuple[str, ...]) -> bool:
    """Whether the root alone explains the data, and every noise is free to vanish."""
    noises = [name for name in _VARIANCES[1:] if name not in names]
    fixed = any(np.any(v) for name in noises for v in jax.tree.leaves(getattr(params, name)))
    return np.ptp(values) == 0 and params.loadings is None and not fixed


def fit(
    model: NodeModel,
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
    with library_settings(), progress_bar("steps"):
        model = jax.tree.map(lambda value: np.asarray(value, np.float64), model)
        arrays = as_arrays(model, z, leaf)
        params, values = arrays.params, np.asarray(arrays.sample.values)
        values = values[~np.isnan(values)]
        if len(values) < 2:
            raise ValueError(f"z has {len(values)} observed values, and a fit needs at least 2.")
        free = _free_arrays(model, names, len(values))
        likelihood, x = _Likelihood(tuple(free)), np.ones(len(free))
        default = EM_STEPS if method == "em" else Optimiser().default_limit(len(free))
        limit, diffuse = step_limit(max_steps, default), int(params.root_var is None)
        if _is_constant(params, values, names):
            x = np.array([float(array.field not in _VARIANCES[1:]) for array in free])
            history, status = [np.inf], FitStatus.DEGENERATE
        elif not free:
            history, status = [_checked_loglik(arrays)], FitStatus.CONVERGED
        else:
            case = Case(values, arrays, x, len(values), diffuse, states=4 * len(model.sizes))
            chunk = Chunk(ParameterSpace.unconstrained(x), likelihood, [case], Optimiser())
            if not np.isfinite(_em_step(chunk, free, x)[0]):
                _checked_loglik(arrays)
            if method == "em":
                x, history, status = run_em(functools.partial(_em_step, chunk, free), x, limit)
            else:
                x, history, status = _by_gradient(chunk, free, len(values) - diffuse, limit)
        params = likelihood.params_at(jax.device_get(params), x)
    return fitted_model(with_parameters(model, params), history, status)
