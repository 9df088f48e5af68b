"""What a fitted model says about its data, as tables under the names of its components."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jssm.analysis import diagnostics, plots, residuals
from jssm.analysis.forecast import quantile
from jssm.analysis.labels import Labels
from jssm.analysis.passes import over_time
from jssm.analysis.smoothed import Moments, Smoothed, smoothed
from jssm.base.runtime import library_settings
from jssm.estimation.history import History, called
from jssm.estimation.systems import Part, parts
from jssm.models.model import Model
from jssm.system.arguments import check_choice
from jssm.system.calendar import pandas
from jssm.system.statespace import StateSpace


def _pick(moments: Moments, statistic: Any) -> np.ndarray:
    check_choice("statistic", statistic, Moments._fields)
    return getattr(moments, statistic)


def _where_known(moments: Moments, *designs: Any) -> Moments:
    """NaN at the steps whose regressors are missing."""
    unknown = functools.reduce(np.logical_or, (np.isnan(Z).any(axis=-1) for Z in designs), False)
    return Moments(*(np.where(unknown, np.nan, x) for x in moments))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Views:
    """See the methods of `Fit`, which has the same names."""

    history: History
    estimated: int  # the number of parameters

    @property
    def _labels(self) -> Labels:
        return self.history.whole.labels

    @functools.cached_property
    def _parts(self) -> list[Part]:
        """The components. A function has none."""
        model = self.history.model
        if not isinstance(model, Model):
            return []
        with library_settings():
            return parts(model, self.history.params, self.history.whole.inputs)

    @property
    def _with_states(self) -> list[Part]:
        return [part for part in self._parts if part.labels]

    @functools.cached_property
    def _smoothed(self) -> Smoothed:
        ssm, design = self.history.ssm, np.asarray(self.history.ssm.design)
        columns = [(part.states, design[..., part.states]) for part in self._with_states]
        return smoothed(ssm, self.history.whole.y, columns)

    def _require_white_noise(self, wanted: str) -> None:
        """Other kinds of system are fitted through one whose signal and disturbances differ."""
        model = self.history.model
        if not isinstance(model, Model):
            system = called(model, self.history.params)
            if not isinstance(system, StateSpace):
                raise TypeError(
                    f"The fit of a {type(system).__name__} system has no {wanted}. Smooth "
                    "fit.state_space with the functions for that kind of system."
                )

    def _unused(self, name: str) -> str:
        return self._unused(name + "_") if any(name == p.name for p in self._parts) else name

    @property
    def _noise_name(self) -> str:
        """All the observation noise goes in one column."""
        noises = [part.name for part in self._parts if part.noisy and not part.labels]
        return " + ".join(noises) or self._unused("irregular")

    @property
    def _state_names(self) -> list[str]:
        if not isinstance(self.history.model, Model):
            return [f"state{i}" for i in range(len(self.history.ssm.initial_mean))]
        return list(self.history.model._state_names)

    def _components(self) -> dict[str, Moments]:
        self._require_white_noise("components")
        found, ssm = self._smoothed, self.history.ssm
        if not self._parts:
            return {"signal": found.signal, self._noise_name: found.noise}
        pairs = zip(self._with_states, found.parts, strict=True)
        named = {part.name: _where_known(moments, part.design) for part, moments in pairs}
        if np.any(ssm.obs_cov) or any(part.noisy and not part.labels for part in self._parts):
            named[self._noise_name] = found.noise
        return named

    def components(self, statistic: str) -> Any:
        """A column for each component."""
        return self._labels.table({k: _pick(v, statistic) for k, v in self._components().items()})

    def signal(self, statistic: str) -> Any:
        """Labelled as y is."""
        self._require_white_noise("signal")
        known = _where_known(self._smoothed.signal, *(part.design for part in self._parts))
        return self._labels.like_y(_pick(known, statistic))

    def states(self, statistic: str) -> Any:
        """A column for each state."""
        self._require_white_noise("states")
        names, values = self._state_names, _pick(self._smoothed.state, statistic)
        return pandas().DataFrame(values[:, : len(names)], self._labels.index, names, copy=True)

    def coefficients(self) -> Any:
        """A row for each regression effect, under the shortest name that tells it apart."""
        where, short = [], []
        for part in self._parts:
            regression = self.history.model._named[part.name]._columns() != ()
            for i in part.coefficients:
                where.append(part.states.start + i)
                own = part.name if len(part.labels) == 1 else f"{part.name}.{part.labels[i]}"
                short.append(part.labels[i] if regression else own)
        full = [self._state_names[i] for i in where]
        names = [s if short.count(s) == 1 else name for s, name in zip(short, full, strict=True)]
        last = np.transpose([x[-1, where] for x in self._smoothed.state]) if where else None
        return pandas().DataFrame(last, names, ["estimate", "std_error"], dtype=float)

    def unidentified(self) -> tuple[str, ...]:
        """The states that are not identified at some step."""
        if self.history.end.rank == self.history.ssm.diffuse.shape[1]:
            return ()
        lost = np.isinf(self._smoothed.state.sd).any(axis=0)
        return tuple(name for name, flag in zip(self._state_names, lost, strict=False) if flag)

    @property
    def standardised(self) -> np.ndarray:
        """The standardised residuals, (n, p)."""
        return residuals.standardised(self.history.predictions, self.history.whole.y)

    def residuals(self, raw: bool) -> Any:
        """Labelled as y is."""
        errors = self.history.whole.y - self.history.predictions.mean
        return self._labels.like_y(errors if raw else self.standardised)

    def tests(self, series: int, lags: int | None) -> dict[str, diagnostics.Statistic]:
        """Of one series. Each parameter but the scale takes a degree of freedom from a lone one."""
        e = self.standardised
        fitted = max(self.estimated - 1, 0) if e.shape[1] == 1 else 0
        return diagnostics.diagnose(e[:, series], lags, fitted)

    def diagnostics(self, lags: int | None) -> Any:
        """A row for each test, below each of several series."""
        pd, columns = pandas(), self._labels.columns
        found = [self.tests(i, lags) for i in range(self.history.whole.y.shape[1])]
        tables = [pd.DataFrame(list(tests.values()), list(tests)) for tests in found]
        return tables[0] if columns is None else pd.concat(tables, keys=list(columns))

    def auxiliary_residuals(self) -> Any:
        """A column for each series, and for each disturbance under the state that it moves."""
        self._require_white_noise("auxiliary residuals")
        ssm, columns, noise = self.history.ssm, self._labels.columns, self._noise_name
        names = [noise] if columns is None else [f"{noise}[{column}]" for column in columns]
        moves: Any = over_time(ssm, "selection", 1).any(axis=0)
        if not self._parts:
            names += [f"disturbance{j}" for j in range(moves.shape[1])]
        for part in self._with_states:
            for i in moves[part.states, part.disturbances].argmax(axis=0):
                names.append(
                    part.name if len(part.labels) == 1 else f"{part.name}.{part.labels[i]}"
                )
        values = residuals.auxiliary(ssm, self.history.whole.y)[:, : len(names)]
        return pandas().DataFrame(values, self._labels.index, names)

    def _column(self, series: Any) -> int:
        columns = [] if self._labels.columns is None else list(self._labels.columns)
        if series is None and len(columns) <= 1:
            return 0
        if series not in columns:
            raise ValueError(f"series must be a column of y, one of {columns}; found {series!r}.")
        return columns.index(series)

    def plot_components(self, level: float, series: Any) -> Any:
        """The signal over the data, and each component below."""
        i, width, components = self._column(series), quantile(level), self._components()
        signal = _where_known(self._smoothed.signal, *(part.design for part in self._parts))
        shown = {"data and signal": signal} | {
            k: v for k, v in components.items() if k != "signal" or self._parts
        }
        one = Labels(self._labels.index, None)
        mean, sd = (one.table({k: v[j][:, [i]] for k, v in shown.items()}) for j in range(2))
        return plots.panels(self.history.whole.y[:, i], mean, width * sd)

    def plot_diagnostics(self, lags: int | None, series: Any) -> Any:
        """Four views of one series' standardised residuals."""
        e = self.standardised[:, [self._column(series)]]
        if reason := diagnostics.obstacle(e[:, 0]):
            raise ValueError(f"No diagnostics can be drawn: {reason}.")
        return plots.checks(Labels(self._labels.index, None).like_y(e), lags)
