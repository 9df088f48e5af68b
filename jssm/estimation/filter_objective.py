"""The log-likelihood and its gradient from the general filter, for any way of building a system."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from jssm.base.programs import compiled
from jssm.estimation.batches import stop_if_abandoned
from jssm.estimation.optimise import Optimiser, Search
from jssm.kalman.attempts import attempt
from jssm.kalman.branching import first_that_holds
from jssm.kalman.forward import Forward
from jssm.kalman.health import Answer
from jssm.kalman.projection import is_wide, projected_score
from jssm.kalman.scoring import ScoreTask
from jssm.kalman.status import Route
from jssm.kalman.tally import Totals
from jssm.system.checks import AXES
from jssm.system.data import Data, prepare
from jssm.system.statespace import StateSpace

# (free numbers, other arrays, y) -> the system and the observations that it describes. Hashable.
Build = Callable[[Float[Array, " k"], Any, Float[Array, "n p"]], tuple[StateSpace, Any]]


class Evaluation(NamedTuple):
    """The likelihood at one point."""

    loglik: Float[Array, ""]
    grad: Float[Array, " k"]
    totals: Totals
    accurate: Bool[Array, ""]


class Frame(NamedTuple):
    """The optimiser's view: `free = x * unit`, and it minimises `-loglik / scalars - offset`."""

    unit: Float[Array, " k"]
    scalars: Float[Array, ""]
    offset: Float[Array, ""]

    def objective(self, at: Evaluation) -> tuple[Array, Array]:
        """The value and the gradient for x."""
        return -at.loglik / self.scalars - self.offset, -at.grad * self.unit / self.scalars


def _score_and_totals(score: ScoreTask, forward: Forward) -> Answer:
    # Only the optimiser reads the gradient, so the accuracy that counts is that of the value.
    return Answer((score(forward).value, forward.totals))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Likelihood:
    """The traceable likelihood of one way of building a system, on one route."""

    build: Build
    route: Route

    def __call__(self, free: Array, extra: Any, y: Array) -> Evaluation:
        """Its value and gradient at the free numbers."""

        built: list[Any] = []

        def moving(free: Array) -> tuple[dict[str, Array], Array]:
            ssm, data = prepare(*self.build(free, extra, y))
            inputs = vars(ssm) | {"y": data.values}
            # Whatever depends on the free numbers is traced as they are.
            moved = {name: x for name, x in inputs.items() if type(x) is type(free)}
            built.append({name: x for name, x in inputs.items() if name not in moved})
            return moved, data.observed

        moved, pull_back, observed = jax.vjp(moving, free, has_aux=True)
        inputs, wanted = built[0] | moved, tuple(moved)
        ssm = StateSpace.tree_unflatten(None, [inputs[name] for name in AXES])

        def general(ssm: StateSpace, data: Data) -> Any:
            task = Partial(_score_and_totals, ScoreTask(wanted))
            outcome, doubts = attempt(task, ssm, data, None, self.route)
            return outcome.loglik, *outcome.value, ~doubts.inaccurate

        def projected(ssm: StateSpace, data: Data) -> Any:
            totals, score, holds = projected_score(ssm, data, plan=None, wanted=wanted)
            return (totals.loglik, score, totals, holds), holds

        wide = self.route == Route.EXACT and is_wide(ssm)
        evaluate = first_that_holds(projected, general) if wide else general
        loglik, score, totals, accurate = evaluate(ssm, Data(inputs["y"], observed))
        return Evaluation(loglik, pull_back(score)[0], totals, accurate)


@compiled
def _evaluate(likelihood: Likelihood, free: Array, extra: Any, y: Array) -> Evaluation:
    return likelihood(free, extra, y)


def _traceable(likelihood: Likelihood, extra: Any, y: Array, frame: Frame, x: Array) -> Any:
    return frame.objective(likelihood(x * frame.unit, extra, y))


@dataclasses.dataclass(frozen=True)
class FilterObjective:
    """One series on one route. Programs are shared by all series of the same shape."""

    build: Build
    route: Route
    extra: Any
    y: np.ndarray

    def evaluate(self, free: np.ndarray) -> Evaluation:
        """The likelihood at a point, as NumPy values."""
        stop_if_abandoned()
        inputs = jax.tree.map(np.asarray, (free, self.extra, self.y))
        return jax.device_get(_evaluate(Likelihood(self.build, self.route), *inputs))

    def maximise(
        self, optimiser: Optimiser, free: np.ndarray, frame: Frame, limit: int
    ) -> tuple[Search, Evaluation]:
        """Search from `free`. Returns the search and the likelihood where it ended."""
        unit = np.asarray(frame.unit)
        traceable = Partial(
            _traceable, Likelihood(self.build, self.route), self.extra, self.y, frame
        )
        search = optimiser.minimise_from_python(
            traceable,
            lambda x: frame.objective(self.evaluate(np.asarray(x) * unit)),
            free / unit,
            limit,
        )
        return search, self.evaluate(np.asarray(search.x) * unit)
