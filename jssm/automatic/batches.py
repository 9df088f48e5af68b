"""Fits, likelihoods and forecasts of series that each have a model of their own."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jssm.base.runtime import library_settings
from jssm.data.series import Series
from jssm.data.transform import Normal
from jssm.devices.workers import Workers
from jssm.estimation.chunks import fit_each, for_each_chunk
from jssm.estimation.problem import Estimate, Problem, Settings
from jssm.estimation.program import Chunk
from jssm.inference.prediction import is_noiseless, predict
from jssm.models.builders import ModelBuilder
from jssm.models.model import Model
from jssm.models.parameters import Vector
from jssm.posing import reading
from jssm.posing.problems import Recipe, model_recipe, pose
from jssm.posing.reading import Fitted

Posed = Problem | Estimate


@functools.lru_cache(maxsize=1024)
def shared_recipe(model: Model, large: bool) -> Recipe:
    """The recipe of a model among many, which even in a `large` batch has no program of its own."""
    recipe = model_recipe(model, False)
    return recipe._replace(builder=ModelBuilder(model, compact=True), found={}) if large else recipe


@functools.lru_cache(maxsize=64)
def quick_recipe(model: Model, large: bool) -> Recipe:
    """The recipe for one search from the best start, where a fit would search from several."""
    recipe = shared_recipe(model, large)
    space = dataclasses.replace(recipe.space, searches=1, reserves=0, peaks=())
    return recipe._replace(space=space, found={})


def estimates(
    posed: Iterable[Posed], count: int, workers: Workers, settings: Settings
) -> list[Estimate]:
    """The estimate for each of `count` problems."""
    if not count:
        return []
    found = fit_each(enumerate(posed), count, settings, workers)
    return [found[i] for i in range(count)]


def logliks(
    posed: Sequence[Posed], values: Sequence[Vector]
) -> tuple[Float[np.ndarray, " problems"], list[str]]:
    """The log-likelihoods, and the route of each: the first that is accurate. NaN if none is."""
    found, methods = np.full(len(posed), np.nan), [""] * len(posed)
    left = {i: problem for i, problem in enumerate(posed) if isinstance(problem, Problem)}

    def work(chunk: Chunk, positions: list[int]) -> Iterable[Any]:
        rows = np.arange(len(positions))
        at = chunk.at_values(rows, np.array([values[i] for i in positions]), False).at
        return np.where(at.accuracy.inaccurate, np.nan, at.loglik)

    while left:
        for i, loglik in for_each_chunk(left.items(), len(left), work).items():
            found[i], (objective, *others) = loglik, left[i].objectives
            methods[i], left[i] = objective.method, left[i]._replace(objectives=tuple(others))
        left = {i: one for i, one in left.items() if np.isnan(found[i]) and one.objectives}
    return found, methods


def carried_over(fitted: Sequence[Fitted], series: Sequence[Series]) -> list[Fitted]:
    """The same estimates for other series, each with the log-likelihood that it has there."""
    posed = [pose(one.recipe, own, "auto") for one, own in zip(fitted, series, strict=True)]
    each = zip(fitted, series, *logliks(posed, [one.values for one in fitted]), strict=True)
    return [one._replace(series=own, loglik=x, method=method) for one, own, x, method in each]


def forecasts(fitted: Sequence[Fitted], futures: Sequence[Series]) -> list[Normal | None]:
    """The distribution of the coming steps. None where the filter fails numerically."""
    each = zip(reading.forecasts(fitted, futures), fitted, futures, strict=True)
    return [found or _by_itself(one, future) for found, one, future in each]


def _by_itself(one: Fitted, future: Series) -> Normal | None:
    whole, builder = one.series.joined(future, labelled=False), one.recipe.builder
    known = builder.model._known(whole) if isinstance(builder, ModelBuilder) else None
    with library_settings():
        ssm, y = jax.device_get(builder.system(one.values, known, whole.y))
    try:
        found = predict(ssm, y.reshape(len(y), -1))
    except FloatingPointError:
        return None
    except ValueError:
        if not is_noiseless(ssm):
            raise
        return None  # A degenerate fit has met later data that it rules out.
    ahead = slice(-len(future), None)
    return Normal(found.mean[ahead], np.sqrt(found.var[ahead]), one.series.transform)
