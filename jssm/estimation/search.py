"""The one search: choose starts, maximise from each, restart where that may help, and report."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jssm.base.status import FitStatus
from jssm.estimation.optimiser import ending
from jssm.estimation.problem import Case, Estimate, Evaluation, Settings
from jssm.estimation.program import Chunk, Maxima, Origin, take
from jssm.models.parameters import Mask, ParameterSpace, Vector
from jssm.routes.checked import Accuracy
from jssm.routes.choose import SHORTCUTS

_MOST_RESTARTS = 12
_GAIN = 1e-7  # A smaller gain in the log-likelihood is no reason to go on.
_LEVEL = 1e-3  # Log-likelihoods that differ by less count as equal on a plateau.
# Strides along a plateau grow fourfold, up to the first of these. The second resolves its edge.
_FARTHEST, _EDGE = 512, 1 / 8
# A search rests where its bound on rounding is about what the edge would still gain. If that is
# more than this, the likelihood may have no limit there, and the search has found no maximum.
_MOST_DOUBT = 0.25
# The data can hardly tell a point this near in log-likelihood from the maximum that was found.
_PLAUSIBLE = 2.5


class Starts(NamedTuple):
    """The outcome of screening the candidates for a start."""

    free: Float[np.ndarray, "series tries k"]  # the best first
    scale: Float[np.ndarray, " series"]
    exact: Bool[np.ndarray, " series"]  # the model describes the series with no noise
    at: Evaluation  # at the best
    doubtful: Bool[np.ndarray, " series"]  # the objective is inaccurate for this series
    reserves: Float[np.ndarray, "series reserves k"]  # the next best
    reserve_loglik: Float[np.ndarray, "series reserves"]
    steps: Int[np.ndarray, " series"]  # that an earlier search took to get there


class Resting(NamedTuple):
    """The maximum of one series' likelihood, as far as one objective could tell."""

    free: Vector
    scale: float
    steps: int


class Found(NamedTuple):
    """What the search on one objective gives for one series."""

    estimate: Estimate
    accuracy: Accuracy
    resting: Resting | None = None  # where the next objective can take over


def _ranked(loglik: np.ndarray) -> np.ndarray:
    return np.argsort(np.where(np.isnan(loglik), np.inf, -loglik), axis=1, kind="stable")


def choose_starts(chunk: Chunk, settings: Settings) -> Starts:
    """Rank each series' candidates by their likelihood, and find the scale of its noise."""
    space, rows, fixed = chunk.space, np.arange(len(chunk.cases)), settings.fixed
    size, resolution = np.array([(case.size, case.resolution) for case in chunk.cases]).T
    guesses = [case.guess for case in chunk.cases]

    def placed(scale: np.ndarray, start: Any, fixed: Any) -> np.ndarray:
        if not start and not fixed and guesses[0] is None:
            return np.broadcast_to(space.candidates, (len(rows), *space.candidates.shape))
        each = zip(scale, chunk.gauge, guesses, strict=True)
        return np.array([space.candidates_with(s, g, start, fixed, guess) for s, g, guess in each])

    # Every variance can be scaled by one factor, whose best value has a closed form. So candidates
    # differ in their ratios alone, and nothing depends on the data's units. Values that the user
    # gave in those units wait until the scale is known.
    powers = {name: group.power for group in space.groups for name in group.names}
    sizes = [abs(value) ** (1 / powers[n]) for n, value in fixed.items() if powers[n] and value]
    starts = placed(size, {}, {n: value for n, value in fixed.items() if not (powers[n] and value)})
    at = chunk.screen(rows, starts, size)
    with np.errstate(all="ignore"):
        factor = at.squares / at.spare
        order = _ranked(loglik := at.loglik + (at.squares - at.spare * (np.log(factor) + 1)) / 2)
        scale = size * np.sqrt(factor[rows, order[:, 0]])
    exact = (scale <= resolution) | (at.squares == 0).all(axis=1)
    inaccurate, best = at.accuracy.inaccurate, take(at, (rows, order[:, 0]))
    doubtful = inaccurate.all(axis=1) | (inaccurate & np.isfinite(at.loglik)).any(axis=1)
    # A loss of some digits everywhere still lets a search come near the maximum.
    doubtful &= ~np.isfinite(at.accuracy.loss).all(axis=1)
    if chunk.objective.method in SHORTCUTS:  # Their rounding is judged at the maximum.
        doubtful = ~np.isfinite(at.loglik).any(axis=1)
    if sizes or not space.scalable:  # Some noise is given, so no fit is exact.
        scale, exact = np.where(exact, max(sizes, default=1.0), scale), np.zeros_like(exact)
    if settings.start or sizes or (any(powers.values()) and not space.scalable):
        usable = np.where(exact | ~np.isfinite(scale), 1, scale)
        starts = placed(usable, settings.start, fixed)
        order = _ranked(loglik := chunk.screen(rows, starts, usable).loglik)
    tries, reserves = ((rows[:, None], which) for which in space.chosen(order))
    in_reserve = starts[reserves], loglik[reserves]
    return Starts(starts[tries], scale, exact, best, doubtful, *in_reserve, 0 * rows)


def _resumed(chunk: Chunk, ends: Sequence[Resting]) -> Starts:
    """One start for each series: where the search on a less accurate objective came to rest."""
    rows, (free, scale, steps) = np.arange(len(ends)), map(np.array, zip(*ends, strict=True))
    at = take(chunk.screen(rows, free[:, None], scale), (rows, 0))
    no, none = np.zeros(len(rows), bool), np.empty((len(rows), 0, free.shape[1]))
    return Starts(free[:, None], scale, no, at, ~np.isfinite(at.loglik), none, none[..., 0], steps)


def origin_at(free: np.ndarray, unit: np.ndarray, scale: np.ndarray, spare: np.ndarray) -> Origin:
    """An origin from which the minimand is of order one, whatever the data's units."""
    spare = np.maximum(spare, 1)
    return Origin(free, unit, scale, spare, -spare * np.log(scale), np.zeros(len(free)))


def _measures_units(chunk: Chunk) -> bool:
    # A user's optimiser gets the parameters as they are, which its learning rate expects.
    return not chunk.space.known_units and chunk.optimiser.transformation is None


def _measured_units(chunk: Chunk, rows: np.ndarray, origin: Origin) -> np.ndarray:
    """For each parameter a change that matters, from the curvature along it."""
    free = origin.free
    (count, k), steps = free.shape, 1e-5 * np.where(free == 0, 1, np.abs(free))

    def change_in_slope(steps: np.ndarray) -> np.ndarray:
        points = free[:, None] + steps[:, None] * np.eye(k + 1, k)
        at = np.repeat(rows, k + 1), points.reshape(-1, k), np.repeat(origin.scale, k + 1)
        gradients = chunk.evaluate(*at).gradient.reshape(count, k + 1, k)
        return np.diagonal(gradients, axis1=1, axis2=2) - gradients[:, k]

    with np.errstate(all="ignore"):
        curvature = np.abs(change_in_slope(steps) / steps)
        if (outside := np.isnan(curvature)).any():  # An edge is nearer than the step.
            back = -1e-3 * steps
            curvature = np.where(outside, np.abs(change_in_slope(back) / back), curvature)
        unit = np.sqrt(origin.spare[:, None] / curvature)
    return np.where(np.isnan(unit), 1e5 * steps, np.minimum(unit, np.maximum(np.abs(free), 1)))


def _off_plateau(gain: Callable[[np.ndarray, np.ndarray], np.ndarray], count: int) -> np.ndarray:
    """How far to go along each of some flat directions to raise the likelihood, or zero.

    The log of a variance that is far too small has no slope, however much a large one would gain.
    So go out until the likelihood falls, and then look at the edge of the plateau.
    """
    (flat, found), fallen, going = np.zeros((2, count)), np.full(count, np.inf), np.arange(count)
    while len(going := going[(flat[going] < _FARTHEST) & (fallen[going] - flat[going] > _EDGE)]):
        farther = np.clip(4 * flat, 1, _FARTHEST)
        reach = np.where(np.isinf(fallen), farther, (flat + fallen) / 2)[going]
        gains = gain(going, reach)
        higher, level = gains > _LEVEL, gains > -_LEVEL
        found[going[higher]], flat[going[level]] = reach[higher], reach[level]
        fallen[going[~level]] = reach[~level]
        going = going[~higher & (flat[going] > 0)]
    return found


def _in_new_units(chunk: Chunk, rows: np.ndarray, end: Maxima, origin: Origin) -> Origin:
    """Restarts for parameters of unknown size: in newly measured units, and off any plateau."""
    origin = origin._replace(free=end.free.copy())
    unit, eye = _measured_units(chunk, rows, origin), np.eye(end.free.shape[1])
    # A unit at its cap means that the curvature along that parameter is slight.
    series, signed = np.nonzero(np.tile(unit >= np.maximum(np.abs(end.free), 1), 2))
    ways = np.vstack([eye, -eye])[signed]

    def gain(which: np.ndarray, reach: np.ndarray) -> np.ndarray:
        own = series[which]
        there = end.free[own] + reach[:, None] * ways[which]
        found = chunk.screen(rows[own], there[:, None], origin.scale[own])
        return found.loglik[:, 0] - end.at.loglik[own]

    reach = _off_plateau(gain, len(series))
    moved, first = np.unique(series[reach > 0], return_index=True)
    origin.free[moved] += (reach[:, None] * ways)[reach > 0][first]
    if len(moved):
        unit[moved] = _measured_units(chunk, rows[moved], take(origin, moved))
    return origin._replace(unit=unit)


def _saddles(space: ParameterSpace, end: Maxima, origin: Origin) -> Bool[np.ndarray, "series k"]:
    """The standard deviations that ended near zero but would rather grow.

    Zero is a stationary point of a standard deviation whatever the slope in the variance.
    """
    slope, unit = end.gradient / origin.spare[:, None], origin.unit
    small = space.is_sd & (np.abs(end.free) < 0.05 * unit) & end.converged[:, None]
    return small & (slope * end.free * unit**2 > 1e-3 * end.free**2)


def keep_better(end: Maxima, rows: np.ndarray, new: Maxima) -> Bool[np.ndarray, " series"]:
    """Overwrite some rows of `end` where new searches are better, and say which those are.

    Between nearly equal likelihoods, the search that converged is the better one.
    """
    old = end.height[rows] + 1e-4 * end.converged[rows]
    better = (new.height + 1e-4 * new.converged > old + _GAIN) | np.isnan(old)
    for kept, value in zip(*map(jax.tree.leaves, (end, new)), strict=True):
        kept[rows[better]] = value[better]
    return better


def maximise(chunk: Chunk, rows: np.ndarray, origin: Origin, moves: Mask, limit: int) -> Maxima:
    """Search, and search again from a saddle or in better units for as long as that gains."""
    if measures := _measures_units(chunk):
        origin = origin._replace(unit=_measured_units(chunk, rows, origin))
    end = chunk.search(rows, origin, moves, limit)
    hopeful, quasi_newton = np.isfinite(end.at.loglik), chunk.optimiser.transformation is None
    for _ in range(_MOST_RESTARTS):
        saddles, stalled = _saddles(chunk.space, end, origin), ~end.converged & quasi_newton
        again = np.flatnonzero(hopeful & end.stopped & (measures | stalled | saddles.any(axis=1)))
        if not len(again):
            return end
        left = limit - int(end.steps[again].max()) if measures else limit
        if left <= 0:  # Restarts in new units are one search, with one limit.
            end.stopped[again] = False
            break
        free = np.where(saddles, 0.3 * origin.unit, end.free)
        restart = take(origin._replace(free=free, memory=None), again)
        if measures:
            restart = _in_new_units(chunk, rows[again], take(end, again), restart)
        elif (stuck := stalled[again]).any():  # as on a ridge that narrows towards an edge
            restart.unit[stuck] = _measured_units(chunk, rows[again[stuck]], take(restart, stuck))
        second = chunk.search(rows[again], restart, moves, left)
        steps, gain = end.steps[again] + second.steps, second.height - end.height[again]
        enough = np.where(stalled[again] & ~second.converged & (not measures), _LEVEL, _GAIN)
        hopeful[again] = keep_better(end, again, second) & (gain > enough)
        end.steps[again] = steps
    return end._replace(converged=end.converged & ~(measures & hopeful))


def _highest(chunk: Chunk, rows: np.ndarray, starts: Starts, settings: Settings) -> Maxima:
    """The best of the searches from every start, and from those in reserve that are plausible."""
    moves = ~chunk.space.among(settings.fixed)

    def search_from(rows: np.ndarray, free: np.ndarray) -> Maxima:
        unit = chunk.objective.units(chunk.space, free, moves)
        origin = origin_at(free, unit, starts.scale[rows], starts.at.spare[rows])
        enough, memory = np.full(len(rows), settings.enough), take(starts.at.memory, rows)
        origin = origin._replace(enough=enough, memory=memory)
        return maximise(chunk, rows, origin, moves, settings.limit)

    # The user's values can make starts alike.
    first, *others = {x.tobytes(): x for x in starts.free[rows].swapaxes(0, 1)}.values()
    each = np.arange(len(rows))
    ends = search_from(np.tile(rows, 1 + len(others)), np.vstack([first, *others]))
    end = take(ends, each)
    for later in range(1, 1 + len(others)):
        keep_better(end, each, take(ends, each + later * len(rows)))
    reserves = starts.reserves[rows].swapaxes(0, 1)
    for free, loglik in zip(reserves, starts.reserve_loglik[rows].T, strict=True):
        plausible = (loglik > end.height - _PLAUSIBLE) & (free != first).any(axis=1)
        if len(some := np.flatnonzero(plausible)):
            keep_better(end, some, search_from(rows[some], free[some]))
    return end._replace(steps=end.steps + starts.steps[rows])


def estimates_at(
    space: ParameterSpace,
    cases: Sequence[Case],
    end: Maxima,
    scale: np.ndarray,
    settings: Settings,
    shared: Collection[str] = (),
) -> list[Estimate]:
    """The ends of searches as estimates. Fixed parameters have exactly the values given."""
    own = ~space.among([*settings.fixed, *shared])
    values = space.invertible(space.constrain(end.free.T, scale).T, own)
    values = values * np.array([case.gauge for case in cases]) + 0.0
    for name, value in settings.fixed.items():
        values[:, space.names.index(name)] = value
    loglik, steps, ranks = (x.tolist() for x in (end.at.loglik, end.steps, end.at.rank.astype(int)))
    held_back = end.at.loglik - end.height > _MOST_DOUBT
    status = map(ending, loglik, end.converged & ~held_back, end.stopped)
    identified = [rank == case.diffuse for rank, case in zip(ranks, cases, strict=True)]
    return list(map(Estimate, values, loglik, status, steps, [""] * len(cases), ranks, identified))


def search(chunk: Chunk, settings: Settings, last: bool, before: Sequence[Any]) -> list[Found]:
    """Fit each series of a chunk. Doubtful ones are skipped, except by the `last` objective.

    `before` has each series' `Resting` from an earlier objective, or None.
    """
    space, starts = chunk.space, _resumed(chunk, before) if all(before) else None
    if starts is None or starts.doubtful.any():
        starts = choose_starts(chunk, settings)
    skipped = starts.doubtful & (not last)
    failed = Estimate.refused(FitStatus.NOT_FINITE, "")
    trusted, doubted = (Accuracy.of_shortcut(holds) for holds in (np.True_, np.False_))
    found = [Found(failed, doubted if doubtful else trusted) for doubtful in starts.doubtful]

    def estimates(rows: np.ndarray, end: Maxima, scale: np.ndarray) -> list[Estimate]:
        return estimates_at(space, [chunk.cases[i] for i in rows.tolist()], end, scale, settings)

    if len(rows := np.flatnonzero(starts.exact & ~skipped)):
        zero, yes = 0 * starts.free[rows, 0], np.ones(len(rows), bool)
        end = Maxima(zero, np.nan * rows, zero, take(starts.at, rows), 0 * rows, yes, yes)
        for i, estimate in zip(rows, estimates(rows, end, 0.0 * rows), strict=True):
            found[i] = Found(estimate._replace(loglik=np.inf, status=FitStatus.DEGENERATE), trusted)

    if len(rows := np.flatnonzero(~starts.exact & ~skipped & np.isfinite(starts.scale))):
        end, scale = _highest(chunk, rows, starts, settings), starts.scale[rows]
        accuracies = map(Accuracy._make, zip(*end.at.accuracy, strict=True))
        each = estimates(rows, end, scale)
        if (memory := end.at.memory) is not None:
            each = [chunk.objective.reviewed(one, take(memory, n)) for n, one in enumerate(each)]
        for i, one, accuracy in zip(rows, each, accuracies, strict=True):
            found[i] = Found(one, accuracy)
        near = end.at.accuracy.inaccurate & np.isfinite(end.at.accuracy.loss) & end.converged
        for j in np.flatnonzero(near):
            resting = Resting(end.free[j], scale[j], end.steps[j])
            found[rows[j]] = found[rows[j]]._replace(resting=resting)
    return found
