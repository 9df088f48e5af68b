"""From a chunk of series to their estimates: choose a start, climb, and check the end."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jssm.estimation.batches import Workers
from jssm.estimation.engines import Case, Climbed, Engine, Origin, Screened
from jssm.estimation.optimise import Optimiser
from jssm.estimation.parameters import among, candidates, constrain, is_variance, reach, with_values
from jssm.estimation.status import FitStatus
from jssm.models.model import Model

_MOST_RESTARTS = 3


class Estimate(NamedTuple):
    """The fit of one series."""

    params: Any
    loglik: float
    status: FitStatus
    steps: int = 0
    method: str = ""
    detail: str = ""  # replaces the status's own message


@dataclasses.dataclass(frozen=True)
class Settings:
    """The user's choices."""

    optimiser: Optimiser
    limit: int
    start: Any
    method: str
    fixed: Mapping[str, float]
    workers: Workers


def ending(loglik: float, converged: bool, stopped: bool) -> FitStatus:
    """The status of a finished search."""
    if not np.isfinite(loglik):
        return FitStatus.NOT_FINITE
    if converged:
        return FitStatus.CONVERGED
    return FitStatus.STALLED if stopped else FitStatus.STEP_LIMIT


def too_short(params: Any, y: np.ndarray, diffuse: int) -> Estimate:
    """The estimate for a series that leaves no observation beyond the diffuse ones."""
    detail = (
        f"y has {np.count_nonzero(~np.isnan(y))} observed values, and this model needs at least "
        f"{diffuse + 1}: one more than its {diffuse} diffuse states."
    )
    return Estimate(params, np.nan, FitStatus.TOO_SHORT, detail=detail)


def invalid(params: Any, error: Exception) -> Estimate:
    """The estimate for a series that was refused."""
    return Estimate(params, np.nan, FitStatus.INVALID_DATA, detail=str(error))


def _ranked(deviance: np.ndarray) -> np.ndarray:
    return np.argsort(np.where(np.isnan(deviance), np.inf, deviance), axis=1, kind="stable")


def screen(
    model: Model, engine: Engine, cases: Sequence[Case], settings: Settings
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Screened]:
    """Each series' candidates from the best down, its scale, and whether it is fitted exactly."""
    size, resolution = np.array([(case.size, case.resolution) for case in cases]).T
    start, fixed, common = settings.start or {}, settings.fixed, candidates(model)

    def placed(scale: np.ndarray, start: Any, fixed: Any) -> np.ndarray:
        if not start and not fixed:
            return np.broadcast_to(common, (len(cases), *common.shape))
        pairs = zip(scale, cases, strict=True)
        return np.array([with_values(model, common, s, c.gauge, start, fixed) for s, c in pairs])

    # Every variance can be scaled by one factor, whose best value has a closed form. So candidates
    # differ in their ratios alone, and nothing depends on the data's units. Values that the user
    # gave in those units wait until the scale is known.
    powers = {name: group.power for group in model._groups for name in group.names}
    sizes = [abs(value) ** (1 / powers[n]) for n, value in fixed.items() if powers[n] and value]
    starts = placed(size, {}, {n: value for n, value in fixed.items() if not (powers[n] and value)})
    screened, rows = engine.screen(starts, size), np.arange(len(cases))
    with np.errstate(all="ignore"):
        factor = screened.squares / screened.spare[:, None]
        order = _ranked(screened.logdet + screened.spare[:, None] * np.log(factor))
        scale = size * np.sqrt(factor[rows, order[:, 0]])
    exact = (scale <= resolution) | (screened.squares == 0).all(axis=1)
    if sizes or not model._scalable:  # Some noise is given, so no fit is exact.
        scale, exact = np.where(exact, max(sizes, default=1.0), scale), np.zeros_like(exact)
    if start or sizes or not model._scalable:
        usable = np.where(exact | ~np.isfinite(scale), 1, scale)
        starts = placed(usable, start, fixed)
        again = engine.screen(starts, usable)
        order = _ranked(again.logdet + again.squares)
    return starts[rows[:, None], order], scale, exact, screened


def search(
    model: Model, engine: Engine, cases: Sequence[Case], settings: Settings, last: bool
) -> tuple[list[Estimate | None], np.ndarray]:
    """Fit each series of an engine. None where another route should try, unless this is the last.

    Also returns each series' number of observations beyond the identified diffuse directions.
    """
    starts, scale, exact, screened = screen(model, engine, cases, settings)
    usable = screened.accurate | last
    which = np.flatnonzero(usable & ~exact & np.isfinite(scale))

    estimates: list[Estimate | None] = [None] * len(cases)
    for i in np.flatnonzero(usable & (exact | last)):
        if exact[i]:
            zeros = _floats({**constrain(model, 0 * starts[i, 0], 0.0), **settings.fixed})
            estimates[i] = Estimate(zeros, np.inf, FitStatus.DEGENERATE, method=engine.method)
        else:
            estimates[i] = Estimate(
                unknown(model), np.nan, FitStatus.NOT_FINITE, method=engine.method
            )
    if not len(which):
        return estimates, screened.spare

    moves, scale = ~among(model, settings.fixed), scale[which]
    for attempt in range(min(model._climbs, starts.shape[1])):
        free = starts[which, attempt]
        origin = Origin(free, reach(model, free, moves), scale)
        new = climb(model, engine, which, origin, moves, settings.limit)
        if attempt == 0:
            end = new
        # Between equal heights, prefer the search that converged.
        better = new.loglik + 1e-4 * new.converged > end.loglik + 1e-4 * end.converged + 1e-7
        keep(end, np.arange(len(which)), new, better | np.isnan(end.loglik))
    climbed = [cases[i] for i in which.tolist()]
    found = estimates_at(model, engine.method, climbed, end, scale, settings)
    for i, estimate, accurate in zip(which, found, end.accurate, strict=True):
        estimates[i] = estimate if accurate or last else None
    return estimates, screened.spare


def estimates_at(
    model: Model,
    method: str,
    cases: Sequence[Case],
    end: Climbed,
    scale: np.ndarray,
    settings: Settings,
) -> list[Estimate]:
    """The ends of searches, with their parameters by name."""
    params = constrain(model, end.free.T, scale, np.array([case.gauge for case in cases]).T)
    return [
        Estimate(
            {name: float(settings.fixed.get(name, values[j])) for name, values in params.items()},
            float(end.loglik[j]),
            ending(end.loglik[j], end.converged[j], end.stopped[j]),
            int(end.steps[j]),
            method,
        )
        for j in range(len(cases))
    ]


def keep(end: Climbed, rows: np.ndarray, new: Climbed, better: np.ndarray) -> None:
    """Overwrite some rows of `end` with new searches, where those are better."""
    for old, value in zip(end, new, strict=True):
        old[rows[better]] = value[better]


def climb(
    model: Model, engine: Engine, which: np.ndarray, origin: Origin, moves: np.ndarray, limit: int
) -> Climbed:
    """Climb, and climb again from any variance that ended near zero but would rather grow.

    Zero is a stationary point of a standard deviation whatever the slope in the variance, so the
    optimiser can stop there at a saddle.
    """
    sd, unit = is_variance(model), origin.unit
    end = Climbed(*map(np.array, engine.climb(which, origin, moves, limit)))
    tried = np.zeros(len(which), bool)
    for _ in range(_MOST_RESTARTS):
        small = sd & (np.abs(end.free) < 0.05 * unit)
        saddle = small & (end.grad * end.free * unit**2 < -1e-3 * end.free**2)
        again = np.flatnonzero(saddle.any(axis=1) & end.converged & ~tried)
        if not len(again):
            break
        moved = np.where(saddle, 0.3 * unit, end.free)[again]
        second = engine.climb(
            which[again], Origin(moved, unit[again], origin.scale[again]), moves, limit
        )
        steps = end.steps[again] + second.steps
        better = second.converged & (second.loglik > end.loglik[again] + 1e-7)
        keep(end, again, second, better)
        end.steps[again], tried[again] = steps, ~better
    return end


def unknown(model: Model) -> dict[str, float]:
    """The parameters of a fit that has none."""
    return dict.fromkeys(model.param_names, np.nan)


def _floats(params: Mapping[str, Any]) -> dict[str, float]:
    return {name: float(value) + 0.0 for name, value in params.items()}
