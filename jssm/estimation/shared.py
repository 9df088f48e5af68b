"""Fitting a panel whose series have some parameters in common.

The shared parameters are searched for in an outer loop. At each of its points every series is
fitted over its own parameters, so the cost grows linearly with the panel. At those inner maxima the
gradient of the total is just the sum of the series' gradients for the shared parameters.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jssm.base.progress import advance
from jssm.base.status import FitStatus
from jssm.devices.workers import Job, Workers
from jssm.estimation import search
from jssm.estimation.chunks import in_chunks
from jssm.estimation.optimiser import Optimiser, ending
from jssm.estimation.problem import Estimate, Problem, Settings
from jssm.estimation.program import Chunk, Maxima, take
from jssm.estimation.search import Starts, choose_starts, keep_better, maximise, origin_at
from jssm.models.parameters import ParameterSpace

_MOST_ROUNDS = 4


class _Members:
    """This process's series in chunks. Every array has a row for each series of the whole panel."""

    def __init__(
        self, space: ParameterSpace, problems: list[Problem], settings: Settings, workers: Workers
    ) -> None:
        self.space, self.problems, self.settings, self.workers = space, problems, settings, workers
        counts = workers.from_all(len(problems))
        self.own = sum(counts[: workers.position]) + np.arange(len(problems))
        groups = in_chunks(enumerate(problems), len(problems), workers)
        self._groups = [[i for i, _ in group] for group in groups]
        self._chunks: dict[int, Chunk] = {}  # by first row, for this process's chunks alone

    def each(self, work: Callable[..., Any], arrays: Any = None) -> Any:
        """What `work(chunk, positions in it, its rows of the arrays)` returns, for all series."""

        def run(rows: list[int]) -> Any:
            if rows[0] not in self._chunks:
                objective = self.problems[rows[0]].objectives[0]
                cases, optimiser = [self.problems[i].case for i in rows], self.settings.optimiser
                sizes = self.workers.wide, self.settings.large
                self._chunks[rows[0]] = Chunk(self.space, objective, cases, optimiser, *sizes)
            return work(self._chunks[rows[0]], np.arange(len(rows)), take(arrays, self.own[rows]))

        jobs = (Job(self.own[r].tolist(), functools.partial(run, r)) for r in self._groups)
        rows, found = zip(*self.workers.run(jobs, len(self.problems)), strict=True)
        order = np.argsort(np.concatenate(rows))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[order], *found)


def _in_common_units(panel: _Members) -> tuple[Starts, np.ndarray]:
    """The starts under one scale and gauge, so that equal free numbers are equal parameters."""
    starts: Starts = panel.each(lambda chunk, *_: choose_starts(chunk, panel.settings))
    space, gauges = panel.space, panel.each(lambda chunk, *_: chunk.gauge)
    scale, gauge = np.exp(np.log(starts.scale).mean()), np.exp(np.log(gauges).mean(axis=0))
    for tries, own_scale, own_gauge in zip(starts.free, starts.scale, gauges, strict=True):
        for free in tries:
            free[:] = space.unconstrain(space.constrain(free, own_scale) * own_gauge / gauge, scale)
    return starts._replace(scale=np.full(len(gauges), scale)), gauge


def _joint_maximum(panel: _Members, starts: Starts, common: np.ndarray) -> tuple[Maxima, FitStatus]:
    """The joint maximum, and how the outer search ended."""
    space, limit, scale = panel.space, panel.settings.limit, starts.scale
    moves, first = ~space.among(panel.settings.fixed), starts.free[:, 0]
    own, units, count = moves & ~common, space.units(first, moves), starts.at.spare.sum()
    unit, x = np.median(units, axis=0)[common], np.median(first, axis=0)[common]

    def inner(free: np.ndarray, shared: np.ndarray) -> Maxima:
        origin = origin_at(free.copy(), units, scale, starts.at.spare)
        origin.free[:, common] = shared
        return panel.each(functools.partial(maximise, moves=own, limit=limit), origin)

    def afresh(end: Maxima, shared: np.ndarray, skip: int = 0) -> bool:
        """Search from each start again, and say whether some series has found a higher peak."""
        before = end.at.loglik.copy()
        for free in starts.free.swapaxes(0, 1)[skip:]:
            keep_better(end, np.arange(len(free)), inner(free, shared))
        return bool((end.at.loglik > before + 1e-6).any())

    best = inner(first, x)
    afresh(best, x, skip=1)

    def objective(point: Any) -> tuple[Any, Any]:
        nonlocal best
        advance("steps")
        end = inner(best.free, np.asarray(point) * unit)
        evaluate = functools.partial(Chunk.evaluate, scale=scale[0], moves=moves)
        gradient = panel.each(evaluate, end.free).gradient
        best = end if end.at.loglik.sum() > best.at.loglik.sum() else best
        value = -end.at.loglik.sum() / count - np.log(scale[0])
        return value, -gradient.sum(axis=0)[common] * unit / count

    for _ in range(_MOST_ROUNDS):
        outer = Optimiser().minimise(objective, x / unit, limit)
        x = np.asarray(outer.x) * unit
        best = inner(best.free, x)
        if not outer.converged or not afresh(best, x):
            return best, ending(best.at.loglik.sum(), bool(outer.converged), bool(outer.stopped))
    return best, FitStatus.STALLED


def fit_together(
    space: ParameterSpace, problems: list[Problem], names: Any, settings: Settings, workers: Workers
) -> list[Estimate]:
    """The joint estimates of this process's series, each of which can be fitted alone."""
    starts, gauge = _in_common_units(_Members(space, problems, settings, workers))
    problems = [one._replace(case=one.case._replace(gauge=gauge)) for one in problems]
    while True:  # A series that is inaccurate at the joint maximum takes its next objective.
        panel = _Members(space, problems, settings, workers)
        end, status = _joint_maximum(panel, starts, space.among(names))
        inaccurate = np.flatnonzero(end.at.accuracy.inaccurate[panel.own])
        moving = [i for i in inaccurate if len(problems[i].objectives) > 1]
        if not any(workers.from_all(len(moving))):
            break
        for i in moving:
            problems[i] = problems[i]._replace(objectives=problems[i].objectives[1:])
    if not problems:
        return []
    cases, own = [problem.case for problem in problems], take((end, starts.scale), panel.own)
    found = search.estimates_at(space, cases, *own, settings, names)
    if status != FitStatus.CONVERGED:
        found = [estimate._replace(status=status) for estimate in found]
    return [e._replace(method=p.objectives[0].method) for e, p in zip(found, problems, strict=True)]
