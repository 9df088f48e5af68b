"""Dynamic factor models: a few stationary factors behind many series."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jssm.base.arguments import check_count
from jssm.components.several import Joint
from jssm.components.varma import lag_group, lag_matrices, varma_block, varma_states
from jssm.models.blocks import Block
from jssm.models.constraints import Constraint
from jssm.models.matrices import Free


@dataclasses.dataclass(frozen=True, repr=False)
class DynamicFactor(Joint):
    """A few stationary factors that follow a vector autoregression, and load on the columns of y.

    The factors' shocks are independent with variance 1. Column j has no loading on factors after
    the j-th, which fixes their rotation but not their signs. The parameters are
    `factors.loading[column,factor1]`, `factors.ar1[factor1,factor1]` and so on.

    This is the common part alone. Add each series' own noise, as in
    `jssm.DynamicFactor(1, order=2) + jssm.independent(jssm.Irregular())`.

    Args:
        factors: How many.
        order: That of their autoregression.
        name: The prefix of the parameters' names.
    """

    factors: int = 1
    _: dataclasses.KW_ONLY
    order: int = 1
    name: str = "factors"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("factors", self.factors)
        check_count("order", self.order, least=0)

    @property
    def _searches(self) -> int:
        return 4 * self.factors

    def _constraints(self) -> tuple[Constraint, ...]:
        places = self._loading_places(self.factors)
        even = [(0.7 if j in (0, i) else 0.1) for i, j in places.values()]
        mixed = np.random.default_rng(0).uniform(-1, 1, (7, len(places)))
        loadings = Free(tuple(places), (tuple(even), *map(tuple, mixed.tolist())), power=1)
        return loadings, *lag_group("ar", self.order, self._check_factors(self.factors))

    def _size(self) -> int:
        return self.factors * max(self.order, 1)

    def _states(self) -> tuple[str, ...]:
        return varma_states(self._check_factors(self.factors), self.order)

    def _units(self, known: Any, series: np.ndarray) -> dict[str, float]:
        return {name: series[i] for name, (i, _) in self._loading_places(self.factors).items()}

    def _block(self, params: Mapping[str, Any], known: Any) -> Block:
        k = self.factors
        ar = lag_matrices(params, "ar", self.order, self._check_factors(k))
        return varma_block(self._loadings(params, k), ar, np.zeros((0, k, k)), np.eye(k))
