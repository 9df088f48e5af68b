"""A whole path of the model as one linear function, for dense formulas."""

import numpy as np

from tests.systems import at, block_diagonal


def dense_form(ssm, n):
    """For "y" and "state", stacked over time: `mean + X delta + noise N(0, I)` as those three."""
    (m, q), (r, p) = ssm.diffuse.shape, ssm.cross_cov.shape[-2:]
    covs = [ssm.initial_cov]
    for t in range(n):
        H, Q, S = (at(ssm, name, t) for name in ("obs_cov", "state_cov", "cross_cov"))
        covs.append(np.block([[H, S.T], [S, Q]]))
    values, vectors = np.linalg.eigh(block_diagonal(*covs))
    shocks = np.pad(vectors * np.sqrt(np.maximum(values, 0)), ((0, 0), (1 + q, 0)))
    one = np.eye(1, shocks.shape[1])

    state = shocks[:m].copy()
    state[:, 0], state[:, 1 : 1 + q] = ssm.initial_mean, ssm.diffuse
    rows = {"y": [], "state": []}
    for t, noise in enumerate(shocks[m:].reshape(n, p + r, -1)):
        d, c = (at(ssm, name, t)[:, None] * one for name in ("obs_intercept", "state_intercept"))
        rows["y"].append(d + at(ssm, "design", t) @ state + noise[:p])
        rows["state"].append(state)
        state = c + at(ssm, "transition", t) @ state + at(ssm, "selection", t) @ noise[p:]
    stacks = {name: np.vstack(blocks) for name, blocks in rows.items()}
    return {name: (x[:, 0], x[:, 1 : 1 + q], x[:, 1 + q :]) for name, x in stacks.items()}
