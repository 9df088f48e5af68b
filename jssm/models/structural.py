"""The components of structural time series models."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jssm.models.arrays import array_module, vector
from jssm.models.constraints import Constraint, Variance
from jssm.models.model import Block, Component
from jssm.models.reduced_form import ONE, ReducedForm

_DIFFERENCE = np.array([1.0, -1.0])


def _diffuse_block(transition: np.ndarray, *variances: Any) -> Block:
    """All states diffuse, the first one observed, and the leading ones disturbed."""
    m, Q = len(transition), array_module(variances).diag(vector(variances))
    return Block(np.eye(1, m), transition, np.eye(m, len(variances)), Q, diffuse=m)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Level(Component):
    """A random walk with a diffuse start. Its parameter is `level.var`."""

    name: str = "level"

    def _constraints(self) -> tuple[Constraint, ...]:
        return (Variance(("var",), (1.0, 0.15)),)

    def _block(self, params: Mapping[str, Any]) -> Block:
        return _diffuse_block(np.eye(1), params["var"])

    def _form(self, params: Mapping[str, Any]) -> ReducedForm:
        return ReducedForm(_DIFFERENCE, ONE, [(params["var"], ONE)])


@dataclasses.dataclass(frozen=True, kw_only=True)
class Trend(Component):
    """A local linear trend: a level that moves by a slope, both random walks and diffuse.

    Its parameters are `trend.level_var` and `trend.slope_var`. Its states are level and slope.
    """

    name: str = "trend"

    def _constraints(self) -> tuple[Constraint, ...]:
        return Variance(("level_var",), (1.0, 0.15)), Variance(("slope_var",), (0.2, 0.015))

    def _block(self, params: Mapping[str, Any]) -> Block:
        return _diffuse_block(np.triu(np.ones((2, 2))), params["level_var"], params["slope_var"])

    def _form(self, params: Mapping[str, Any]) -> ReducedForm:
        shocks = [(params["level_var"], _DIFFERENCE), (params["slope_var"], ONE)]
        return ReducedForm(np.convolve(_DIFFERENCE, _DIFFERENCE), ONE, shocks)


@dataclasses.dataclass(frozen=True)
class Seasonal(Component):
    """A dummy seasonal: the effects of `period` successive steps sum to a disturbance.

    Its parameter is `seasonal.var`. Its `period - 1` diffuse states are the latest effects, the
    current one first.
    """

    period: int
    name: str = dataclasses.field(default="seasonal", kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.period, int | np.integer) or self.period < 2:
            raise ValueError(f"period must be a whole number from 2; found {self.period!r}.")

    def _constraints(self) -> tuple[Constraint, ...]:
        return (Variance(("var",), (0.5, 0.1)),)

    def _block(self, params: Mapping[str, Any]) -> Block:
        transition = np.eye(self.period - 1, k=-1)
        transition[0] = -1
        return _diffuse_block(transition, params["var"])

    def _form(self, params: Mapping[str, Any]) -> ReducedForm:
        return ReducedForm(np.ones(self.period), ONE, [(params["var"], ONE)])


@dataclasses.dataclass(frozen=True, kw_only=True)
class Irregular(Component):
    """White observation noise. Its parameter is `irregular.var`, and it has no state."""

    name: str = "irregular"

    def _constraints(self) -> tuple[Constraint, ...]:
        return (Variance(("var",), (1.0, 0.2)),)

    def _block(self, params: Mapping[str, Any]) -> Block:
        none: Any = np.zeros((0, 0))
        return Block(np.zeros((1, 0)), none, none, none, diffuse=0, obs_cov=params["var"])

    def _form(self, params: Mapping[str, Any]) -> ReducedForm:
        return ReducedForm(ONE, ONE, [(params["var"], ONE)])
