"""The log-likelihood of a sum of components from its ARIMA form, by the rank-one recursion.

The series is differenced once, on the host. Gaps and fixed regression effects are integrated out as
columns beside it. Its length is data, so one small program serves many series.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jssm.base.sizes import round_up
from jssm.estimation.problem import Case, Evaluation, Objective
from jssm.kalman.forward import Totals
from jssm.models.builders import Builder, ModelBuilder, UnitRoots
from jssm.routes.checked import Accuracy
from jssm.routes.rank_one import Differenced, deviance_parts, rounding_error

# A call takes fewer series where their histories would hold more numbers than this, which bounds
# its memory and the wait after Ctrl-C.
_MOST_IN_TURN, _MOST_LANES, _MOST_NUMBERS = 64, 1024, 2**23
_SMALLEST_BUFFER = 256
_MOST_GAPS = 63, 255  # Series with more take the filter. The second is for as many states.
_WEAKEST_REGRESSOR = 1e-6  # what must survive differencing, relative to the terms that cancel
_ERROR_PER_OBSERVATION = 1e-10


class _Rows(NamedTuple):
    """Differenced series in buffers of one size."""

    values: Any  # (series, buffer), with the gaps filled in
    gaps: Any  # (series, columns): their positions, padded with -1
    regressors: Any  # (series, buffer, k), orthonormal
    counts: Any  # (series, 3): the differenced length, the observed values and the diffuse states
    logdet: Any  # (series,): what differencing and the regressors' basis take out


def _span(case: Case) -> slice:
    """The steps from the first observation to the last. A diffuse start ignores earlier gaps."""
    if case.scalars == len(case.y):
        return slice(0, case.scalars)
    observed = np.flatnonzero(~np.isnan(case.y))
    return slice(int(observed[0]), int(observed[-1]) + 1)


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
    """The likelihood of series that fit the same buffers."""

    builder: ModelBuilder
    buffer: int
    gaps: int
    regressors: int
    states: int
    method = "rank_one"

    @staticmethod
    def of(builder: Builder, case: Case) -> "RankOneObjective | None":
        """The objective with buffers for this series, or None if the recursion cannot be used."""
        if not isinstance(builder, ModelBuilder) or builder.unit_roots is None:
            return None
        span = _span(case)
        n = span.stop - span.start
        columns = 0 if n == case.scalars else round_up(n - case.scalars + 1, 8) - 1
        if columns > np.clip(case.states, *_MOST_GAPS):
            return None
        buffer = round_up(n + 1 - len(builder.unit_roots.polynomial), _SMALLEST_BUFFER)
        regressors = len(builder.regressors(case.known))
        return RankOneObjective(builder, buffer, columns, regressors, case.states)

    @property
    def _roots(self) -> UnitRoots:
        assert self.builder.unit_roots is not None
        return self.builder.unit_roots

    def most_at_once(self, wide: bool) -> int:
        history = self.buffer * (self.states + self.gaps + 1)
        return max(1, min(_MOST_LANES if wide else _MOST_IN_TURN, _MOST_NUMBERS // history))

    def arrays(self, cases: Sequence[Case]) -> _Rows:
        count, (polynomial, logdet) = len(cases), self._roots
        buffers = np.zeros((count, self.buffer)), np.full((count, self.gaps), -1)
        bases = np.zeros((count, self.buffer, self.regressors))
        rows = _Rows(*buffers, bases, np.zeros((count, 3), int), np.full(count, logdet))
        for i, case in enumerate(cases):
            span, columns = _span(case), [case.y, *self.builder.regressors(case.known)]
            if case.scalars < span.stop - span.start:
                observed = np.flatnonzero(~np.isnan(case.y))
                gaps, steps = np.flatnonzero(np.isnan(case.y[span])), np.arange(len(case.y))
                rows.gaps[i, : len(gaps)] = gaps
                columns = [np.interp(steps, observed, x[observed]) for x in columns]
            y, *regressors = (x[span] for x in columns)
            values = np.convolve(y, polynomial, "valid")
            if regressors:
                basis, taken_out = _orthonormal(regressors, polynomial)
                values = values - basis @ (basis.T @ values)
                rows.regressors[i, : len(values)] = basis
                rows.logdet[i] += taken_out
            rows.values[i, : len(values)] = values
            rows.counts[i] = len(values), case.scalars, case.diffuse
        return rows

    def prepare(self, row: _Rows) -> tuple[Differenced, _Rows]:
        """Put the differences of a unit effect at each gap beside the regressors and the data."""
        q = len(self._roots.polynomial) - 1
        lag = jnp.arange(self.buffer)[:, None] + q - row.gaps[None]
        effect = jnp.asarray(self._roots.polynomial)[jnp.clip(lag, 0, q)]
        effect = jnp.where((lag >= 0) & (lag <= q) & (row.gaps >= 0)[None], effect, 0)
        used = jnp.append(row.gaps >= 0, np.ones(self.regressors + 1, bool))
        columns = jnp.column_stack([effect, row.regressors, row.values])
        return Differenced(columns, used, row.counts[0]), row

    def loglik(self, values: Float[Array, " k"], row: Any) -> tuple[Float[Array, ""], Evaluation]:
        data, (*_, counts, taken_out) = row
        logdet, squares = deviance_parts(*self.builder.arma(values), data)
        totals = Totals(logdet + taken_out, squares, counts[1], counts[2])
        loglik = totals.loglik
        return loglik, Evaluation.of(loglik, totals, Accuracy.of_shortcut(jnp.isfinite(loglik)))

    def confirm(self, values: Float[Array, " k"], row: Any, at: Evaluation) -> Evaluation:
        """Estimate the rounding, which this recursion does not forget."""
        error = rounding_error(*self.builder.arma(values), row[0])
        holds = (error < _ERROR_PER_OBSERVATION * at.spare) & jnp.isfinite(at.loglik)
        return at._replace(accuracy=Accuracy.of_shortcut(holds))
