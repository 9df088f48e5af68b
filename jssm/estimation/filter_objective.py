"""The log-likelihood from the Kalman filter, which suits any system and any gaps."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jssm.base.sizes import check_size, pad_steps, round_length
from jssm.base.status import Route
from jssm.estimation.problem import Case, Evaluation, Objective
from jssm.inference.filtering import filter_task
from jssm.inference.likelihood import differentiable_by_score
from jssm.kalman.forward import Forward
from jssm.kalman.records import Answer
from jssm.models.builders import Builder
from jssm.routes.checked import checked_pass
from jssm.routes.choose import scorer_on
from jssm.system.observations import Data, prepare, with_gaps
from jssm.system.statespace import StateSpace


def _terms_task(forward: Forward) -> Answer:
    return Answer(filter_task(forward).value["loglik_terms"])


@dataclasses.dataclass(frozen=True)
class FilterObjective(Objective):
    """The likelihood on one general route. Its gradient is the smoother's score.

    Attributes:
        differentiated: Whether that gradient is differentiated in turn, so its accuracy counts too.
    """

    builder: Builder
    route: Route
    differentiated: bool = False

    method = property(lambda self: self.route.name.lower())

    def row(self, y: Float[np.ndarray, "n *p"], known: Any) -> tuple[Any, Any]:
        """One series with gaps appended, so that similar lengths share a program."""
        check_size(self.builder.states, len(y))
        length = round_length(len(y)) if self.builder.can_pad else len(y)
        known = jax.tree.map(lambda x: pad_steps(x, length, 0.0), known)
        return pad_steps(y, length, np.nan), known

    def arrays(self, cases: Sequence[Case]) -> Any:
        return jax.tree.map(lambda *x: np.stack(x), *(self.row(c.y, c.known) for c in cases))

    def _system(self, values: Float[Array, " k"], row: Any) -> tuple[StateSpace, Data]:
        y, known = row
        return prepare(*self.builder.system(values, known, y))

    def loglik(self, values: Float[Array, " k"], row: Any) -> tuple[Float[Array, ""], Evaluation]:
        ssm, data = self._system(values, row)
        scored = scorer_on(self.route, ssm, self.differentiated)
        loglik, (totals, accuracy) = differentiable_by_score(scored)(ssm, with_gaps(data))
        return loglik, Evaluation.of(loglik, totals, accuracy)

    def gradient(self, values: Float[Array, " k"], row: Any) -> tuple[Float[Array, " k"], Any]:
        """The gradient, and beside it the log-likelihood and the accuracy."""
        gradient, at = jax.grad(self.loglik, has_aux=True)(values, row)
        return gradient, (at.loglik, at.accuracy)

    def terms(self, values: Float[Array, " k"], row: Any) -> tuple[Float[Array, " n"], Any]:
        """Each step's share of the log-likelihood, and beside it their sum and the accuracy."""
        ssm, data = self._system(values, row)
        outcome, accuracy = checked_pass(Partial(_terms_task), ssm, data, None, self.route, None)
        return outcome.value, (outcome.loglik, accuracy)
