"""Fitting a user's own function from parameters to a system."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jssm.analysis.passes import pad_steps, round_length
from jssm.coloured.system import Coloured, has_regular_steps
from jssm.estimation.batches import Job
from jssm.estimation.components import routes_for
from jssm.estimation.filter_objective import FilterObjective, Frame
from jssm.estimation.search import Estimate, Settings, ending, invalid, too_short
from jssm.estimation.status import FitStatus
from jssm.system.data import prepare
from jssm.system.statespace import StateSpace

_MOST_ROUNDS = 12
_MOST_DOUBLINGS, _MOST_HALVINGS = 10, 10
_LEVEL = 1e-3  # Log-likelihoods that differ by less count as equal on a plateau.


def as_state_space(system: Any, y: Any) -> tuple[StateSpace, Any]:
    """A `StateSpace` and observations with the likelihood of what a user's function returned.

    Another kind of system takes part through a method `_equivalent(y)` that returns that pair.
    """
    if hasattr(system, "_equivalent"):
        return system._equivalent(y)
    if not isinstance(system, StateSpace):
        raise TypeError(f"model must return a jssm.StateSpace; found {type(system).__name__}.")
    return system, y


@dataclasses.dataclass(frozen=True)
class _Build:
    """The user's function on a flat vector."""

    function: Callable[[Any], Any]
    tree: Any
    shapes: tuple[tuple[int, ...], ...]

    def unflatten(self, free: Any) -> Any:
        edges = np.cumsum([0] + [int(np.prod(shape)) for shape in self.shapes])
        leaves = [free[edges[i] : edges[i + 1]].reshape(s)[()] for i, s in enumerate(self.shapes)]
        return jax.tree.unflatten(self.tree, leaves)

    def __call__(self, free: Float[Array, " k"], _: None, y: Array) -> tuple[StateSpace, Any]:
        return as_state_space(self.function(self.unflatten(free)), y)


def flatten_start(start: Any) -> np.ndarray:
    """The starting values as one float64 vector."""
    if start is None:
        raise TypeError("start is needed when model is a function: a pytree of starting values.")
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(start)]
    if not sum(leaf.size for leaf in leaves) or any(
        leaf.dtype.kind not in "iuf" for leaf in leaves
    ):
        raise TypeError(f"start must be a pytree of numbers; found {start!r}.")
    free = np.concatenate([leaf.astype(float).ravel() for leaf in leaves])
    if not np.isfinite(free).all():
        raise ValueError(f"start must be finite; found {start!r}.")
    return free


def unknown_like(start: Any) -> Any:
    """The parameters of a fit that has none."""
    return jax.tree.map(lambda leaf: np.full(np.shape(leaf), np.nan)[()], start)


def as_floats(start: Any) -> Any:
    """The starting values as float64 JAX arrays."""
    return jax.tree.map(lambda leaf: jax.numpy.asarray(leaf, float), start)


def moves_in_steps(function: Callable[[Any], Any], start: Any) -> bool:
    """Whether the function gives a time-invariant system, to which rows can be added."""
    system = function(as_floats(start))
    return _time_invariant(system)


def _time_invariant(system: Any) -> bool:
    return isinstance(system, StateSpace | Coloured) and has_regular_steps(system)


def jobs(
    function: Callable[[Any], Any], series: dict[int, np.ndarray], settings: Settings
) -> list[Job]:
    """One job for each series."""
    leaves, tree = jax.tree.flatten(settings.start)
    # A function may read values that have changed since the last call, so each call traces anew.
    build = _Build(functools.partial(function), tree, tuple(np.shape(leaf) for leaf in leaves))
    free = flatten_start(settings.start)
    system = function(build.unflatten(jax.numpy.asarray(free)))
    return [
        Job([i], functools.partial(_fit_one, build, system, free, y, settings))
        for i, y in series.items()
    ]


def _fit_one(
    build: _Build, system: Any, free: np.ndarray, y: np.ndarray, settings: Settings
) -> list[Estimate]:
    nothing = unknown_like(settings.start)
    try:
        ssm, values = as_state_space(system, y)
        if np.count_nonzero(~np.isnan(y)) <= ssm.diffuse.shape[1]:
            return [too_short(nothing, y, ssm.diffuse.shape[1])]
        prepare(ssm, values)
    except ValueError as error:
        return [invalid(nothing, error)]
    if _time_invariant(system):
        y = pad_steps(y, round_length(len(y)), np.nan)

    routes = routes_for(settings.method)
    for route in routes:
        objective = FilterObjective(build, route, None, y)
        at = objective.evaluate(free)
        if not at.accurate and route != routes[-1]:
            continue
        if not np.isfinite(at.loglik):
            return [Estimate(nothing, np.nan, FitStatus.NOT_FINITE)]
        free, estimate, accurate = _climb(objective, free, settings)
        if accurate:
            break
    return [estimate._replace(params=build.unflatten(free))]


def _units(objective: FilterObjective, free: np.ndarray, count: float) -> np.ndarray:
    """For each parameter a change that matters, from the curvature along it."""
    grad, largest = objective.evaluate(free).grad, np.maximum(np.abs(free), 1)
    steps = 1e-5 * np.where(free == 0, 1, np.abs(free))
    moved = [objective.evaluate(free + step).grad[i] for i, step in enumerate(np.diag(steps))]
    with np.errstate(all="ignore"):
        unit = np.sqrt(count * steps / np.abs(np.array(moved) - grad))
    return np.where(np.isnan(unit), 1e5 * steps, np.minimum(unit, largest))


def _off_plateau(
    objective: FilterObjective, free: np.ndarray, step: np.ndarray, loglik: float
) -> np.ndarray | None:
    """A higher point along a direction in which the likelihood is flat, if one is found.

    The log of a variance that is far too small has no slope, however much a large one would gain.
    So go out until the likelihood falls, and then look at the edge of the plateau.
    """
    flat, fallen = 0.0, None
    for tries in range(_MOST_DOUBLINGS + _MOST_HALVINGS):
        if fallen is None and tries == _MOST_DOUBLINGS:
            break
        reach = max(2 * flat, 1) if fallen is None else (flat + fallen) / 2
        gain = objective.evaluate(free + reach * step).loglik - loglik
        if gain > _LEVEL:
            return free + reach * step
        flat, fallen = (reach, fallen) if gain > -_LEVEL else (flat, reach)
        if not flat:
            break
    return None


def _climb(
    objective: FilterObjective, free: np.ndarray, settings: Settings
) -> tuple[np.ndarray, Estimate, bool]:
    """Nothing is known of these parameters' scales, so measure them, climb, and repeat to rest.

    A user's own optimiser runs once on the parameters as they are, which its learning rate expects.
    """
    own = settings.optimiser.transformation is not None
    at, steps = objective.evaluate(free), 0
    count: Any = np.float64(max(int(at.totals.scalars - at.totals.rank), 1))
    for _ in range(_MOST_ROUNDS):
        unit: Any = np.ones_like(free) if own else _units(objective, free, count)
        started, before, frame = free, at.loglik, Frame(unit, count, 0 * count)
        end, at = objective.maximise(settings.optimiser, free, frame, settings.limit - steps)
        free, steps = np.asarray(end.x) * unit, steps + int(end.steps)
        at_rest = own or bool(at.loglik - before < 1e-7)
        if at_rest and not own:
            # A unit at its cap means that the curvature along that parameter is slight.
            ways = np.eye(len(free))[unit >= np.maximum(np.abs(started), 1)]
            found = (
                _off_plateau(objective, free, way, float(at.loglik)) for way in (*ways, *-ways)
            )
            if (higher := next((x for x in found if x is not None), None)) is not None:
                free, at, at_rest = higher, objective.evaluate(higher), False
        if at_rest or steps >= settings.limit:
            break
    stopped = bool(end.stopped) and (at_rest or steps < settings.limit)
    status = ending(float(at.loglik), bool(end.converged) and at_rest, stopped)
    method = objective.route.name.lower()
    return free, Estimate(None, float(at.loglik), status, steps, method), bool(at.accurate)
