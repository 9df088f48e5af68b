"""How far a result is from the oracle's, in measures that have no units."""

import numpy as np

FILTERED = ("predicted", "filtered", "forecast")
SMOOTHED = ("state", "signal", "obs_disturbance", "state_disturbance")


def diagonal(cov):
    return np.diagonal(np.asarray(cov), axis1=-2, axis2=-1)


def errors(result, expected, names, unit=1.0):
    """The largest error of each mean in standard deviations, and of each covariance in products.

    `unit` stands in for a standard deviation of zero. Unidentified means are left out, and a wrong
    pattern of infinite variances is an infinite error.
    """
    found = {}
    for name in names:
        mean, cov = (np.asarray(getattr(result, name + end)) for end in ("_mean", "_cov"))
        true_mean, true_cov = (getattr(expected, name + end) for end in ("_mean", "_cov"))
        var = diagonal(true_cov)
        known = np.isfinite(var)
        sd = np.sqrt(np.where(known & (var > 1e-80 * unit**2), var, unit**2))
        pairs = known[:, None] & known[:, :, None]
        miss = np.where(pairs, cov, 0) - np.where(pairs, true_cov, 0)
        found[name + "_mean"] = np.abs(np.where(known, mean - true_mean, 0) / sd).max()
        found[name + "_cov"] = np.abs(miss / sd[:, None] / sd[:, :, None]).max()
        if (np.isposinf(diagonal(cov)) == known).any():
            found[name + "_cov"] = np.inf
    return found


def assert_matches(result, expected, names, tolerance, unit=1.0):
    found = errors(result, expected, names, unit)
    assert not {name: error for name, error in found.items() if not error <= tolerance}


def along(gradients, direction):
    """The inner product of gradients with a direction, both by name."""
    return sum(float(np.sum(np.asarray(gradients[name]) * x)) for name, x in direction.items())
