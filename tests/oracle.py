"""An independent oracle: the textbook filter and smoother, with a huge kappa in long decimals.

It shares no code and no method with jssm. The float64 inputs are taken as exact. Each step stacks
`(alpha, eps, eta)` into one vector, which every observed scalar then measures without noise. With
`kappa = 10^digits` and over three times as many digits of working precision, the results are those
of the limit to far more than float64 can hold.

Raise `digits` where a diffuse direction shows in the data with a weight below `10^(-digits / 4)`.
"""

import decimal
import itertools
import math
from decimal import Decimal
from types import SimpleNamespace

import numpy as np

_MATRICES = ("design", "obs_cov", "transition", "state_cov", "selection", "cross_cov")
_VECTORS = ("obs_intercept", "state_intercept")
FIELDS = (*_MATRICES, *_VECTORS, "initial_mean", "initial_cov", "diffuse")


def oracle(ssm, y, *, smooth=True, digits=100):
    """The results of `jssm.filter` and `jssm.smooth`, under the same names, as float64 arrays.

    What the data do not identify has infinite variance and zero covariance with the rest.
    """
    with _precision(digits):
        results = _run(_inputs(ssm, y), digits, smooth)
        limit = {name: _limit(name, value, digits) for name, value in results.items()}
    return SimpleNamespace(**limit)


def derivative(ssm, y, *directions, of="loglik", digits=100):
    """The derivative of one result along a direction, or the mixed one along several.

    A direction maps names of fields, or "y", to arrays of their shapes.
    """
    with _precision(digits):
        inputs, step, total = _inputs(ssm, y), Decimal(10) ** -(digits // 2), 0
        for signs in itertools.product((1, -1), repeat=len(directions)):
            moved = dict(inputs)
            for sign, direction in zip(signs, directions, strict=True):
                for name, change in direction.items():
                    change = _decimals(np.reshape(change, moved[name].shape))
                    moved[name] = moved[name] + sign * step * change
            total = total + math.prod(signs) * _run(moved, digits, of != "loglik")[of]
        return np.array(total / (2 * step) ** len(directions), float)[()]


def _precision(digits):
    return decimal.localcontext(prec=3 * digits + 20)


def _decimals(array):
    return np.frompyfunc(Decimal, 1, 1)(np.asarray(array, float))


def _inputs(ssm, y):
    y = np.asarray(y, float).reshape(len(y), -1)
    return {name: _decimals(getattr(ssm, name)) for name in FIELDS} | {"y": _decimals(y)}


def _limit(name, value, digits):
    if name == "diffuse_rank":
        return value
    value = np.array(value, float) if not name.endswith("_cov") else _infinite(value, digits)
    return value[()]


def _infinite(cov, digits):
    lost = np.diagonal(cov, axis1=1, axis2=2) > Decimal(10) ** (digits // 2)
    if cov.shape[1] == cov.shape[2] and lost.any():
        infinite = np.where(lost[:, None] & np.eye(cov.shape[1], dtype=bool), np.inf, 0)
        cov = np.where(lost[:, None] | lost[:, :, None], infinite, cov)
    return np.array(cov, float)


def _times(sparse, dense):
    """A matrix product that skips the zeros of its left factor."""
    product = _zeros(len(sparse), dense.shape[1])
    for i, used in enumerate(sparse != 0):
        if used.any():
            product[i] = sparse[i, used] @ dense[used]
    return product


def _sandwich(outer, inner):
    return _times(outer, _times(outer, inner).T)


def _zeros(*shape):
    return _decimals(np.zeros(shape))


def _run(inputs, digits, smooth):
    kappa, y, A = Decimal(10) ** digits, inputs["y"], inputs["diffuse"]
    a, P = inputs["initial_mean"], inputs["initial_cov"] + kappa * (A @ A.T)
    (n, p), m = y.shape, len(a)
    out, steps = {}, []
    rank, determinant, squares, scalars = np.zeros(n, int), Decimal(1), Decimal(0), 0

    def keep(name, mean, cov):
        out.setdefault(name + "_mean", []).append(mean)
        out.setdefault(name + "_cov", []).append(cov)

    for t in range(n):
        Z, H, T, Q, R, S = (inputs[k][t] if inputs[k].ndim == 3 else inputs[k] for k in _MATRICES)
        d, c = (inputs[k][t] if inputs[k].ndim == 2 else inputs[k] for k in _VECTORS)
        k = p + len(Q)
        x = np.concatenate([a, _zeros(k)])
        C = np.block([[P, _zeros(m, k)], [_zeros(k, m), np.block([[H, S.T], [S, Q]])]])
        measure = np.hstack([Z, _decimals(np.eye(p, k))])
        advance = np.hstack([T, _zeros(m, p), R])
        keep("predicted", a, P)
        keep("forecast", d + Z @ a, _sandwich(measure, C))
        updates = []
        steps.append((x, C, Z, d, advance, updates))
        for z, value in zip(measure, y[t] - d, strict=True):
            if value.is_nan():
                continue
            M = _times(z[None], C)[0]
            v, F = value - z @ x, z @ M
            if abs(F) < 1 / (kappa * kappa.sqrt()):
                squares += Decimal("Infinity") if abs(v) > 1 / kappa.sqrt() else 0
                continue
            K = M / F
            x, C = x + K * v, C - np.outer(K, M)
            updates.append((z, v, F, K))
            rank[t] += kappa.sqrt() < F
            determinant, squares, scalars = determinant * F, squares + v * v / F, scalars + 1
        keep("filtered", x[:m], C[:m, :m])
        a, P = c + advance @ x, _sandwich(advance, C)
        P = (P + P.T) / 2
    keep("predicted", a, P)

    r, N = _zeros(m), _zeros(m, m)
    forward = set(out)
    for x, C, Z, d, advance, updates in reversed(steps if smooth else []):
        r, N = advance.T @ r, _sandwich(advance.T, N)
        for z, v, F, K in reversed(updates):
            NK = N @ K
            r = r + z * (v / F - K @ r)
            N = N - np.outer(z, NK) - np.outer(NK, z) + np.outer(z, z * (K @ NK + 1 / F))
        x, V = x + C @ r, C - _sandwich(C, N)
        state, eps, eta = slice(m), slice(m, m + p), slice(m + p, None)
        keep("state", x[state], V[state, state])
        keep("signal", d + Z @ x[state], _sandwich(Z, V[state, state]))
        keep("obs_disturbance", x[eps], V[eps, eps])
        keep("state_disturbance", x[eta], V[eta, eta])
        out.setdefault("disturbance_cross_cov", []).append(V[eta, eps])
        r, N = r[:m], (N[:m, :m] + N[:m, :m].T) / 2

    logdet = (determinant / kappa ** int(rank.sum())).ln()
    loglik = -(scalars * Decimal(math.log(2 * math.pi)) + logdet + squares) / 2
    stacks = {k: np.array(v if k in forward else v[::-1], object) for k, v in out.items()}
    return stacks | {"loglik": loglik, "diffuse_rank": rank}
