"""Fitting a sum of components on the general routes, one series at a time."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jssm.analysis.passes import pad_steps, round_length
from jssm.estimation.engines import Case, Climbed, Origin, Screened
from jssm.estimation.filter_objective import FilterObjective, Frame
from jssm.estimation.optimise import Optimiser
from jssm.estimation.parameters import constrain
from jssm.kalman.status import Route
from jssm.models.model import Model
from jssm.system.statespace import StateSpace


@dataclasses.dataclass(frozen=True)
class _Build:
    model: Model

    def __call__(self, free: Array, extra: Any, y: Array) -> tuple[StateSpace, Array]:
        scale, gauge, known, moves, held = extra
        params = constrain(self.model, jnp.where(moves, free, held), scale, gauge)
        return self.model._system(params, known), y


def padded_case(case: Case) -> Case:
    """The series with gaps appended, so that similar lengths share a program."""
    length = round_length(len(case.y))
    known = (x if x is None else pad_steps(x, length, 0.0) for x in case.known)
    return case._replace(y=pad_steps(case.y, length, np.nan), known=tuple(known))


class FilterEngine:
    """An `Engine` that suits any model and any gaps."""

    def __init__(
        self, model: Model, cases: Sequence[Case], route: Route, optimiser: Optimiser
    ) -> None:
        self.build, self.route, self.optimiser = _Build(model), route, optimiser
        self.cases, self.method = [padded_case(case) for case in cases], route.name.lower()

    def _objective(self, i: int, scale: float, moves: Any, held: np.ndarray) -> FilterObjective:
        case = self.cases[i]
        extra = scale, case.gauge, case.known, moves, held
        return FilterObjective(self.build, self.route, extra, case.y)

    def screen(self, candidates: np.ndarray, scale: np.ndarray) -> Screened:
        """See `Engine`."""
        rows = []
        for i, own in enumerate(candidates):
            objective = self._objective(i, scale[i], np.ones(own.shape[1], bool), own[0])
            found = [objective.evaluate(free) for free in own]
            logdet, squares, scalars, rank = np.array([at.totals for at in found]).T
            usable = np.isfinite(logdet + squares)
            spare = (scalars - rank)[usable if usable.any() else ...].max()
            rows.append((logdet, squares, int(spare), all(at.accurate for at in found)))
        return Screened(*map(np.array, zip(*rows, strict=True)))

    def climb(self, which: np.ndarray, origin: Origin, moves: np.ndarray, limit: int) -> Climbed:
        """See `Engine`."""
        rows = []
        for i, free, unit, scale in zip(which, *origin, strict=True):
            objective = self._objective(i, scale, moves, free)
            totals = objective.evaluate(free).totals
            spare: Any = np.float64(totals.scalars - totals.rank)
            frame = Frame(unit, spare, np.log(scale))
            end, at = objective.maximise(self.optimiser, free, frame, limit)
            place = np.where(moves, end.x * unit, free), end.grad / unit, spare
            rows.append((*place, at.loglik, end.steps, end.converged, end.stopped, at.accurate))
        return Climbed(*map(np.array, zip(*rows, strict=True)))
