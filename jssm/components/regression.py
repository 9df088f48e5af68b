"""Regression effects and interventions, whose coefficients are diffuse states."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from jssm.base.arguments import check_choice, read_columns
from jssm.data.series import Series
from jssm.models.blocks import Block, constant_block, diffuse_block
from jssm.models.constraints import Constraint, Variance
from jssm.models.model import Component, check_flags

_KINDS = ("step", "pulse", "slope")


@dataclasses.dataclass(frozen=True, repr=False)
class Regression(Component):
    """The effects of the regressors that `fit` is given as `exog`. It adds no constant.

    There is one diffuse state for each column, under the column's name. The columns of an array are
    named `x1`, `x2` and so on. Beside `ARIMA` this is regression with ARIMA errors.

    A categorical column, or one of words, gives a dummy for each level, named `column[level]`. If
    the model has a level or a constant, the first level has none and the others are relative to it.

    Args:
        columns: The columns to use. By default, all that no other `Regression` names.
        drifting: Whether each coefficient is a random walk, with the variance
            `regression.var[column]`. Fixed coefficients have no parameter.
        name: The prefix of the parameters' names.
    """

    columns: Sequence[str] | None = None
    _: dataclasses.KW_ONLY
    drifting: bool = False
    name: str = "regression"

    _needs_data = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flags(self, "drifting")
        if self.columns is not None:
            advice = "Pass the regressors to jssm.fit as exog=."
            object.__setattr__(self, "columns", read_columns("columns", self.columns, advice))

    @property
    def _time(self) -> str | None:
        return "steps" if self.drifting else None

    @property
    def _regresses(self) -> bool:
        return not self.drifting

    def _columns(self) -> tuple[str, ...] | None:
        return None if self.columns is None else tuple(self.columns)

    def _with_columns(self, series: tuple[str, ...], regressors: tuple[str, ...]) -> Component:
        if self.columns is None and not regressors:
            raise ValueError(f"exog has no column left for {self!r}; the others name them all.")
        return self if self.columns else dataclasses.replace(self, columns=regressors)

    def _states(self) -> tuple[str, ...]:
        if self.columns is None:
            raise ValueError(f"{self!r} takes its names from exog. Use jssm.bind(model, y, ...).")
        return tuple(self.columns)

    def _variances(self) -> list[str]:
        return [f"var[{column}]" for column in self._states()] if self.drifting else []

    def _constraints(self) -> tuple[Constraint, ...]:
        return tuple(Variance((name,), (0.5, 0.05)) for name in self._variances())

    def _coefficients(self) -> tuple[int, ...]:
        return tuple(range(self._size()))

    def _read(self, inputs: Series) -> np.ndarray:
        return inputs.regressors(self._states())

    def _block(self, params: Mapping[str, Any], known: Any) -> Block:
        m, variances = self._size(), [params[name] for name in self._variances()]
        return diffuse_block(known[:, None], np.eye(m), np.eye(m, len(variances)), variances)

    def _units(self, known: Any, series: np.ndarray) -> dict[str, float]:
        pairs = zip(self._variances(), known.T, strict=False)
        return {name: 1 / (np.sum(column**2) / max(len(column), 1) or 1) for name, column in pairs}

    def _has_level(self, known: Any) -> bool:
        return bool(((known == known[:1]) & (known != 0)).all(axis=0).any())


@dataclasses.dataclass(frozen=True, repr=False)
class Intervention(Component):
    """An event at a known time, whose effect is one diffuse state. It has no parameter.

    Args:
        at: A label of y's index, such as "1983-02"; a time; or for an array a position from 0.
        kind: "step" is one from then on, and "pulse" is one then alone. "slope" counts 1, 2, 3 and
            so on from then, or in continuous time is the time since.
        name: By default the kind.
    """

    at: Any
    kind: str = "step"
    name: str = dataclasses.field(default="", kw_only=True)

    _time = None
    _needs_data = True
    _regresses = True

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, _KINDS)
        if not isinstance(self.at, Hashable) or self.at is None or self.at != self.at:
            raise TypeError(f"at must be one date, time or position; found {self.at!r}.")
        object.__setattr__(self, "name", self.name or self.kind)
        super().__post_init__()

    def _constraints(self) -> tuple[Constraint, ...]:
        return ()

    def _states(self) -> tuple[str, ...]:
        return ("effect",)

    def _coefficients(self) -> tuple[int, ...]:
        return (0,)

    def _read(self, inputs: Series) -> np.ndarray:
        since = inputs.since(self.at)[:, None]
        if self.kind == "slope":
            return np.maximum(since + (inputs.times is None), 0)
        return (since >= 0 if self.kind == "step" else since == 0).astype(float)

    def _block(self, params: Mapping[str, Any], known: Any) -> Block:
        return constant_block(known[:, None])
