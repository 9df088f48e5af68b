"""Hessians from differences of the exact gradient, by the program that the fit has just used.

This is a shortcut that saves compiling a second derivative. It measures its own error, and where
that could show in a standard error it gives no result. `curvature.Derivatives` then takes over.
"""

import numpy as np
from jaxtyping import Float

from jssm.estimation.curvature import Curvature, same_loglik
from jssm.estimation.program import Chunk
from jssm.models.parameters import Mask, Rows

# One-sided rules of order four and three, which also work at the edge of a parameter's range.
_RULES = np.array([[-25, 48, -36, 16, -3], [-22, 36, -18, 4, 0]]) / 12
_STEP = 3e-4  # of the standard error that a parameter would have if the others were known
_LONGEST = 3e-4  # of the parameter's own size
_ROUNDS = 6
_MOST_ERROR = 1e-5  # relative to the weakest curvature, and so in any standard error


def _gradients(
    chunk: Chunk, points: Float[np.ndarray, "series points k"], moves: Mask
) -> np.ndarray:
    """The gradient for the parameters that move, at each of each series' points."""
    count, each, k = points.shape
    end = chunk.at_values(np.repeat(np.arange(count), each), points.reshape(-1, k), moves)
    return end.gradient[:, moves].reshape(count, each, -1)


def _sizes(chunk: Chunk, values: Rows) -> Rows:
    """The size of each parameter, or for one near zero that of others of its kind."""
    power = np.array([group.power for group in chunk.space.groups for _ in group.names])
    roots = np.abs(values / chunk.gauge) ** (1 / np.maximum(power, 1))
    scale = np.where(power > 0, roots, 0).max(axis=1, keepdims=True)
    return np.maximum(np.abs(values), chunk.gauge * scale ** np.maximum(power, 0))


def curvatures(
    chunk: Chunk, values: Rows, moves: Mask, logliks: Float[np.ndarray, " series"]
) -> list[Curvature | None]:
    """Each series' derivatives at its estimates, which must still give the same log-likelihood."""
    at = chunk.at_values(np.arange(len(values)), values, moves)
    gradient, along = at.gradient[:, moves], np.eye(len(moves))[moves]
    # Variances step upwards and other parameters towards zero, which keeps them valid.
    sign = np.where(chunk.space.is_sd | (values < 0), 1, -1)[:, moves]
    longest = _LONGEST * _sizes(chunk, values)[:, moves]
    steps = np.maximum(_LONGEST * np.abs(values[:, moves]), 1e-6 * longest)

    def moved(multiples: np.ndarray) -> np.ndarray:
        """The gradients at multiples of each step: (series, multiple, step, entry)."""
        shifts = multiples[:, None, None] * ((sign * steps)[:, :, None] * along)[:, None]
        points = (values[:, None, None] + shifts).reshape(len(values), -1, len(moves))
        return _gradients(chunk, points, moves).reshape(*shifts.shape[:3], -1)

    with np.errstate(all="ignore"):
        for _ in range(_ROUNDS):
            first = moved(np.ones(1))
            own = np.abs(np.diagonal(first[:, 0], axis1=1, axis2=2) - gradient) / steps
            wanted = np.fmin(np.fmin(_STEP / np.sqrt(own), 1e3 * steps), longest)
            if not (off := (wanted > 2 * steps) | (wanted < steps / 2)).any():
                break
            steps = np.where(off, wanted, steps)
        else:
            first = moved(np.ones(1))
        here = np.broadcast_to(gradient[:, None, None], first.shape)
        every = np.concatenate([here, first, moved(np.arange(2, 5))], axis=1)
        fine, coarse = np.einsum("rm,smij->rsij", _RULES, every) / (sign * steps)[:, :, None]
        unit = np.abs(np.diagonal(fine, axis1=1, axis2=2)) ** -0.5
        units = unit[:, :, None] * unit[:, None]
        error = np.maximum(np.abs(fine - coarse), np.abs(fine - fine.mT)) * units
        hessians = (fine + fine.mT) / 2
        weakest = np.abs(np.linalg.eigvalsh(np.nan_to_num(hessians * units, posinf=0, neginf=0)))
    holds = error.max(axis=(1, 2)) < _MOST_ERROR * weakest.min(axis=1)
    holds &= ~at.at.accuracy.inaccurate & ~at.at.accuracy.interleaved
    holds &= same_loglik(at.at.loglik, logliks)
    return [Curvature(*x) if ok else None for ok, *x in zip(holds, gradient, hessians, strict=True)]
