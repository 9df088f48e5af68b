"""The ARIMA model that a sum of components implies for its one series."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jssm.models.arrays import AnyArray, array_module, multiply

ONE, DIFFERENCE = np.ones(1), np.array([1.0, -1.0])


class ReducedForm(NamedTuple):
    """`ar(L) differences(L) y` is a sum of independent moving averages.

    Polynomials are listed from lag zero. The differences have roots on the unit circle alone, one
    for each diffuse direction, and do not depend on the parameters.
    """

    differences: np.ndarray
    ar: Float[AnyArray, " a"]
    shocks: list[tuple[Any, Float[AnyArray, " k"]]]  # a variance and a polynomial for each

    def autocovariances(self) -> Float[AnyArray, " k"]:
        """Those of the sum of moving averages, from lag zero, at least as many as `ar` has."""
        k = max(len(self.ar), *(len(ma) for _, ma in self.shocks))
        total: Any = 0
        for variance, ma in self.shocks:
            own = multiply(ma, ma[::-1])[len(ma) - 1 :]
            total = total + variance * array_module(own).pad(own, (0, k - len(ma)))
        return total


def add_forms(forms: Sequence[ReducedForm]) -> ReducedForm:
    """The form of a sum: each part is multiplied through by the others' polynomials."""
    shocks = []
    for i, form in enumerate(forms):
        others = [poly for j, other in enumerate(forms) if j != i for poly in other[:2]]
        shocks += [(variance, multiply(ma, *others)) for variance, ma in form.shocks]
    differences: Any = multiply(*(form.differences for form in forms))
    return ReducedForm(differences, multiply(*(form.ar for form in forms)), shocks)
