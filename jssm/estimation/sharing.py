"""Fitting a panel whose series have some parameters in common.

The shared parameters are searched for in an outer loop. At each of its points every series is
fitted over its own parameters, so the cost grows linearly with the panel. At those inner maxima the
gradient of the total is just the sum of the series' gradients for the shared parameters.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jssm.estimation.batches import Job
from jssm.estimation.components import Way, case_of, chunks, engine_for, first_way, routes_for
from jssm.estimation.engines import Case, Climbed, Engine, Origin
from jssm.estimation.inputs import Inputs
from jssm.estimation.optimise import Optimiser
from jssm.estimation.parameters import among, constrain, reach, separable, slices
from jssm.estimation.rank_one_engine import RankOneEngine
from jssm.estimation.search import Estimate, Settings, climb, ending, estimates_at, keep, screen
from jssm.estimation.status import FitStatus
from jssm.kalman.routes import METHODS
from jssm.kalman.status import Route
from jssm.models.model import Model

_MOST_ROUNDS = 4


def read_shared(model: Any, shared: Any, settings: Settings) -> tuple[str, ...]:
    """The names of the shared parameters, checked."""
    if shared is None:
        return ()
    if not isinstance(model, Model):
        raise TypeError("shared is for components, whose parameters have names.")
    names = (shared,) if isinstance(shared, str) else tuple(shared)
    if unknown := [name for name in names if name not in model.param_names]:
        raise ValueError(
            f"Unknown parameters {unknown} in shared; this model has {list(model.param_names)}."
        )
    if both := [name for name in names if name in settings.fixed]:
        raise ValueError(f"{both} are both fixed and shared. Choose one.")
    return tuple(name for name in model.param_names if name in names)


class _Panel:
    """The series in chunks on their routes, with one row for each in every array."""

    def __init__(
        self, model: Model, cases: list[Case], ways: list[Way], settings: Settings
    ) -> None:
        self.model, self.cases, self.settings = model, cases, settings
        rows = zip(ways, range(len(ways)), strict=True)
        self.chunks = list(chunks(model, rows, len(ways), settings.workers))
        self._engines: dict[int, Engine] = {}  # by first row, for this process's chunks alone

    def each(self, work: Callable[[list[int], Engine], Any]) -> list[np.ndarray]:
        """The arrays that `work(rows, engine)` returns for every chunk, joined."""

        def run(way: Way, rows: list[int]) -> Any:
            if rows[0] not in self._engines:
                cases = [self.cases[i] for i in rows]
                self._engines[rows[0]] = engine_for(self.model, cases, way, self.settings)
            return work(rows, self._engines[rows[0]])

        jobs = (Job(rows, functools.partial(run, way, rows)) for way, rows in self.chunks)
        rows, found = zip(*self.settings.workers.run(jobs, len(self.cases)), strict=True)
        order = np.argsort(np.concatenate(rows))
        return [np.concatenate(field)[order] for field in zip(*found, strict=True)]

    def starts(self) -> list[np.ndarray]:
        """Each series' best candidates, and its scale."""

        def work(rows: list[int], engine: Engine) -> Any:
            found = screen(self.model, engine, [self.cases[i] for i in rows], self.settings)
            return found[0][:, : self.model._climbs], found[1]

        return self.each(work)

    def climb(self, origin: Origin, moves: np.ndarray, limit: int) -> Climbed:
        """Maximise each series over the free numbers that move. One step just evaluates."""

        def work(rows: list[int], engine: Engine) -> Climbed:
            own = Origin(*(field[rows] for field in origin))
            way = engine.climb if limit == 1 else functools.partial(climb, self.model, engine)
            return way(np.arange(len(rows)), own, moves, limit)

        return Climbed(*self.each(work))


def _in_common_units(panel: _Panel) -> tuple[np.ndarray, float, np.ndarray]:
    """The starts under one scale and gauge, so that equal free numbers are equal parameters."""
    model, (starts, scales) = panel.model, panel.starts()
    gauges = np.array([case.gauge for case in panel.cases])
    scale, gauge = np.exp(np.log(scales).mean()), np.exp(np.log(gauges).mean(axis=0))
    for rows, own_scale, own_gauge in zip(starts, scales, gauges, strict=True):
        for free in rows:
            values = np.array(list(constrain(model, free, own_scale, own_gauge).values())) / gauge
            free[:] = np.concatenate([g.unconstrain(values[at], scale) for g, at in slices(model)])
    return starts, scale, gauge


def _maximise(
    panel: _Panel, starts: np.ndarray, scale: np.ndarray, common: np.ndarray
) -> tuple[Climbed, FitStatus]:
    """The joint maximum, and how the outer search ended."""
    model, limit, rows = panel.model, panel.settings.limit, np.arange(len(starts))
    moves = ~among(model, panel.settings.fixed)
    own, units = moves & ~common, reach(model, starts[:, 0], moves)
    unit, x = np.median(units, axis=0)[common], np.median(starts[:, 0], axis=0)[common]

    def inner(free: np.ndarray, shared: np.ndarray) -> Climbed:
        free = free.copy()
        free[:, common] = shared
        return panel.climb(Origin(free, units, scale), own, limit)

    def afresh(end: Climbed, shared: np.ndarray, first: int = 0) -> bool:
        """Climb from each start again, which may find a series a higher peak."""
        before = end.loglik.sum()
        for attempt in range(first, starts.shape[1]):
            new = inner(starts[:, attempt], shared)
            keep(end, rows, new, (new.loglik > end.loglik + 1e-6) | np.isnan(end.loglik))
        return bool(end.loglik.sum() > before)

    best = inner(starts[:, 0], x)
    afresh(best, x, first=1)

    def objective(point: Any) -> tuple[Any, Any]:
        nonlocal best
        end = inner(best.free, np.asarray(point) * unit)
        at, count = panel.climb(Origin(end.free, units, scale), moves, 1), end.spare.sum()
        best = end if end.loglik.sum() > best.loglik.sum() else best
        value = -end.loglik.sum() / count - np.log(scale[0])
        return value, (end.spare @ at.grad)[common] * unit / count

    for _ in range(_MOST_ROUNDS):
        search = Optimiser().minimise_from_python(None, objective, x / unit, limit)
        x = np.asarray(search.x) * unit
        best = inner(best.free, x)
        if not search.converged or not afresh(best, x):
            return best, ending(best.loglik.sum(), bool(search.converged), bool(search.stopped))
    return best, FitStatus.STALLED


def fit_together(
    model: Model,
    inputs: dict[int, Inputs],
    alone: dict[int, Estimate],
    shared: tuple[str, ...],
    settings: Settings,
) -> dict[int, Estimate]:
    """The joint estimates of those series that have a finite likelihood when fitted alone."""
    members = [i for i in inputs if np.isfinite(alone[i].loglik)]
    if not members:
        return {}
    cases = {i: case_of(model, inputs[i]) for i in members}
    model, routes = separable(model, settings.fixed, shared), routes_for(settings.method)
    series = [cases[i] for i in members]
    ways: list[Way] = [
        METHODS.get(alone[i].method, first_way(model, cases[i], settings.method)) for i in members
    ]
    starts, scale, gauge = _in_common_units(_Panel(model, series, ways, settings))
    series, scales = [case._replace(gauge=gauge) for case in series], np.full(len(series), scale)
    while True:  # A series that proves inaccurate at the joint maximum moves to its next route.
        panel = _Panel(model, series, ways, settings)
        end, status = _maximise(panel, starts, scales, among(model, shared))
        doubted = [j for j in np.flatnonzero(~end.accurate).tolist() if ways[j] is not routes[-1]]
        if not doubted:
            break
        for j in doubted:
            ways[j] = routes[-1] if isinstance(ways[j], Route) else routes[0]

    together = {}
    for way, rows in panel.chunks:
        own = Climbed(*(field[rows] for field in end))
        method = way.name.lower() if isinstance(way, Route) else RankOneEngine.method
        found = estimates_at(model, method, [series[j] for j in rows], own, scales[rows], settings)
        for j, estimate in zip(rows, found, strict=True):
            ended = estimate.status if status == FitStatus.CONVERGED else status
            solo = alone[members[j]]
            detail = solo.detail.replace(solo.status.message, ended.message)
            together[members[j]] = estimate._replace(status=ended, detail=detail)
    return together
