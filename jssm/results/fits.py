"""What `jssm.fit_many` returns."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, overload

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jssm.base.status import FitStatus
from jssm.data.calendar import pandas
from jssm.data.series import Series
from jssm.estimation.problem import Estimate
from jssm.models.builders import as_pytree, as_vector
from jssm.models.model import Model
from jssm.results.fit import Fit
from jssm.results.forecast import Forecast, forecast_batch
from jssm.results.uncertainty import Panel, flat_params


class Batch(NamedTuple):
    """The estimates of many series as stacked arrays, with what else a `Fit` is made from."""

    values: Float[np.ndarray, "series k"]  # in the order of the template; NaN for no estimate
    loglik: Float[np.ndarray, " series"]
    status: Shaped[np.ndarray, " series"]
    steps: Int[np.ndarray, " series"]
    method: Shaped[np.ndarray, " series"]
    rank: Int[np.ndarray, " series"]
    notes: dict[int, str]
    read: list[tuple[Any, Series | None]]  # each series, after the model as its columns complete it
    fixed: tuple[str, ...]
    shared: tuple[str, ...]
    pooled: Bool[np.ndarray, " series"]  # which series take part in the shared parameters

    @staticmethod
    def of(estimates: Sequence[Estimate], read: list[Any], template: Any) -> "Batch":
        """Stack some estimates. `template` is a set of parameters that are all NaN."""
        count, names = len(estimates), tuple(template) if isinstance(template, dict) else ()
        values = np.full((count, len(as_vector(template))), np.nan)
        for row, estimate, (model, _) in zip(values, estimates, read, strict=True):
            if estimate.values is not None:
                reordered = isinstance(model, Model) and model.param_names != names
                order = [names.index(name) for name in model.param_names] if reordered else ...
                row[order] = estimate.values

        def column(name: str, dtype: type) -> np.ndarray:
            return np.array([getattr(estimate, name) for estimate in estimates], dtype)

        ends = column("loglik", float), column("status", object), column("steps", int)
        routes = column("method", object), column("rank", int)
        notes = {i: estimate.note for i, estimate in enumerate(estimates) if estimate.note}
        return Batch(values, *ends, *routes, notes, read, (), (), np.zeros(count, bool))

    def estimate(self, i: int) -> Estimate:
        """One series' estimate, with its parameters in the order of the template."""
        loglik, steps, rank = float(self.loglik[i]), int(self.steps[i]), int(self.rank[i])
        values = None if np.isnan(self.values[i]).all() else self.values[i].copy()
        note = self.notes.get(i, "")
        return Estimate(values, loglik, self.status[i], steps, self.method[i], rank, note=note)


class Fits(Sequence[Fit]):
    """A model fitted to many series.

    `fits[i]` is the `Fit` at position i. Any key but an integer or a slice is one of the `labels`.
    In tables, a series that could not be fitted has NaN.
    """

    def __init__(self, fits: Sequence[Fit], template: Any, labels: Any = None) -> None:
        fits = tuple(fits)  # They may be of different models, so `_values` stacks them on demand.
        estimates = [Estimate(None, fit.loglik, fit.status) for fit in fits]
        self._batch = Batch.of(estimates, [(fit.model, None) for fit in fits], np.empty(0))
        self._template, self._labels = template, None if labels is None else tuple(labels)
        self._given: tuple[Fit, ...] | None = fits  # None where they are made on demand

    @classmethod
    def _of(cls, batch: Batch, template: Any, labels: Sequence[Any] | None) -> "Fits":
        fits = object.__new__(cls)
        fits._batch, fits._template, fits._given = batch, template, None
        fits._labels = None if labels is None else tuple(labels)
        return fits

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of format 1 hold every fit.
        if "_fits" in state:
            Fits.__init__(self, state["_fits"], state["_template"], state["_labels"])
        else:
            vars(self).update(state)

    @functools.cached_property
    def _made(self) -> dict[int, Fit]:
        return dict(enumerate(self._given or ()))

    @functools.cached_property
    def _panel(self) -> Panel:
        return Panel(self, self._batch.shared)

    def _params(self, model: Any, values: Float[np.ndarray, "*batch k"]) -> Any:
        """Values in the order of the template, in the form that the model's parameters have."""
        if isinstance(model, Model):
            columns = values.T if values.ndim > 1 else values.tolist()
            return dict(zip(self._template, columns, strict=True))
        return as_pytree(values, self._template)

    def _fit(self, i: int) -> Fit:
        if i not in (cache := self._made):
            batch, (model, series) = self._batch, self._batch.read[i]
            params = self._params(model, batch.values[i].copy())
            if isinstance(model, Model):
                params = {name: params[name] for name in model.param_names}
            own: Any = {"_inputs": series, "_fixed": () if series is None else batch.fixed}
            if batch.pooled[i]:
                own |= {"_shared": batch.shared, "_panel": self._panel}
            cache.setdefault(i, Fit._of(batch.estimate(i), model=model, params=params, **own))
        return cache[i]

    def _values(self) -> Float[np.ndarray, "series k"]:
        """A new array of all the parameters, in the order of the template."""
        if self._given is None:
            return self._batch.values.copy()
        if not self._given:
            return np.empty((0, len(as_vector(self._template))))
        named = isinstance(self._given[0].model, Model)
        each = [fit.params for fit in self._given]
        if named and any(set(params) != set(self._template) for params in each):
            raise ValueError("These fits have different parameters, so they fill no one table.")
        return np.array([as_vector([p[n] for n in self._template] if named else p) for p in each])

    def __len__(self) -> int:
        return len(self._batch.loglik)

    @overload
    def __getitem__(self, index: int | str) -> Fit: ...
    @overload
    def __getitem__(self, index: slice) -> "Fits": ...
    def __getitem__(self, index: Any) -> "Fit | Fits":
        if isinstance(index, slice):
            fits = [self._fit(i) for i in range(len(self))[index]]
            return Fits(fits, self._template, self.labels[index])
        if hasattr(index, "__index__"):
            return self._fit(range(len(self))[index])
        if (count := self.labels.count(index)) != 1:
            raise KeyError(f"{count} series have the label {index!r}; see fits.labels.")
        return self._fit(self.labels.index(index))

    def __repr__(self) -> str:
        return f"Fits({len(self)} series, {self.converged.sum()} converged)"

    @property
    def labels(self) -> tuple[Any, ...]:
        """The DataFrame's columns or the dict's keys, or else the positions."""
        return tuple(range(len(self))) if self._labels is None else self._labels

    @functools.cached_property
    def params(self) -> Any:
        """The estimates, as in one `Fit` but with a leading batch axis."""
        model = self._batch.read[0][0] if len(self) else None
        stacked = self._params(model, self._values())
        named = type(stacked) is dict  # Flattening sorts a dict's keys.
        return {name: stacked[name] for name in self._template} if named else stacked

    @property
    def loglik(self) -> np.ndarray:
        """The log-likelihoods, (batch,)."""
        return self._batch.loglik.copy()

    @property
    def converged(self) -> np.ndarray:
        """Which fits converged, (batch,)."""
        return self._batch.status == FitStatus.CONVERGED

    @property
    def status(self) -> np.ndarray:
        """Each fit's `jssm.FitStatus`, (batch,)."""
        return self._batch.status.copy()

    @property
    def aic(self) -> np.ndarray:
        """Each fit's `aic`, (batch,)."""
        return np.array([np.nan if np.isnan(fit.loglik) else fit.aic for fit in self], float)

    @property
    def bic(self) -> np.ndarray:
        """Each fit's `bic`, (batch,)."""
        return np.array([np.nan if np.isnan(fit.loglik) else fit.bic for fit in self], float)

    def _table(self, rows: Any) -> Any:
        names = list(flat_params(self._batch.read[0][0], self._template)) if len(self) else []
        return pandas().DataFrame(rows, pandas().Index(self.labels), names, dtype=float)

    def to_frame(self) -> Any:
        """A DataFrame with a row for each series: parameters, `loglik`, `status` and `message`."""
        batch, table = self._batch, self._table(self._values() if len(self) else [])
        messages = [(self._made.get(i) or batch.estimate(i)).message for i in range(len(self))]
        columns = {"loglik": self.loglik, "status": [*map(str, batch.status)], "message": messages}
        for name, values in columns.items():
            table.insert(table.shape[1], name, values, allow_duplicates=True)
        return table

    def std_errors(self, kind: str = "hessian") -> Any:
        """A DataFrame of `Fit.std_errors`, with a row for each series."""
        rows = [{} if np.isnan(f.loglik) else f._uncertainty.std_errors(kind) for f in self]
        return self._table(rows)

    def forecast(self, steps: int, *, exog: Any = None, times: Any = None) -> Forecast:
        """Predict every series, in DataFrames with a column for each.

        The rows are the dates that any series' forecast covers. If the series have no indexes of
        one kind, they are the steps ahead, from 1.

        Args:
            steps: How many steps after each series' own end.
            exog: The future regressors: one table for all series, or a list or dict of them.
            times: The future times, likewise.
        """
        return forecast_batch(self, self._labels, steps, exog, times)
