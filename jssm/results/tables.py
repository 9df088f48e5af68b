"""What a fitted model says about its data, as tables under the names of its components."""

import functools
from collections.abc import Collection
from typing import Any

import numpy as np
from jaxtyping import Bool

from jssm.base.arguments import check_choice
from jssm.components.several import is_selective
from jssm.data.libraries import pandas
from jssm.data.transform import values_of_y
from jssm.inference.smoothed import Moments, auxiliary
from jssm.models.binding import Part
from jssm.models.model import Model
from jssm.results import diagnostics, plots, zeros
from jssm.results.forecast import quantile
from jssm.results.history import History, called
from jssm.system.nongaussian import NonGaussian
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
        if not isinstance(system, StateSpace | NonGaussian):
            raise TypeError(
                f"The fit of a {type(system).__name__} system has no {wanted}. Smooth "
                "fit.state_space with the functions for that kind of system."
            )


def _unused(history: History, name: str) -> str:
    return _unused(history, name + "_") if any(name == p.name for p in history.parts) else name


def _noise_name(history: History) -> str:
    """The name of the one column that holds all the observation noise."""
    noises = [part.name for part in history.parts if part.noisy and not part.labels]
    named = history.model._named if history.parts else {}
    noises += [name for name, part in named.items() if part._families() and name not in noises]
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
        silent = type(history) is not History and not np.any(ssm.obs_cov)
        return {"signal": found.signal} | ({} if silent else {_noise_name(history): found.noise})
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
    """The smoothed signal, in the units of y and with its labels."""
    _require_white_noise(history, "signal")
    moments = _where_known(history.signal_in_units_of_y(), *(p.design for p in history.parts))
    return history.whole.labels.like_y(_pick(moments, statistic))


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


def _short_name(history: History, part: Part, state: int) -> str:
    """A state's name, or its component's alone where that leaves nothing unsaid."""
    alone = len(part.labels) == 1 and not is_selective(history.model._named[part.name])
    return part.name if alone else f"{part.name}.{part.labels[state]}"


def _coefficient_states(history: History) -> list[tuple[str, int]]:
    """Each regression effect's shortest name that tells it apart, and its place in the state."""
    where, short = [], []
    for part in history.parts:
        regression = history.model._named[part.name]._columns() != ()
        for i in part.coefficients:
            where.append(part.states.start + i)
            short.append(part.labels[i] if regression else _short_name(history, part, i))
    full = [_state_names(history)[i] for i in where]
    names = [s if short.count(s) == 1 else name for s, name in zip(short, full, strict=True)]
    return list(zip(names, where, strict=True))


def coefficients(history: History) -> Any:
    """A row for each regression effect, at the last step."""
    found = _coefficient_states(history)
    last = np.transpose(_at_the_last_step(history, [i for _, i in found])) if found else None
    return pandas().DataFrame(last, [n for n, _ in found], ["estimate", "std_error"], dtype=float)


def drifting_coefficients(history: History) -> dict[str, int]:
    """The place in the state of each regression effect that changes in time."""
    found, selection = _coefficient_states(history), history.ssm.selection
    return {name: i for name, i in found if np.any(selection[..., i, :])}


def unidentified_states(history: History) -> tuple[str, ...]:
    """The states that are not identified at some step."""
    if history.end.rank == history.ssm.diffuse.shape[1]:
        return ()
    lost = np.isinf(history.smoothed.state.sd).any(axis=0)
    return tuple(name for name, flag in zip(_state_names(history), lost, strict=False) if flag)


def standardised_residuals(history: History) -> np.ndarray:
    """The standardised residuals, (n, p)."""
    return history.standardised.copy()


def residuals(history: History, raw: bool) -> Any:
    """The one-step errors, labelled as y is."""
    if not raw:
        return history.whole.labels.like_y(standardised_residuals(history))
    y = values_of_y(history.whole.inputs.transform, history.whole.y)
    return history.whole.labels.like_y(y - history.expected())


def residual_tests(history: History, estimated: int, series: int, lags: int | None) -> dict:
    """The tests of one column of y.

    For a single series, the Ljung-Box test loses one degree of freedom for each estimated parameter
    other than the scale.
    """
    e = standardised_residuals(history)
    normal = history.has_normal_residuals(series)  # Only then is one parameter a scale.
    fitted = max(estimated - normal, 0) if e.shape[1] == 1 else 0
    tests = diagnostics.diagnose(e[:, series], lags, fitted)
    return tests if normal else tests | {"normality": diagnostics.Statistic(np.nan, 0, np.nan)}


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
            names.append(_short_name(history, part, i))
    values = auxiliary(*history.gaussian)[:, : len(names)]
    return pandas().DataFrame(values, history.whole.labels.index, names)


def _shown(history: History, series: Any) -> dict[int, str]:
    """The positions of the columns of y to draw, and the text that starts each one's titles."""
    columns = [] if history.whole.labels.columns is None else list(history.whole.labels.columns)
    if series is None and len(columns) <= 1:
        return {0: ""}
    wanted = columns if series is None else series if isinstance(series, list) else [series]
    if not wanted or any(name not in columns for name in wanted):
        raise ValueError(
            f"series must be a column of y, one of {columns}, or a list of them; found {series!r}."
        )
    return {columns.index(name): f"{name}: " * (len(wanted) > 1) for name in wanted}


def _present(history: History, ssm: StateSpace) -> dict[str, Bool[np.ndarray, " p"]]:
    """For each component, the series to which it adds anything in this system."""
    states = zeros.contributions(ssm)
    present = {part.name: states[:, part.states].any(axis=1) for part in _with_states(history)}
    return present | {_noise_name(history): zeros.nonzero(ssm, "obs_cov").any(axis=1)}


def plot_components(history: History, level: float, series: Any, zero: Collection[str]) -> Any:
    """Draw the signal over the data, each component, and each drifting coefficient.

    `zero` names the variances to show as zero.
    """
    shown, width, components = _shown(history, series), quantile(level), named_components(history)
    fitted = _present(history, history.ssm)
    left = _present(history, zeros.system_without(history, zero))
    y, seen = history.whole.y, zeros.nonzero(history.ssm, "design")
    paths = drifting_coefficients(history)

    def curve(title: str, moments: Moments, column: int) -> plots.Curve:
        return plots.Curve(title, moments.mean[:, column], width * moments.sd[:, column])

    def curves(i: int, prefix: str) -> list[plots.Curve]:
        data, top = history.data_beside_signal(i)
        drawn = [curve(prefix + top, _signal(history), i)._replace(data=data)]
        for name in filter(fitted.__contains__, components):
            if left[name][i]:
                drawn.append(curve(prefix + name, components[name], i))
            elif fitted[name][i] or not fitted[name].any():  # Else it belongs to other series.
                drawn.append(plots.Curve(f"{prefix}{name} (zero)", np.zeros(len(y)), None))
        for name, j in paths.items():
            if seen[i, j] or not seen[:, j].any():
                drawn.append(curve(f"{prefix}coefficient of {name}", history.smoothed.state, j))
        return drawn

    return plots.panels(history.whole.labels.index, [curves(*item) for item in shown.items()])


def plot_diagnostics(history: History, lags: int | None, series: Any) -> Any:
    """Draw four views of each series' standardised residuals."""
    e = standardised_residuals(history)
    shown = [(prefix, e[:, i]) for i, prefix in _shown(history, series).items()]
    return plots.checks(history.whole.labels.index, shown, lags)
