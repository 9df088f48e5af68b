"""From a model and a series to a `Problem`, and from its estimate back to notes on the model."""

import functools
from typing import Any

import jax
import numpy as np

from jssm.base.status import FitStatus
from jssm.data.series import Series
from jssm.estimation.filter_objective import FilterObjective
from jssm.estimation.problem import Case, Estimate, Objective, Problem
from jssm.estimation.rank_one_objective import RankOneObjective
from jssm.inference.smoothed import smoothed
from jssm.models.builders import FunctionBuilder, ModelBuilder, as_state_space
from jssm.models.model import Known, Model
from jssm.models.parameters import ParameterSpace
from jssm.routes.choose import ways_to_fit
from jssm.system.observations import prepare

_ROUNDING = 16 * np.finfo(float).eps


@functools.lru_cache(maxsize=64)
def model_parts(model: Model, *held: tuple[str, ...]) -> tuple[ModelBuilder, ParameterSpace]:
    """A model's builder, and its parameters such that each of the given sets can be held."""
    return ModelBuilder(model), model._space.separating(*held)


@functools.lru_cache(maxsize=64)
def _diffuse_count(model: Model, shapes: tuple[tuple[int, ...] | None, ...]) -> int:
    known = tuple(None if shape is None else np.zeros((1, *shape)) for shape in shapes)
    blocks = model._blocks(ModelBuilder(model).example, known)
    return sum(block.diffuse.shape[1] for block in blocks)


def _facts(model: Model, known: Known, units: np.ndarray) -> tuple[int, bool, np.ndarray]:
    """The number of diffuse states, whether they absorb a constant, and the gauge."""
    diffuse = _diffuse_count(model, tuple(None if x is None else x.shape[1:] for x in known))
    has_level = any(part._has_level(x) for part, x in zip(model._components, known, strict=True))
    return diffuse, has_level, model._gauge(known, units)


@functools.lru_cache(maxsize=64)
def _plain_facts(model: Model) -> tuple[int, bool, np.ndarray]:
    """`_facts` for one series with no regressors or times, found once for a whole batch."""
    return _facts(model, (None,) * len(model._components), np.ones(1))


def _noise_size(y: np.ndarray) -> float:
    observed = y[~np.isnan(y)]
    steps = np.abs(np.diff(observed))
    return steps.mean() if steps.any() else np.abs(observed).max(initial=0) or 1


def case_of(model: Model, series: Series) -> Case:
    """A series as a search for this model's parameters takes it."""
    y, known = series.y, model._known(series)
    present = ~np.isnan(y)
    units: Any = 1.0
    if y.ndim == 1 and all(x is None for x in known):
        diffuse, has_level, gauge = _plain_facts(model)
    else:
        units = np.array([_noise_size(column) for column in y.T] if y.ndim == 2 else [1.0])
        rows = present if y.ndim == 1 else present.any(axis=1)
        observed = tuple(None if x is None else x[rows] for x in known)
        diffuse, has_level, gauge = _facts(model, observed, units)
    counts = int(np.count_nonzero(present)), diffuse, max(model._state_count, 1)
    if not counts[0]:
        return Case(y, known, gauge, *counts)
    centred = y
    if has_level:  # Then taking out an offset changes nothing, and saves digits.
        first = present.argmax(axis=0)
        centred = y - (y[first] if y.ndim == 1 else y[first, np.arange(len(first))])
    size, largest = (np.fmax.reduce(np.abs(values / units), None) for values in (centred, y))
    return Case(centred, known, gauge, *counts, size or 1, _ROUNDING * largest)


def _check_columns(series: Series) -> None:
    if series.y.ndim == 2 and (seen := ~np.isnan(series.y).all(axis=0)).any() and not seen.all():
        empty = (series.columns or range(len(seen)))[int(seen.argmin())]
        raise ValueError(f"The column {empty!r} of y has no observed value. Drop it.")


def _case_of_function(builder: FunctionBuilder, k: int, y: np.ndarray) -> Case:
    ssm, values = as_state_space(builder.example, y)
    (m, q), scalars = ssm.diffuse.shape, int(np.count_nonzero(~np.isnan(y)))
    if scalars > q:
        prepare(ssm, values)
    return Case(y, None, np.ones(k), scalars, q, m)


def pose(builder: Any, space: ParameterSpace, series: Series, method: str) -> Problem | Estimate:
    """The problem of fitting one series, or the estimate that says why it cannot be fitted."""
    try:
        if isinstance(builder, FunctionBuilder):
            case = _case_of_function(builder, len(space.names), series.y)
        else:
            _check_columns(series)
            case = case_of(builder.model, series)
        if case.scalars <= case.diffuse:
            return Estimate.too_short(case.scalars, case.diffuse)
        rank_one: Objective | None = RankOneObjective.of(builder, case)
        objectives = ways_to_fit(method, rank_one, functools.partial(FilterObjective, builder))
    except (TypeError, ValueError) as error:
        return Estimate.refused(FitStatus.INVALID_DATA, error)
    return Problem(space, tuple(objectives), case)


def with_notes(model: Model, series: Series, estimate: Estimate) -> Estimate:
    """The estimate, with a note on any states or columns that the data do not determine."""
    if estimate.values is None or (estimate.identified and series.y.ndim == 1):
        return estimate
    case, notes = case_of(model, series), []
    if not estimate.identified and np.isfinite(estimate.loglik):
        # The answer does not depend on the noise, so take the kind that is easiest to smooth.
        ssm = jax.device_get(ModelBuilder(model).system(estimate.values, case.known, None)[0])
        silent = {n: 0 * getattr(ssm, n) for n in ("state_cov", "cross_cov", "initial_cov")}
        ssm = ssm.replace(obs_cov=np.eye(len(ssm.obs_cov)), **silent)
        lost = np.isinf(smoothed(ssm, 0 * case.y.reshape(len(case.y), -1)).state.sd[0])
        if lost.any():
            notes.append(
                f"These states are unidentified: {', '.join(np.array(model._state_names)[lost])}. "
                "The data cannot tell them apart, or never show them, so their values mean "
                "nothing. The signal is not affected. Drop the redundant terms."
            )
    counts = np.count_nonzero(~np.isnan(case.y.reshape(len(case.y), -1)), axis=0)
    needed = max(1, case.diffuse // len(counts)) + 1
    if len(counts) > 1 and counts.min() < needed:
        notes.append(
            f"The columns of y at positions {np.flatnonzero(counts < needed).tolist()} have fewer "
            f"than {needed} observed values, so the parameters that belong to them alone are "
            "unidentified."
        )
    return estimate._replace(note=" ".join(notes))
