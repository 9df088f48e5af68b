import pickle

import jax
import numpy as np
import pytest

import jssm
from jssm import multiscale as ms
from tests.multiscale import cases, dense

ONES = {"scale_vars": [1.0, 1.0], "obs_var": 1.0}


@pytest.mark.exhaustive
def test_graph_groups_of_unequal_size_agree_with_dense_conditioning():
    rng = np.random.default_rng(0)
    groups = [[1, 3], [3, 1, 4, 2], [2, 5, 3]]
    covs = [[cases.random_cov(rng, n) for n in sizes] for sizes in groups]
    transitions = [cases.valid_transitions(rng, scale) for scale in covs]
    *noise, shared = map(dense.autoregression, covs, transitions)
    graph = ms.Graph(
        [cases.cover(4), cases.cover(10)],
        scale_vars=[cases.padded(scale) for scale in covs[:2]],
        scale_transitions=transitions[:2],
        noise_var=cases.padded(covs[2]),
        noise_transition=transitions[2],
        obs_var=1.0,
        groups=groups[:2],
        noise_groups=groups[2],
    )
    graph = pickle.loads(pickle.dumps(graph)).replace(obs_var=0.3)
    z, leaf = cases.scattered(rng, graph)
    links = dense.graph_links(4, graph.parents, graph.weights)
    expected = dense.condition(links, noise, z, leaf, root_var=None, obs_var=0.3, shared=shared)
    dense.assert_agrees(ms.smooth(graph, z, leaf=leaf), expected)


def test_a_number_links_the_places_that_two_groups_both_have():
    graph = ms.Graph.regular(
        [5], scale_vars=[2.0], obs_var=0, scale_transitions=[0.5], groups=[[2, 1, 2]]
    )
    expected = np.eye(5)
    expected[np.ix_([0, 2, 3], [0, 2, 3])] = [[1, 0.5, 0.25], [0.5, 1, 0.5], [0.25, 0.5, 1]]
    np.testing.assert_allclose(ms.covariance(graph), 2 * expected, atol=1e-14)


def test_a_number_in_a_tree_is_a_smaller_correlation_between_unequal_families():
    # Families of 2 and 3 share 2 places. The sources have variances 2 and 3/2.
    edges = [[0, 2, 5], np.arange(6)]
    tree = ms.Tree(edges, scale_vars=[0, 1], obs_var=0, scale_transitions=[None, 0.8])
    np.testing.assert_allclose(ms.covariance(tree)[0, 2], 0.8 * np.sqrt(3 / 4), atol=1e-14)


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", [ms.Tree, ms.Graph])
def test_held_noise_counts_its_lags_in_observed_leaves(kind):
    options = {"scale_vars": [1.5], "obs_var": 0.3, "root_var": 2.0, "noise_var": 1.0}
    model = kind.regular([9], noise_transition=0.1, hold_noise=True, **options)
    model = pickle.loads(pickle.dumps(model)).replace(noise_transition=0.7)
    z = np.array([np.nan, 1, 2, np.nan, np.nan, np.nan, 0.5, np.nan, -1])
    seen = np.flatnonzero(~np.isnan(z))
    clock = np.cumsum(~np.isnan(z))
    W = dense.equation_17(np.ones(9), np.full(9, 1.5)) if kind is ms.Tree else 1.5 * np.eye(9)
    shared = 0.7 ** np.abs(clock[:, None] - clock)
    expected = dense.condition([np.ones((9, 1))], [W], z, root_var=2.0, obs_var=0.3, shared=shared)
    dense.assert_agrees(ms.smooth(model, z), expected)
    np.testing.assert_allclose(jssm.loglik(*ms.state_space(model, z)[:2]), expected.loglik)

    keys = jax.random.split(jax.random.key(0), 20_000)
    draws, _ = jax.vmap(lambda key: ms.simulate(key, model, leaf=seen))(keys)
    whitened = np.linalg.solve(np.linalg.cholesky(expected.cov), draws.T)
    np.testing.assert_allclose(whitened @ whitened.T / 20_000, np.eye(4), atol=4.5 * 0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": [[2]]}, "groups must list 2 entries"),
        ({"groups": [None, [2, 3]]}, r"groups\[1\] must .* add up to the 6 nodes"),
        ({"groups": [[2, 0], None]}, r"groups\[0\] must list positive"),
        ({"groups": [None, [2, 4]], "scale_vars": [1, np.eye(2)]}, r"or \(4, 4\)"),
        ({"noise_groups": [3.0, 3.0], "noise_var": 1}, "noise_groups must list"),
        ({"noise_groups": [3, 3]}, "noise_groups is given without noise_var"),
        ({"hold_noise": True}, "hold_noise is given without noise_var"),
    ],
)
def test_bad_groups_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        ms.Graph.regular((2, 3), **ONES | options)
