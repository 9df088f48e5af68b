"""Fitting a batch of problems: which share a chunk, and what follows an inaccurate objective."""

import collections
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from jssm.base.progress import progress_bar
from jssm.base.status import FitStatus
from jssm.devices.workers import Job, Workers
from jssm.estimation.optimiser import Optimiser
from jssm.estimation.problem import Estimate, Objective, Problem, Settings
from jssm.estimation.program import Chunk, chunk_size
from jssm.estimation.search import Resting, search
from jssm.routes.checked import Accuracy
from jssm.routes.choose import SHORTCUTS, each_on_its_route

Member = tuple[int, Problem]  # with its position in the batch
Posed = Iterable[tuple[int, Problem | Estimate]]
_UNRELIABLE = (
    "Rounding would spoil the rank-one recursion for this series, or its regressors are nearly "
    "collinear. Use method='auto'."
)


def in_chunks(problems: Iterable[Member], count: int, workers: Workers) -> Iterator[list[Member]]:
    """Group `count` labelled problems by program, and yield each chunk as soon as it is full."""
    groups: dict[Any, list[Member]] = collections.defaultdict(list)
    wide, share = workers.wide, workers.share(count)
    for member, problem in problems:
        group = groups[key := (problem.space, problem.objectives, problem.objectives[0].model)]
        group.append((member, problem))
        if len(group) == min(chunk_size(problem.objectives[0], wide), share):
            yield groups.pop(key)
    yield from groups.values()


def for_each_chunk(
    problems: Iterable[Member], count: int, work: Callable[[Chunk, list[int]], Iterable[Any]]
) -> dict[int, Any]:
    """By position, what `work(chunk, positions)` gives for each series on its first objective."""
    workers = Workers.of()

    def run(positions: list[int], own: list[Problem]) -> list[Any]:
        cases, (space, (objective, *_), _) = [problem.case for problem in own], own[0]
        return list(work(Chunk(space, objective, cases, Optimiser(), workers.wide), positions))

    def jobs() -> Iterator[Job]:
        for chunk in in_chunks(problems, count, workers):
            positions, own = map(list, zip(*chunk, strict=True))
            yield Job(positions, functools.partial(run, positions, own))

    with progress_bar("series", count):
        return {i: x for job in workers.run(jobs(), count) for i, x in zip(*job, strict=True)}


def _fit_chunk(problems: Sequence[Problem], settings: Settings, wide: bool) -> list[Estimate]:
    space, objectives, _ = problems[0]
    resting: dict[int, Resting | None] = {}

    def run(objective: Objective, which: list[int]) -> Iterator[tuple[Estimate, Accuracy]]:
        size, last = chunk_size(objective, wide), objective is objectives[-1]
        for first in range(0, len(which), size):
            members = which[first : first + size]
            cases = [problems[i].case for i in members]
            try:
                chunk = Chunk(space, objective, cases, settings.optimiser, wide, settings.large)
            except ValueError as error:
                refusal = Estimate.refused(FitStatus.INVALID_DATA, error)
                yield from [(refusal, Accuracy.of_shortcut(np.False_))] * len(cases)
                continue
            found = search(chunk, settings, last, [resting.get(i) for i in members])
            for i, (estimate, accuracy, end) in zip(members, found, strict=True):
                resting[i] = end
                # The general routes refuse by themselves where they have lost too many digits.
                if accuracy.inaccurate and objective.method in SHORTCUTS:
                    estimate = Estimate.refused(FitStatus.NOT_FINITE, _UNRELIABLE)
                yield estimate._replace(method=objective.method), accuracy

    return each_on_its_route(objectives, len(problems), run)


def fit_each(posed: Posed, count: int, settings: Settings, workers: Workers) -> dict[int, Estimate]:
    """The estimate of each of `count` series by itself, by position.

    An estimate in the place of a problem is a series that was refused. Problems are taken as they
    are needed, so only a few chunks are in memory at once.
    """
    refused: dict[int, Estimate] = {}

    def problems() -> Iterator[Member]:
        for i, one in posed:
            if isinstance(one, Estimate):
                refused[i] = one
            else:
                yield i, one

    def jobs() -> Iterator[Job]:
        for chunk in in_chunks(problems(), count, workers):
            positions, own = map(list, zip(*chunk, strict=True))
            yield Job(positions, functools.partial(_fit_chunk, own, settings, workers.wide))
        if refused:
            yield Job(list(refused), lambda: list(refused.values()))

    done = workers.run(jobs(), count, share=False)
    return {i: estimate for job in done for i, estimate in zip(*job, strict=True)}
