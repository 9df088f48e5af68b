"""Forecasts, components and derivatives of many fitted series, a chunk at a time.

Each function gives None for a series whose result it cannot vouch for. That series is then read by
itself, which tries the other routes and raises the proper error.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jssm.base.runtime import library_settings
from jssm.data.series import Series
from jssm.data.transform import Normal
from jssm.estimation.chunks import for_each_chunk
from jssm.estimation.curvature import Curvature, same_loglik
from jssm.estimation.differences import curvatures
from jssm.estimation.problem import Problem, Reading
from jssm.estimation.program import Chunk
from jssm.models.binding import check_observed
from jssm.models.builders import ModelBuilder
from jssm.models.parameters import Vector
from jssm.nongaussian.predictive import Predictive
from jssm.posing.problems import Recipe, pose, sharpened


class Fitted(NamedTuple):
    """One series with its estimates."""

    recipe: Recipe
    series: Series
    values: Vector
    loglik: float
    method: str


def _problem(one: Fitted, methods: Sequence[str], whole: Series | None = None) -> Problem | None:
    """The problem on the route of the fit, or else on the exact one, if among the methods.

    `whole` is the series with the steps that are to be forecast.
    """
    whole, builder = one.series if whole is None else whole, one.recipe.builder
    if builder.families and (whole.sampling or not isinstance(builder, ModelBuilder)):
        return None
    problem = pose(one.recipe, whole, "auto", len(whole) - len(one.series))
    if not isinstance(problem, Problem) or not math.isfinite(one.loglik):
        return None
    method = "exact" if one.method == "rank_one" and "rank_one" not in methods else one.method
    if method == "rank_one" and problem.objectives[0].method != method:
        method = "exact"
    found = [way for way in problem.objectives if way.method == method and method in methods]
    ways = tuple(sharpened(way, one.recipe, problem.case) for way in found)
    return Problem(problem.space, ways, problem.case) if ways else None


def _each(
    fitted: Sequence[Fitted], problem_of: Callable[[int], Any], work: Callable[..., Iterable[Any]]
) -> list[Any]:
    """`work(chunk, values, logliks)` for every chunk, as a result for each series."""

    def run(chunk: Chunk, positions: list[int]) -> Iterable[Any]:
        values, logliks = zip(*(fitted[i][2:4] for i in positions), strict=True)
        return work(chunk, np.array(values), np.array(logliks))

    with library_settings():
        posed = ((i, problem_of(i)) for i in range(len(fitted)))
        found = for_each_chunk(((i, one) for i, one in posed if one), len(fitted), run)
    return [found.get(i) for i in range(len(fitted))]


def _trusted(chunk: Chunk, found: Reading, logliks: np.ndarray) -> Iterable[tuple[Any, ...]]:
    """Each case, its means and variances, and whether they hold and belong to its fit."""
    holds = found.holds & same_loglik(found.loglik, logliks)
    return zip(chunk.cases, found.mean, np.maximum(found.var, 0), holds.tolist(), strict=True)


def forecasts(fitted: Sequence[Fitted], futures: Sequence[Series]) -> list[Any]:
    """The distribution of the coming steps: a `Normal`, or for other families a `Predictive`."""

    def problem_of(i: int) -> Problem | None:
        if isinstance(builder := fitted[i].recipe.builder, ModelBuilder) and builder.families:
            try:
                check_observed(builder.model, futures[i], future=True)
            except ValueError:
                return None
        whole = fitted[i].series.joined(futures[i], labelled=False)
        return _problem(fitted[i], ("rank_one", "exact"), whole)

    def work(chunk: Chunk, values: np.ndarray, logliks: np.ndarray) -> Iterable[Any]:
        objective: Any = chunk.objective
        by_gaps, families = objective.method == "rank_one", objective.builder.families
        found = chunk.read("gap_estimates" if by_gaps else "predictions", values)
        for case, mean, var, ok in _trusted(chunk, found, logliks):
            stop = len(case.y)
            if by_gaps:  # The coming steps are the last gaps after the first observation.
                stop -= case.scalars + int(np.isnan(case.y).argmin())
            steps = slice(stop - case.ahead, stop)
            if ok and families:
                (mean, size), (var, noise) = (np.moveaxis(x[steps], -1, 0) for x in (mean, var))
                mean = np.where(np.isinf(var), np.nan, mean + case.offset)
                yield Predictive(mean, np.sqrt(var), size, noise, families)
            else:
                yield Normal(mean[steps] + case.offset, np.sqrt(var[steps])) if ok else None

    return [
        own._replace(transform=one.series.transform) if isinstance(own, Normal) else own
        for own, one in zip(_each(fitted, problem_of, work), fitted, strict=True)
    ]


def components(fitted: Sequence[Fitted], statistic: str) -> list[np.ndarray | None]:
    """The smoothed "mean" or "sd" of the components and then the noise, (n, p, parts)."""
    means = statistic == "mean"

    def problem_of(i: int) -> Problem | None:
        if "student_t" in fitted[i].recipe.builder.families:  # Its noise needs the data themselves.
            return None
        problem = _problem(fitted[i], ("exact",))
        # The offset belongs to one component or another, so here it stays in.
        return problem and problem._replace(case=problem.case._replace(y=fitted[i].series.y))

    def work(chunk: Chunk, values: np.ndarray, logliks: np.ndarray) -> Iterable[np.ndarray | None]:
        found = chunk.read("component_means" if means else "components", values)
        for case, mean, var, ok in _trusted(chunk, found, logliks):
            yield (mean if means else np.sqrt(var))[: len(case.y)] if ok else None

    return _each(fitted, problem_of, work)


def derivatives(fitted: Sequence[Fitted], fixed: Sequence[str]) -> list[Curvature | None]:
    """The gradient and the Hessian for the parameters that are not fixed."""

    def work(chunk: Chunk, values: np.ndarray, logliks: np.ndarray) -> list[Curvature | None]:
        return curvatures(chunk, values, ~chunk.space.among(fixed), logliks)

    methods = "rank_one", "exact", "collapsed", "augmented"
    return _each(fitted, lambda i: _problem(fitted[i], methods), work)
