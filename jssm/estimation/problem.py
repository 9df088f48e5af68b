"""What a search is given, and what it returns.

Components, users' functions and multiscale models all pose a `Problem`. Panels with shared
parameters pose one for each series.
"""

import abc
import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jssm.base.status import FitStatus
from jssm.estimation.optimiser import Optimiser
from jssm.kalman.forward import Totals
from jssm.models.parameters import Mask, ParameterSpace, Rows
from jssm.routes.checked import Accuracy


class Case(NamedTuple):
    """One series, ready to be fitted."""

    y: Float[np.ndarray, "n *p"]  # less any offset that the model absorbs
    known: Any  # what else the likelihood reads, such as regressors
    gauge: Float[np.ndarray, " k"]  # each parameter's units, beyond those of the noise
    scalars: int  # the number of observed values
    diffuse: int  # the number of diffuse states
    states: int
    size: float = 1.0  # the range of y
    resolution: float = 0.0  # the rounding of its values
    offset: Any = 0.0  # what was taken out of y
    guess: Any = None  # starting values from the data, without units, and NaN where there are none
    held: Any = None  # a mask of the parameters that stay at their start, for this series alone
    ahead: int = 0  # the steps at its end that are to be forecast
    sampling: tuple[int, int] | None = None  # the draws and the seed of a sampled likelihood


class Evaluation(NamedTuple):
    """The log-likelihood at a point, with what else a search needs to know of it."""

    loglik: Any
    squares: Any  # the sum of the squared standardised innovations
    spare: Any  # the observed values beyond the identified diffuse directions, as a float
    rank: Any  # the number of those directions, as a float
    accuracy: Accuracy
    memory: Any = None  # see `Objective.blank_memory`

    @staticmethod
    def of(loglik: Array, totals: Totals, accuracy: Accuracy) -> "Evaluation":
        """The evaluation with these parts, which carries no derivative."""
        numbers = loglik, totals.squares, totals.scalars - totals.rank, totals.rank, accuracy.loss
        *parts, loss = (jnp.asarray(x, float) for x in lax.stop_gradient(numbers))
        return Evaluation(*parts, accuracy._replace(loss=loss))  # type: ignore[call-arg, arg-type]


class Reading(NamedTuple):
    """Moments that an objective finds at given parameters, and whether they can be trusted."""

    mean: Any
    var: Any
    loglik: Any
    holds: Any


class Objective(abc.ABC):
    """One way to compute a log-likelihood. It is hashable, and is part of its programs' key."""

    method: Any  # the name that `Fit.method` reports
    one_kernel: Any = False  # whether a CPU may run a whole search as one kernel

    @property
    def model(self) -> Hashable:
        """What tells apart the models that share this objective's program. A chunk has only one."""
        return None

    def embedding(self, space: ParameterSpace) -> tuple[ParameterSpace, Any]:
        """The parameters that the program has, and the places of the given ones among them."""
        if not space.names:  # A program needs one, if only an idle one.
            return ParameterSpace.unconstrained(np.zeros(1)).nameless, np.arange(0)
        return space.nameless, np.arange(len(space.names))

    def units(self, space: ParameterSpace, free: Rows, moves: Mask) -> Rows:
        """The units in which to search this likelihood from the given starts."""
        return space.units(free, moves)

    def most_at_once(self, wide: bool) -> int | None:
        """How many series one call may take, side by side if `wide`.

        None suits a likelihood that is costly to run. Series then go singly, and a search returns
        to Python every few steps.
        """
        return None

    @abc.abstractmethod
    def arrays(self, cases: Sequence[Case]) -> Any:
        """The cases as a pytree of NumPy arrays with a row for each. It may raise ValueError."""

    def prepare(self, row: Any) -> Any:
        """Traced work on one row that all its evaluations share."""
        return row

    def blank_memory(self) -> Any:
        """What one evaluation leaves for the next, such as a mode, as it is before the first."""
        return None

    def recalling(self, row: Any, memory: Any, ranking: bool) -> Any:
        """A prepared row, with what an evaluation nearby has left. `ranking` needs few digits."""
        return row

    def reviewed(self, estimate: "Estimate", memory: Any) -> "Estimate":
        """The estimate, with anything that the evaluation at it has to report."""
        return estimate

    @abc.abstractmethod
    def loglik(self, values: Float[Array, " k"], row: Any) -> tuple[Float[Array, ""], Evaluation]:
        """The log-likelihood of a prepared row, differentiable in the parameters."""


class Problem(NamedTuple):
    """A likelihood to maximise for one series."""

    space: ParameterSpace
    objectives: tuple[Objective, ...]  # the ways to compute it, in the order to try them
    case: Case

    def only(self, rank_one: bool) -> "Problem":
        """With the rank-one recursion alone, or with the others alone, if that leaves any."""
        ways = tuple(way for way in self.objectives if (way.method == "rank_one") == rank_one)
        return self._replace(objectives=ways or self.objectives)


@dataclasses.dataclass(frozen=True)
class Settings:
    """The user's choices for a search. Starting and fixed values are by name."""

    optimiser: Optimiser
    limit: int  # on the steps of one search
    start: Mapping[str, float] = dataclasses.field(default_factory=dict)
    fixed: Mapping[str, float] = dataclasses.field(default_factory=dict)
    large: bool = False  # see `Chunk`
    enough: float = 0.0  # a gain in the log-likelihood that is not worth more steps


class Estimate(NamedTuple):
    """The result of the search for one series."""

    values: Float[np.ndarray, " k"] | None  # None if there is no estimate
    loglik: float
    status: FitStatus
    steps: int = 0
    method: str = ""
    rank: int = 0  # the number of identified diffuse directions
    identified: bool = True  # whether that is all of them
    note: str = ""  # why there is no estimate, or what limits it

    @staticmethod
    def refused(status: FitStatus, reason: Any) -> "Estimate":
        """The result for a series that gets no estimate."""
        return Estimate(None, np.nan, status, note=str(reason))

    @staticmethod
    def too_short(scalars: int, diffuse: int) -> "Estimate":
        """The result for a series that has no observation beyond the diffuse ones."""
        reason = (
            f"y has {scalars} observed values, and this model needs at least {diffuse + 1}: one "
            f"more than its {diffuse} diffuse states."
        )
        return Estimate.refused(FitStatus.TOO_SHORT, reason)

    @property
    def message(self) -> str:
        """The status and the note, in words."""
        if self.values is None and self.note:
            return self.note
        return f"{self.status.message} {self.note}".rstrip()
