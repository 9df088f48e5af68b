"""Parameters as one vector of free numbers: their map to valid values, and where to start.

Free numbers have no units. A parameter is `gauge * constrain(free, scale)`, where the scale is that
of the data's noise, and the gauge brings in the units of regressors, times and several series.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jssm.base.arrays import array_module
from jssm.models.constraints import Constraint, Direct, Numbers, Variance
from jssm.models.matrices import Free

Vector = Float[np.ndarray, " k"]  # with an entry for each parameter
Mask = Bool[np.ndarray, " k"]
Rows = Float[np.ndarray, "series k"]
ByName = Mapping[str, Any]
_MOST_CANDIDATES = 32  # for each search


@dataclasses.dataclass(frozen=True)
class ParameterSpace:
    """What a search knows about the parameters.

    Attributes:
        groups: The parameters in order, in groups that are constrained together.
        searches: From how many starts to search. More than one suits several peaks.
        scalable: Whether multiplying the scale multiplies all the noise.
        known_units: Whether a change of order one in each free number matters. If not, the search
            measures their units from the curvature.
    """

    groups: tuple[Constraint, ...]
    searches: int = 1
    scalable: bool = True
    known_units: bool = True

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.groups)

    def __hash__(self) -> int:
        return self._hash

    @staticmethod
    def unconstrained(start: Vector, known_units: bool = True) -> "ParameterSpace":
        """Parameters that are their own free numbers, with one start."""
        group = Free(tuple(map(str, range(len(start)))), (tuple(start.tolist()),))
        return ParameterSpace((group,), scalable=False, known_units=known_units)

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """The names of the parameters, in order."""
        return tuple(name for group in self.groups for name in group.names)

    @functools.cached_property
    def nameless(self) -> "ParameterSpace":
        """The same map from free numbers to parameters, for a program's key."""

        def blank(group: Constraint) -> Constraint:
            inner = {"group": blank(group.group)} if isinstance(group, Direct) else {}
            return dataclasses.replace(group, names=("",) * len(group.names), **inner)

        return ParameterSpace(tuple(map(blank, self.groups)))

    def _slices(self) -> Iterator[tuple[Constraint, slice]]:
        start = 0
        for group in self.groups:
            yield group, slice(start, start := start + len(group.names))

    def constrain(self, free: Numbers, scale: Any) -> Numbers:
        """The parameters, in the units of data whose noise has about the given scale."""
        values = [group.constrain(free[where], scale) for group, where in self._slices()]
        return array_module(values).concatenate(values)

    def unconstrain(self, values: Vector, scale: float) -> Vector:
        """The inverse of `constrain`."""
        return np.concatenate([g.unconstrain(values[where], scale) for g, where in self._slices()])

    @functools.cached_property
    def is_sd(self) -> Mask:
        """Which free numbers are standard deviations."""
        return np.array([isinstance(group, Variance) for group in self.groups for _ in group.names])

    def among(self, names: Collection[str]) -> Mask:
        """Which free numbers belong to the named parameters."""
        return np.array([name in names for name in self.names], bool)

    def units(self, free: Rows, moves: Mask) -> Rows:
        """The units in which to search from these starts: a change that matters in each number."""
        unit = np.hstack([group.reach(free[:, where]) for group, where in self._slices()])
        return np.where(moves & (unit > 0), unit, 1)

    @functools.cached_property
    def candidates(self) -> Float[np.ndarray, "candidates k"]:
        """Starts to try: every combination of the groups' own, or their first and a sample."""
        options, most = [g.candidates() for g in self.groups], _MOST_CANDIDATES * self.searches
        if math.prod(map(len, options)) <= most:
            return np.array([np.concatenate([[], *row]) for row in itertools.product(*options)])
        rng = np.random.default_rng(0)
        sample = np.hstack([rng.permutation(np.resize(o, (most, o.shape[1]))) for o in options])
        return np.vstack([np.concatenate([o[0] for o in options]), sample])

    def candidates_with(
        self, scale: float, gauge: Vector, start: ByName, fixed: ByName
    ) -> Float[np.ndarray, "candidates k"]:
        """The candidates, with the user's starting and fixed values put in.

        A standard deviation of zero, or a moving average on the unit circle, is a stationary point
        that a gradient method could not leave. Such a start is moved just inside.
        """
        free, given = self.candidates.copy(), {**start, **fixed}
        for group, where in self._slices():
            named = np.array([name in given for name in group.names])
            if not named.any():
                continue
            values = np.array([given.get(name, 0.0) for name in group.names], float) / gauge[where]
            placed = np.tile(group.unconstrain(values, scale), (len(free), 1))
            if not named.all():  # The rest keep each candidate's values, or on a clash are zero.
                for row, own in zip(placed, free[:, where], strict=True):
                    mixed = np.where(named, values, group.constrain(own, scale))
                    mixed = group.unconstrain(mixed, scale)
                    row[:] = mixed if np.isfinite(mixed).all() else row
            held = any(name in fixed for name in group.names)
            free[:, where] = placed if held else group.inside(placed)
        return free

    def separating(self, *subsets: Collection[str]) -> "ParameterSpace":
        """The same parameters, with free numbers such that each subset can be held by itself."""

        def is_split(names: tuple[str, ...]) -> bool:
            return any(0 < len(set(names) & set(subset)) < len(names) for subset in subsets)

        groups = tuple(Direct(g.names, g) if is_split(g.names) else g for g in self.groups)
        return dataclasses.replace(self, groups=groups)
