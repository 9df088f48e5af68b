"""The log-likelihood of non-Gaussian observations: Laplace's, or one from importance sampling."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jssm.base.linalg import variances
from jssm.base.sizes import round_length
from jssm.base.status import FitStatus, Status
from jssm.estimation.filter_objective import FilterObjective, predictions_task
from jssm.estimation.problem import Estimate, Evaluation, Reading
from jssm.inference.importance import degeneracy, weighted_paths
from jssm.models.builders import Builder
from jssm.models.parameters import Mask, ParameterSpace, Rows
from jssm.nongaussian.approximation import Quadratics, worst
from jssm.nongaussian.densities import Separated, separate
from jssm.nongaussian.entry import passes_for
from jssm.nongaussian.laplace import laplace
from jssm.nongaussian.mode import Guess
from jssm.nongaussian.refinement import refine
from jssm.routes.choose import Stage, for_derivatives
from jssm.system.nongaussian import size_by_step
from jssm.system.statespace import unchecked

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

    def units(self, space: ParameterSpace, free: Rows, moves: Mask) -> Rows:
        """Such observations say little about a variance, and least about a small one.

        So a standard deviation's unit is twice its geometric mean with its largest candidate.
        """
        unit = space.units(free, moves)
        largest = np.maximum(unit, space.candidates.max(axis=0))
        return np.where(space.is_sd, 2 * np.sqrt(unit * largest), unit)

    def most_at_once(self, wide: bool) -> int | None:
        return None if self.sampling else super().most_at_once(wide)

    def blank_memory(self) -> Remembered:
        shape = self.length, len(self.builder.families)
        return Remembered(np.full(shape, np.nan), np.zeros(()), np.ones(()))

    def recalling(self, row: Any, memory: Remembered, ranking: bool) -> Any:
        searching = jnp.where(jnp.isnan(memory.mode).any(), 0.0, _FOR_SEARCHING)
        return *row, Guess(memory.mode, jnp.asarray(_FOR_RANKING if ranking else searching, float))

    def loglik(self, values: Float[Array, " k"], row: Any) -> tuple[Float[Array, ""], Evaluation]:
        y, known, *guess = row
        parts = separate(self.builder.observed_system(values, known), y)
        memory = self.blank_memory()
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

    def _read_near_mode(self, task: Any, parts: Separated, refined: bool) -> Reading:
        """A task's moments for Laplace's approximation, or for the refined one."""
        passes = passes_for(parts, None, self.stage, self.builder.sparsity)
        loglik, (status, mode, _, at_mode) = laplace(passes, parts)
        if refined:
            found = refine(passes, parts, mode)
            quadratics, status = found.quadratics.invertible(parts), worst(status, found.status)
        else:
            quadratics = Quadratics.at(parts, mode)
        ssm, data = quadratics.stand_in(parts)
        if refined:  # Without noise in the gaps, their predictions are those of the signal.
            seen = data.observed.any(axis=1)[:, None, None]
            ssm = unchecked(ssm, obs_cov=jnp.where(seen, ssm.obs_cov, 0))
        outcome, accuracy = passes(Partial(task), ssm, data)
        assert accuracy is not None
        holds = ~(at_mode.inaccurate | accuracy.inaccurate) & (worst(status, outcome.status) == 0)
        return Reading(outcome.value[0], outcome.value[1], loglik, holds)

    def _reading(self, task: Any, values: Float[Array, " k"], row: Any) -> Reading:
        """The components at the mode. Only a Gaussian column has noise among them."""
        parts = separate(self.builder.observed_system(values, row[1]), row[0])
        found = self._read_near_mode(task, parts, refined=False)
        is_noise = np.arange(found.mean.shape[-1]) == len(self.builder.parts)
        kept = (parts.densities.gaussian[:, None] | ~is_noise[None])[None]
        mean, var = (jnp.where(kept, x, 0) if x.size else x for x in found[:2])
        return found._replace(mean=mean, var=var)

    def predictions(self, values: Float[Array, " k"], row: Any) -> Reading:
        """At steps with nothing observed, the signal's moments given the steps before.

        Beside its mean stands the size, and beside its variance that of the noise: (length, p, 2).
        """
        system = self.builder.observed_system(values, row[1])
        found = self._read_near_mode(predictions_task, separate(system, row[0]), refined=True)
        size, noise = size_by_step(system), variances(system.ssm.obs_cov)
        pairs = jnp.broadcast_arrays(found.mean, size), jnp.broadcast_arrays(found.var, noise)
        return found._replace(mean=jnp.stack(pairs[0], -1), var=jnp.stack(pairs[1], -1))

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
