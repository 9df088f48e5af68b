"""What the recursions carry from step to step, and what they hand to each other."""

from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float

from jssm.base.namespace import xp
from jssm.kalman.timeline import Slice


class Belief(NamedTuple):
    """The state before an observation: mean a, covariance P + kappa B B'."""

    a: Float[Array, "m c"]
    P: Float[Array, "m m"]
    U: Float[Array, "m m"] | None  # P = U U', on the square-root routes
    B: Float[Array, "m q"] | None  # None once the filter has collapsed
    peak_var: Float[Array, " m"]  # the largest terms behind each variance; see `rounding`
    peak_mean: Float[Array, "m c"]  # likewise for the observed means


class Conditioned(NamedTuple):
    """The next covariance and the gain. `J v` are independent innovations, of variance `f`."""

    P: Float[Array, "m m"]
    K: Float[Array, "m p"]
    J: Float[Array, "p p"]
    f: Float[Array, " p"]  # zero for a row that is missing, diffuse or predicted exactly
    loss: Float[Array, " p"]  # the factor by which each f has cancelled
    U: Float[Array, "m m"] | None = None
    rotation: Any = None

    @property
    def weight(self) -> Float[Array, " p"]:
        """1 / f for the rows that count, else zero."""
        return xp.where(self.f != 0, 1 / xp.where(self.f != 0, self.f, 1), 0)

    @property
    def root(self) -> Float[Array, " p"]:
        """1 / sqrt|f| for the rows that count, else zero."""
        return xp.where(self.f != 0, 1 / xp.sqrt(xp.where(self.f != 0, xp.abs(self.f), 1)), 0)


class Revealed(NamedTuple):
    """What the smoother needs of a diffuse step. The error of `gain v` is `gain e`."""

    gain: Float[Array, "q p"]  # freed of what the ordinary rows say about e
    error_cov: Float[Array, "q q"]
    cross: Float[Array, "m q"]  # its covariance with the finite error of the next state
    W: Float[Array, "q q"]


class Record(NamedTuple):
    """What a step leaves for the backward pass. The compiler keeps only what is read."""

    before: Belief
    v: Float[Array, "p c"]
    K: Float[Array, "m p"]
    J: Float[Array, "p p"]
    weight: Float[Array, " p"]
    revealed: Revealed | None
    rotation: Any

    @property
    def precision(self) -> Float[Array, "p p"]:
        """The limit of the inverse of F, zero in the rows and columns that are missing."""
        return self.J.T @ (self.weight[:, None] * self.J)


class Rounding(NamedTuple):
    """What one step shows about the accuracy of the pass. See `rounding.measure_step`."""

    size: Float[Array, "p c"]  # the magnitude of the terms behind each standardised innovation
    loss: Float[Array, ""]  # the factor by which F has cancelled
    rank_loss: Float[Array, ""]  # likewise for F-infinity
    singular: Bool[Array, ""]  # some F was zero
    impossible: Bool[Array, ""]  # and its innovation was not
    bypassed: Bool[Array, ""]  # an observation met a nonzero P-infinity and revealed nothing
    overlooked: Bool[Array, ""]  # F-infinity was nonzero in a run that assumes it is zero


class Terms(NamedTuple):
    """One step's share of the log-likelihood."""

    logdet: Float[Array, ""]  # log F, or log F-infinity for the rows that are diffuse
    whitened: Float[Array, "p c"]  # the standardised innovations
    scalars: Array  # how many observations count in the likelihood
    rank: Array  # of F-infinity
    rounding: Rounding


class Adjoint(NamedTuple):
    """The smoother's r and N: what the observations from a step on say about its state."""

    r: Float[Array, "m c"]
    N: Float[Array, "m m"]
    delta: Float[Array, "q c"]
    N1: Float[Array, "q m"]
    delta_cov: Float[Array, "q q"]


class BackwardStep(NamedTuple):
    """One step of the backward pass. The multipliers of (eps, R eta) are (u, later.r)."""

    now: Slice
    record: Record
    later: Adjoint
    here: Adjoint
    u: Float[Array, "p c"]
    D: Float[Array, "p p"]  # Var u
    NK: Float[Array, "m p"]  # -Cov(later.r, u)
    state: Float[Array, "m c"]
    Y: Float[Array, "m m"]  # the limit of P L' N


class Answer(NamedTuple):
    """A result that is read off a forward pass, with the losses of that further work."""

    value: Any
    worst_loss: Any = 1.0  # a cautious bound, which decides on falling back
    typical_loss: Any = 1.0  # a lenient one, which decides on refusing
