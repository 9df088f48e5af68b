"""The log-likelihood of non-Gaussian observations: Laplace's, or one from importance sampling."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jssm.base.sizes import round_length
from jssm.base.status import FitStatus, Status
from jssm.estimation.filter_objective import FilterObjective
from jssm.estimation.problem import Estimate, Evaluation
from jssm.inference.importance import degeneracy, weighted_paths
from jssm.models.builders import Builder
from jssm.nongaussian.densities import separate
from jssm.nongaussian.entry import passes_for
from jssm.nongaussian.laplace import laplace
from jssm.nongaussian.mode import Guess
from jssm.routes.choose import Stage, for_derivatives

Sampling = tuple[int, int]  # the number of draws, and the seed
# From the last mode, a search for the next ends after a step of this size, which leaves an error of
# about its square. The steps shrink with the optimiser's own, so its result has no such error.
_FOR_SEARCHING, _FOR_RANKING = 0.04, 0.4


class Remembered(NamedTuple):
    """What an evaluation leaves for the next one, and for the report of the fit."""

    mode: Any  # NaN where there is none to start from
    status: Any  # a `Status`, as a float
    share: Any  # the effective share of the draws


@dataclasses.dataclass(frozen=True)
class LaplaceObjective(FilterObjective):
    """The likelihood on one route. With `sampling`, it uses the same random numbers throughout.

    No common factor scales this noise, so an evaluation reports that the given scale is the best.
    """

    sampling: Sampling | None = None

    reach = 3.0  # Such observations say less about a variance than Gaussian ones do.

    def most_at_once(self, wide: bool) -> int | None:
        return None if self.sampling else super().most_at_once(wide)

    def blank_memory(self) -> Remembered:
        shape = self.length, len(self.builder.families)
        return Remembered(np.full(shape, np.nan), np.zeros(()), np.ones(()))

    def recalling(self, row: Any, memory: Remembered, ranking: bool) -> Any:
        return *row, Guess(
            memory.mode, jnp.asarray(_FOR_RANKING if ranking else _FOR_SEARCHING, float)
        )

    def loglik(self, values: Float[Array, " k"], row: Any) -> tuple[Float[Array, ""], Evaluation]:
        y, known, *guess = row
        parts, memory = (
            separate(self.builder.observed_system(values, known), y),
            self.blank_memory(),
        )
        if self.sampling:
            key, pairs = jax.random.key(self.sampling[1]), -(-self.sampling[0] // 2)
            paths = weighted_paths(key, parts, None, self.stage, pairs)
            loglik, status, totals, accuracy = paths.loglik, *paths[-3:]
            memory = memory._replace(share=paths.effective_share)
        else:
            passes = passes_for(parts, None, self.stage, self.builder.sparsity)
            found = laplace(passes, parts, guess[0] if guess else None)
            loglik, (status, mode, totals, accuracy) = found
            memory = memory._replace(mode=mode)
        if not self.builder.moves_geometry:
            accuracy = accuracy._replace(interleaved=jnp.zeros_like(accuracy.interleaved))
        accuracy = for_derivatives(accuracy, ("design",) * self.differentiated, self.stage.route)
        memory = memory._replace(status=jnp.asarray(status, float))
        at = Evaluation.of(loglik, totals, accuracy)
        return loglik, at._replace(squares=at.spare, memory=lax.stop_gradient(memory))

    def reviewed(self, estimate: Estimate, memory: Remembered) -> Estimate:
        if memory.status == Status.NO_MODE:
            return Estimate.refused(FitStatus.NO_MODE, Status.NO_MODE.message)
        if self.sampling:
            return estimate._replace(note=degeneracy(float(memory.share), self.sampling[0]))
        return estimate


def objective_on(
    builder: Builder, stage: Stage, steps: int, sampling: Sampling | None, differentiated: bool
) -> FilterObjective:
    """The objective that suits a builder, on a general route and for a series of so many steps."""
    length = round_length(steps) if builder.can_pad else steps
    if builder.families:
        return LaplaceObjective(builder, stage, length, differentiated, sampling)
    return FilterObjective(builder, stage, length, differentiated)
