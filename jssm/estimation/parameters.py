"""A model's parameters as one vector of free numbers: the candidates for a start, and holding some.

Free numbers have no units. A parameter is `gauge * constrain(free, scale)`, where the scale is that
of the data's noise, and the gauge brings in the units of regressors, times and several series.
"""

import functools
import itertools
import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jssm.models.arrays import AnyArray
from jssm.models.constraints import Constraint, Direct, Variance
from jssm.models.model import Model

_MOST_CANDIDATES = 32  # for each climb


def slices(model: Model) -> Iterator[tuple[Constraint, slice]]:
    """Each group, with its place among the free numbers."""
    start = 0
    for group in model._groups:
        yield group, slice(start, start + len(group.names))
        start += len(group.names)


def constrain(
    model: Model, free: Float[AnyArray, "k *batch"], scale: Any, gauge: Any = None
) -> dict[str, Any]:
    """The named parameters, in the units of data whose noise has about the given scale."""
    params = {}
    for group, where in slices(model):
        values = group.constrain(free[where], scale)
        values = values if gauge is None else values * gauge[where]
        params.update({name: values[i] for i, name in enumerate(group.names)})
    return params


def is_variance(model: Model) -> Bool[np.ndarray, " k"]:
    """Which free numbers are standard deviations."""
    return np.array([isinstance(group, Variance) for group in model._groups for _ in group.names])


def reach(
    model: Model, free: Float[np.ndarray, "series k"], moves: Bool[np.ndarray, " k"]
) -> Float[np.ndarray, "series k"]:
    """The units in which to search from these starts."""
    unit = np.hstack([group.reach(free[:, where]) for group, where in slices(model)])
    return np.where(moves & (unit > 0), unit, 1)


def among(model: Model, names: Collection[str]) -> Bool[np.ndarray, " k"]:
    """Which free numbers belong to the named parameters."""
    return np.array([name in names for name in model.param_names], bool)


def candidates(model: Model) -> Float[np.ndarray, "candidates k"]:
    """Starts to try: every combination of the groups' own, or their first and a sample."""
    options, most = [g.candidates() for g in model._groups], _MOST_CANDIDATES * model._climbs
    if math.prod(map(len, options)) <= most:
        return np.array([np.concatenate([[], *row]) for row in itertools.product(*options)])
    rng = np.random.default_rng(0)
    sample = np.hstack([rng.permutation(np.resize(o, (most, o.shape[1]))) for o in options])
    return np.vstack([np.concatenate([o[0] for o in options]), sample])


def with_values(
    model: Model,
    free: Float[np.ndarray, "candidates k"],
    scale: float,
    gauge: Float[np.ndarray, " k"],
    start: Mapping[str, Any],
    fixed: Mapping[str, Any],
) -> Float[np.ndarray, "candidates k"]:
    """The candidates, with the user's values put in.

    A standard deviation of zero, or a moving average on the unit circle, is a stationary point that
    a gradient method could not leave. Such a start is moved just inside.
    """
    free, given = free.copy(), {**start, **fixed}
    for group, where in slices(model):
        named = np.array([name in given for name in group.names])
        if not named.any():
            continue
        values = np.array([given.get(name, 0.0) for name in group.names], float) / gauge[where]
        placed = np.tile(group.unconstrain(values, scale), (len(free), 1))
        if not named.all():  # The rest keep each candidate's values, or where those clash are zero.
            for row, own in zip(placed, free[:, where], strict=True):
                mixed = group.unconstrain(
                    np.where(named, values, group.constrain(own, scale)), scale
                )
                row[:] = mixed if np.isfinite(mixed).all() else row
        held = any(name in fixed for name in group.names)
        free[:, where] = placed if held else group.inside(placed)
    return free


class _Opened(Model):
    """A model in which some groups have their parameters themselves as free numbers."""

    def __init__(self, model: Model, opened: tuple[bool, ...]) -> None:
        super().__init__(*model._components)
        self._model, self._opened = model, opened

    def __eq__(self, other: object) -> bool:
        return type(other) is _Opened and (self._model, self._opened) == (
            other._model,
            other._opened,
        )

    def __hash__(self) -> int:
        return hash((self._model, self._opened))

    @functools.cached_property
    def _groups(self) -> tuple[Constraint, ...]:
        pairs = zip(self._model._groups, self._opened, strict=True)
        return tuple(Direct(group.names, group) if opened else group for group, opened in pairs)


def separable(model: Model, *subsets: Collection[str]) -> Model:
    """The model with free numbers such that each subset of parameters can be held by itself."""
    opened = tuple(
        any(0 < sum(name in names for name in group.names) < len(group.names) for names in subsets)
        for group in model._groups
    )
    return _Opened(model, opened) if any(opened) else model
