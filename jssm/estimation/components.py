"""Fitting a sum of components: which route each series takes, and in which chunk."""

import collections
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jssm.estimation import rank_one_engine
from jssm.estimation.batches import Job, Workers
from jssm.estimation.engines import Case, Engine
from jssm.estimation.filter_engine import FilterEngine, padded_case
from jssm.estimation.inputs import Inputs
from jssm.estimation.parameters import candidates, constrain, separable
from jssm.estimation.rank_one_engine import Layout, RankOneEngine
from jssm.estimation.search import Estimate, Settings, invalid, search, too_short, unknown
from jssm.kalman.routes import METHODS
from jssm.kalman.smoothing import smooth
from jssm.kalman.status import Route
from jssm.models.limits import check_size
from jssm.models.model import Known, Model

Way = Layout | Route
Member = TypeVar("Member")
_ROUNDING = 16 * np.finfo(float).eps


def routes_for(method: str) -> list[Route]:
    """The general routes to try, in order."""
    return [Route.EXACT, Route.AUGMENTED] if method == "auto" else [METHODS[method]]


class _Facts(NamedTuple):
    """What a model is, given what it knows of a series."""

    diffuse: int
    has_level: bool
    gauge: np.ndarray


@functools.lru_cache(maxsize=64)
def _diffuse_count(model: Model, shapes: tuple[tuple[int, ...] | None, ...]) -> int:
    known = tuple(None if shape is None else np.zeros((1, *shape)) for shape in shapes)
    blocks = model._blocks(constrain(model, candidates(model)[0], 1.0), known)
    return sum(block.diffuse.shape[1] for block in blocks)


def _facts(model: Model, known: Known, units: np.ndarray) -> _Facts:
    check_size(model._state_count)
    diffuse = _diffuse_count(model, tuple(None if x is None else x.shape[1:] for x in known))
    has_level = any(part._has_level(x) for part, x in zip(model._components, known, strict=True))
    return _Facts(diffuse, has_level, model._gauge(known, units))


@functools.lru_cache(maxsize=64)
def _plain_facts(model: Model) -> _Facts:
    """Those of a model of one series that needs to know nothing, found once for a whole batch."""
    return _facts(model, (None,) * len(model._components), np.ones(1))


def _noise_size(y: np.ndarray) -> float:
    observed = y[~np.isnan(y)]
    steps = np.abs(np.diff(observed))
    return steps.mean() if steps.any() else np.abs(observed).max(initial=0) or 1


def case_of(model: Model, inputs: Inputs) -> Case:
    """A series as the engines take it."""
    y, known = inputs.y, model._known(inputs)
    present = ~np.isnan(y)
    units: Any = 1.0
    if y.ndim == 1 and all(x is None for x in known):
        facts = _plain_facts(model)
    else:
        if y.ndim == 2 and present.any() and not present.any(axis=0).all():
            empty = (inputs.columns or range(y.shape[1]))[int(present.any(axis=0).argmin())]
            raise ValueError(f"The column {empty!r} of y has no observed value. Drop it.")
        units = np.array([_noise_size(column) for column in y.T] if y.ndim == 2 else [1.0])
        rows = present if y.ndim == 1 else present.any(axis=1)
        facts = _facts(model, tuple(None if x is None else x[rows] for x in known), units)
    scalars = int(np.count_nonzero(present))
    if not scalars:
        return Case(y, known, facts.gauge, 1.0, 0.0, facts.diffuse, 0)
    centred = y
    if facts.has_level:  # Then taking out an offset changes nothing, and saves digits.
        first = present.argmax(axis=0)
        centred = y - (y[first] if y.ndim == 1 else y[first, np.arange(len(first))])
    size, largest = (np.fmax.reduce(np.abs(values / units), None) for values in (centred, y))
    return Case(centred, known, facts.gauge, size or 1, _ROUNDING * largest, facts.diffuse, scalars)


def chunks(
    model: Model, series: Iterable[tuple[Way, Member]], count: int, workers: Workers
) -> Iterator[tuple[Way, list[Member]]]:
    """So many series in chunks that share a program, each chunk as soon as it is full.

    Those on the general routes go singly.
    """

    @functools.cache
    def size(way: Way) -> int:
        most = 1 if isinstance(way, Route) else rank_one_engine.chunk_size(model, way, workers.wide)
        return min(most, workers.share(count))

    groups = collections.defaultdict(list)
    for way, member in series:
        groups[way].append(member)
        if len(groups[way]) == size(way):
            yield way, groups.pop(way)
    yield from groups.items()


def first_way(model: Model, case: Case, method: str) -> Way:
    """The fastest route that may suit a series."""
    layout = rank_one_engine.layout(model, case) if method == "auto" else None
    return layout or routes_for(method)[0]


def engine_for(model: Model, cases: Sequence[Case], way: Way, settings: Settings) -> Engine:
    """The engine that takes these series that way."""
    if isinstance(way, Route):
        return FilterEngine(model, cases, way, settings.optimiser)
    return RankOneEngine(model, cases, way, settings.optimiser, settings.workers.wide)


def jobs(model: Model, series: dict[int, Inputs], settings: Settings) -> Iterator[Job]:
    """The work of fitting each series by itself. A job's copies of the data are made on demand."""
    opened, refused = separable(model, settings.fixed), {}

    def routed() -> Iterator[tuple[Way, tuple[int, Case]]]:
        for i, inputs in series.items():
            try:
                case = case_of(model, inputs)
            except (TypeError, ValueError) as error:
                refused[i] = invalid(unknown(model), error)
            else:
                yield first_way(opened, case, settings.method), (i, case)

    for way, chunk in chunks(opened, routed(), len(series), settings.workers):
        positions, cases = map(list, zip(*chunk, strict=True))
        yield Job(positions, functools.partial(_fit_chunk, opened, cases, way, settings))
    if refused:
        yield Job(list(refused), lambda: list(refused.values()))


def _fit_chunk(model: Model, cases: list[Case], first: Way, settings: Settings) -> list[Estimate]:
    done = {
        i: too_short(unknown(model), case.y, case.diffuse)
        for i, case in enumerate(cases)
        if case.scalars <= case.diffuse
    }
    routes = routes_for(settings.method)
    ways: list[Way] = [*routes] if isinstance(first, Route) else [first, *routes]
    for way in ways:
        if isinstance(way, Route):
            for i in set(range(len(cases))) - done.keys():
                try:
                    check_size(model._state_count, len(cases[i].y))
                except ValueError as error:
                    done[i] = invalid(unknown(model), error)
        left = [i for i in range(len(cases)) if i not in done]
        if not left:
            break
        rest = [cases[i] for i in left]
        engine = engine_for(model, rest, way, settings)
        found, spare = search(model, engine, rest, settings, last=way is routes[-1])
        for i, estimate, beyond in zip(left, found, spare, strict=True):
            if estimate is not None:
                deficient = beyond > cases[i].scalars - cases[i].diffuse
                done[i] = _with_unidentified(model, cases[i], estimate) if deficient else estimate
                done[i] = _with_thin_columns(cases[i], done[i])
    return [done[i] for i in range(len(cases))]


def _with_thin_columns(case: Case, estimate: Estimate) -> Estimate:
    """The estimate, with a message that names the series which only serve to start their states."""
    counts = np.count_nonzero(~np.isnan(case.y.reshape(len(case.y), -1)), axis=0)
    needed = max(1, case.diffuse // len(counts)) + 1
    if len(counts) == 1 or counts.min() >= needed:
        return estimate
    detail = (
        f"{estimate.detail or estimate.status.message} The columns of y at positions "
        f"{np.flatnonzero(counts < needed).tolist()} have fewer than {needed} observed values, so "
        "the parameters that belong to them alone are unidentified."
    )
    return estimate._replace(detail=detail)


def _with_unidentified(model: Model, case: Case, estimate: Estimate) -> Estimate:
    """The estimate, with a message that names the states which the data do not determine."""
    if not np.isfinite(estimate.loglik):
        return estimate
    case = padded_case(case)
    # The answer does not depend on the noise, so take the kind that is easiest to smooth.
    ssm = model._system(estimate.params, case.known)
    silent = {name: 0 * getattr(ssm, name) for name in ("state_cov", "cross_cov", "initial_cov")}
    smoothed = smooth(ssm.replace(obs_cov=np.eye(len(ssm.obs_cov)), **silent), 0 * case.y)
    lost = np.asarray(smoothed.unidentified).any(axis=1)
    names = ", ".join(np.array(model._state_names)[lost])
    detail = (
        f"{estimate.status.message} These states are unidentified: {names}. The data cannot tell "
        "them apart, or never show them, so their values mean nothing. The signal is not affected. "
        "Drop the redundant terms."
    )
    return estimate._replace(detail=detail) if lost.any() else estimate
