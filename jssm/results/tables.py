"""What a fitted model says about its data, as tables under the names of its components."""

import functools
from typing import Any

import numpy as np

from jssm.base.arguments import check_choice
from jssm.data.calendar import pandas
from jssm.data.labels import Labels
from jssm.inference.smoothed import Moments, auxiliary
from jssm.models.binding import Part
from jssm.models.model import Model
from jssm.results import diagnostics, plots
from jssm.results.forecast import quantile
from jssm.results.history import History, called
from jssm.system.padding import over_time
from jssm.system.statespace import StateSpace


def _pick(moments: Moments, statistic: Any) -> np.ndarray:
    check_choice("statistic", statistic, Moments._fields)
    return getattr(moments, statistic)


def _where_known(moments: Moments, *designs: Any) -> Moments:
    """The moments, with NaN at the steps whose regressors are missing."""
    unknown = functools.reduce(np.logical_or, (np.isnan(Z).any(axis=-1) for Z in designs), False)
    return Moments(*(np.where(unknown, np.nan, x) for x in moments))


def _with_states(history: History) -> list[Part]:
    return [part for part in history.parts if part.labels]


def _require_white_noise(history: History, wanted: str) -> None:
    """Raise for a system that was fitted through another, which has another signal and noise."""
    model = history.model
    if not isinstance(model, Model):
        system = called(model, history.params)
        if not isinstance(system, StateSpace):
            raise TypeError(
                f"The fit of a {type(system).__name__} system has no {wanted}. Smooth "
                "fit.state_space with the functions for that kind of system."
            )


def _unused(history: History, name: str) -> str:
    return _unused(history, name + "_") if any(name == p.name for p in history.parts) else name


def _noise_name(history: History) -> str:
    """The name of the one column that holds all the observation noise."""
    noises = [part.name for part in history.parts if part.noisy and not part.labels]
    return " + ".join(noises) or _unused(history, "irregular")


def _state_names(history: History) -> list[str]:
    if not isinstance(history.model, Model):
        return [f"state{i}" for i in range(len(history.ssm.initial_mean))]
    return list(history.model._state_names)


def named_components(history: History) -> dict[str, Moments]:
    """The moments of each component, and of the observation noise if there is any."""
    _require_white_noise(history, "components")
    found, ssm = history.smoothed, history.ssm
    if not history.parts:
        return {"signal": found.signal, _noise_name(history): found.noise}
    pairs = zip(_with_states(history), found.parts, strict=True)
    named = {part.name: _where_known(moments, part.design) for part, moments in pairs}
    if np.any(ssm.obs_cov) or any(part.noisy and not part.labels for part in history.parts):
        named[_noise_name(history)] = found.noise
    return named


def components(history: History, statistic: str) -> Any:
    """A table with a column for each component."""
    parts = {name: _pick(moments, statistic) for name, moments in named_components(history).items()}
    return history.whole.labels.table(parts)


def _signal(history: History) -> Moments:
    return _where_known(history.smoothed.signal, *(part.design for part in history.parts))


def signal(history: History, statistic: str) -> Any:
    """The smoothed signal, labelled as y is."""
    _require_white_noise(history, "signal")
    return history.whole.labels.like_y(_pick(_signal(history), statistic))


def states(history: History, statistic: str) -> Any:
    """A table with a column for each state."""
    _require_white_noise(history, "states")
    names, values = _state_names(history), _pick(history.smoothed.state, statistic)
    return pandas().DataFrame(values[:, : len(names)], history.whole.labels.index, names, copy=True)


def _at_the_last_step(history: History, states: list[int]) -> tuple[np.ndarray, ...]:
    """Some coefficients given all the data. Where they never change, the filter ends on them."""
    found, drifting = history.predictions, np.any(history.ssm.selection[..., states, :])
    if drifting or not found.settled[states].all() or found.end.diffuse.any():
        return tuple(x[-1, states] for x in history.smoothed.state)
    mean, cov, _ = found.end
    return mean[states], np.sqrt(np.diagonal(cov)[states])


def coefficients(history: History) -> Any:
    """A row for each regression effect, under the shortest name that tells it apart."""
    where, short = [], []
    for part in history.parts:
        regression = history.model._named[part.name]._columns() != ()
        for i in part.coefficients:
            where.append(part.states.start + i)
            own = part.name if len(part.labels) == 1 else f"{part.name}.{part.labels[i]}"
            short.append(part.labels[i] if regression else own)
    full = [_state_names(history)[i] for i in where]
    names = [s if short.count(s) == 1 else name for s, name in zip(short, full, strict=True)]
    last = np.transpose(_at_the_last_step(history, where)) if where else None
    return pandas().DataFrame(last, names, ["estimate", "std_error"], dtype=float)


def unidentified_states(history: History) -> tuple[str, ...]:
    """The states that are not identified at some step."""
    if history.end.rank == history.ssm.diffuse.shape[1]:
        return ()
    lost = np.isinf(history.smoothed.state.sd).any(axis=0)
    return tuple(name for name, flag in zip(_state_names(history), lost, strict=False) if flag)


def standardised_residuals(history: History) -> np.ndarray:
    """The standardised residuals, (n, p)."""
    return diagnostics.standardised(history.predictions, history.whole.y)


def residuals(history: History, raw: bool) -> Any:
    """The one-step errors, labelled as y is."""
    errors = history.whole.y - history.predictions.mean
    return history.whole.labels.like_y(errors if raw else standardised_residuals(history))


def residual_tests(history: History, estimated: int, series: int, lags: int | None) -> dict:
    """The tests of one column of y.

    For a single series, the Ljung-Box test loses one degree of freedom for each estimated parameter
    other than the scale.
    """
    e = standardised_residuals(history)
    fitted = max(estimated - 1, 0) if e.shape[1] == 1 else 0
    return diagnostics.diagnose(e[:, series], lags, fitted)


def test_table(history: History, estimated: int, lags: int | None) -> Any:
    """A table with a row for each residual test, grouped by series if there are several."""
    pd, columns = pandas(), history.whole.labels.columns
    found = [residual_tests(history, estimated, i, lags) for i in range(history.whole.y.shape[1])]
    tables = [pd.DataFrame(list(tests.values()), list(tests)) for tests in found]
    return tables[0] if columns is None else pd.concat(tables, keys=list(columns))


def auxiliary_residuals(history: History) -> Any:
    """A column for each series, and for each disturbance under the state that it moves."""
    _require_white_noise(history, "auxiliary residuals")
    ssm, columns, noise = history.ssm, history.whole.labels.columns, _noise_name(history)
    names = [noise] if columns is None else [f"{noise}[{column}]" for column in columns]
    moves: Any = over_time(ssm, "selection", 1).any(axis=0)
    if not history.parts:
        names += [f"disturbance{j}" for j in range(moves.shape[1])]
    for part in _with_states(history):
        for i in moves[part.states, part.disturbances].argmax(axis=0):
            names.append(part.name if len(part.labels) == 1 else f"{part.name}.{part.labels[i]}")
    values = auxiliary(ssm, history.whole.y)[:, : len(names)]
    return pandas().DataFrame(values, history.whole.labels.index, names)


def _column(history: History, series: Any) -> int:
    columns = [] if history.whole.labels.columns is None else list(history.whole.labels.columns)
    if series is None and len(columns) <= 1:
        return 0
    if series not in columns:
        raise ValueError(f"series must be a column of y, one of {columns}; found {series!r}.")
    return columns.index(series)


def plot_components(history: History, level: float, series: Any) -> Any:
    """Draw the signal over the data, and each component below."""
    i, width, components = _column(history, series), quantile(level), named_components(history)
    shown = {"data and signal": _signal(history)}
    shown |= {k: v for k, v in components.items() if k != "signal" or history.parts}
    one = Labels(history.whole.labels.index, None)
    mean, sd = (one.table({k: v[j][:, [i]] for k, v in shown.items()}) for j in range(2))
    return plots.panels(history.whole.y[:, i], mean, width * sd)


def plot_diagnostics(history: History, lags: int | None, series: Any) -> Any:
    """Draw four views of one series' standardised residuals."""
    e = standardised_residuals(history)[:, [_column(history, series)]]
    if reason := diagnostics.obstacle(e[:, 0]):
        raise ValueError(f"No diagnostics can be drawn: {reason}.")
    return plots.checks(Labels(history.whole.labels.index, None).like_y(e), lags)
