"""From a chunk of series to their estimates: choose a start, climb, and check the end."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jssm.estimation.engines import Climbed, Engine
from jssm.estimation.optimise import Optimiser
from jssm.estimation.parameters import candidates, constrain, is_variance, with_start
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


def search(
    model: Model,
    engine: Engine,
    size: np.ndarray,
    resolution: np.ndarray,
    settings: Settings,
    last: bool,
) -> list[Estimate | None]:
    """Fit each series of an engine. None where another route should try, unless this is the last.

    `size` is each series' range, and `resolution` the rounding of its values.
    """
    starts = candidates(model)
    screened = engine.screen(starts, size)

    # Every variance can be scaled by one factor, whose best value has a closed form. So candidates
    # differ in their ratios alone, and nothing depends on the data's units.
    with np.errstate(all="ignore"):
        factor = screened.squares / screened.spare[:, None]
        deviance = screened.logdet + screened.spare[:, None] * np.log(factor)
        best = np.argmin(np.where(np.isnan(deviance), np.inf, deviance), axis=1)
        scale = size * np.sqrt(factor[np.arange(len(best)), best])
    exact = (scale <= resolution) | (screened.squares == 0).all(axis=1)
    usable = screened.accurate | last
    which = np.flatnonzero(usable & ~exact & np.isfinite(scale))

    estimates: list[Estimate | None] = [None] * len(size)
    for i in np.flatnonzero(usable & (exact | last)):
        if exact[i]:
            zeros = _floats(constrain(model, 0 * starts[0], 0.0))
            estimates[i] = Estimate(zeros, np.inf, FitStatus.DEGENERATE, method=engine.method)
        else:
            estimates[i] = Estimate(
                unknown(model), np.nan, FitStatus.NOT_FINITE, method=engine.method
            )
    if not len(which):
        return estimates

    free, scale = starts[best[which]], scale[which]
    if settings.start:
        free = np.array(
            [with_start(model, *pair, settings.start) for pair in zip(free, scale, strict=True)]
        )
    end = _climb(model, engine, which, free, scale, settings.limit)
    params = constrain(model, end.free.T, scale)
    for j, i in enumerate(which):
        if end.accurate[j] or last:
            status = ending(end.loglik[j], end.converged[j], end.stopped[j])
            own = {name: float(values[j]) for name, values in params.items()}
            estimates[i] = Estimate(
                own, float(end.loglik[j]), status, int(end.steps[j]), engine.method
            )
        else:
            estimates[i] = None
    return estimates


def _climb(
    model: Model, engine: Engine, which: np.ndarray, free: np.ndarray, scale: np.ndarray, limit: int
) -> Climbed:
    """Climb, and climb again from any variance that ended near zero but would rather grow.

    Zero is a stationary point of a standard deviation whatever the slope in the variance, so the
    optimiser can stop there at a saddle.
    """
    sd = is_variance(model)
    unit = np.where(sd, np.abs(free), 1)
    end = Climbed(*map(np.array, engine.climb(which, free, unit, scale, limit)))
    tried = np.zeros(len(which), bool)
    for _ in range(_MOST_RESTARTS):
        small = sd & (np.abs(end.free) < 0.05 * unit)
        saddle = small & (end.grad * end.free * unit**2 < -1e-3 * end.free**2)
        again = np.flatnonzero(saddle.any(axis=1) & end.converged & ~tried)
        if not len(again):
            break
        moved = np.where(saddle, 0.3 * unit, end.free)[again]
        second = engine.climb(which[again], moved, unit[again], scale[again], limit)
        steps = end.steps[again] + second.steps
        better = second.converged & (second.loglik > end.loglik[again] + 1e-7)
        for old, new in zip(end, second, strict=True):
            old[again[better]] = new[better]
        end.steps[again], tried[again] = steps, ~better
    return end


def unknown(model: Model) -> dict[str, float]:
    """The parameters of a fit that has none."""
    return dict.fromkeys(model.param_names, np.nan)


def _floats(params: Mapping[str, Any]) -> dict[str, float]:
    return {name: float(value) + 0.0 for name, value in params.items()}
