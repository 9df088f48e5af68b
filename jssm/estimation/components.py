"""Fitting a sum of components: which route each series takes, and in which chunk."""

import collections
import functools
from collections.abc import Sequence

import numpy as np

from jssm.estimation import rank_one_engine
from jssm.estimation.batches import Job
from jssm.estimation.engines import Engine
from jssm.estimation.filter_engine import FilterEngine
from jssm.estimation.parameters import candidates, constrain
from jssm.estimation.search import Estimate, Settings, search, too_short, unknown
from jssm.kalman.routes import METHODS
from jssm.kalman.status import Route
from jssm.models.model import Model


def routes_for(method: str) -> list[Route]:
    """The general routes to try, in order."""
    return [Route.EXACT, Route.AUGMENTED] if method == "auto" else [METHODS[method]]


@functools.lru_cache(maxsize=64)
def _facts(model: Model) -> tuple[int, bool]:
    """The number of diffuse states, and whether they absorb a constant."""
    params = constrain(model, candidates(model)[0], 1.0)
    forms = [component._form(own) for component, own in model._own(params)]
    has_level = any(form is not None and form.differences.sum() == 0 for form in forms)
    return sum(block.diffuse for block in model._blocks(params)), has_level


def jobs(model: Model, series: dict[int, np.ndarray], settings: Settings) -> list[Job]:
    """The series in chunks that share a program. Those on the general routes go singly."""
    tuned = settings.method == "auto"
    groups: dict[tuple[int, int] | None, list[int]] = collections.defaultdict(list)
    for i, y in series.items():
        groups[rank_one_engine.layout(model, y) if tuned else None].append(i)
    made = []
    for sizes, members in groups.items():
        step = 1 if sizes is None else rank_one_engine.CHUNK
        for first in range(0, len(members), step):
            chunk = members[first : first + step]
            run = functools.partial(_fit_chunk, model, [series[i] for i in chunk], sizes, settings)
            made.append(Job(chunk, run))
    return made


def _fit_chunk(
    model: Model, series: Sequence[np.ndarray], sizes: tuple[int, int] | None, settings: Settings
) -> list[Estimate]:
    diffuse, has_level = _facts(model)
    done: dict[int, Estimate] = {}
    centred, size, resolution = list(series), np.ones(len(series)), np.zeros(len(series))
    for i, y in enumerate(series):
        observed = y[~np.isnan(y)]
        if len(observed) <= diffuse:
            done[i] = too_short(unknown(model), y, diffuse)
            continue
        # Where a diffuse level absorbs it, taking out an offset changes nothing and saves digits.
        centre = observed[0] if has_level else 0
        centred[i], size[i] = y - centre, np.abs(observed - centre).max() or 1
        resolution[i] = 16 * np.finfo(float).eps * np.abs(observed).max()

    attempts: list[tuple[int, int] | Route] = [
        *([sizes] if sizes else []),
        *routes_for(settings.method),
    ]
    for way in attempts:
        left = [i for i in range(len(series)) if i not in done]
        if not left:
            break
        rest = [centred[i] for i in left]
        engine: Engine = (
            FilterEngine(model, rest, way, settings.optimiser)
            if isinstance(way, Route)
            else rank_one_engine.RankOneEngine(model, rest, way, settings.optimiser)
        )
        found = search(model, engine, size[left], resolution[left], settings, way is attempts[-1])
        done.update({i: e for i, e in zip(left, found, strict=True) if e is not None})
    return [done[i] for i in range(len(series))]
