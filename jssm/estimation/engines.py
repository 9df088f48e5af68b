"""What the search needs from a way of computing the likelihood of a chunk of series."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float, Int


class Case(NamedTuple):
    """One series, ready to be fitted."""

    y: Float[np.ndarray, "n *p"]  # less any offset that the model absorbs
    known: tuple[Any, ...]  # what each component needs to know of every step
    gauge: Float[np.ndarray, " k"]  # each parameter's units, beyond those of the noise
    size: float  # the range of y
    resolution: float  # the rounding of its values
    diffuse: int  # the number of diffuse states
    scalars: int  # the number of observed scalars


class Origin(NamedTuple):
    """Where searches begin. They run in the coordinates `free / unit`."""

    free: Float[np.ndarray, "series k"]
    unit: Float[np.ndarray, "series k"]
    scale: Float[np.ndarray, " series"]


class Screened(NamedTuple):
    """The parts of the log-likelihood at each candidate start."""

    logdet: Float[np.ndarray, "series candidates"]
    squares: Float[np.ndarray, "series candidates"]
    spare: Int[np.ndarray, " series"]  # observed scalars beyond the identified diffuse directions
    accurate: Bool[np.ndarray, " series"]


class Climbed(NamedTuple):
    """The end of one search for each series."""

    free: Float[np.ndarray, "series k"]
    grad: Float[np.ndarray, "series k"]  # of minus the log-likelihood per observation
    spare: Float[np.ndarray, " series"]  # the number of those observations
    loglik: Float[np.ndarray, " series"]
    steps: Int[np.ndarray, " series"]
    converged: Bool[np.ndarray, " series"]
    stopped: Bool[np.ndarray, " series"]  # before the limit on steps
    accurate: Bool[np.ndarray, " series"]


class Engine(Protocol):
    """A route, bound to a model and a chunk of series."""

    method: str

    def screen(self, candidates: np.ndarray, scale: np.ndarray) -> Screened:
        """Evaluate every series at each of its candidates, (series, candidates, k)."""

    def climb(self, which: np.ndarray, origin: Origin, moves: np.ndarray, limit: int) -> Climbed:
        """Maximise for the chosen series, over the free numbers for which `moves` is true."""
