"""An independent oracle for coloured noise: all unknowns in one vector, conditioned at once."""

import math
from types import SimpleNamespace

import numpy as np
import scipy.linalg

import jssm


def at(field, t, axes=2):
    return np.asarray(field[t] if field.ndim > axes else field)


def random_system(rng, n=9, p=2, q=2, varying=True):
    """Three states and two disturbances, with every optional field in use."""
    time = (n,) * varying
    factor = rng.normal(size=(*time, 2 + p, 5 + p))
    joint, start, noise = factor @ factor.mT / 4, rng.normal(size=(3, 3)), rng.normal(size=(p, p))
    ssm = jssm.StateSpace(
        design=rng.normal(size=(*time, p, 3)),
        transition=0.5 * rng.normal(size=(*time, 3, 3)),
        selection=rng.normal(size=(*time, 3, 2)),
        state_cov=joint[..., :2, :2],
        obs_cov=joint[..., 2:, 2:],
        cross_cov=joint[..., :2, 2:],
        obs_intercept=rng.normal(size=(*time, p)),
        state_intercept=rng.normal(size=(*time, 3)),
        initial_mean=rng.normal(size=3),
        initial_cov=start @ start.T,
        diffuse=rng.normal(size=(3, q)),
    )
    N = 0.6 * rng.normal(size=(*time, p, p))
    return jssm.Coloured(ssm, noise_transition=N, noise_initial_cov=noise @ noise.T + np.eye(p))


def _loadings(system, n):
    """Each quantity as a matrix on (1, delta, finite start, eps[1], each eta and gamma)."""
    ssm = system.ssm
    (m, q), p, r = ssm.diffuse.shape, ssm.design.shape[-2], ssm.state_cov.shape[-1]
    covs = [ssm.initial_cov, system.noise_initial_cov]
    for t in range(n):
        Q, H, S = (at(field, t) for field in (ssm.state_cov, ssm.obs_cov, ssm.cross_cov))
        covs.append(np.block([[Q, S], [S.T, H]]))
    cov = scipy.linalg.block_diag(np.zeros((1 + q, 1 + q)), *covs)
    one, delta, start, eps, *shocks = np.split(
        np.eye(len(cov)), np.cumsum([1, q, m, p] + [r + p] * n)
    )
    alpha = np.outer(ssm.initial_mean, one) + ssm.diffuse @ delta + start
    rows = []
    for t, shock in enumerate(shocks[:n]):
        signal = np.outer(at(ssm.obs_intercept, t, 1), one) + at(ssm.design, t) @ alpha
        rows.append((alpha, signal, eps, shock[:r], shock[r:], shock, signal + eps))
        alpha = at(ssm.transition, t) @ alpha + at(ssm.selection, t) @ shock[:r]
        alpha = alpha + np.outer(at(ssm.state_intercept, t, 1), one)
        eps = at(system.noise_transition, t) @ eps + shock[r:]
    names = "state signal obs_disturbance state_disturbance noise_disturbance shock forecast"
    return dict(zip(names.split(), map(np.array, zip(*rows, strict=True)), strict=True)), alpha, cov


def condition(system, y, steps=None):
    """Everything given the first `steps` rows of y, which must identify the diffuse vector."""
    y = np.reshape(y, (len(y), -1))
    rows, last, cov = _loadings(system, len(y))
    rows["state"] = np.concatenate([rows["state"], last[None]])
    diffuse = slice(1, 1 + system.ssm.diffuse.shape[1])
    seen = ~np.isnan(y) & (np.arange(len(y)) < (len(y) if steps is None else steps))[:, None]
    Y = rows["forecast"][seen]
    V, X, z = Y @ cov @ Y.T, Y[:, diffuse], y[seen] - Y[:, 0]
    information = X.T @ np.linalg.solve(V, X)
    delta = np.linalg.solve(information, X.T @ np.linalg.solve(V, z))
    z = z - X @ delta
    logdet = np.linalg.slogdet(V)[1] + np.linalg.slogdet(information)[1]
    out = {
        "loglik": -(len(z) * math.log(2 * math.pi) + logdet + z @ np.linalg.solve(V, z)) / 2,
        "information": information,
        "design_information": X.T @ X,
    }
    gain = np.linalg.solve(V, Y @ cov).T
    left = np.eye(len(cov))[:, diffuse] - gain @ X
    mean = np.eye(len(cov))[0] + np.eye(len(cov))[:, diffuse] @ delta + gain @ z
    cov = cov - gain @ Y @ cov + left @ np.linalg.solve(information, left.T)
    for name, row in rows.items():
        out |= {f"{name}_mean": row @ mean, f"{name}_cov": row @ cov @ row.mT}
    return SimpleNamespace(**out)
