"""Estimates at a unit root or at infinity: which they are, and what they suggest."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from jssm.models.constraints import Constraint, Damping, Invertible, Reciprocal, Scale, Stationary
from jssm.models.matrices import VectorMovingAverage
from jssm.models.model import Model
from jssm.posing.problems import free_numbers
from jssm.results.history import History

_NEAR = 0.01  # of a standard error, which for a root near the circle is about 1 / n
_VANISHED = 1e-3  # for the noise that a dispersion adds, as a share of the data's own


def _outermost_roots(history: History) -> Iterator[tuple[Constraint, Any]]:
    """Each group that has a lag polynomial, with its inverse root of largest modulus."""
    for group in history.model._groups if isinstance(history.model, Model) else ():
        if len(roots := group.roots(np.array([history.params[name] for name in group.names]))):
            yield group, roots[np.abs(roots).argmax()]


def on_unit_circle(history: History) -> list[str]:
    """The parameters of each polynomial with a root that the data cannot tell from the circle."""
    near, groups = _NEAR / len(history.whole.y), _outermost_roots(history)
    return [name for group, root in groups if abs(1 - abs(root)) < near for name in group.names]


def vanished_noise(history: History) -> list[str]:
    """The dispersions, shapes and degrees of freedom as good as infinite, and scales as zero."""
    model = history.model
    groups = model._groups if isinstance(model, Model) else ()
    if not (
        names := [
            n for group in groups if isinstance(group, Reciprocal | Scale) for n in group.names
        ]
    ):
        return []
    values = np.array([history.params[name] for name in model.param_names])
    free = free_numbers(model, history.whole.inputs, values)
    return [name for name in names if free[model.param_names.index(name)] < _VANISHED]


def _suggestion(group: Constraint, root: Any) -> str:
    seasonal, at_one = "seasonal_" in group.names[0], abs(root - 1) < 0.1
    difference = "seasonal difference" if seasonal else "difference"
    if isinstance(group, Damping):
        return "Nothing dies out, which suggests an undamped trend, or a Seasonal for a cycle."
    if isinstance(group, Invertible | VectorMovingAverage):
        if at_one:
            return f"The moving average has a unit root, which suggests one {difference} too many."
        return "The moving average has a root on the unit circle, which suggests too many lags."
    if not at_one:
        return "The autoregression has a root on the unit circle, which suggests a Seasonal."
    where = "in its place" if isinstance(group, Stationary) else "of the series, or a common Level"
    return f"The autoregression has a unit root, which suggests a {difference} {where}."


def suggestions(history: History, boundary: Collection[str]) -> list[str]:
    """In words, what each polynomial that has ended at the unit circle says about the model."""
    notes = [
        f"{name} is as good as infinite, which suggests a simpler family, such as Poisson for "
        "counts or Irregular for Student's t."
        for name in vanished_noise(history)
        if name in boundary and history.model._space.is_sd[history.model.param_names.index(name)]
    ]
    for group, root in _outermost_roots(history):
        if (names := [name for name in group.names if name in boundary]) and abs(root) > 0.9:
            span = names[0] if len(names) == 1 else f"{names[0]} to {names[-1]}"
            notes.append(f"{span}: {_suggestion(group, root)}")
    return notes
