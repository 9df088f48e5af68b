"""What `jssm.fit_many` returns."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, overload

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jssm.base.arguments import check_choice
from jssm.base.runtime import library_settings
from jssm.base.status import FitStatus
from jssm.data.libraries import pandas
from jssm.data.long_form import LongForm
from jssm.data.series import Series
from jssm.data.sizes import given_sizes
from jssm.devices.processes import from_every_process
from jssm.devices.workers import Workers
from jssm.estimation.problem import Estimate
from jssm.models.builders import as_pytree, as_vector
from jssm.models.model import Model
from jssm.posing import reading
from jssm.posing.problems import LARGE, recipe_at
from jssm.posing.reading import Fitted
from jssm.results import batch_tables
from jssm.results.fit import Fit
from jssm.results.forecast import Forecast
from jssm.results.history import jacobian_term
from jssm.results.uncertainty import KINDS, Panel, flat_params


class Batch(NamedTuple):
    """The estimates of many series as stacked arrays, with what else a `Fit` is made from."""

    values: Float[np.ndarray, "series k"]  # in the order of the template; NaN for no estimate
    loglik: Float[np.ndarray, " series"]  # on the scale of any transform
    status: Shaped[np.ndarray, " series"]
    steps: Int[np.ndarray, " series"]
    method: Shaped[np.ndarray, " series"]
    rank: Int[np.ndarray, " series"]
    notes: dict[int, str]
    read: list[tuple[Any, Series | None]]  # each series, after the model as its columns complete it
    fixed: tuple[str, ...]
    shared: tuple[str, ...]
    pooled: Bool[np.ndarray, " series"]  # which series take part in the shared parameters
    elsewhere: tuple[np.ndarray, np.ndarray] | None = None  # see `Panel`
    candidates: dict[int, Any] | None = None  # where each series' model was chosen for it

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


class ByLabel(Mapping[Any, Fit]):
    """The fits of a batch under their labels; see `Fits.loc`."""

    def __init__(self, fits: "Fits") -> None:
        self._fits, self._positions = fits, dict[Any, list[int]]()
        for i, label in enumerate(fits.labels):
            self._positions.setdefault(label, []).append(i)

    def __getitem__(self, label: Any) -> Fit:
        if len(found := self._positions.get(label, [])) != 1:
            raise KeyError(f"{len(found)} series have the label {label!r}; see fits.labels.")
        return self._fits[found[0]]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._positions)

    def __len__(self) -> int:
        return len(self._positions)


class Fits(Sequence[Fit]):
    """A model fitted to many series.

    `fits[i]` is the `Fit` at position i, and `fits.loc[label]` the one with that label. In `fits[]`
    any key but an integer or a slice is a label too.

    In tables, a series that could not be fitted has NaN. So has one whose result fails numerically,
    and a warning then names it. With `long=True` a table has the series' labels, and any times, as
    columns. After a fit of a long table, it is of that library and has those columns' names.
    """

    _form = LongForm()

    def __init__(self, fits: Sequence[Fit], template: Any, labels: Any = None) -> None:
        fits = tuple(fits)  # They may be of different models, so `_values` stacks them on demand.
        estimates = [Estimate(None, fit.loglik, fit.status) for fit in fits]
        self._batch = Batch.of(estimates, [(fit.model, None) for fit in fits], np.empty(0))
        self._template, self._labels = template, None if labels is None else tuple(labels)
        self._given: tuple[Fit, ...] | None = fits  # None where they are made on demand

    @classmethod
    def _of(
        cls, batch: Batch, template: Any, labels: Sequence[Any] | None, form: LongForm | None
    ) -> "Fits":
        fits = object.__new__(cls)
        fits._form = form or LongForm()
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
        return Panel(self, self._batch.shared, self._batch.elsewhere)

    def _join_panels(self, workers: Workers) -> None:
        """Take in what the other processes' series say about the shared parameters."""

        def own() -> Any:
            self._differentiate()
            return self._panel.own_total()

        each = from_every_process(workers.mesh, own)
        del each[workers.position]
        if each:
            others: Any = tuple(np.sum(part, axis=0) for part in zip(*each, strict=True))
            self._batch, self._panel._elsewhere = self._batch._replace(elsewhere=others), others

    def _differentiate(self) -> None:
        """Find the fits' Hessians a chunk at a time."""
        fitted, fixed = self._fitted(), self._batch.fixed
        if self._batch.values.shape[1] > len(fixed):
            found = reading.derivatives([*fitted.values()], fixed)
            for i, curvature in zip(fitted, found, strict=True):
                if curvature:
                    self[i]._take_curvature(curvature)

    def _params(self, model: Any, values: Float[np.ndarray, "*batch k"]) -> Any:
        """Values in the order of the template, in the form that the model's parameters have."""
        if isinstance(model, Model):
            columns = values.T if values.ndim > 1 else values.tolist()
            return dict(zip(self._template, columns, strict=True))
        return as_pytree(values, self._template)

    def _own_params(self, i: int) -> Any:
        """The estimates of one series, without the parameters that only others' models have."""
        model = self._batch.read[i][0]
        params = self._params(model, self._batch.values[i].copy())
        return {n: params[n] for n in model.param_names} if isinstance(model, Model) else params

    @property
    def _large(self) -> bool:
        """Whether the batch repays programs that are made for its model alone."""
        return len(self) >= LARGE and self._batch.candidates is None

    def _fit(self, i: int) -> Fit:
        if i not in (cache := self._made):
            batch, (model, series) = self._batch, self._batch.read[i]
            params = self._own_params(i)
            own: Any = {"_inputs": series, "_fixed": () if series is None else batch.fixed}
            own |= {"_large": self._large, "_candidates": (batch.candidates or {}).get(i)}
            if batch.pooled[i]:
                own |= {"_shared": batch.shared, "_panel": self._panel}
            cache.setdefault(i, Fit._of(batch.estimate(i), model=model, params=params, **own))
        return cache[i]

    def _fitted(self) -> dict[int, Fitted]:
        """By position, the series that can be read a chunk at a time."""
        batch, found, recipes = self._batch, {}, dict[Any, Any]()
        for i in np.flatnonzero(np.isfinite(batch.loglik)).tolist():
            (model, series), values = batch.read[i], batch.values[i]
            if series is None:  # The fits were given one by one.
                continue
            if id(model) not in recipes:
                try:
                    with library_settings():
                        params = self._params(model, values)
                        recipe = recipe_at(model, params, self._large, batch.fixed)
                except ValueError:  # The series is read by itself, which reports the fault.
                    continue
                own = isinstance(model, Model) and model.param_names != tuple(self._template)
                order = [*map(list(self._template).index, model.param_names)] if own else ...
                recipes[id(model)] = recipe, order
            recipe, order = recipes[id(model)]
            found[i] = Fitted(recipe, series, values[order], batch.loglik[i], batch.method[i])
        return found

    def _criterion(self, name: str) -> np.ndarray:
        batch = self._batch
        if self._given is not None:
            each = batch_tables.of_each(self, name, lambda i: getattr(self[i], name))
            return np.array([each.get(i, np.nan) for i in range(len(self))], float)
        penalty: Any = 2
        if name == "bic":
            counts = [1 if one is None else np.sum(~np.isnan(one.y)) for _, one in batch.read]
            penalty = np.log(np.maximum(counts, 1))
        k: Any = batch.values.shape[1]
        if batch.candidates is not None:
            k = np.array([len(model.param_names) for model, _ in batch.read])
        return penalty * (k - len(batch.fixed) + batch.rank) - 2 * self.loglik

    def _values(self) -> Float[np.ndarray, "series k"]:
        """A new array of all the parameters, in the order of the template."""
        if self._given is None:
            return self._batch.values.copy()
        if not self._given:
            return np.empty((0, len(as_vector(self._template))))
        named = isinstance(self._given[0].model, Model)
        each = [self._template | f.params if f._candidates else f.params for f in self._given]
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
            part = Fits(fits, self._template, self.labels[index])
            part._form = self._form
            return part
        if hasattr(index, "__index__"):
            return self._fit(range(len(self))[index])
        return self.loc[index]

    @functools.cached_property
    def loc(self) -> Mapping[Any, Fit]:
        """The fits by label: `fits.loc[17]` is shop 17, whereas `fits[17]` is the 18th shop."""
        return ByLabel(self)

    def __repr__(self) -> str:
        return f"Fits({len(self)} series, {self.converged.sum()} converged)"

    @property
    def labels(self) -> tuple[Any, ...]:
        """The table's columns, the dict's keys or a long table's ids, or else the positions."""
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
        return self._batch.loglik + self._jacobians

    @functools.cached_property
    def _jacobians(self) -> Float[np.ndarray, " series"]:
        """What a transform adds to each log-likelihood. Fits that were given have it already."""
        batch, terms = self._batch, np.zeros(len(self))
        for i, (model, series) in enumerate(batch.read):
            if series is not None and series.transform:
                terms[i] = jacobian_term(model, self._own_params(i), series, batch.loglik[i])
        return terms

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
        return self._criterion("aic")

    @property
    def bic(self) -> np.ndarray:
        """Each fit's `bic`, (batch,)."""
        return self._criterion("bic")

    def _table(self, rows: Any) -> Any:
        names = list(flat_params(self._batch.read[0][0], self._template)) if len(self) else []
        return pandas().DataFrame(rows, pandas().Index(self.labels), names, dtype=float)

    def _as_asked(self, table: Any, long: bool) -> Any:
        """A table with a row for each series, with the labels as columns if it is to be long."""
        if not long:
            return table
        if not table.columns.is_unique:
            raise ValueError(f"Two columns have one name among {list(table)}. Rename a parameter.")
        columns = {name: column.to_numpy() for name, column in table.items()}
        return self._form.table(self.labels, np.arange(len(self)), None, columns)

    def to_frame(self, *, long: bool = False) -> Any:
        """A DataFrame with a row for each series: parameters, `loglik`, `status` and `message`.

        After `AutoARIMA` it also has each series' `model`, and NaN for the lags that this lacks.
        """
        batch, table = self._batch, self._table(self._values() if len(self) else [])
        messages = [(self._made.get(i) or batch.estimate(i)).message for i in range(len(self))]
        columns = {"loglik": self.loglik, "status": [*map(str, batch.status)], "message": messages}
        if batch.candidates is not None or any(fit._candidates for fit in self._given or ()):
            columns = {"model": [repr(model) for model, _ in batch.read]} | columns
        for name, values in columns.items():
            table.insert(table.shape[1], name, values, allow_duplicates=True)
        return self._as_asked(table, long)

    def std_errors(self, kind: str = "hessian", *, long: bool = False) -> Any:
        """A DataFrame of `Fit.std_errors`, with a row for each series."""
        check_choice("kind", kind, KINDS)
        self._differentiate()
        each = batch_tables.of_each(
            self, "std_errors", lambda i: self[i]._uncertainty.std_errors(kind)
        )
        return self._as_asked(self._table([each.get(i, {}) for i in range(len(self))]), long)

    def components(self, statistic: str = "mean", *, long: bool = False) -> Any:
        """A DataFrame of `Fit.components`, with a column for each component and series.

        The rows are the dates that any series covers. If the series have no indexes of one kind,
        they are the positions, from 0. A `long` table has a column for each component.
        """
        return batch_tables.components(self, statistic, long)

    def forecast(
        self,
        steps: int,
        *,
        exog: Any = None,
        times: Any = None,
        exposure: Any = None,
        trials: Any = None,
    ) -> Forecast:
        """Predict every series, in DataFrames with a column for each.

        The rows are the dates that any series' forecast covers. If the series have no indexes of
        one kind, they are the steps ahead, from 1.

        Args:
            steps: How many steps after each series' own end.
            exog: The future regressors: one table for all series, a list or dict of them, or a long
                table in the form of the one that was fitted.
            times: The future times: one array for all series, or a list or dict of them.
            exposure: The future exposures, in the forms of `jssm.fit_many`, or as a long table with
                one column of values. They are needed where they have not been constant.
            trials: Likewise.
        """
        return batch_tables.forecast(self, steps, exog, times, given_sizes(exposure, trials))
