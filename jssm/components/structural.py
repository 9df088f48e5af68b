"""Levels, trends and noise, in discrete and in continuous time."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jssm.base.arguments import check_choice
from jssm.base.arrays import vector
from jssm.data.series import Series
from jssm.models.blocks import Block, constant_block, diffuse_block, stationary_block
from jssm.models.constraints import Constraint, Damping, Variance
from jssm.models.model import Component, check_flags
from jssm.models.parameters import Peak
from jssm.models.reduced_form import DIFFERENCE, ONE, ReducedForm, spectrum

_BOTH = "level_var", "slope_var"
_DISTURBED = {"local": _BOTH, "smooth": _BOTH[1:], "drift": _BOTH[:1], "fixed": ()}


def _intervals(inputs: Series) -> Float[np.ndarray, " n"]:
    """The time from each step to the next. The last is not known, and is zero."""
    assert inputs.times is not None
    return np.diff(inputs.times, append=inputs.times[-1:])


def _typical(intervals: np.ndarray | None) -> float:
    """The mean time between distinct times; one step in discrete time."""
    return 1.0 if intervals is None or not intervals.any() else intervals[intervals > 0].mean()


def _trend_in_time(intervals: np.ndarray, level_var: Any, slope_var: Any) -> Block:
    """Brownian level and slope, integrated over each interval (Durbin and Koopman, 3.8.2)."""
    h = intervals[:, None, None]
    powers = np.array([[[3, 2], [2, 1]]])
    Q = level_var * h * np.diag([1.0, 0.0])[None] + slope_var * h**powers / powers
    T = np.eye(2)[None] + h * np.eye(2, k=1)[None]
    return Block(np.eye(1, 2), T, np.eye(2), Q, np.eye(2))


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Level(Component):
    """A random walk with a diffuse start. Its parameter is `level.var`.

    Args:
        fixed: Whether it is an unknown constant instead, with no parameter.
        continuous: Whether it is a Brownian motion, seen at any times. Its variance is then for
            one unit of time.
        name: The prefix of the parameter's name.
    """

    fixed: bool = False
    continuous: bool = False
    name: str = "level"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flags(self, "fixed", "continuous")

    @property
    def _time(self) -> str | None:
        return "continuous" if self.continuous else None if self.fixed else "steps"

    def _constraints(self) -> tuple[Constraint, ...]:
        return () if self.fixed else (Variance(("var",), (1.0, 0.15)),)

    def _states(self) -> tuple[str, ...]:
        return ("level",)

    def _coefficients(self) -> tuple[int, ...]:
        return (0,) * self.fixed

    def _read(self, inputs: Series) -> np.ndarray | None:
        return _intervals(inputs) if self.continuous else None

    def _block(self, params: Mapping[str, Any], known: Any) -> Block:
        one = np.eye(1)
        if self.fixed:
            return constant_block(one)
        block = diffuse_block(one, one, one, [params["var"]])
        if self.continuous:
            return block._replace(state_cov=params["var"] * known[:, None, None])
        return block

    def _form(self, params: Mapping[str, Any]) -> ReducedForm | None:
        shocks = [] if self.fixed else [(params["var"], ONE)]
        return None if self.continuous else ReducedForm(DIFFERENCE, ONE, shocks)

    def _units(self, known: Any, series: np.ndarray) -> dict[str, float]:
        return {} if self.fixed else {"var": 1 / _typical(known)}

    def _has_level(self, known: Any) -> bool:
        return True


@dataclasses.dataclass(frozen=True, repr=False)
class Trend(Component):
    """A level that moves by a slope. Its states are the level and the slope, both diffuse.

    Args:
        kind: What is disturbed. "local": both, by `trend.level_var` and `trend.slope_var`.
            "smooth": the slope alone. "drift": the level alone. "fixed": neither, a straight line.
        damped: Whether the slope decays by the factor `trend.damping`, between 0 and 1, at each
            step. It then starts stationary.
        continuous: Whether time is continuous. The slope and the variances are then for one unit
            of time.
        name: The prefix of the parameters' names.
    """

    kind: str = "local"
    _: dataclasses.KW_ONLY
    damped: bool = False
    continuous: bool = False
    name: str = "trend"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flags(self, "damped", "continuous")
        check_choice("kind", self.kind, _DISTURBED)
        if self.damped and (self.continuous or "slope_var" not in _DISTURBED[self.kind]):
            raise ValueError(
                f'damped needs a "local" or "smooth" trend in discrete time; found {self!r}.'
            )

    @property
    def _time(self) -> str:
        return "continuous" if self.continuous else "steps"

    def _constraints(self) -> tuple[Constraint, ...]:
        sds = {"level_var": (1.0, 0.15), "slope_var": (0.5, 0.1) if self.damped else (0.2, 0.015)}
        damping = [Damping(("damping",), 0.0, 1.0, (0.9, 0.5))] * self.damped
        return *(Variance((name,), sds[name]) for name in _DISTURBED[self.kind]), *damping

    def _peaks(self, alone: bool) -> list[Peak]:
        # A slope that hardly decays acts as a drift, and one that decays fast as level noise.
        return [
            [
                {"damping": damping} | ({} if alone else {"slope_var": share * (1 - damping**2)})
                for share in (1, 0.03, 0.001)
            ]
            for damping in (0.3, 0.75, 0.95, 0.999) * self.damped
        ]

    def _states(self) -> tuple[str, ...]:
        return "level", "slope"

    def _coefficients(self) -> tuple[int, ...]:
        return () if "slope_var" in _DISTURBED[self.kind] else (1,)

    def _read(self, inputs: Series) -> np.ndarray | None:
        return _intervals(inputs) if self.continuous else None

    def _block(self, params: Mapping[str, Any], known: Any) -> Block:
        names = _DISTURBED[self.kind]
        if self.continuous:
            return _trend_in_time(known, params.get("level_var", 0), params.get("slope_var", 0))
        R = np.eye(2)[:, [name in names for name in _BOTH]]
        T = vector([[1, 1], [0, params.get("damping", 1)]])
        block = diffuse_block(np.eye(1, 2), T, R, [params[name] for name in names])
        return stationary_block(*block[:4], q=1) if self.damped else block

    def _form(self, params: Mapping[str, Any]) -> ReducedForm | None:
        if self.continuous:
            return None
        slope = vector([1, -params["damping"]]) if self.damped else DIFFERENCE
        spectra = {"level_var": spectrum(slope), "slope_var": ONE}
        shocks = [(params[name], spectra[name]) for name in _DISTURBED[self.kind]]
        if self.damped:
            return ReducedForm(DIFFERENCE, slope, shocks)
        return ReducedForm(np.convolve(DIFFERENCE, DIFFERENCE), ONE, shocks)

    def _units(self, known: Any, series: np.ndarray) -> dict[str, float]:
        powers = {"level_var": -1, "slope_var": -3}
        return {name: _typical(known) ** powers[name] for name in _DISTURBED[self.kind]}

    def _has_level(self, known: Any) -> bool:
        return True


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Spline(Component):
    """A cubic smoothing spline: a smooth trend in continuous time (Durbin and Koopman, 5.6.5).

    Its parameter is `spline.var`, and its states are the level and the slope. Beside `Irregular`,
    the smoothed level f minimises `sum (y - f)^2 + penalty * integral f''^2`, where the penalty is
    `irregular.var / spline.var`.
    """

    name: str = "spline"

    _time = "continuous"

    def _constraints(self) -> tuple[Constraint, ...]:
        return (Variance(("var",), (1.0, 0.1, 0.01, 0.001)),)

    def _states(self) -> tuple[str, ...]:
        return "level", "slope"

    def _read(self, inputs: Series) -> np.ndarray:
        return _intervals(inputs)

    def _block(self, params: Mapping[str, Any], known: Any) -> Block:
        return _trend_in_time(known, 0, params["var"])

    def _units(self, known: Any, series: np.ndarray) -> dict[str, float]:
        return {"var": _typical(known) ** -3}

    def _has_level(self, known: Any) -> bool:
        return True


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Irregular(Component):
    """White observation noise. Its parameter is `irregular.var`, and it has no state."""

    name: str = "irregular"

    _time = None

    def _constraints(self) -> tuple[Constraint, ...]:
        return (Variance(("var",), (1.0, 0.2)),)

    def _states(self) -> tuple[str, ...]:
        return ()

    def _block(self, params: Mapping[str, Any], known: Any) -> Block:
        return constant_block(np.zeros((1, 0)))._replace(obs_cov=vector([[params["var"]]]))

    def _noisy(self) -> tuple[int, ...]:
        return (0,)

    def _form(self, params: Mapping[str, Any]) -> ReducedForm:
        return ReducedForm(ONE, ONE, [(params["var"], ONE)])
