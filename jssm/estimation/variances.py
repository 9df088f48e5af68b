"""`jssm.fit_variances`: EM for the variances of a sum of components.

A variance s scales k independent shocks. EM replaces it by their mean smoothed second moment
(Durbin and Koopman, section 7.3.4). The smoother's score is a sum over the same smoothed
disturbances, `(that moment - s) k / (2 s^2)`, so the step is `s + 2 s^2 score / k`. In this form it
also covers shocks that share a variance, irregular times and a stationary start.
"""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jssm.analysis.passes import over_time
from jssm.estimation.batches import float64
from jssm.estimation.derivatives import component_problem
from jssm.estimation.filter_objective import Evaluation, FilterObjective
from jssm.estimation.inputs import Inputs
from jssm.estimation.iteration import EM_STEPS, run_em
from jssm.estimation.optimise import Optimiser
from jssm.estimation.results import Fit
from jssm.estimation.search import Estimate, too_short
from jssm.estimation.status import ConvergenceWarning, FitStatus
from jssm.estimation.systems import read_for, state_space
from jssm.kalman.status import Route
from jssm.models.constraints import Variance
from jssm.models.model import Model
from jssm.system.linalg import epsilon

_COVARIANCES = ("obs_cov", "state_cov", "initial_cov")


def _rank(cov: np.ndarray) -> int:
    """The sum of the ranks of a stack of covariances, whatever their units."""
    sd = np.sqrt(np.abs(np.diagonal(cov, axis1=-2, axis2=-1)))
    sd = np.where(sd > 0, sd, 1)
    values = np.linalg.eigvalsh(cov / sd[..., None] / sd[..., None, :])
    return int(np.sum(values > epsilon(cov, 3 / 4)))


def _shocks(model: Model, params: dict[str, float], variances: list[str], inputs: Inputs) -> Any:
    """How many independent shocks each variance scales. Raises unless it does just that."""

    def system(values: dict[str, float]) -> Any:
        return jax.device_get(state_space(model, params | values, inputs))

    none, n = dict.fromkeys(variances, 0.0), len(inputs)
    base, full = system(none), system({})
    alone = [system(none | {name: params[name]}) for name in variances]
    doubled = system({name: 2 * params[name] for name in variances})
    for field, value in vars(base).items():
        change = sum(getattr(one, field) - value for one in alone) * (field in _COVARIANCES)
        expected = [value + change, value + 2 * change]
        found, size = [getattr(full, field), getattr(doubled, field)], np.abs(change).max(initial=0)
        if not np.allclose(found, expected, rtol=1e-9, atol=1e-12 * size):
            raise ValueError(
                f"model's {field} does not depend on the variances as independent shocks would "
                "make it, so EM has no closed form. Use jssm.fit."
            )
    counts = [
        _rank(over_time(one, "obs_cov", n) - base.obs_cov)
        + _rank((over_time(one, "state_cov", n) - base.state_cov)[:-1])
        + _rank(one.initial_cov - base.initial_cov)
        for one in alone
    ]
    return np.maximum(counts, 1)


def _first_values(
    model: Model, inputs: Inputs, fixed: Mapping[str, float], start: Mapping[str, float]
) -> tuple[dict[str, float], list[str]]:
    """Every parameter, with the variances in the data's units, and the names of those."""
    groups = [g for g in model._groups if isinstance(g, Variance) and g.names[0] not in fixed]
    variances = [group.names[0] for group in groups]
    if others := [name for name in model.param_names if name not in (*variances, *fixed)]:
        raise ValueError(
            f"EM estimates variances alone, and model also has {others}. Give those values in "
            "fixed, or use jssm.fit."
        )
    if not variances:
        raise ValueError("model has no variance that is not fixed, so there is none to estimate.")
    if stuck := [name for name in variances if start.get(name) == 0]:
        raise ValueError(f"start has {stuck[0]} at zero, which EM never leaves. Start above it.")
    spreads = np.array([np.ptp(y[~np.isnan(y)]) if (y == y).any() else 0 for y in _series(inputs)])
    size = spreads.max() or 1
    units = model._gauge(model._known(inputs), np.where(spreads > 0, spreads / size, 1))
    gauge = dict(zip(model.param_names, units, strict=True))
    guess = {g.names[0]: gauge[g.names[0]] * (g.sds[0] * size) ** 2 for g in groups}
    return {name: float((guess | dict(fixed))[name]) for name in model.param_names}, variances


def _series(inputs: Inputs) -> np.ndarray:
    return np.atleast_2d(inputs.y.T)


def _estimate(
    model: Model, inputs: Inputs, fixed: Mapping[str, float], start: Mapping[str, float], limit: int
) -> Estimate:
    params, variances = _first_values(model, inputs, fixed, start)
    diffuse = model._system(params, model._known(inputs)).diffuse.shape[1] if len(inputs) else 0
    if np.count_nonzero(~np.isnan(inputs.y)) <= diffuse:
        raise ValueError(too_short(None, inputs.y, diffuse).detail)
    build, values, known, y = component_problem(model, params, inputs)
    which = [model.param_names.index(name) for name in variances]
    counts, routes = _shocks(model, params, variances, inputs), [Route.EXACT, Route.AUGMENTED]

    def evaluate(point: np.ndarray) -> Evaluation:
        values[which] = point
        at = FilterObjective(build, routes[0], known, y).evaluate(values.copy())
        if at.accurate or len(routes) == 1:
            return at
        del routes[0]
        return evaluate(point)

    def step(point: np.ndarray) -> tuple[float, np.ndarray]:
        at = evaluate(point)
        return float(at.loglik), point * (1 + 2 * point * np.asarray(at.grad)[which] / counts)

    # The first guess has the data's range. A common factor brings it to the size of their noise.
    guess, totals = values[which], evaluate(values[which]).totals
    factor = float(totals.squares) / int(totals.scalars - totals.rank)
    rounding = 16 * np.finfo(float).eps * np.nanmax(np.abs(inputs.y))
    if np.sqrt(factor) * (np.nanmax(inputs.y) - np.nanmin(inputs.y) or 1) <= rounding:
        point, loglik, status, steps = 0 * guess, np.inf, FitStatus.DEGENERATE, 0
        if any(
            params[g.names[0]]
            for g in model._groups
            if g.names[0] in fixed and isinstance(g, Variance)
        ):
            loglik, status = step(point)[0], FitStatus.CONVERGED
    else:
        first = [start.get(name, factor * x) for name, x in zip(variances, guess, strict=True)]
        point, logliks, status = run_em(step, np.array(first, float), limit)
        loglik, steps = logliks[-1], len(logliks) - 1
    params |= dict(zip(variances, point.tolist(), strict=True))
    return Estimate(params, loglik, status, steps, routes[0].name.lower())


def fit_variances(
    model: Model,
    y: Any,
    *,
    exog: Any = None,
    times: Any = None,
    fixed: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    max_steps: int | None = None,
) -> Fit:
    """Estimate the variances of a sum of components by EM, from the smoothed disturbances.

    No step lowers the likelihood, but steps are small near a variance of zero, where `jssm.fit` is
    much faster. The arguments and the result are those of `jssm.fit`. Every parameter that is not a
    variance must be in `fixed`, and `max_steps` is 2,000 by default.

    Warns:
        ConvergenceWarning: If the fit did not converge. Its `status` says why.

    Example:
        >>> nile = jssm.fit_variances(jssm.Level() + jssm.Irregular(), jssm.datasets.nile())
        >>> round(nile.loglik, 4)
        -633.4646
    """
    if not isinstance(model, Model):
        raise TypeError(f"model must be a sum of components; found {model!r}.")
    limit = EM_STEPS if max_steps is None else Optimiser().step_limit(max_steps, 0)
    with float64():
        model, inputs = read_for(model, y, exog, times)
        model._check({} if fixed is None else fixed, "fixed")
        model._check({} if start is None else start, "start")
        estimate = _estimate(model, inputs, fixed or {}, start or {}, limit)
    result = Fit._of(model, inputs, estimate, tuple(fixed or ()))
    if not result.converged:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result
