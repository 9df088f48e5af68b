"""What `jssm.fit` returns. Everything derived is worked out on demand."""

import contextlib
import dataclasses
import functools
import itertools
import math
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from jssm.base.status import ConvergenceWarning, FitStatus
from jssm.data.libraries import pandas
from jssm.data.series import Series
from jssm.data.sizes import given_sizes
from jssm.estimation.curvature import Curvature
from jssm.estimation.problem import Estimate
from jssm.models.model import Model
from jssm.results import tables, zeros
from jssm.results.approximated import ApproximatedHistory, history_of
from jssm.results.forecast import Forecast
from jssm.results.history import History, Stretch, called, jacobian_term
from jssm.results.summary import Report, summarise
from jssm.results.uncertainty import Panel, Uncertainty, flat_params
from jssm.system.statespace import StateSpace


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Fit:
    """A model fitted to one series, or to several jointly.

    Results over time take the estimates as known, and are on the index of y if it has one. Whatever
    the data do not identify has a mean of NaN and an infinite standard deviation.

    With a `transform`, forecasts, `signal`, raw `residuals` and the likelihood are those of y. The
    parameters, components, states and coefficients are on the transformed scale.

    With `Poisson` and the like, forecasts, `signal` and `residuals` are on the scale of y too.
    Components, states and coefficients are the posterior mode, on the scale of the link.

    Attributes:
        model: The model or function that was fitted. For `AutoARIMA`, the one that was chosen.
        params: The estimates: a dict by name, or for a function a pytree like its `start`.
        loglik: The diffuse log-likelihood at the estimates.
        status: A `jssm.FitStatus`.
        message: The status in words.
        steps: The number of updates that the optimiser made.
        method: The route that ran.
    """

    model: Any
    params: Any
    loglik: float
    status: FitStatus
    message: str = dataclasses.field(repr=False)
    steps: int = dataclasses.field(repr=False)
    method: str = dataclasses.field(repr=False)
    _inputs: Series | None = dataclasses.field(repr=False)  # None where y could not be read
    _fixed: tuple[str, ...] = dataclasses.field(default=(), repr=False)  # held at given values
    _shared: tuple[str, ...] = dataclasses.field(default=(), repr=False)  # estimated from a panel
    _panel: Panel | None = dataclasses.field(default=None, repr=False)
    # After `update`: the fit that made the estimates, and all the data so far.
    _updated: tuple["Fit", History] | None = dataclasses.field(default=None, repr=False)
    _rank: int | None = dataclasses.field(default=None, repr=False)  # None: ask the filter
    _large: bool = dataclasses.field(default=False, repr=False)  # fitted in a large batch
    _jacobian: float = dataclasses.field(default=0.0, repr=False)  # the transform's term in loglik
    _candidates: Any = dataclasses.field(default=None, repr=False)  # from `AutoARIMA`

    @classmethod
    def _of(cls, estimate: Estimate, **fields: Any) -> "Fit":
        own = {n: getattr(estimate, n) for n in ("loglik", "status", "message", "steps", "method")}
        fitted = fields["model"], fields["params"], fields["_inputs"]
        term = jacobian_term(*fitted, estimate.loglik)
        own["loglik"] += term
        return cls(**own, **fields, _rank=estimate.rank, _jacobian=term)

    @property
    def _model_loglik(self) -> float:
        """The log-likelihood on the scale of the model, which is that of any transform."""
        return self.loglik - self._jacobian

    def _estimated_on(self) -> Series:
        if np.isnan(self.loglik) or self._inputs is None:
            raise ValueError(f"This fit has no estimates. {self.message}")
        return self._inputs

    @functools.cached_property
    def _history(self) -> History:
        if self._updated:
            return self._updated[1]
        return history_of(self.model, self.params, self._estimated_on(), self._model_loglik)

    @functools.cached_property
    def _uncertainty(self) -> Uncertainty:
        if self._updated:
            return self._updated[0]._uncertainty
        route = self.method, self._large
        return Uncertainty(self._history, self._model_loglik, self._fixed, self._panel, *route)

    def _take_curvature(self, curvature: Curvature) -> None:
        """Keep derivatives that were found for a whole chunk, along with the log-likelihood."""
        history = History(self.model, self.params, (Stretch(self._estimated_on(), None), None))
        made = Uncertainty(history, self._model_loglik, self._fixed, self._panel)
        vars(vars(self).setdefault("_uncertainty", made)).setdefault("own_curvature", curvature)

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached a maximum."""
        return self.status == FitStatus.CONVERGED

    @property
    def state_space(self) -> Any:
        """The system at the estimates, in float64, over every step that the fit has seen."""
        self._estimated_on()
        own = isinstance(self.model, Model) or self._updated
        if own and isinstance(self._history, ApproximatedHistory):
            return self._history.system
        if isinstance(self.model, Model):
            return self._history.ssm
        system = called(self.model, self.params)
        return self._history.ssm if self._updated and isinstance(system, StateSpace) else system

    @property
    def candidates(self) -> Any:
        """A DataFrame of the models that `AutoARIMA` tried, best first. None for any other model.

        It has their orders, `constant`, `loglik`, `aicc` and `status`. These likelihoods are all of
        the same observations, on the scale of any transform. A constant is a parameter in them and
        not a diffuse state, so with one they differ from the fit's `loglik`. A model that could not
        be chosen has NaN for its `aicc`, and its `status` says why.
        """
        return None if self._candidates is None else self._candidates.table()

    @property
    def nobs(self) -> int:
        """The number of observed values."""
        return int(np.count_nonzero(~np.isnan(self._history.whole.y)))

    def _criterion(self, penalty: float) -> float:
        rank = self._history.end.rank if self._rank is None else self._rank
        return penalty * (len(self._uncertainty.names) + rank) - 2 * self.loglik

    @property
    def aic(self) -> float:
        """`2 (k + q) - 2 loglik`, for k estimated parameters and q identified diffuse states."""
        return self._criterion(2)

    @property
    def bic(self) -> float:
        """`(k + q) log(nobs) - 2 loglik`, with k and q as in `aic`."""
        return self._criterion(math.log(self.nobs))

    def _differentiated(self, find: Callable[[], Any], unknown: Any) -> Any:
        """A result that needs derivatives, or with a warning `unknown` where there are none.

        A search may stall just because the derivatives fail. After convergence that is an error.
        """
        try:
            return find()
        except FloatingPointError as error:
            if self.converged:
                raise
            warnings.warn(f"{error} {self.message}", ConvergenceWarning, stacklevel=3)
            return unknown

    @property
    def at_boundary(self) -> tuple[str, ...]:
        """The parameters at an edge of their range, such as a variance of zero."""
        flags = self._differentiated(lambda: self._uncertainty.boundary, ())
        return tuple(itertools.compress(self._uncertainty.names, flags))

    @property
    def unidentified(self) -> tuple[str, ...]:
        """The states that the data do not identify, such as those of collinear regressors."""
        return tables.unidentified_states(self._history)

    def std_errors(self, kind: str = "hessian") -> Any:
        """The standard errors of `params`, in the same form.

        A parameter that is fixed or `at_boundary` gets NaN, and is taken as known for the others.
        One that the likelihood does not determine gets infinity. If the search ended short of a
        maximum, at a point with no accurate derivatives, all are NaN and there is a warning.

        Args:
            kind: "hessian" inverts the Hessian. "sandwich" puts the outer product of each
                step's score between two such inverses, and holds also for noise that is not normal.

        Example:
            >>> nile = jssm.fit(jssm.Level() + jssm.Irregular(), jssm.datasets.nile())
            >>> {name: round(error, -1) for name, error in nile.std_errors().items()}
            {'level.var': 1280.0, 'irregular.var': 3150.0}
        """
        own = self._uncertainty
        unknown = dict.fromkeys(flat_params(self.model, self.params), np.nan)
        return own.like_params(self._differentiated(lambda: own.std_errors(kind), unknown))

    def param_cov(self, kind: str = "hessian") -> Any:
        """The covariance of the estimated parameters as a DataFrame. See `std_errors`."""
        names = self._uncertainty.names
        cov = self._differentiated(lambda: self._uncertainty.covariance(kind), np.nan)
        return pandas().DataFrame(cov, names, names)

    def coefficients(self) -> Any:
        """A DataFrame of regression and intervention effects, with `estimate` and `std_error`.

        A drifting coefficient is given at the last step. `states` has its path, and
        `plot_components` draws it.
        """
        return tables.coefficients(self._history)

    def summary(self, *, kind: str = "hessian", lags: int | None = None) -> Report:
        """A report to print, or to show in a notebook. See `std_errors` and `diagnostics`."""
        return summarise(self, kind, lags)

    def components(self, statistic: str = "mean") -> Any:
        """A DataFrame of each component's smoothed contribution. They sum to y.

        For counts and gamma values they sum to the signal, a logarithm or log odds.

        Args:
            statistic: "mean", or "sd" for the standard deviations.
        """
        return tables.components(self._history, statistic)

    def signal(self, statistic: str = "mean") -> Any:
        """The smoothed y without its observation noise, also in gaps: its "mean" or its "sd"."""
        return tables.signal(self._history, statistic)

    def states(self, statistic: str = "mean") -> Any:
        """A DataFrame of the smoothed states by name: their "mean" or their "sd"."""
        return tables.states(self._history, statistic)

    def residuals(self, *, raw: bool = False) -> Any:
        """The one-step prediction errors, each over its standard deviation unless `raw`.

        They are NaN where y is missing and where the prediction is diffuse, and nowhere else.
        Student's t may have no standard deviation, so its errors become normal scores.
        """
        return tables.residuals(self._history, raw)

    def diagnostics(self, lags: int | None = None) -> Any:
        """A DataFrame of tests on `residuals`: `ljung_box`, `normality` and `heteroskedasticity`.

        The tests are NaN for a series with under four residuals, or with all of them equal, as in a
        degenerate fit.

        Args:
            lags: The autocorrelations in the Ljung-Box test. By default enough to leave it the
                square root of the number of residuals as degrees of freedom.
        """
        return tables.test_table(self._history, len(self._uncertainty.names), lags)

    def auxiliary_residuals(self) -> Any:
        """A DataFrame of standardised smoothed disturbances, which show outliers and breaks.

        Each is the t statistic of a shock at that step. A shock to a state shows in y a step later.
        """
        return tables.auxiliary_residuals(self._history)

    def forecast(
        self,
        steps: int,
        *,
        exog: Any = None,
        times: Any = None,
        exposure: Any = None,
        trials: Any = None,
        system: Any = None,
    ) -> Forecast:
        """Predict the observations after the end of y.

        Args:
            steps: How many.
            exog: The regressors at those steps, if the model has any.
            times: Their times, for a continuous-time model.
            exposure: For `Poisson`, that at those steps. It is needed if it has not been constant.
            trials: Likewise for `Binomial`.
            system: For a function whose system varies in time, the `StateSpace` over those steps
                alone, or a function from the parameters to it. Its start is not used.
        """
        return self._history.forecast(steps, exog, times, system, given_sizes(exposure, trials))

    def update(
        self,
        y: Any,
        *,
        exog: Any = None,
        times: Any = None,
        exposure: Any = None,
        trials: Any = None,
        system: Any = None,
    ) -> "Fit":
        """A fit with the same estimates that has also seen some new observations.

        Its results are those of one pass over all the data, but the old steps are not filtered
        again. Standard errors of the parameters stay those of the data they were estimated on.
        Observations that are not Gaussian are all read again, as new ones move their mode.

        Args:
            y: The new observations alone. Dates that are left out count as missing.
            exog: As for `forecast`.
            times: As for `forecast`.
            exposure: As for `forecast`.
            trials: As for `forecast`.
            system: As for `forecast`.

        Example:
            >>> flow = jssm.datasets.nile()
            >>> early = jssm.fit(jssm.Level() + jssm.Irregular(), flow[:"1960"])
            >>> early.update(flow["1961":]).forecast(1).mean.index.year.tolist()
            [1971]
        """
        history = self._history.extended(y, exog, times, system, given_sizes(exposure, trials))
        source = self._updated[0] if self._updated else self
        changes: Any = {"_updated": (source, history), "_rank": None}
        if not np.isinf(self.loglik):
            term = history.jacobian_after(self._history, self._jacobian)
            changes |= {"loglik": history.end.loglik + term, "_jacobian": term}
        return dataclasses.replace(self, **changes)

    def plot_components(
        self, *, level: float = 0.95, series: Hashable | list[Hashable] = None
    ) -> Any:
        """Draw the signal over the data, and each component, and return the matplotlib figure.

        The path of each drifting coefficient follows. A component that vanishes because its
        variance is zero is a flat line with no band.

        Args:
            level: The probability of the bands.
            series: The column of y to show, or a list of them. By default all, side by side.
        """
        zero = []
        # With no derivatives nothing can be called zero, so the estimates are drawn as they are.
        with contextlib.suppress(FloatingPointError):
            zero = zeros.zero_variances(self._uncertainty, self.converged)
        return tables.plot_components(self._history, level, series, zero)

    def plot_diagnostics(
        self, *, lags: int | None = None, series: Hashable | list[Hashable] = None
    ) -> Any:
        """Draw `residuals` in time, as a histogram, a Q-Q plot and a correlogram of `lags` lags.

        `series` and the result are as for `plot_components`. Several series get a row each.
        """
        return tables.plot_diagnostics(self._history, lags, series)
