"""The ARIMA model that a sum of components implies for its one series."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jssm.base.arrays import AnyArray, array_module, multiply

ONE, DIFFERENCE = np.ones(1), np.array([1.0, -1.0])


class Arma(NamedTuple):
    """A differenced series: `ar(L)` times it, less any mean, has the autocovariances `acov`."""

    acov: Float[AnyArray, " k"]
    ar: Float[AnyArray, " a"]
    mean: Any = None
    has_ar: Any = None  # where the model is data: false if `ar` is one whatever the parameters


class ReducedForm(NamedTuple):
    """`ar(L) differences(L) y` is a sum of independent moving averages.

    Polynomials are listed from lag zero. The differences have roots on the unit circle alone, one
    for each diffuse direction, and do not depend on the parameters.
    """

    differences: np.ndarray
    ar: Float[AnyArray, " a"]
    shocks: list[tuple[Any, Float[AnyArray, " k"]]]  # a variance and a `spectrum` for each

    def autocovariances(self) -> Float[AnyArray, " k"]:
        """The autocovariances of the moving averages' sum from lag zero, at least `len(ar)`."""
        halves = [(variance, both[len(both) // 2 :]) for variance, both in self.shocks]
        k = max(len(self.ar), *(len(half) for _, half in halves))
        total: Any = 0
        for variance, half in halves:
            total = total + variance * array_module(half).pad(half, (0, k - len(half)))
        return total


def spectrum(ma: Any) -> Float[AnyArray, " k"]:
    """The autocovariances of a moving average of unit noise, from the last negative lag up."""
    return multiply(ma, ma[::-1])


def add_forms(forms: Sequence[ReducedForm]) -> ReducedForm:
    """The form of a sum: each part is multiplied through by the others' polynomials."""
    shocks = []
    for i, form in enumerate(forms):
        others = [poly for j, other in enumerate(forms) if j != i for poly in other[:2]]
        through = spectrum(multiply(*others))
        shocks += [(variance, multiply(own, through)) for variance, own in form.shocks]
    differences: Any = multiply(*(form.differences for form in forms))
    return ReducedForm(differences, multiply(*(form.ar for form in forms)), shocks)
