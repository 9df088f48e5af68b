"""Vector autoregressions: observed, with a moving average, or behind a few common factors."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jssm.models.arima import read_orders
from jssm.models.arrays import array_module, matrix, vector
from jssm.models.blocks import Block, stationary_block
from jssm.models.constraints import Constraint
from jssm.models.matrix_constraints import (
    Covariance,
    Free,
    VectorStationary,
    companion,
    covariance,
    covariance_names,
    covariance_units,
)
from jssm.models.multivariate import Joint
from jssm.system.arguments import check_count


def _lag_names(kind: str, order: int, series: Sequence[str]) -> tuple[str, ...]:
    return tuple(
        f"{kind}{lag + 1}[{i},{j}]" for lag in range(order) for i in series for j in series
    )


def _lag_group(kind: str, order: int, series: Sequence[str]) -> list[Constraint]:
    names, p = _lag_names(kind, order, series), len(series)
    first = np.eye(order * p, p).ravel()
    if kind == "ma":
        return [Free(names, (tuple(0 * first),))] if order else []
    starts = tuple(tuple(persistence * first) for persistence in (0.5, 0.1, 0.9))
    return [VectorStationary(names, starts, size=p)] if order else []


def _lags(params: Mapping[str, Any], kind: str, order: int, series: Sequence[str]) -> Any:
    values = vector([params[name] for name in _lag_names(kind, order, series)])
    return values.reshape(order, len(series), len(series))


def _varma(design: Any, ar: Any, ma: Any, cov: Any) -> Block:
    """The form whose first states are the process itself, seen through the given design."""
    p, k = len(cov), max(len(ar), len(ma) + 1)
    T = companion(array_module(ar).pad(ar, ((0, k - len(ar)), (0, 0), (0, 0))))
    R = array_module(ma).pad(ma, ((1, k - 1 - len(ma)), (0, 0), (0, 0))).reshape(k * p, p)
    return stationary_block(design @ np.eye(p, k * p), T, R + np.eye(k * p, p), cov)


def _state_names(series: Sequence[str], blocks: int) -> tuple[str, ...]:
    return *series, *(f"arma{k + 1}[{name}]" for k in range(1, blocks) for name in series)


@dataclasses.dataclass(frozen=True, repr=False)
class VARMA(Joint):
    """`y[t] = A1 y[t-1] + ... + e[t] + M1 e[t-1] + ...` for the columns of y, with mean zero.

    `varma.ar1[a,b]` and `varma.ma1[a,b]` are the effects of series b on series a. The covariance of
    e is `varma.var[a]`, `varma.cov[a,b]` and so on. The states start stationary. The moving average
    starts from zero in a fit, and is not held invertible. For unknown means add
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
        noise = Covariance(covariance_names("var", series), (1.0,))
        return *_lag_group("ar", p, series), *_lag_group("ma", q, series), noise

    def _size(self) -> int:
        return len(self._series) * max(self.order[0], self.order[1] + 1)

    def _states(self) -> tuple[str, ...]:
        return _state_names(self._series, self._size() // len(self._series))

    def _units(self, known: Any, series: np.ndarray) -> dict[str, float]:
        (p, q), ratios = self.order, np.outer(series, 1 / series).ravel()
        names = _lag_names("ar", p, self._series) + _lag_names("ma", q, self._series)
        lags = dict(zip(names, np.tile(ratios, p + q), strict=True))
        return lags | covariance_units("var", self._series, series)

    def _block(self, params: Mapping[str, Any], known: Any) -> Block:
        (p, q), series = self.order, self._series
        ar, ma = _lags(params, "ar", p, series), _lags(params, "ma", q, series)
        return _varma(np.eye(len(series)), ar, ma, covariance(params, "var", series))


@dataclasses.dataclass(frozen=True, repr=False)
class DynamicFactor(Joint):
    """A few stationary factors that follow a vector autoregression, and load on the columns of y.

    The factors' shocks are independent with variance 1. Column j has no loading on factors after
    the j-th, which fixes their rotation but not their signs. The parameters are
    `factors.loading[column,factor1]`, `factors.ar1[factor1,factor1]` and so on.

    This is the common part alone. Add each series' own noise, as in
    `jssm.DynamicFactor(1, order=2) + jssm.independent(jssm.Irregular())`.

    Args:
        factors: How many.
        order: That of their autoregression.
        name: The prefix of the parameters' names.
    """

    factors: int = 1
    _: dataclasses.KW_ONLY
    order: int = 1
    name: str = "factors"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("factors", self.factors)
        check_count("order", self.order, least=0)

    @property
    def _searches(self) -> int:
        return 4 * self.factors

    def _places(self) -> dict[str, tuple[int, int]]:
        return {
            f"loading[{series},{factor}]": (i, j)
            for i, series in enumerate(self._series)
            for j, factor in enumerate(self._check_factors(self.factors)[: i + 1])
        }

    def _constraints(self) -> tuple[Constraint, ...]:
        places = self._places()
        even = [(0.7 if j in (0, i) else 0.1) for i, j in places.values()]
        mixed = np.random.default_rng(0).uniform(-1, 1, (7, len(places)))
        loadings = Free(tuple(places), (tuple(even), *map(tuple, mixed.tolist())), power=1)
        return loadings, *_lag_group("ar", self.order, self._check_factors(self.factors))

    def _size(self) -> int:
        return self.factors * max(self.order, 1)

    def _states(self) -> tuple[str, ...]:
        return _state_names(self._check_factors(self.factors), self.order)

    def _units(self, known: Any, series: np.ndarray) -> dict[str, float]:
        return {name: series[i] for name, (i, _) in self._places().items()}

    def _block(self, params: Mapping[str, Any], known: Any) -> Block:
        k = self.factors
        rows = np.zeros((len(self._series), k)).tolist()
        for name, (i, j) in self._places().items():
            rows[i][j] = params[name]
        ar = _lags(params, "ar", self.order, self._check_factors(k))
        return _varma(matrix(rows), ar, np.zeros((0, k, k)), np.eye(k))
