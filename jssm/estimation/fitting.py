"""`jssm.fit` and `jssm.fit_many`."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import optax

from jssm.estimation import components, custom
from jssm.estimation.batches import Job, float64, run_jobs
from jssm.estimation.optimise import Optimiser
from jssm.estimation.results import Fit, Fits
from jssm.estimation.search import Estimate, Settings, unknown
from jssm.estimation.status import ConvergenceWarning, FitStatus
from jssm.kalman.routes import METHODS
from jssm.models.model import Model
from jssm.system.data import as_floats
from jssm.system.linalg import is_traced

ModelLike = Model | Callable[[Any], Any]


def _settings(
    model: ModelLike, start: Any, optimizer: Any, max_steps: Any, method: Any
) -> Settings:
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}; found {method!r}.")
    if isinstance(model, Model):
        model._check({} if start is None else start, complete=False)
        k = len(model.param_names)
    elif callable(model) and not isinstance(model, type):
        k = len(custom.flatten_start(start))
    else:
        raise TypeError(
            "model must be a sum of components, such as jssm.Level() + jssm.Irregular(), or a "
            f"function from parameters to a jssm.StateSpace; found {model!r}."
        )
    optimiser = Optimiser(optimizer)
    return Settings(optimiser, optimiser.step_limit(max_steps, k), start, method)


def _read(model: ModelLike, y: Any) -> np.ndarray:
    """One series as a float64 array of the fit's own."""
    if not isinstance(y, np.ndarray | list) and is_traced(y):
        raise TypeError("y is traced, but fit needs its values. For a batch use jssm.fit_many.")
    values = as_floats(y).astype(np.float64, copy=False)
    if isinstance(model, Model) and values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim not in ((1,) if isinstance(model, Model) else (1, 2)):
        wanted = "(n,)" if isinstance(model, Model) else "(n,) or (n, p)"
        raise ValueError(
            f"y has shape {values.shape}; this model needs {wanted}. For a batch use jssm.fit_many."
        )
    values.flags.writeable = False
    return values


def _jobs(model: ModelLike, series: dict[int, np.ndarray], settings: Settings) -> list[Job]:
    if isinstance(model, Model):
        return components.jobs(model, series, settings)
    return custom.jobs(model, series, settings)


def fit(
    model: ModelLike,
    y: Any,
    *,
    start: Any = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    method: str = "auto",
) -> Fit:
    """Maximise the exact diffuse likelihood. The work is in float64, whatever JAX's setting.

    Args:
        model: A sum of components, or a function from a pytree of unconstrained parameters to a
            `StateSpace`.
        y: Observations, (n,), or (n, p) for a function. NaN is missing.
        start: For components, optional starting values by name. For a function, the pytree to
            start from.
        optimizer: Any optax optimizer. It minimises minus the log-likelihood per observation. The
            default is a quasi-Newton method that needs no tuning.
        max_steps: The most updates in one search.
        method: The route; see `jssm.loglik`. For components "auto" tries the rank-one recursion
            first.

    Raises:
        ValueError: If y holds an infinite value, or no more observations than diffuse states.

    Warns:
        ConvergenceWarning: If the fit did not converge. Its `status` says why.

    Example:
        >>> nile = jssm.fit(jssm.Level() + jssm.Irregular(), jssm.datasets.nile())
        >>> round(nile.loglik, 5), round(nile.params["level.var"])
        (-633.46456, 1469)
    """
    with float64():
        settings = _settings(model, start, optimizer, max_steps, method)
        values = _read(model, y)
        (estimate,) = _jobs(model, {0: values}, settings)[0].run()
    result = Fit._of(model, values, estimate)
    if estimate.status in (FitStatus.TOO_SHORT, FitStatus.INVALID_DATA):
        raise ValueError(result.message)
    if not result.converged:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result


def fit_many(
    model: ModelLike,
    series: Iterable[Any],
    *,
    start: Any = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    method: str = "auto",
    progress: bool | None = None,
) -> Fits:
    """Fit one model to many series, each with its own parameters, on every core.

    Each series gets the result that `jssm.fit` would give it. One that cannot be fitted gets a
    status that says why, and NaN for its results, and does not affect the others.

    Args:
        model: As for `jssm.fit`.
        series: A list of series, whose lengths and gaps may differ, or a (batch, n) array.
        start: As for `jssm.fit`, the same for every series.
        optimizer: As for `jssm.fit`.
        max_steps: As for `jssm.fit`.
        method: As for `jssm.fit`.
        progress: Whether to show a progress bar. By default it shows on a terminal.

    Warns:
        ConvergenceWarning: Once, if any fit did not converge.

    Example:
        >>> flow = jssm.datasets.nile().to_numpy()
        >>> fits = jssm.fit_many(jssm.Level() + jssm.Irregular(), [flow, flow[:60]])
        >>> fits.converged.tolist(), round(fits[0].loglik, 5)
        ([True, True], -633.46456)
    """
    if (
        isinstance(series, Mapping | str)
        or hasattr(series, "columns")
        or getattr(series, "ndim", 2) < 2
    ):
        raise TypeError(
            f"series must be a list of series or a (batch, n) array; found a "
            f"{type(series).__name__} that is neither. For one series use jssm.fit."
        )
    with float64():
        settings = _settings(model, start, optimizer, max_steps, method)
        nothing = unknown(model) if isinstance(model, Model) else custom.unknown_like(start)
        readable, estimates = {}, {}
        for i, y in enumerate(series if isinstance(series, np.ndarray) else list(series)):
            try:
                readable[i] = _read(model, y)
            except (TypeError, ValueError) as error:
                estimates[i] = Estimate(nothing, np.nan, FitStatus.INVALID_DATA, detail=str(error))
        estimates |= run_jobs(_jobs(model, readable, settings), progress)
    order = range(len(estimates))
    fits = Fits([Fit._of(model, readable.get(i), estimates[i]) for i in order], nothing)
    if not fits.converged.all():
        first = int(np.argmin(fits.converged))
        warnings.warn(
            f"{np.sum(~fits.converged)} of {len(fits)} fits did not converge; see their status. "
            f"Series {first}: {fits[first].message}",
            ConvergenceWarning,
            stacklevel=2,
        )
    return fits
