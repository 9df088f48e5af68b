"""A candidate as a wider ARIMA whose last lags are held at zero.

Then a few models stand for all the orders that a search tries, and candidates of different orders
share programs and calls.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from jssm.automatic.batches import shared_recipe
from jssm.models.model import Model
from jssm.models.parameters import ParameterSpace
from jssm.models.rounded import ORDERS
from jssm.posing.problems import Recipe

Lags = tuple[int, int, int, int]  # p, q, P and Q
_FEW = 3  # So many lags beside the seasonal ones fit the sizes of a compact form.


class _FromWhiteNoise(ParameterSpace):
    """Parameters whose only start, beside any guess, has every lag at zero."""

    @functools.cached_property
    def _own(self) -> Float[np.ndarray, "candidates k"]:
        return self.is_sd[None] * 1.0


@functools.lru_cache(maxsize=256)
def candidate_recipe(model: Model, large: bool) -> Recipe:
    """The recipe for one search, where a fit would screen many starts and search from several."""
    recipe = shared_recipe(model, large)
    return recipe._replace(space=_FromWhiteNoise(recipe.space.groups), found={})


def widest(lags: Lags, most: tuple[int, int]) -> Lags:
    """Orders that hold these, for a model that needs a program of its own. `most` has p and q."""
    return *most, max(lags[2:]), max(lags[2:])


def slightly_wider(lags: Lags, most: tuple[int, int], constant: bool) -> Lags:
    """Orders that hold these and take about as long, in the form of `models/rounded.py`."""
    p, q, P, Q = widest(lags, ORDERS[:2] if max(lags[:2]) <= ORDERS[0] else most)
    if P and lags[0] <= _FEW and lags[1] <= _FEW - constant:
        p, q = _FEW, _FEW - constant
    return (p, q, P, Q) if lags[0] or lags[2] else (0, q, 0, Q)


@functools.lru_cache(maxsize=4096)
def within(lags: Lags, wider: Lags) -> Bool[np.ndarray, " k"]:
    """Which parameters of the wider model are those of the narrower. The variance is the last."""
    each = zip(lags, wider, strict=True)
    return np.array([*(j < own for own, k in each for j in range(k)), True])


def coefficients(lags: Lags, values: Float[np.ndarray, " k"]) -> list[list[float]]:
    """The coefficients of each of the four lag polynomials."""
    ends = itertools.accumulate(lags, initial=0)
    return [values[start:stop].tolist() for start, stop in itertools.pairwise(ends)]


def laid_out(polynomials: Sequence[list[float]], lags: Lags, var: float) -> Float[np.ndarray, " k"]:
    """The parameters with these coefficients, cut or filled with zeros to the given orders."""
    each = zip(polynomials, lags, strict=True)
    return np.array([*(x for own, k in each for x in (own + [0.0] * k)[:k]), var])
