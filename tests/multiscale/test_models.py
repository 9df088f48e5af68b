import jax
import numpy as np
import pytest

from jssm import multiscale as ms
from tests.multiscale import cases, dense

ONES = {"scale_vars": [1.0, 1.0], "obs_var": 1.0}


def test_example_5_has_the_block_correlations_of_the_closed_form():
    tree = ms.Tree.regular((4, 6, 6), root_var=1, scale_vars=[1, 1, 1], obs_var=1)
    row = np.asarray(ms.covariance(tree))[0]
    expected = [5] + [3 - 1 / 5] * 5 + [2 - 1 / 5] * 30 + [1 - 1 / 3] * 108
    np.testing.assert_allclose(row, expected, atol=1e-13)


def test_by_length_suits_any_partition():
    edges = [[0, 1, 20, 23], [0, 1, 2, 20, 20.1, 21, 23]]
    variances = [
        (23 / 3 / np.array([1, 19, 3])) ** 2,
        np.array([0, 9.5, 9.5 / 18, 10, 1 / 0.9, 0.5]) ** 2,
    ]
    noise = [dense.autoregression(covs, []) for covs in dense.family_covs(edges, variances)]
    z = np.array([1.0, 2.0, np.nan, -1.0, 0.0, 3.0])
    expected = dense.condition(dense.tree_links(edges), noise, z, root_var=None, obs_var=1.0)
    dense.assert_agrees(ms.smooth(ms.Tree(edges, by_length=True, **ONES), z), expected)


def test_a_number_as_a_transition_is_a_correlation():
    # Example 6 of the paper in small: AR(1) observation noise from leaf to leaf.
    options = {"noise_var": 1.0, "noise_transition": 0.5, "scale_transitions": [None, -0.6]}
    tree = ms.Tree.regular((3, 4), root_var=1, scale_vars=[1, 2], obs_var=0, **options)
    lag = np.abs(np.arange(12)[:, None] - np.arange(12))
    coarse = np.kron((3 * np.eye(3) - 1) / 2, np.ones((4, 4)))
    fine = np.kron((-0.6) ** lag[:3, :3], 2 * (4 * np.eye(4) - 1) / 3)
    np.testing.assert_allclose(ms.covariance(tree), 1 + coarse + fine + 0.5**lag, atol=1e-13)

    sd = np.linspace(1, 3, 12)
    graph = ms.Graph.regular([12], scale_vars=[sd**2], obs_var=0, scale_transitions=[0.9])
    np.testing.assert_allclose(ms.covariance(graph), 0.9**lag * np.outer(sd, sd), atol=1e-13)


def test_a_correlation_keeps_variances_and_mass_balance_in_unequal_families():
    edges = cases.random_edges(np.random.default_rng(0))
    white = ms.Tree(edges, scale_vars=[0, 0, 1], obs_var=0, by_length=True)
    cov = np.asarray(ms.covariance(white.replace(scale_transitions=[None, None, 0.99])))
    same = np.equal.outer(*[dense.tree_parents(edges)[-1]] * 2)
    np.testing.assert_allclose(cov * same, ms.covariance(white), atol=1e-13)
    np.testing.assert_allclose(
        (dense.tree_links(edges)[-1].T * np.diff(edges[-1])) @ cov, 0, atol=1e-13
    )
    assert np.abs(cov[~same]).max() > 0.3


def test_parents_and_weights_follow_from_the_intervals():
    coarse = [[0, 4], [2, 8], [3, 12]]
    fine = [[0, 2], [1, 3], [2.5, 3.5], [3, 8], [8, 12]]
    graph = ms.Graph([coarse, fine], **ONES)
    assert graph.parents[0].tolist() == [[0, 0], [0, 1], [0, 1], [1, 2], [2, 2]]
    np.testing.assert_allclose(graph.weights[0][1:4], [1, 2 / 3, 0.8])


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", cases.KINDS)
def test_draws_have_the_covariance_of_the_oracle(kind):
    case = kind(np.random.default_rng(0), 1.7)
    leaf = np.array([0, 0, 1, 2, 3, 7, 8, 16])
    keys = jax.random.split(jax.random.key(0), 20_000)
    z, _ = jax.vmap(lambda key: ms.simulate(key, case.model, leaf=leaf))(keys)
    whitened = np.linalg.solve(np.linalg.cholesky(case.oracle(np.zeros(8), leaf).cov), z.T)
    np.testing.assert_allclose(whitened @ whitened.T / 20_000, np.eye(8), atol=4.5 * 0.01)


@pytest.mark.parametrize(
    ("edges", "changes", "message"),
    [
        ([[0, 2, 4], [0, 1, 3, 4]], {}, r"not nested: 2.0 is a boundary of edges\[0\]"),
        ([[0, 2, 4], [0, 1, 2, 3]], {}, "same span"),
        ([[0, 2, 4], [0, 2, 2, 4]], {}, "strictly increasing"),
        ([[0, 1, 4], [0, 0.5, 1, 2.5, 4]], {}, r"scale_vars\[0\] breaks mass balance at node 0"),
        ([[0, 2, 4], [0, 1, 2, 4]], {}, "only child"),
        (None, {"scale_vars": [1, [1, 1, 1, 1, 1, 4.1]]}, "node 3 .* condition 16"),
        (None, {"scale_vars": [1]}, "must list 2 entries"),
        (None, {"scale_vars": 1.0}, "must list 2 entries"),
        (None, {"scale_vars": [1, [1, 1]]}, r"scale_vars\[1\] has shape \(2,\)"),
        (None, {"scale_vars": [1, -1]}, r"scale_vars\[1\] must not be negative"),
        (None, {"obs_var": np.nan}, "obs_var must be finite"),
        (None, {"root_var": -1}, "root_var must not be negative"),
        (None, {"scale_transitions": [0, 1.01]}, "invalid covariance"),
        (None, {"scale_transitions": [0, np.diag([0.5, 0.1, 0.1])]}, "breaks mass balance"),
        (None, {"scale_transitions": [0, np.eye(2)]}, r"must be \(\) or \(3, 3\)"),
        (None, {"noise_var": 1, "noise_transition": np.ones((3, 3)) / 2}, "invalid covariance"),
        (None, {"noise_var": 2 * np.eye(3) - 1}, "positive semidefinite"),
        (None, {"noise_transition": 0.5}, "without noise_var"),
    ],
)
def test_an_invalid_tree_is_refused(edges, changes, message):
    with pytest.raises(ValueError, match=message):
        ms.Tree(edges or [[0, 3, 6], range(7)], **(ONES | changes))


def test_the_boundary_of_condition_16_is_accepted():
    edges, variances = [np.linspace(0.1, 0.7, 4)], [np.array([0.1, 0.1, 0.4])]
    tree = ms.Tree(edges, scale_vars=variances, obs_var=0)
    np.testing.assert_allclose(
        ms.covariance(tree), dense.family_covs(edges, variances)[0][0], atol=1e-14
    )


@pytest.mark.parametrize(
    ("fine", "changes", "message"),
    [
        ([[0, 1], [2, 4]], {}, "overlap or touch"),
        ([[0, 4], [1, 3]], {}, "nor end before"),
        ([[0, 2], [2, 5]], {}, "same span"),
        ([0, 2, 4], {}, r"must be \(nodes, 2\)"),
        (None, {"weights": [1.5]}, "between 0 and 1"),
        (None, {"weights": [0.5, 0.5]}, "must list 1 entries"),
        (None, {"parents": [[[0, 1], [0, 0]]]}, r"parents\[0\]\[1\] is \[0, 0\]"),
        (None, {"parents": [[[0, 1], [1, 2]]]}, "from 0 to 1"),
        (None, {"scale_transitions": [None, -1.2]}, "invalid covariance"),
    ],
)
def test_an_invalid_graph_is_refused(fine, changes, message):
    with pytest.raises(ValueError, match=message):
        ms.Graph([[[0, 3], [1, 4]], fine or [[0, 2], [2, 4]]], **(ONES | changes))


def test_a_model_is_immutable_and_keeps_its_own_copy():
    variances = np.ones(2)
    tree = ms.Tree.regular((2, 3), scale_vars=[variances, 1], obs_var=1, root_var=np.inf)
    variances[:] = 5
    assert tree.scale_vars[0].tolist() == [1, 1] and tree.root_var is None
    with pytest.raises(AttributeError):
        tree.obs_var = 2
    with pytest.raises(TypeError, match="found obs_cov"):
        tree.replace(obs_cov=2)


def test_a_state_too_large_for_memory_is_refused_at_once():
    white = ms.Tree.regular((100_000, 2), **ONES)
    with pytest.raises(ValueError, match="JSSM_MAX_GB"):
        white.replace(scale_transitions=[None, 0.5])
    with pytest.raises(ValueError, match="JSSM_MAX_GB"):
        ms.state_space(white, np.zeros(200_000))
