"""An independent oracle: every node's joint covariance from the printed equations, conditioned."""

import math
from types import SimpleNamespace

import numpy as np
import scipy.linalg


def equation_17(lengths, variances):
    n = len(lengths)
    if n == 1:
        return np.zeros((1, 1))
    F = (n * np.eye(n) - 1) / (n - 1)
    G = (1 - 1 / (n - 1) ** 2) * np.eye(n) + 1 / (n - 1) ** 2
    c = np.linalg.lstsq(G, lengths**2 * variances, rcond=None)[0]
    return F @ np.diag(c) @ F / np.outer(lengths, lengths)


def autoregression(covs, transitions):
    """The joint covariance of groups with the given covariances and W[g+1] = B[g] W[g] + V."""
    joint = scipy.linalg.block_diag(*covs)
    ends = np.cumsum([0, *map(len, covs)])
    for g, B in enumerate(transitions):
        start, middle, end = ends[g : g + 3]
        joint[middle:end, :middle] = (
            B[: end - middle, : middle - start] @ joint[start:middle, :middle]
        )
        joint[:middle, middle:end] = joint[middle:end, :middle].T
    return joint


def tree_parents(edges):
    coarser = [[edges[0][0], edges[0][-1]], *edges]
    return [
        np.searchsorted(coarse, (np.array(fine[1:]) + fine[:-1]) / 2) - 1
        for coarse, fine in zip(coarser, edges, strict=False)
    ]


def family_covs(edges, variances):
    """For each scale, the matrices of equation 17."""
    scales = []
    for scale, parent, var in zip(edges, tree_parents(edges), variances, strict=True):
        lengths, var = np.diff(scale), np.broadcast_to(var, parent.shape)
        scales.append(
            [equation_17(lengths[parent == k], var[parent == k]) for k in range(parent[-1] + 1)]
        )
    return scales


def tree_links(edges):
    return [np.eye(parent[-1] + 1)[parent] for parent in tree_parents(edges)]


def graph_links(first, parents, weights):
    links = [np.ones((first, 1))]
    for pairs, weight in zip(parents, weights, strict=True):
        eye, weight = np.eye(len(links[-1])), np.reshape(weight, (-1, 1))
        links.append(
            weight * eye[np.array(pairs)[:, 0]] + (1 - weight) * eye[np.array(pairs)[:, 1]]
        )
    return links


def prior(links, noise_covs):
    """The covariance of all nodes given the root, and the positions of each scale in it."""
    ends = np.cumsum([0, 1, *map(len, links)])
    parents = np.zeros((ends[-1], ends[-1]))
    for j, link in enumerate(links):
        parents[ends[j + 1] : ends[j + 2], ends[j] : ends[j + 1]] = link
    loading = np.linalg.inv(np.eye(ends[-1]) - parents)
    cov = loading @ scipy.linalg.block_diag(0, *noise_covs) @ loading.T
    return cov, np.split(np.arange(ends[-1]), ends[1:-1])


def condition(links, noise_covs, z, leaf=None, *, root_var, obs_var, shared=0.0, loadings=1.0):
    """The log-likelihood, the nodes' moments and the data's covariance; None is a diffuse root."""
    cov, scales = prior(links, noise_covs)
    leaves = len(scales[-1])
    leaf = np.arange(leaves) if leaf is None else np.asarray(leaf)
    leaf, z = leaf[~np.isnan(z)], np.asarray(z)[~np.isnan(z)]
    Z = (np.eye(len(cov))[scales[-1]] * np.reshape(loadings, (-1, 1)))[leaf]
    noise = np.broadcast_to(shared, (leaves, leaves))[np.ix_(leaf, leaf)]
    # A diffuse root is the same whatever finite variance is added to it.
    cov = cov + (1.0 if root_var is None else root_var)
    V = Z @ cov @ Z.T + noise + np.diag(np.broadcast_to(obs_var, (leaves,))[leaf])
    gain = np.linalg.solve(V, Z @ cov).T
    mean, var, logdet = gain @ z, np.diag(cov - gain @ Z @ cov), np.linalg.slogdet(V)[1]
    if root_var is None:
        x = Z.sum(axis=1)
        information = x @ np.linalg.solve(V, x)
        root = x @ np.linalg.solve(V, z) / information
        z, left = z - root * x, 1 - gain @ x
        mean, var, logdet = (
            mean + left * root,
            var + left**2 / information,
            logdet + np.log(information),
        )
    loglik = -(len(z) * math.log(2 * math.pi) + logdet + z @ np.linalg.solve(V, z)) / 2
    return SimpleNamespace(
        loglik=loglik, mean=[mean[at] for at in scales], var=[var[at] for at in scales], cov=V
    )


def regress(links, noise_covs, z, leaf, X, targets, *, root_var, obs_var, shared=0.0, loadings=1.0):
    """Universal kriging with diffuse coefficients for X, and for the root if `root_var` is None.

    A target is three matrices: its loadings on the nodes, the leaves' Q and the coefficients.
    """
    cov, scales = prior(links, noise_covs)
    leaves, present = len(scales[-1]), ~np.isnan(z)
    joint = scipy.linalg.block_diag(cov + (root_var or 1.0), shared + np.zeros((leaves, leaves)))
    leaf, z, X = leaf[present], z[present], X[present]
    on_nodes = np.eye(len(cov))[scales[-1]] * np.reshape(loadings, (-1, 1))
    Z, k = np.hstack([on_nodes, np.eye(leaves)])[leaf], X.shape[1]
    if root_var is None:
        X = np.column_stack([X, on_nodes.sum(axis=1)[leaf]])
        targets = [(a, q, np.column_stack([x, a.sum(axis=1)])) for a, q, x in targets]
    V = Z @ joint @ Z.T + np.diag(np.broadcast_to(obs_var, (leaves,))[leaf])
    information = X.T @ np.linalg.solve(V, X)
    beta_cov = np.linalg.inv(information)
    beta = beta_cov @ X.T @ np.linalg.solve(V, z)
    residual, mean, var = z - X @ beta, [], []
    for a, q, x in targets:
        rows = np.hstack([a, q])
        gain = np.linalg.solve(V, Z @ joint @ rows.T).T
        left = x - gain @ X
        mean.append(gain @ residual + x @ beta)
        var.append(np.diag((rows - gain @ Z) @ joint @ rows.T + left @ beta_cov @ left.T))
    logdet = np.linalg.slogdet(V)[1] + np.linalg.slogdet(information)[1]
    squares = residual @ np.linalg.solve(V, residual)
    loglik = -(len(z) * math.log(2 * math.pi) + logdet + squares) / 2
    return SimpleNamespace(
        loglik=loglik, mean=mean, var=var, beta=beta[:k], beta_cov=beta_cov[:k, :k]
    )


def node_targets(sizes, k):
    """The nodes of each scale as targets of `regress`."""
    rows = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    return [(a, np.zeros((len(a), sizes[-1])), np.zeros((len(a), k))) for a in rows]


def averaging(leaves, edges):
    """The matrix that takes the leaves' values to their averages between the edges."""
    overlap = np.minimum.outer(edges[1:], leaves[1:]) - np.maximum.outer(edges[:-1], leaves[:-1])
    return overlap.clip(0) / np.diff(edges)[:, None]


def assert_agrees(result, expected, tolerance=1e-10):
    np.testing.assert_allclose(result.loglik, expected.loglik, rtol=0, atol=tolerance)
    for name in ("mean", "var"):
        found, wanted = getattr(result, name), getattr(expected, name)
        assert [x.shape for x in found] == [x.shape for x in wanted]
        np.testing.assert_allclose(np.hstack(found), np.hstack(wanted), rtol=0, atol=tolerance)
