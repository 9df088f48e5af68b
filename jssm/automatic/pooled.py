"""Fitting the pools of many series as one batch, and combining their forecasts."""

import collections
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jssm.automatic import batches
from jssm.automatic.combination import Combination, weights_from
from jssm.automatic.pool import Member, Pool, pool_for
from jssm.data.series import Series
from jssm.data.transform import BoxCox
from jssm.devices.workers import Workers
from jssm.estimation.optimiser import Optimiser
from jssm.estimation.problem import Settings
from jssm.posing.problems import LARGE, pose
from jssm.posing.reading import Fitted

Key = tuple[int, int]  # the positions of a member in its pool, and of the series
_LOG = BoxCox(0.0)


class Pooled(NamedTuple):
    """The combined forecasts of a batch."""

    combination: Combination
    names: list[tuple[str, ...]]  # of each series' members
    status: list[str]
    fitted: dict[Key, Fitted]


class _Scales:
    """A series without its labels, on the scale of y and if it is positive on that of its log."""

    def __init__(self, series: Series) -> None:
        self.plain, self.seen = Series(y=series.y), series.y[~np.isnan(series.y)]
        self.lowest = self.seen.min(initial=np.inf)
        self.log = self.plain.transformed(_LOG) if self.lowest > 0 else None

    def of(self, member: Member) -> Series | None:
        return self.log if member.log else self.plain


def _fitted(
    pools: list[Pool], scales: list[_Scales], sources: list[int], workers: Workers
) -> dict[Key, Fitted]:
    """Each member of each series, with the estimates from the series' source."""
    by_model = collections.defaultdict(list)
    for i in set(sources):
        for j, member in enumerate(pools[i].members):
            by_model[member.model].append((j, i))
    keys, tasks, large = [], [], len(set(sources)) >= LARGE
    for model, own in by_model.items():
        recipe = batches.quick_recipe(model, large)
        keys += own
        tasks += [(recipe, scales[i].of(pools[i].members[j])) for j, i in own]
    posed = (pose(recipe, series, "auto") for recipe, series in tasks if series is not None)
    found = batches.estimates(posed, len(tasks), workers, Settings(Optimiser(), 300, large=large))
    fitted = {
        key: Fitted(recipe, series, one.values, one.loglik, one.method)
        for key, (recipe, series), one in zip(keys, tasks, found, strict=True)
        if series is not None and one.values is not None and not np.isnan(one.loglik)
    }
    later = {
        (j, i): series
        for i, source in enumerate(sources)
        for j, member in enumerate(pools[i].members if source != i else ())
        if (j, source) in fitted and (series := scales[i].of(member)) is not None
    }
    carried = batches.carried_over([fitted[j, sources[i]] for j, i in later], [*later.values()])
    return fitted | dict(zip(later, carried, strict=True))


def _one_step_errors(combination: Combination, scales: list[_Scales]) -> np.ndarray:
    """Each member's standard deviation at the first step that it can forecast, in the units of y.

    For a log member the unit is the geometric mean, as in the Jacobian of the likelihood.
    """
    first = np.isnan(combination.mean).argmin(axis=1)[:, None]
    errors = np.take_along_axis(combination.sd, first, axis=1)[:, 0]
    units = [np.exp(np.log(s.seen).mean()) if s.log and len(s.seen) else 1.0 for s in scales]
    return np.where(combination.log, errors * np.array(units)[None], errors)


def pooled_forecasts(
    series: Sequence[Series],
    periods: Sequence[int],
    steps: int,
    workers: Workers,
    sources: Sequence[int] | None = None,
) -> Pooled:
    """Forecast each series by its pool. One may take its pool and estimates from a `source`."""
    count, scales = len(series), [_Scales(one) for one in series]
    pools = [pool_for(one.y, period) for one, period in zip(series, periods, strict=True)]
    # A source without members has no estimates to pass on.
    origin = [s if pools[s].members else i for i, s in enumerate(sources or range(count))]
    pools = [pools[source] for source in origin]
    fitted = _fitted(pools, scales, origin, workers)

    shape = max([1, *(len(pool.members) for pool in pools)]), steps, count
    mean, sd = np.full(shape, np.nan), np.full(shape, np.inf)
    log, future = np.zeros(shape[::2], bool), Series(y=np.full(steps, np.nan))
    futures = {n: dataclasses.replace(future, offset=n) for n in set(map(len, series))}
    found = batches.forecasts([*fitted.values()], [futures[len(series[i])] for _, i in fitted])
    for (j, i), normal in zip(fitted, found, strict=True):
        if normal is not None:
            mean[j, :, i], sd[j, :, i] = normal.mean[:, 0], normal.sd[:, 0]
            log[j, i] = pools[i].members[j].log
    floor = np.array([0 if one.lowest >= 0 else -np.inf for one in scales], float)
    combination = Combination(mean, sd, log, weight := np.zeros(log.shape), floor)

    errors, names, status = _one_step_errors(combination, scales), [], []
    for i, (pool, own) in enumerate(zip(pools, scales, strict=True)):
        weight[:, i] = weights_from(errors[:, i], len(own.seen), pool.seasonal)
        names.append(tuple(member.name for member in pool.members))
        status.append(pool.status if weight[:, i].any() or not pool.members else "failed")
        if errors[:, i].min() == 0:  # An exact line goes on through zero.
            floor[i] = -np.inf
        if len(own.seen) and not pool.members:
            mean[0, :, i], weight[0, i], names[i] = own.seen[-1], 1, ("last value",)
            sd[0, :, i] = 0 if len(own.seen) > 1 else np.inf
    return Pooled(combination, names, status, fitted)
