"""Systems and data for the tests, built with NumPy alone."""

import numpy as np
from hypothesis import strategies as st

from jssm import StateSpace

COVARIANCES = ("obs_cov", "state_cov", "initial_cov")


def block_diagonal(*blocks):
    blocks = [np.atleast_2d(block) for block in blocks]
    return np.block(
        [
            [b if i == j else np.zeros((len(b), c.shape[1])) for j, c in enumerate(blocks)]
            for i, b in enumerate(blocks)
        ]
    )


def polynomial(*variances):
    """A component `(Z, T, Q)`: a level, then its slope, and so on."""
    k = len(variances)
    return np.eye(1, k), np.eye(k) + np.eye(k, k=1), np.diag(variances)


def seasonal(period, variance):
    T = np.eye(period - 1, k=-1)
    T[0] = -1
    return np.eye(1, period - 1), T, np.diag(variance * np.eye(period - 1)[0])


def cycle(period, variance, damping=1.0):
    c, s = np.cos(2 * np.pi / period), np.sin(2 * np.pi / period)
    return np.eye(1, 2), damping * np.array([[c, s], [-s, c]]), variance * np.eye(2)


def regressors(*columns):
    k = len(columns)
    return np.column_stack(columns)[:, None], np.eye(k), np.zeros((k, k))


def arma(ar, ma, variance=1.0):
    k = max(len(ar), len(ma) + 1)
    T, loading = np.eye(k, k=1), np.zeros(k)
    T[: len(ar), 0], loading[: len(ma) + 1] = ar, [1, *ma]
    return np.eye(1, k), T, variance * np.outer(loading, loading)


def structural(*components, noise=1.0, stationary=None):
    """The sum of diffuse components and, last in the state, one that starts stationary."""
    designs, transitions, covs = zip(*components, *[stationary] * bool(stationary), strict=True)
    time = np.broadcast_shapes(*(Z.shape[:-2] for Z in designs))
    Z = np.concatenate([np.broadcast_to(Z, time + Z.shape[-2:]) for Z in designs], axis=-1)
    m = q = Z.shape[-1]
    P = np.zeros((m, m))
    if stationary:
        _, T, Q = stationary
        q = m - len(T)
        P[q:, q:] = np.linalg.solve(np.eye(T.size) - np.kron(T, T), Q.ravel()).reshape(T.shape)
    return StateSpace(
        design=Z,
        obs_cov=[[noise]],
        transition=block_diagonal(*transitions),
        state_cov=block_diagonal(*covs),
        initial_cov=(P + P.T) / 2,
        diffuse=np.eye(m, q),
    )


def at(ssm, name, t):
    value = np.asarray(getattr(ssm, name))
    return value[t] if value.ndim == (2 if name.endswith("intercept") else 3) else value


def _draw(rng, cov):
    sd = np.sqrt(np.diag(cov))
    unit = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(cov / np.outer(unit, unit))
    return sd * (vectors @ (np.sqrt(values * (values > 1e-12)) * rng.normal(size=len(cov))))


def observe(ssm, n, seed=0, delta=0.0):
    """Data (n, p) from the model, with the diffuse vector at `delta`."""
    rng = np.random.default_rng(seed)
    state = ssm.initial_mean + (ssm.diffuse * delta).sum(axis=1) + _draw(rng, ssm.initial_cov)
    y = []
    for t in range(n):
        H, S = at(ssm, "obs_cov", t), at(ssm, "cross_cov", t)
        noise = _draw(rng, np.block([[H, S.T], [S, at(ssm, "state_cov", t)]]))
        y.append(at(ssm, "obs_intercept", t) + at(ssm, "design", t) @ state + noise[: len(H)])
        state = at(ssm, "transition", t) @ state + at(ssm, "selection", t) @ noise[len(H) :]
        state = state + at(ssm, "state_intercept", t)
    return np.array(y)


def with_gaps(y, *where):
    y = np.array(y, float)
    for index in where:
        y[index] = np.nan
    return y


def random_system(seed, *, n=8, p=2, m=3, r=2, q=2, varying=True, singular=(), gaps=0.0):
    """A system with every field in use, and its data.

    The covariances named in `singular` lose one rank, and "diffuse" there loses a column. Factors
    are multiples of 1/8, so a singular covariance is exactly singular in floating point.
    """
    rng = np.random.default_rng(seed)
    time = (n,) * varying

    def factor(*shape):
        lower = np.tril(rng.integers(-6, 7, shape) / 8, -1)
        return lower + np.eye(shape[-1]) * rng.integers(4, 12, (*shape[:-1], 1)) / 8

    G, U, A = factor(*time, p + r, p + r), factor(m, m), rng.normal(size=(m, q))
    if "obs_cov" in singular:
        G[..., p - 1, :] = G[..., 0, :] / 2 * (p > 1)
    if "state_cov" in singular:
        G[..., -1, :] = G[..., p, :] / 2 * (r > 1)
    if "initial_cov" in singular:
        U[:, -1] = 0
    if "diffuse" in singular:
        A[:, 0] = 0
    joint, T = G @ G.mT, rng.normal(size=(*time, m, m))
    ssm = StateSpace(
        design=rng.normal(size=(*time, p, m)),
        obs_cov=joint[..., :p, :p],
        transition=np.linalg.qr(T)[0] * rng.uniform(0.6, 1.1, m),
        state_cov=joint[..., p:, p:],
        selection=rng.normal(size=(*time, m, r)),
        cross_cov=joint[..., p:, :p],
        obs_intercept=rng.normal(size=(*time, p)),
        state_intercept=rng.normal(size=(*time, m)),
        initial_mean=rng.normal(size=m),
        initial_cov=U @ U.T,
        diffuse=A,
    )
    y = observe(ssm, n, seed, delta=3 * rng.normal(size=q))
    return ssm, with_gaps(y, rng.random(y.shape) < gaps)


def random_direction(ssm, y, names, seed=0):
    """A change of the named fields, or of "y", that is symmetric for covariances."""
    rng = np.random.default_rng(seed)
    shapes = {name: np.shape(y if name == "y" else getattr(ssm, name)) for name in names}
    change = {name: rng.normal(size=shape) for name, shape in shapes.items()}
    return {name: x + x.mT if name in COVARIANCES else x for name, x in change.items()}


def sparse_system(seed, *, n=8, p=2, m=3, r=2, q=2):
    """A system and data of small binary fractions, many of them zero.

    Exact cancellation is common here: singular transitions and innovation variances, observations
    that bypass the diffuse states, and directions that are never identified.
    """
    rng = np.random.default_rng(seed)

    def entries(*shape):
        return rng.choice([0, 0, 0, 0, 1, 1, -1, 0.5, 0.75], shape)

    def in_time(*shape):
        return np.broadcast_to(entries(n if rng.random() < 0.25 else 1, *shape), (n, *shape))

    G, U, T = entries(p + r, p + r), entries(m, m), in_time(m, m)
    G += 2 * np.eye(p + r) * (rng.random() < 0.6)
    G[:p] *= rng.random() < 0.7
    joint = np.broadcast_to(G @ G.T, (n, p + r, p + r))
    ssm = StateSpace(
        design=in_time(p, m),
        obs_cov=joint[:, :p, :p],
        transition=T if rng.random() < 0.5 else np.triu(T, 1) + np.eye(m),
        state_cov=joint[:, p:, p:],
        selection=in_time(m, r),
        cross_cov=joint[:, p:, :p],
        obs_intercept=in_time(p),
        state_intercept=in_time(m),
        initial_mean=entries(m),
        initial_cov=U @ U.T,
        diffuse=entries(m, q) if rng.random() < 0.5 else np.eye(m, q),
    )
    y, state = [], ssm.initial_mean + ssm.diffuse @ entries(q) + U @ entries(m)
    for t in range(n):
        noise = G @ rng.integers(-8, 9, p + r) / 4
        y.append(ssm.obs_intercept[t] + ssm.design[t] @ state + noise[:p])
        state = ssm.state_intercept[t] + ssm.transition[t] @ state + ssm.selection[t] @ noise[p:]
    return ssm, with_gaps(y, rng.random((n, p)) < rng.choice([0, 0.3, 0.6]))


# Hypothesis mixes integers from the source of loaded modules into st.integers, and then its draws
# would change with that source and with the order of the tests.
SEEDS = st.tuples(*[st.sampled_from(range(256))] * 3).map(int.from_bytes)
