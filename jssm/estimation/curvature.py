"""From the derivatives of a log-likelihood to the covariance of its estimates.

Every judgement is made in units of a parameter's own curvature, so none depends on the data's.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

_NEAR = 0.01  # of a standard error: an edge this close cannot be told from the estimate
_SLOPE = 1e-3  # per standard error: more than a converged search leaves at an inner maximum
_FLAT = 1e-10, 1e-5  # bounds on the curvature that rounding and that slope can fake
_INVOLVED = 1e-3  # the least share of a flat direction that makes a parameter undetermined


class Curvature(NamedTuple):
    """The log-likelihood around the estimates."""

    gradient: Float[np.ndarray, " k"]
    hessian: Float[np.ndarray, "k k"]

    @property
    def unit(self) -> Float[np.ndarray, " k"]:
        """Each parameter's standard error if the others were known."""
        own = np.abs(np.diagonal(self.hessian))
        return 1 / np.sqrt(np.where(own > 0, own, 1))

    def on_boundary(
        self, values: Float[np.ndarray, " k"], valid: Callable[[int, float], bool]
    ) -> Bool[np.ndarray, " k"]:
        """Which estimates touch the edge of their range, or are pressed against it.

        `valid(i, x)` says whether parameter i may be x while the others keep their values.
        """
        near, slope = _NEAR * np.minimum(self.unit, np.abs(values)), self.gradient * self.unit
        newton = np.where(np.abs(slope) > _SLOPE, slope * self.unit, 0)
        probes = np.transpose([values - near, values + near, values + newton])
        return np.array([not all(valid(i, x) for x in row) for i, row in enumerate(probes)], bool)

    def inverse_factor(
        self, held: Bool[np.ndarray, " k"]
    ) -> tuple[Float[np.ndarray, "k w"], Bool[np.ndarray, " k"]]:
        """A factor of the generalised inverse of minus the Hessian, given the held parameters.

        Also which parameters move along a direction in which the likelihood has no peak.
        """
        free = np.diag(self.unit)[:, ~held]
        values, vectors = np.linalg.eigh(-free.T @ self.hessian @ free)
        peaked = values > np.clip(np.abs(self.gradient @ free).max(initial=0), *_FLAT)
        flat = np.eye(len(held))[:, ~held] @ vectors[:, ~peaked]
        factor = free @ vectors[:, peaked] / np.sqrt(values[peaked])
        return factor, np.linalg.norm(flat, axis=1) > _INVOLVED

    def covariance(
        self, held: Bool[np.ndarray, " k"], outer: Float[np.ndarray, "k k"] | None = None
    ) -> Float[np.ndarray, "k k"]:
        """The inverse of minus the Hessian, or with the scores' outer product the sandwich.

        Held parameters get NaN, and those that the likelihood does not determine infinite variance.
        """
        factor, lost = self.inverse_factor(held)
        cov = factor @ factor.T
        if outer is not None:
            cov = cov @ outer @ cov
        unknown = np.where(np.diag(lost), np.inf, np.nan)
        return np.where((lost | held)[:, None] | lost | held, unknown, cov)
