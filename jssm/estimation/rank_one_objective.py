"""The log-likelihood of a model from its ARIMA form, by the rank-one recursion.

The series is differenced once, on the host. Gaps and fixed regression effects are integrated out as
columns beside it. Its length is data, so one small program serves many series.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jssm.base.sizes import pad_steps, round_up
from jssm.estimation.problem import Case, Evaluation, Objective, Reading
from jssm.kalman.forward import Totals
from jssm.models.builders import Builder, UnitRoots
from jssm.models.parameters import ParameterSpace
from jssm.models.reduced_form import Arma
from jssm.models.rounded import ROUNDED_SPACE
from jssm.routes.checked import Accuracy
from jssm.routes.rank_one import Differenced, deviance, effects

# A call takes fewer series where their histories would hold more numbers than this, which bounds
# its memory and the wait after Ctrl-C.
_MOST_ROUNDED, _MOST_IN_TURN, _MOST_LANES, _MOST_NUMBERS = 32, 64, 1024, 2**23
_SMALLEST_BUFFER = 256
_MOST_GAPS = 63, 255  # Series with more take the filter. The second is for as many states.
_WEAKEST_REGRESSOR = 1e-6  # what must survive differencing, relative to the terms that cancel
_ERROR_PER_OBSERVATION = 1e-10
_MOST_AT_START = 1e-4  # reached only next to a unit root, where every route loses digits
_MOST_LOSS = 1e6  # in the estimates of missing values


class _Rows(NamedTuple):
    """Differenced series in buffers of one size."""

    values: Any  # (series, buffer), with the gaps filled in
    gaps: Any  # (series, columns): the first row of each, which is past the buffer for none
    filled: Any  # (series, columns): what they were filled with
    regressors: Any  # (series, buffer, k), orthonormal
    counts: Any  # (series, 3): the differenced length, the observed values and the diffuse states
    logdet: Any  # (series,): what differencing and the regressors' basis take out
    size: Any  # (series,): of the terms that differencing has rounded
    polynomial: Any  # (series, lags): the differences
    form: Any  # a `RoundedForm` for each series, or None


def _span(case: Case) -> slice:
    """The steps from the first observation to the last, or on to the last that is to be forecast.

    A diffuse start ignores earlier gaps.
    """
    n = len(case.y)
    if case.scalars == n - case.ahead:
        return slice(0, n)
    observed = np.flatnonzero(~np.isnan(case.y))
    return slice(int(observed[0]), n if case.ahead else int(observed[-1]) + 1)


def _orthonormal(columns: list[np.ndarray], polynomial: np.ndarray) -> tuple[np.ndarray, float]:
    """A basis for the differenced regressors, and the log determinant that the change takes out.

    That is NaN where they are nearly collinear, which the general routes judge exactly.
    """
    if polynomial.sum() == 0:  # An offset would only cancel.
        columns = [x - x[0] for x in columns]
    W = np.column_stack([np.convolve(x, polynomial, "valid") for x in columns])
    size = np.array([np.linalg.norm(x) or 1 for x in columns]) * np.abs(polynomial).sum()
    basis, strength, _ = np.linalg.svd(W / size, full_matrices=False)
    if strength.min() < _WEAKEST_REGRESSOR:
        return basis, np.nan
    return basis, 2 * np.log([strength, size]).sum()


@dataclasses.dataclass(frozen=True)
class RankOneObjective(Objective):
    """The likelihood of series that fit the same buffers.

    Attributes:
        own: The builder, if the program is for that model alone. Otherwise the model is data, in
            its rounded form, and many models share the program.
    """

    builder: Builder = dataclasses.field(compare=False)
    own: Builder | None
    buffer: int
    gaps: int
    regressors: int
    lags: int

    method = "rank_one"
    model = property(lambda self: self.builder)
    one_kernel = property(lambda self: self.builder.is_built_in)

    @staticmethod
    def of(builder: Builder, case: Case, own: bool) -> "RankOneObjective | None":
        """The objective with buffers for this series, or None if the recursion cannot be used."""
        if builder.unit_roots is None:
            return None
        span = _span(case)
        n = span.stop - span.start
        # The series of a forecast share one horizon, so finer sizes cost them few programs.
        fine = 2 if case.ahead else 1
        columns = 0 if n == case.scalars else round_up(n - case.scalars + 1, 8, fine) - 1
        if columns > min(max(case.states, _MOST_GAPS[0]), _MOST_GAPS[1]):
            return None
        buffer = round_up(n + 1 - len(builder.unit_roots.polynomial), _SMALLEST_BUFFER)
        sizes = buffer, columns, len(builder.regressors(case.known))
        if own or builder.rounded is None:
            return RankOneObjective(builder, builder, *sizes, len(builder.unit_roots.polynomial))
        return RankOneObjective(builder, None, *sizes, builder.rounded[0].spectra.shape[-1])

    @property
    def _roots(self) -> UnitRoots:
        assert self.builder.unit_roots is not None
        return self.builder.unit_roots

    def embedding(self, space: ParameterSpace) -> tuple[ParameterSpace, Any]:
        return super().embedding(space) if self.own else (ROUNDED_SPACE, self.builder.rounded[1])

    def most_at_once(self, wide: bool) -> int:
        history = self.buffer * ((self.own.states if self.own else self.lags) + self.gaps + 1)
        most = _MOST_LANES if wide else _MOST_IN_TURN if self.own else _MOST_ROUNDED
        return max(1, min(most, _MOST_NUMBERS // history))

    def arrays(self, cases: Sequence[Case]) -> _Rows:
        count, (polynomial, logdet, slack) = len(cases), self._roots
        model = pad_steps(polynomial, self.lags, 0.0), None if self.own else self.builder.rounded[0]
        rows = _Rows(
            np.zeros((count, self.buffer)),
            np.full((count, self.gaps), self.buffer + self.lags),
            np.zeros((count, self.gaps)),
            np.zeros((count, self.buffer, self.regressors)),
            np.zeros((count, 3), int),
            np.full(count, logdet),
            np.zeros(count),
            *jax.tree.map(lambda x: np.broadcast_to(x, (count, *x.shape)), model),
        )
        for i, case in enumerate(cases):
            span, y, regressors = _span(case), case.y, self.builder.regressors(case.known)
            if case.scalars < span.stop - span.start:
                missing, steps = np.isnan(y), np.arange(len(y))
                gaps, observed = np.flatnonzero(missing[span]), steps[~missing]
                y = np.interp(steps, observed, y[observed])
                rows.gaps[i, : len(gaps)] = gaps + 1 - len(polynomial)
                rows.filled[i, : len(gaps)] = y[span][gaps]
                # A gap's effect absorbs any regressor there, so fill in smooth ones, but forecasts
                # need the true ones.
                given = steps[~missing | (steps >= len(y) - case.ahead)]
                regressors = [np.interp(steps, given, x[given]) for x in regressors]
            values = np.convolve(y[span], polynomial, "valid")
            if regressors:
                basis, taken_out = _orthonormal([x[span] for x in regressors], polynomial)
                values = values - basis @ (basis.T @ values)
                rows.regressors[i, : len(values)] = basis
                rows.logdet[i] += taken_out
            if slack:
                rows.size[i] = slack * np.abs(polynomial).sum() * np.abs(y[span]).max()
            rows.values[i, : len(values)] = values
            rows.counts[i] = len(values), case.scalars, case.diffuse
        return rows

    def prepare(self, row: _Rows) -> tuple[Differenced, _Rows]:
        """Put the differences of a unit effect at each gap beside the regressors and the data."""
        lag = jnp.arange(self.buffer)[:, None] - row.gaps[None]
        effect = row.polynomial[jnp.clip(lag, 0, self.lags - 1)]
        effect = jnp.where((lag >= 0) & (lag < self.lags), effect, 0)
        used = jnp.append(row.gaps < self.buffer, np.ones(self.regressors + 1, bool))
        columns = jnp.column_stack([effect, row.regressors, row.values])
        return Differenced(columns, used, row.counts[0], row.size), row

    def _arma(self, values: Array, row: Any) -> tuple[Arma, Differenced]:
        """The ARMA form, and the differenced series less its mean."""
        data, rows = row
        arma = self.own.arma(values) if self.own else rows.form.arma(values)
        if arma.mean is not None:
            last = np.arange(len(data.used)) == len(data.used) - 1
            data = data._replace(columns=data.columns - jnp.where(last, arma.mean, 0)[None])
        return arma, data

    def loglik(self, values: Float[Array, " k"], row: Any) -> tuple[Float[Array, ""], Evaluation]:
        (arma, data), rows = self._arma(values, row), row[1]
        total, (squares, error, at_start) = deviance(arma.acov, arma.ar, data, arma.has_ar)
        totals = Totals(total - squares + rows.logdet, squares, *rows.counts[1:])
        loglik, slack = totals.loglik, max(self._roots.slack, 1) if self.own else 1
        holds = slack * error < _ERROR_PER_OBSERVATION * (totals.scalars - totals.rank)
        accuracy = Accuracy.of_shortcut(holds & (at_start < _MOST_AT_START) & jnp.isfinite(loglik))
        return loglik, Evaluation.of(loglik, totals, accuracy)

    def gap_estimates(self, values: Float[Array, " k"], row: Any) -> Reading:
        """The moments of each missing value given all the data. Past their end it is a forecast."""
        (arma, data), rows = self._arma(values, row), row[1]
        effect, var, logdet, squares, loss = effects(arma.acov, arma.ar, data, arma.has_ar)
        loglik = Totals(logdet + rows.logdet, squares, *rows.counts[1:]).loglik
        mean, var = rows.filled - effect[: self.gaps], var[: self.gaps]
        return Reading(mean[:, None], var[:, None], loglik, loss < _MOST_LOSS)
