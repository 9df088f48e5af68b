"""Vector autoregressions with a moving average."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jssm.base.arrays import array_module, vector
from jssm.components.arima import read_orders
from jssm.components.several import Joint
from jssm.models import matrices
from jssm.models.blocks import Block, stationary_block
from jssm.models.constraints import Constraint
from jssm.models.matrices import Covariance, VectorMovingAverage, VectorStationary, companion
from jssm.models.model import numbered


def _lag_names(kind: str, order: int, series: Sequence[str]) -> tuple[str, ...]:
    return tuple(f"{lag}[{i},{j}]" for lag in numbered(kind, order) for i in series for j in series)


def lag_group(kind: str, order: int, series: Sequence[str]) -> list[Constraint]:
    """The parameters of the "ar" or "ma" matrices: one group, or none for order zero."""
    names, p = _lag_names(kind, order, series), len(series)
    first = np.eye(order * p, p).ravel()
    if kind == "ma":
        return [VectorMovingAverage(names, (tuple(0 * first),), size=p)] if order else []
    starts = tuple(tuple(persistence * first) for persistence in (0.5, 0.1, 0.9))
    return [VectorStationary(names, starts, size=p)] if order else []


def lag_matrices(params: Mapping[str, Any], kind: str, order: int, series: Sequence[str]) -> Any:
    """The "ar" or "ma" matrices, (order, p, p)."""
    values = vector([params[name] for name in _lag_names(kind, order, series)])
    return values.reshape(order, len(series), len(series))


def varma_block(design: Any, ar: Any, ma: Any, cov: Any) -> Block:
    """The state-space form of a VARMA process, which is its first p states, under a design."""
    p, k = len(cov), max(len(ar), len(ma) + 1)
    T = companion(array_module(ar).pad(ar, ((0, k - len(ar)), (0, 0), (0, 0))))
    R = array_module(ma).pad(ma, ((1, k - 1 - len(ma)), (0, 0), (0, 0))).reshape(k * p, p)
    return stationary_block(design @ np.eye(p, k * p), T, R + np.eye(k * p, p), cov)


def varma_states(series: Sequence[str], blocks: int) -> tuple[str, ...]:
    """The names of the states of `varma_block`."""
    return *series, *(f"arma{k + 1}[{name}]" for k in range(1, blocks) for name in series)


@dataclasses.dataclass(frozen=True, repr=False)
class VARMA(Joint):
    """`y[t] = A1 y[t-1] + ... + e[t] + M1 e[t-1] + ...` for the columns of y, with mean zero.

    `varma.ar1[a,b]` and `varma.ma1[a,b]` are the effects of series b on series a. The covariance of
    e is `varma.var[a]`, `varma.cov[a,b]` and so on. The states start stationary. A fit starts from
    least squares. It ends with an invertible moving average, unless entries of that or of the
    covariance are fixed or shared. For unknown means add
    `jssm.independent(jssm.Level(fixed=True))`.

    Args:
        order: (p, q). A vector autoregression is (p, 0).
        name: The prefix of the parameters' names.
    """

    order: tuple[int, int]
    name: str = dataclasses.field(default="varma", kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "order", read_orders("order", self.order, "(p, q)"))

    def _constraints(self) -> tuple[Constraint, ...]:
        (p, q), series = self.order, self._series
        noise = Covariance(matrices.covariance_names("var", series), (1.0,))
        return *lag_group("ar", p, series), *lag_group("ma", q, series), noise

    def _size(self) -> int:
        return len(self._series) * max(self.order[0], self.order[1] + 1)

    def _states(self) -> tuple[str, ...]:
        return varma_states(self._series, self._size() // len(self._series))

    def _units(self, known: Any, series: np.ndarray) -> dict[str, float]:
        (p, q), ratios = self.order, np.outer(series, 1 / series).ravel()
        names = _lag_names("ar", p, self._series) + _lag_names("ma", q, self._series)
        lags = dict(zip(names, np.tile(ratios, p + q), strict=True))
        return lags | matrices.covariance_units("var", self._series, series)

    def _guess(self, y: Float[np.ndarray, "n p"], centred: bool) -> dict[str, float]:
        """A vector autoregression by least squares, with any moving average at zero."""
        order, p, groups = self.order[0], len(self._series), self._constraints()
        nothing = dict.fromkeys(groups[-1].names, np.nan)
        if len(y) <= order:
            return nothing
        windows = np.hstack([y[order - lag : len(y) - lag] for lag in range(order + 1)])
        windows = windows[~np.isnan(windows).any(axis=1)]
        if len(windows) <= (order + 1) * p:
            return nothing
        now, past = np.hsplit(windows - centred * windows.mean(axis=0), [p])
        effects = np.linalg.lstsq(past, now)[0]
        cov = (now - past @ effects).T @ (now - past @ effects)
        if not cov.any():
            return nothing
        guess = dict(
            zip(groups[-1].names, (cov * p / cov.trace())[np.tril_indices(p)], strict=True)
        )
        if order:
            ar: Any = groups[0]
            lags = effects.reshape(order, p, p).mT.ravel()
            guess |= dict(zip(ar.names, ar.shrunk(lags, 1 - 1 / len(now)), strict=True))
        return guess

    def _block(self, params: Mapping[str, Any], known: Any) -> Block:
        (p, q), series = self.order, self._series
        ar, ma = lag_matrices(params, "ar", p, series), lag_matrices(params, "ma", q, series)
        return varma_block(np.eye(len(series)), ar, ma, matrices.covariance(params, "var", series))
