"""`jssm.fit` and `jssm.fit_many`."""

import collections
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jssm.base.programs import fingerprint
from jssm.base.runtime import library_settings
from jssm.estimation import components, custom
from jssm.estimation.batches import Job, Workers
from jssm.estimation.inputs import Inputs, read_inputs
from jssm.estimation.meshes import same_call_everywhere
from jssm.estimation.optimise import Optimiser
from jssm.estimation.panels import members, one_each
from jssm.estimation.results import Fit, Fits
from jssm.estimation.search import Estimate, Settings, invalid, unknown
from jssm.estimation.sharing import fit_together, read_shared
from jssm.estimation.status import ConvergenceWarning, FitStatus
from jssm.estimation.systems import read_for
from jssm.kalman.routes import METHODS
from jssm.models.limits import check_size
from jssm.models.model import Model
from jssm.system.arguments import check_choice

if TYPE_CHECKING:
    import optax

ModelLike = Model | Callable[[Any], Any]


class _Read(NamedTuple):
    """One series, with the model as its columns have completed it."""

    model: Any
    inputs: Inputs


def _reader(model: ModelLike, start: Any) -> Callable[[Any, Any, Any], _Read]:
    """The function that takes in y, exog and times for this model."""
    if isinstance(model, Model):
        if not model._needs_columns:
            check_size(model._state_count)
        return lambda y, exog, times: _Read(*read_for(model, y, exog, times))
    if not callable(model) or isinstance(model, type):
        raise TypeError(
            "model must be a sum of components, such as jssm.Level() + jssm.Irregular(), or a "
            f"function from parameters to a jssm.StateSpace; found {model!r}."
        )
    custom.flatten_start(start)
    clock = "steps" if custom.moves_in_steps(model, start) else "rows"

    def for_function(y: Any, exog: Any, times: Any) -> _Read:
        if exog is not None or times is not None:
            raise TypeError("exog and times are for components. Let the function hold its own.")
        return _Read(model, read_inputs(y, clock=clock))

    return for_function


def _settings(
    model: ModelLike,
    start: Any,
    fixed: Any,
    optimizer: Any,
    max_steps: Any,
    method: Any,
    mesh: Any = None,
) -> Settings:
    check_choice("method", method, METHODS)
    if isinstance(model, Model):
        model._check({} if fixed is None else fixed, "fixed")
        model._check({} if start is None else start, "start")
        if not (k := len(model.param_names)):
            raise ValueError(f"{model!r} has no parameter to estimate. Add jssm.Irregular().")
    elif fixed:
        raise TypeError("fixed is for components. Let the function hold its own constants.")
    else:
        k = len(custom.flatten_start(start))
    optimiser, held = Optimiser(optimizer), {n: float(v) for n, v in (fixed or {}).items()}
    limit = optimiser.step_limit(max_steps, k)
    return Settings(optimiser, limit, start, method, held, Workers.of(mesh))


def _jobs(series: dict[int, _Read], settings: Settings) -> Iterator[Job]:
    groups: dict[Model, dict[int, Inputs]] = collections.defaultdict(dict)
    for i, (model, inputs) in series.items():
        if not isinstance(model, Model):
            yield from custom.jobs(model, {i: one.inputs.y for i, one in series.items()}, settings)
            return
        groups[model][i] = inputs
    for model, group in groups.items():
        yield from components.jobs(model, group, settings)


def fit(
    model: ModelLike,
    y: Any,
    *,
    exog: Any = None,
    times: Any = None,
    fixed: Mapping[str, float] | None = None,
    start: Any = None,
    optimizer: "optax.GradientTransformation | None" = None,
    max_steps: int | None = None,
    method: str = "auto",
) -> Fit:
    """Maximise the exact diffuse likelihood. The work is in float64, whatever JAX's setting.

    Args:
        model: A sum of components, or a function from a pytree of unconstrained parameters to a
            `StateSpace`.
        y: Observations, (n,), or (n, p) for a model of several series. NaN is missing. Dates in a
            pandas index are sorted, and those left out count as missing.
        exog: The regressors of a `Regression`, (n, k). They are matched with y by label where both
            have labels.
        times: For a continuous-time model, numbers or dates, (n,). By default the index of y.
        fixed: For components, the values of parameters that are not to be estimated, by name.
        start: For components, optional starting values by name. For a function, the pytree to
            start from.
        optimizer: An optax optimizer. It minimises minus the log-likelihood per observation. The
            default is a quasi-Newton method that needs no tuning.
        max_steps: The most updates in one search.
        method: The route; see `jssm.loglik`. For components "auto" tries the rank-one recursion
            first.

    Raises:
        ValueError: If y holds an infinite value, or no more observations than diffuse states.

    Warns:
        ConvergenceWarning: If the fit did not converge. Its `status` says why.
        UserWarning: If the data leave some states unidentified. Its `message` names them.

    Example:
        >>> nile = jssm.fit(jssm.Level() + jssm.Irregular(), jssm.datasets.nile())
        >>> round(nile.loglik, 5), round(nile.params["level.var"])
        (-633.46456, 1469)
    """
    with library_settings():
        read = _reader(model, start)(y, exog, times)
        settings = _settings(read.model, start, fixed, optimizer, max_steps, method)
        (estimate,) = next(_jobs({0: read}, settings)).run()
    result = Fit._of(read.model, read.inputs, estimate, tuple(settings.fixed))
    if estimate.status in (FitStatus.TOO_SHORT, FitStatus.INVALID_DATA):
        raise ValueError(result.message)
    if not result.converged:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    elif estimate.detail:
        warnings.warn(result.message, stacklevel=2)
    return result


def fit_many(
    model: ModelLike,
    series: Iterable[Any],
    *,
    exog: Any = None,
    times: Any = None,
    fixed: Mapping[str, float] | None = None,
    shared: Iterable[str] | None = None,
    start: Any = None,
    optimizer: "optax.GradientTransformation | None" = None,
    max_steps: int | None = None,
    method: str = "auto",
    mesh: jax.sharding.Mesh | None = None,
    progress: bool | None = None,
) -> Fits:
    """Fit one model to many series, each with its own parameters, on every core.

    Unless parameters are shared, each series gets the result that `jssm.fit` would give it. One
    that cannot be fitted gets a status that says why, and NaN for its results, and does not affect
    the others.

    Args:
        model: As for `jssm.fit`.
        series: A list or dict of series, whose lengths and gaps may differ; a DataFrame with one
            in each column; or a (batch, n) array.
        exog: One array or DataFrame for all series, or a list or dict with one for each.
        times: Likewise.
        fixed: As for `jssm.fit`, the same for every series.
        shared: The names of parameters that have one value for the whole panel. The sum of the
            log-likelihoods is then maximised, over the series that can be fitted alone.
        start: As for `jssm.fit`, the same for every series.
        optimizer: As for `jssm.fit`.
        max_steps: As for `jssm.fit`.
        method: As for `jssm.fit`.
        mesh: Devices over which to spread the series. By default the default device takes all. If
            they belong to several processes, each must make the same call with all the series,
            and each gets all the fits.
        progress: Whether to show a progress bar. By default it shows on a terminal.

    Warns:
        ConvergenceWarning: Once, if any fit did not converge.

    Example:
        >>> flow = jssm.datasets.nile().to_numpy()
        >>> fits = jssm.fit_many(jssm.Level() + jssm.Irregular(), [flow, flow[:60]])
        >>> fits.converged.tolist(), round(fits[0].loglik, 5)
        ([True, True], -633.46456)
    """
    with library_settings():
        workers = Workers.of(mesh)
        with same_call_everywhere(workers.mesh) as digest:
            labels, items = members(series)
            extras = (
                one_each(exog, "exog", labels, len(items)),
                one_each(times, "times", labels, len(items)),
            )
            readable, errors = _read_all(_reader(model, start), zip(items, *extras, strict=True))
            like = next(iter(readable.values())).model if readable else model
            if errors and not readable and isinstance(like, Model) and like._needs_columns:
                raise errors[0]  # Not even the names of the parameters are known.
            settings = _settings(like, start, fixed, optimizer, max_steps, method, workers.mesh)
            nothing = unknown(like) if isinstance(like, Model) else custom.unknown_like(start)
            common = read_shared(like, shared, settings)
            if common and any(read.model != like for read in readable.values()):
                raise ValueError(
                    "With shared, every series needs the same columns in the same order."
                )
            if digest is not None:
                _describe_call(digest, like, readable, settings, common)
        done = settings.workers.run(_jobs(readable, settings), len(readable), progress)
        estimates = {i: one for job in done for i, one in zip(*job, strict=True)}
        together: dict[int, Estimate] = {}
        if common and isinstance(like, Model):
            inputs = {i: read.inputs for i, read in readable.items()}
            together = fit_together(like, inputs, estimates, common, settings)
    held, made = tuple(settings.fixed), []
    for i in range(len(items)):
        if i in errors:
            made.append(Fit._of(like, None, invalid(nothing, errors[i])))
        else:
            estimate, pooled = (together[i], common) if i in together else (estimates[i], ())
            made.append(Fit._of(readable[i].model, readable[i].inputs, estimate, held, pooled))
    _warn_of(made, labels or range(len(made)))
    return Fits(made, nothing, labels)


def _read_all(
    read: Callable[[Any, Any, Any], _Read], items: Iterable[tuple[Any, Any, Any]]
) -> tuple[dict[int, _Read], dict[int, Exception]]:
    """Each series that can be read, and the error of each that cannot."""
    readable: dict[int, _Read] = {}
    errors: dict[int, Exception] = {}
    for i, item in enumerate(items):
        try:
            readable[i] = read(*item)
        except (TypeError, ValueError) as error:
            errors[i] = error
    # Columns can name parameters, and the fits must fill one table.
    names = {
        i: one.model.param_names for i, one in readable.items() if isinstance(one.model, Model)
    }
    for usual, _ in collections.Counter(map(frozenset, names.values())).most_common(1):
        for i in [i for i in names if set(names[i]) != usual]:
            del readable[i]
            errors[i] = ValueError(
                f"Its columns give this series the parameters {sorted(names[i])}, but the others "
                f"have {sorted(usual)}. Give all the same columns."
            )
    return readable, errors


def _describe_call(
    digest: Any,
    model: ModelLike,
    series: dict[int, _Read],
    settings: Settings,
    shared: tuple[str, ...],
) -> None:
    """Add everything that the estimates depend on to a digest."""
    start = jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), settings.start)
    search = settings.fixed, settings.limit, settings.method, settings.optimiser.fingerprint()
    computes = (
        None if isinstance(model, Model) else fingerprint(model, custom.as_floats(settings.start))
    )
    call = model, computes, shared, start, search, list(series)
    digest.update(re.sub(" at 0x[0-9a-fA-F]+", "", repr(call)).encode())
    for _, inputs in series.values():
        for array in (inputs.y, inputs.exog, inputs.times):
            digest.update(b"" if array is None else repr(array.shape).encode() + array.tobytes())


def _warn_of(fits: list[Fit], labels: Sequence[Any]) -> None:
    failed = [i for i, one in enumerate(fits) if not one.converged]
    noted = [i for i, one in enumerate(fits) if one.converged and one.message != one.status.message]
    for found, problem, category in (
        (failed, "did not converge; see their status", ConvergenceWarning),
        (noted, "are partly unidentified; see their message", UserWarning),
    ):
        if found:
            warnings.warn(
                f"{len(found)} of {len(fits)} fits {problem}. "
                f"Series {labels[found[0]]!r}: {fits[found[0]].message}",
                category,
                stacklevel=3,
            )
