"""Fitting a sum of components on the general routes, one series at a time."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array

from jssm.estimation.engines import Climbed, Screened
from jssm.estimation.filter_objective import FilterObjective, Frame, padded
from jssm.estimation.optimise import Optimiser
from jssm.estimation.parameters import constrain
from jssm.kalman.status import Route
from jssm.models.model import Model
from jssm.system.statespace import StateSpace


@dataclasses.dataclass(frozen=True)
class _Build:
    model: Model

    def __call__(self, free: Array, scale: Array, y: Array) -> tuple[StateSpace, Array]:
        return self.model.state_space(constrain(self.model, free, scale)), y


class FilterEngine:
    """An `Engine` that suits any model and any gaps."""

    def __init__(
        self, model: Model, series: Sequence[np.ndarray], route: Route, optimiser: Optimiser
    ) -> None:
        self.build, self.route, self.optimiser = _Build(model), route, optimiser
        self.series, self.method = [padded(y) for y in series], route.name.lower()

    def _objective(self, i: int, scale: float) -> FilterObjective:
        return FilterObjective(self.build, self.route, scale, self.series[i])

    def screen(self, candidates: np.ndarray, scale: np.ndarray) -> Screened:
        """See `Engine`."""
        rows = []
        for i in range(len(self.series)):
            found = [self._objective(i, scale[i]).evaluate(free) for free in candidates]
            logdet, squares, scalars, rank = np.array([at.totals for at in found]).T
            rows.append(
                (logdet, squares, int((scalars - rank).max()), all(at.accurate for at in found))
            )
        return Screened(*map(np.array, zip(*rows, strict=True)))

    def climb(
        self, which: np.ndarray, free: np.ndarray, unit: np.ndarray, scale: np.ndarray, limit: int
    ) -> Climbed:
        """See `Engine`."""
        rows = []
        for j, i in enumerate(which):
            objective = self._objective(i, scale[j])
            totals = objective.evaluate(free[j]).totals
            spare: Any = np.float64(totals.scalars - totals.rank)
            frame = Frame(unit[j], spare, np.log(scale[j]))
            end, at = objective.maximise(self.optimiser, free[j], frame, limit)
            place = end.x * unit[j], end.grad / unit[j]
            rows.append((*place, at.loglik, end.steps, end.converged, end.stopped, at.accurate))
        return Climbed(*map(np.array, zip(*rows, strict=True)))
