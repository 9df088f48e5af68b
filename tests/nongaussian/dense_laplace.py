"""Laplace's approximation by dense algebra, and exact answers for one state by quadrature.

The densities are SciPy's, and there is no Kalman filter.
"""

import numpy as np
from scipy import special, stats


def log_density(family, y, s, size, var):
    if family == "poisson":
        return stats.poisson.logpmf(y, size * np.exp(s))
    if family == "binomial":
        return stats.binom.logpmf(y, size, special.expit(s))
    if family == "negative_binomial":
        return stats.nbinom.logpmf(y, size, size / (size + np.exp(s)))
    if family == "gamma":
        return stats.gamma.logpdf(y, size, scale=np.exp(s) / size)
    if family == "student_t":
        return stats.t.logpdf(y, size, s, np.sqrt(var))
    if family == "volatility":
        return stats.norm.logpdf(y, 0, np.exp(s / 2))
    return stats.norm.logpdf(y, s, np.sqrt(var))


def slopes(family, y, s, size, var):
    """The first derivative of the log density, and minus the second."""
    if family == "poisson":
        return y - size * np.exp(s), size * np.exp(s)
    if family == "binomial":
        return y - size * special.expit(s), size * special.expit(s) * special.expit(-s)
    if family == "negative_binomial":
        share = np.exp(s) / (size + np.exp(s))
        return y - (y + size) * share, (y + size) * share * (1 - share)
    if family == "gamma":
        return size * (y * np.exp(-s) - 1), size * y * np.exp(-s)
    if family == "student_t":
        total = size * var + (y - s) ** 2
        return (size + 1) * (y - s) / total, (size + 1) * (size * var - (y - s) ** 2) / total**2
    if family == "volatility":
        return (y**2 * np.exp(-s) - 1) / 2, y**2 * np.exp(-s) / 2
    return (y - s) / var, np.ones_like(y) / var


def _root(cov):
    values, vectors = np.linalg.eigh(cov)
    return vectors * np.sqrt(np.maximum(values, 0))


def laplace(ssm, families, size, y, near):
    """The log-likelihood, and the signal's mode and variance. The search starts `near` the mode."""
    n, p = y.shape
    Z, T, R = (np.asarray(x) for x in (ssm.design, ssm.transition, ssm.selection))
    (m, q), r, var = ssm.diffuse.shape, R.shape[1], np.diag(ssm.obs_cov)
    loading = np.hstack([ssm.diffuse, _root(ssm.initial_cov), np.zeros((m, n * r))])
    mean, rows, offset = np.asarray(ssm.initial_mean), [], []
    for t in range(n):
        now = Z[t] if Z.ndim == 3 else Z
        rows.append(now @ loading)
        offset.append(ssm.obs_intercept + now @ mean)
        mean, loading = ssm.state_intercept + T @ mean, T @ loading
        loading[:, q + m + t * r :][:, :r] = R @ _root(ssm.state_cov)
    X, offset, seen = np.vstack(rows), np.concatenate(offset), ~np.isnan(y.ravel())
    prior, size = np.diag(np.arange(X.shape[1]) >= q) * 1.0, np.broadcast_to(size, (n, p))

    def each(function, s):
        s = s.reshape(n, p)
        found = [function(f, y[:, i], s[:, i], size[:, i], var[i]) for i, f in enumerate(families)]
        return np.where(seen, np.stack(found, -1).reshape(-1, n * p), 0)

    s = np.ravel(near)
    for _ in range(30):
        slope, weight = each(slopes, s)
        precision = prior + X.T * weight @ X
        x = np.linalg.solve(precision, X.T @ (slope + weight * (s - offset)))
        s = offset + X @ x
    logdet = 2 * np.log(np.diag(np.linalg.cholesky(precision))).sum()
    loglik = each(log_density, s).sum() - (x @ prior @ x + logdet) / 2
    return loglik, s.reshape(n, p), np.sum(X.T * np.linalg.solve(precision, X.T), 0).reshape(n, p)


def quadrature(family, y, size, var, state_var, grid):
    """For a diffuse random walk: the log-likelihood, and each step's posterior on the grid."""
    step = grid[1] - grid[0]
    move = stats.norm.pdf(grid[:, None], grid, np.sqrt(state_var)) * step
    seen = np.exp(log_density(family, y[:, None], grid, size, var))
    seen[np.isnan(y)] = 1
    belief, loglik, filtered = np.full(len(grid), step / np.sqrt(2 * np.pi)), 0.0, []
    for row in seen:
        belief = belief * row
        loglik += np.log(belief.sum())
        filtered.append(belief / belief.sum())
        belief = move @ filtered[-1]
    later, smoothed = np.ones(len(grid)), []
    for row, belief in zip(seen[::-1], filtered[::-1], strict=True):
        smoothed.append(belief * later / (belief @ later))
        later = move @ (row * later) / (row @ later)
    return loglik, np.array(smoothed[::-1])
