"""Groups of named parameters, and the maps that take free numbers onto their valid values."""

import abc
import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from jssm.models.arrays import AnyArray, array_module, vector


@dataclasses.dataclass(frozen=True)
class Constraint(abc.ABC):
    """A group of parameters that are constrained together.

    Free numbers have no units. `scale` is a standard deviation in the units of the data.
    """

    names: tuple[str, ...]

    @abc.abstractmethod
    def constrain(self, free: Float[AnyArray, " k"], scale: Any) -> Float[AnyArray, " k"]:
        """The parameters that the free numbers stand for."""

    @abc.abstractmethod
    def unconstrain(self, values: np.ndarray, scale: float) -> np.ndarray:
        """Free numbers for the given parameters, NaN if these are not valid."""

    @abc.abstractmethod
    def candidates(self) -> np.ndarray:
        """Free numbers worth trying as a start, one set in each row."""

    def inside(self, free: np.ndarray) -> np.ndarray:
        """The free numbers, moved off any edge at which the map has a zero derivative."""
        return free

    @property
    @abc.abstractmethod
    def requirement(self) -> str:
        """What valid values are, to complete "... must"."""


@dataclasses.dataclass(frozen=True)
class Variance(Constraint):
    """A variance, as the square of a free number.

    Variances of zero are common optima. The square reaches them at a finite point with ordinary
    curvature, where a logarithm would creep towards them without end.
    """

    sds: tuple[float, ...] = (1.0, 0.2)  # starting values, relative to the other variances'
    requirement = "be finite and not negative"

    def constrain(self, free: Float[AnyArray, " 1"], scale: Any) -> Float[AnyArray, " 1"]:
        """The variance in the units of the data."""
        return (free * scale) ** 2

    def unconstrain(self, values: np.ndarray, scale: float) -> np.ndarray:
        """The standard deviation, relative to the scale."""
        return np.sqrt(np.where(values >= 0, values, np.nan)) / scale

    def candidates(self) -> np.ndarray:
        """The starting standard deviations."""
        return np.array(self.sds)[:, None]

    def inside(self, free: np.ndarray) -> np.ndarray:
        """Off zero."""
        return np.maximum(free, 0.01 * min(self.sds))


def _from_partials(partials: Float[AnyArray, " k"]) -> Float[AnyArray, " k"]:
    """Autoregressive coefficients from partial autocorrelations (Durbin and Levinson)."""
    phi: list[Any] = []
    for i in range(len(partials)):
        phi = [a - partials[i] * b for a, b in zip(phi, phi[::-1], strict=True)] + [partials[i]]
    return vector(phi)


def _to_partials(phi: np.ndarray) -> np.ndarray:
    partials = np.empty(len(phi))
    for i in reversed(range(len(phi))):
        partials[i] = last = phi[i]
        if abs(last) >= 1:
            partials[:i] = 0 if np.allclose(phi[:i], -last * phi[:i][::-1]) else np.nan
            break
        phi = (phi[:i] + last * phi[:i][::-1]) / (1 - last**2)
    return partials


def _first_lag(values: tuple[float, ...], order: int) -> np.ndarray:
    return np.outer(values, np.eye(order)[0])


@dataclasses.dataclass(frozen=True)
class Stationary(Constraint):
    """The coefficients of a stationary autoregression, through partial autocorrelations."""

    requirement = "be those of a stationary autoregression"

    def constrain(self, free: Float[AnyArray, " k"], scale: Any) -> Float[AnyArray, " k"]:
        """phi in `1 - phi_1 L - ...`."""
        return _from_partials(array_module(free).tanh(free))

    def unconstrain(self, values: np.ndarray, scale: float) -> np.ndarray:
        """The inverse of `constrain`."""
        partials = _to_partials(values)
        return np.arctanh(np.where(np.abs(partials) < 1, partials, np.nan))

    def candidates(self) -> np.ndarray:
        """Negative, moderate and strong persistence."""
        return _first_lag((-0.4, 0.3, 1.3), len(self.names))


@dataclasses.dataclass(frozen=True)
class Invertible(Constraint):
    """The coefficients of a moving average with no root inside the unit circle.

    The maximum often lies on the circle, so the map is a sine, which gets there.
    """

    requirement = "be those of an invertible moving average"

    def constrain(self, free: Float[AnyArray, " k"], scale: Any) -> Float[AnyArray, " k"]:
        """theta in `1 + theta_1 L + ...`."""
        return -_from_partials(-array_module(free).sin(free))

    def unconstrain(self, values: np.ndarray, scale: float) -> np.ndarray:
        """The inverse of `constrain`."""
        partials = _to_partials(-values)
        return -np.arcsin(np.where(np.abs(partials) <= 1, partials, np.nan))

    def candidates(self) -> np.ndarray:
        """Strongly negative, mildly negative and positive first coefficients."""
        return _first_lag((-0.9, -0.3, 0.4), len(self.names))

    def inside(self, free: np.ndarray) -> np.ndarray:
        """Off the unit circle."""
        return np.clip(free, -1.5, 1.5)
