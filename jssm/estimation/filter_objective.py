"""The log-likelihood from the Kalman filter, which suits any system and any gaps."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jssm.base.sizes import check_size, pad_steps
from jssm.base.status import Route
from jssm.estimation.problem import Case, Evaluation, Objective, Reading
from jssm.inference.filtering import filter_task
from jssm.inference.likelihood import differentiable_by_score
from jssm.inference.prediction import one_step_moments
from jssm.inference.smoothed import part_means_task, parts_task
from jssm.kalman.forward import Forward
from jssm.kalman.records import Answer
from jssm.models.builders import Builder
from jssm.routes.checked import checked_pass, sparsity_of
from jssm.routes.choose import Stage, scorer_on
from jssm.system.observations import Data, prepare, with_gaps
from jssm.system.statespace import StateSpace

# In steps times states squared: the most for one series that shares a call, and for a whole call.
# That bounds the memory, and the wait after Ctrl-C.
COSTLY, _MOST_IN_TURN, _MOST_IN_LANES = 2**18, 2**19, 2**24


def _terms_task(forward: Forward) -> Answer:
    return Answer(filter_task(forward).value["loglik_terms"])


def predictions_task(forward: Forward) -> Answer:
    """The moments of each observation given those before it."""
    return Answer(one_step_moments(forward))


@dataclasses.dataclass(frozen=True)
class FilterObjective(Objective):
    """The likelihood on one general route. Its gradient is the smoother's score.

    Attributes:
        length: The steps, with gaps appended so that series of similar length share a program.
        differentiated: Whether that gradient is differentiated in turn, so its accuracy counts too.
    """

    builder: Builder
    stage: Stage
    length: int
    differentiated: bool = False

    method = property(lambda self: self.stage.route.name.lower())

    def most_at_once(self, wide: bool) -> int | None:
        work = self.length * max(self.builder.states, 2) ** 2
        if work > COSTLY or not self.builder.states or self.stage.route != Route.EXACT:
            return None
        return min(1024, _MOST_IN_LANES // work) if wide else min(64, _MOST_IN_TURN // work)

    def row(self, y: Float[np.ndarray, "n *p"], known: Any) -> tuple[Any, Any]:
        """One series, padded."""
        check_size(self.builder.states, len(y))
        known = jax.tree.map(lambda x: pad_steps(x, self.length, 0.0), known)
        return pad_steps(y, self.length, np.nan), known

    def arrays(self, cases: Sequence[Case]) -> Any:
        return jax.tree.map(lambda *x: np.stack(x), *(self.row(c.y, c.known) for c in cases))

    def _system(self, values: Float[Array, " k"], row: Any) -> tuple[StateSpace, Data]:
        y, known = row
        return prepare(*self.builder.system(values, known, y))

    def loglik(self, values: Float[Array, " k"], row: Any) -> tuple[Float[Array, ""], Evaluation]:
        ssm, data = self._system(values, row)
        sparsity = self.builder.sparsity or sparsity_of(ssm, None)
        scored = scorer_on(self.stage, ssm, sparsity, self.differentiated)
        loglik, (totals, accuracy) = differentiable_by_score(scored)(ssm, with_gaps(data))
        return loglik, Evaluation.of(loglik, totals, accuracy)

    def gradient(self, values: Float[Array, " k"], row: Any) -> tuple[Float[Array, " k"], Any]:
        """The gradient, and beside it the log-likelihood and the accuracy."""
        gradient, at = jax.grad(self.loglik, has_aux=True)(values, row)
        return gradient, (at.loglik, at.accuracy)

    def _read(self, task: Any, values: Float[Array, " k"], row: Any) -> Any:
        (ssm, data), (route, head) = self._system(values, row), self.stage
        sparsity = None if task is _terms_task else self.builder.sparsity or sparsity_of(ssm, None)
        return checked_pass(Partial(task), ssm, data, None, route, sparsity, head)

    def terms(self, values: Float[Array, " k"], row: Any) -> tuple[Float[Array, " n"], Any]:
        """Each step's share of the log-likelihood, and beside it their sum and the accuracy."""
        outcome, accuracy = self._read(_terms_task, values, row)
        return outcome.value, (outcome.loglik, accuracy)

    def _reading(self, task: Any, values: Float[Array, " k"], row: Any) -> Reading:
        outcome, accuracy = self._read(task, values, row)
        holds = ~accuracy.inaccurate & jnp.equal(outcome.status, 0)
        return Reading(outcome.value[0], outcome.value[1], outcome.loglik, holds)

    def predictions(self, values: Float[Array, " k"], row: Any) -> Reading:
        """The moments of each observation given those before it, (length, p)."""
        return self._reading(predictions_task, values, row)

    def components(self, values: Float[Array, " k"], row: Any) -> Reading:
        """The smoothed moments of each component, and last of the noise, (length, p, parts)."""
        return self._reading(functools.partial(parts_task, self.builder.parts), values, row)

    def component_means(self, values: Float[Array, " k"], row: Any) -> Reading:
        """`components` with no variances."""
        return self._reading(functools.partial(part_means_task, self.builder.parts), values, row)
