"""Random small models, each with the arguments that the dense oracle needs."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from jssm import multiscale as ms
from tests.multiscale import dense

# Families of one to five children. Fixed shapes let the random cases share compiled programs.
FAMILIES = [[3], [2, 1, 4], [3, 5, 2, 1, 4, 3, 2]]
# The graph of the paper's Example 4 (its figure 4), counted from zero.
PARENTS = [[[k // 2, k // 2 + 1] for k in range(size)] for size in (6, 10)]


class Case(NamedTuple):
    model: Any
    links: list
    noise_covs: list
    options: dict

    def oracle(self, z, leaf=None):
        return dense.condition(self.links, self.noise_covs, z, leaf, **self.options)


def random_edges(rng, families=FAMILIES):
    edges = [np.array([2.0, 9.0])]
    for sizes in families:
        cuts = [edges[-1][:1]]
        for start, end, size in zip(edges[-1], edges[-1][1:], sizes, strict=False):
            share = np.cumsum(rng.uniform(0.3, 1, size))
            cuts.append(np.append(start + (end - start) * share[:-1] / share[-1], end))
        edges.append(np.concatenate(cuts))
    return edges[1:]


def balanced_vars(rng, edges):
    """Variances that differ from node to node and meet condition 16."""
    scales = []
    for scale, parent in zip(edges, dense.tree_parents(edges), strict=True):
        size = np.bincount(parent)[parent]
        q = rng.uniform(0.5, 2, parent[-1] + 1)[parent] * np.diff(scale).mean() ** 2
        q = q * np.where(size > 2, rng.uniform(0.6, 1.1, len(size)), size - 1)
        scales.append(q / np.diff(scale) ** 2)
    return scales


def random_cov(rng, size):
    factor = rng.normal(size=(size, size + 2))
    return factor @ factor.T / size


def valid_transitions(rng, covs):
    """Padded matrices `root(next) (a contraction) inverse root(this)`, which are always valid."""

    def root(cov, power):
        values, vectors = np.linalg.eigh(cov)
        return (vectors[:, values > 1e-9] * values[values > 1e-9] ** power) @ vectors.T[
            values > 1e-9
        ]

    b = max(map(len, covs))
    padded = np.zeros((len(covs) - 1, b, b))
    for g, (this, after) in enumerate(itertools.pairwise(covs)):
        link = rng.normal(size=(len(after), len(this)))
        link *= 0.9 / np.linalg.norm(link, 2)
        padded[g, : len(after), : len(this)] = root(after, 0.5) @ link @ root(this, -0.5)
    return padded


def padded(covs):
    b = max(map(len, covs))
    return np.array([np.pad(cov, (0, b - len(cov))) for cov in covs])


def white_tree(rng, root_var):
    edges = random_edges(rng)
    variances = balanced_vars(rng, edges)
    options = {"root_var": root_var, "obs_var": rng.uniform(0.1, 1, len(edges[-1]) - 1)}
    noise = [dense.autoregression(covs, []) for covs in dense.family_covs(edges, variances)]
    tree = ms.Tree(edges, scale_vars=variances, **options)
    return Case(tree, dense.tree_links(edges), noise, options)


def coloured_tree(rng, root_var):
    edges = random_edges(rng)
    variances = balanced_vars(rng, edges)
    options = {"root_var": root_var, "obs_var": rng.uniform(0.1, 1)}
    covs = [*dense.family_covs(edges, variances), [random_cov(rng, n) for n in FAMILIES[-1]]]
    transitions = [valid_transitions(rng, scale) for scale in covs]
    *noise, shared = map(dense.autoregression, covs, transitions)
    tree = ms.Tree(
        edges,
        scale_vars=variances,
        scale_transitions=[None, *transitions[1:-1]],
        noise_var=padded(covs[-1]),
        noise_transition=transitions[-1],
        **options,
    )
    return Case(tree, dense.tree_links(edges), noise, options | {"shared": shared})


def cover(size):
    """Equal intervals that overlap by half."""
    return np.column_stack([np.arange(size), np.arange(size) + 2]) / (size + 1)


def graph(rng, root_var, sizes=(3, 7, 17), widths=(1, 3, 2, 4), parents=None, obs_var=0.3):
    """Groups of the given widths on each scale and in the leaf noise; the last may be short."""
    if parents is None:
        rights = [np.sort(rng.integers(0, a, b)) for a, b in itertools.pairwise(sizes)]
        lefts = [np.maximum(right - (rng.random(len(right)) < 0.7), 0) for right in rights]
        parents = list(map(np.column_stack, zip(lefts, rights, strict=True)))
    covs = [
        [random_cov(rng, n) for n in np.bincount(np.arange(size) // width)]
        for size, width in zip((*sizes, sizes[-1]), widths, strict=True)
    ]
    transitions = [valid_transitions(rng, scale) for scale in covs]
    *noise, shared = map(dense.autoregression, covs, transitions)
    weights = [rng.uniform(0, 1, size) for size in sizes[1:]]
    options = {"root_var": root_var, "obs_var": obs_var, "loadings": rng.uniform(0.5, 2, sizes[-1])}
    model = ms.Graph(
        [cover(size) for size in sizes],
        parents=parents,
        weights=weights,
        scale_vars=[padded(scale) for scale in covs[:-1]],
        scale_transitions=transitions[:-1],
        noise_var=padded(covs[-1]),
        noise_transition=transitions[-1],
        **options,
    )
    links = dense.graph_links(sizes[0], parents, weights)
    return Case(model, links, noise, options | {"shared": shared})


def example_4(rng, root_var):
    """Three scales and ten observations, in pairs, with coloured observation noise alone."""
    return graph(rng, root_var, (4, 6, 10), (2, 2, 2, 2), PARENTS, obs_var=0.0)


KINDS = [white_tree, coloured_tree, graph]


def scattered(rng, model, n=30):
    """Observations in random leaves, so that some leaves hold several and some none."""
    z = rng.normal(1, 2, n)
    z[rng.integers(n, size=3)] = np.nan
    return z, rng.choice(rng.permutation(model.sizes[-1])[: model.sizes[-1] * 2 // 3], n)
