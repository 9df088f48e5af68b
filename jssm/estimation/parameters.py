"""A model's parameters as one vector of free numbers, and the candidates for a start."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jssm.models.arrays import AnyArray
from jssm.models.constraints import Constraint, Variance
from jssm.models.model import Model

_MOST_CANDIDATES = 32


def _slices(model: Model) -> Iterator[tuple[Constraint, slice]]:
    start = 0
    for group in model._groups:
        yield group, slice(start, start + len(group.names))
        start += len(group.names)


def constrain(model: Model, free: Float[AnyArray, "k *batch"], scale: Any) -> dict[str, Any]:
    """The named parameters, in the units of data whose noise has about the given scale."""
    params = {}
    for group, where in _slices(model):
        values = group.constrain(free[where], scale)
        params.update({name: values[i] for i, name in enumerate(group.names)})
    return params


def is_variance(model: Model) -> np.ndarray:
    """Which free numbers are standard deviations."""
    return np.array([isinstance(group, Variance) for group in model._groups for _ in group.names])


def candidates(model: Model) -> np.ndarray:
    """Starts to try, one in each row: every combination of the groups' own, or a fixed sample."""
    options = [group.candidates() for group in model._groups]
    if math.prod(map(len, options)) <= _MOST_CANDIDATES:
        return np.array([np.concatenate(row) for row in itertools.product(*options)])
    rng = np.random.default_rng(0)
    return np.hstack(
        [rng.permutation(np.resize(o, (_MOST_CANDIDATES, o.shape[1]))) for o in options]
    )


def with_start(
    model: Model, free: np.ndarray, scale: float, start: Mapping[str, Any]
) -> np.ndarray:
    """`free`, with the user's starting values put in. Other coefficients of their group are zero.

    A standard deviation of zero, or a moving average on the unit circle, is a stationary point that
    a gradient method could not leave. Such a start is moved just inside.
    """
    free = free.copy()
    for group, where in _slices(model):
        if any(name in start for name in group.names):
            values = np.array([start.get(name, 0.0) for name in group.names], float)
            free[where] = group.inside(group.unconstrain(values, scale))
    return free
