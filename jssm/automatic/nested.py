"""A candidate's problem, posed so that it needs no program of its own.

The rounded program of `models/rounded.py` serves most candidates. It cannot serve long periods,
many gaps or collinear regressors. There a candidate is a wider ARIMA with its last lags held at
zero, so the wider model's program serves all that are nested in it.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jssm.automatic.batches import shared_recipe
from jssm.data.series import Series
from jssm.estimation.problem import Case, Estimate, Evaluation, Objective, Problem
from jssm.estimation.rank_one_objective import RankOneObjective
from jssm.models.model import Model
from jssm.models.parameters import ParameterSpace
from jssm.posing.problems import Recipe, pose


class _FromWhiteNoise(ParameterSpace):
    """Parameters whose only start, beside any guess, has every lag at zero."""

    @functools.cached_property
    def _own(self) -> Float[np.ndarray, "candidates k"]:
        return self.is_sd[None] * 1.0


@functools.lru_cache(maxsize=1024)
def candidate_recipe(model: Model, large: bool) -> Recipe:
    """The recipe for one search, where a fit would screen many starts and search from several."""
    recipe = shared_recipe(model, large)
    return recipe._replace(space=_FromWhiteNoise(recipe.space.groups), found={})


@dataclasses.dataclass(frozen=True)
class Nested(Objective):
    """The objective of a wider model, for a space that has only some of its parameters."""

    wider: Objective
    space: ParameterSpace

    method = property(lambda self: self.wider.method)
    one_kernel = property(lambda self: self.wider.one_kernel)

    def embedding(self, space: ParameterSpace) -> tuple[ParameterSpace, Any]:
        inner, places = self.wider.embedding(self.space)
        return inner, places[[self.space.names.index(name) for name in space.names]]

    def most_at_once(self, wide: bool) -> int | None:
        return self.wider.most_at_once(wide)

    def arrays(self, cases: Sequence[Case]) -> Any:
        return self.wider.arrays(cases)

    def prepare(self, row: Any) -> Any:
        return self.wider.prepare(row)

    def loglik(self, values: Float[Array, " k"], row: Any) -> tuple[Float[Array, ""], Evaluation]:
        return self.wider.loglik(values, row)


def pose_rounded(own: Recipe, case: Case) -> Problem | None:
    """A candidate's problem for the rounded program, from the case of one with other lags.

    It has no route to fall back on. The rank-one recursion fails next to a unit root, where a
    candidate would not be chosen anyway.
    """
    case = case._replace(gauge=np.ones(len(own.space.names)))
    objective = own.builder.rounded and RankOneObjective.of(own.builder, case, False)
    return Problem(own.space, (objective,), case) if objective else None


def pose_within(own: Recipe, wider: Recipe, series: Series, general: bool) -> Problem | Estimate:
    """A candidate's problem, by the `general` filters or else by the rank-one recursion alone."""
    problem = pose(wider, series, "auto")
    if isinstance(problem, Estimate):
        return problem
    ways = [way for way in problem.objectives if (way.method != "rank_one") == general]
    nested = tuple(Nested(way, wider.space) for way in ways or problem.objectives)
    return Problem(own.space, nested, problem.case._replace(gauge=np.ones(len(own.space.names))))
