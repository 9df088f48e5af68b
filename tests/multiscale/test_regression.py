import jax
import numpy as np
import pandas as pd
import pytest

import jssm
from jssm import multiscale as ms
from tests.multiscale import cases, dense


def sample(kind, root_var):
    rng = np.random.default_rng(0)
    case = kind(rng, root_var)
    z, leaf = cases.scattered(rng, case.model)
    return case, z, leaf, np.where(np.isnan(z)[:, None], np.nan, rng.normal(2, 1, (30, 2)))


def oracle(case, z, leaf, X, **changes):
    targets = dense.node_targets(case.model.sizes, X.shape[1])
    return dense.regress(case.links, case.noise_covs, z, leaf, X, targets, **case.options | changes)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("kind", "root_var"),
    [
        (cases.white_tree, None),
        (cases.white_tree, 1.7),
        (cases.coloured_tree, 1.7),
        (cases.graph, None),
    ],
)
def test_nodes_and_coefficients_agree_with_generalised_least_squares(kind, root_var):
    case, z, leaf, X = sample(kind, root_var)
    result, expected = ms.smooth(case.model, z, leaf=leaf, exog=X), oracle(case, z, leaf, X)
    dense.assert_agrees(result, expected)
    np.testing.assert_allclose(result.coefficients, expected.beta, atol=1e-11)
    np.testing.assert_allclose(result.coefficient_cov, expected.beta_cov, atol=1e-11)


@pytest.mark.exhaustive
def test_the_units_and_the_offset_of_a_regressor_cost_no_digits():
    case, z, leaf, X = sample(cases.white_tree, None)
    X = np.round(X * 1024) / 1024
    expected, units = oracle(case, z, leaf, X), np.array([1, 2.0**-60])
    result = ms.smooth(case.model, z, leaf=leaf, exog=(X + np.array([2e9, 0])) * units)
    np.testing.assert_allclose(result.coefficients * units, expected.beta, atol=1e-11)
    np.testing.assert_allclose(result.loglik + np.log(units).sum(), expected.loglik, atol=1e-10)


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", [cases.white_tree, cases.graph])
def test_derivatives_agree_with_differences_of_the_oracle(kind):
    case, z, leaf, X = sample(kind, None)
    obs_var, way = case.options["obs_var"], np.random.default_rng(1).normal(size=(30, 3))

    def found(h):
        model = case.model.replace(obs_var=obs_var * (1 + h))
        return ms.loglik(model, z + h * way[:, 0], leaf=leaf, exog=X + h * way[:, 1:])

    def expected(h):
        moved = z + h * way[:, 0], leaf, X + h * way[:, 1:]
        return oracle(case, *moved, obs_var=obs_var * (1 + h)).loglik

    value, slope = jax.jit(jax.value_and_grad(found))(0.0)
    np.testing.assert_allclose(value, expected(0), atol=1e-10)
    np.testing.assert_allclose(slope, (expected(1e-5) - expected(-1e-5)) / 2e-5, rtol=1e-7)
    if kind is cases.white_tree:
        curvature = (expected(1e-4) - 2 * expected(0) + expected(-1e-4)) / 1e-8
        np.testing.assert_allclose(jax.jit(jax.hessian(found))(0.0), curvature, rtol=1e-5)


@pytest.mark.exhaustive
def test_a_fit_equals_the_analysis_of_covariance():
    # A regressor that sums to zero in each leaf costs the error one degree of freedom.
    rng = np.random.default_rng(0)
    leaf, x = np.repeat(np.arange(12), 4), np.tile([-1.0, 1, -2, 2], 12)
    z = rng.normal(0, 2, 12)[leaf] + 3 * x + rng.normal(size=48)
    means = z.reshape(12, 4).mean(axis=1)
    obs_var = np.sum((z - means[leaf] - x * (x @ z) / (x @ x)) ** 2) / 35
    expected = [(means.var(ddof=1) - obs_var / 4) * 11 / 12, obs_var]
    for method in ("gradient", "em"):
        start = ms.Tree.regular([12], scale_vars=[1], obs_var=1)
        fit = ms.fit(start, z, leaf=leaf, exog=x, method=method)
        assert fit.converged
        np.testing.assert_allclose([*fit.model.scale_vars, fit.model.obs_var], expected, rtol=2e-4)


@pytest.mark.exhaustive
def test_the_tables_include_a_trend_and_leave_out_exog():
    rng = np.random.default_rng(0)
    hours = np.append(rng.uniform(0, 5, 40), rng.uniform(8, 12, 40))
    origin = pd.Timestamp("2024-05-01")
    times = origin + pd.to_timedelta(np.round(hours * 3600), "s")
    hours, side = np.round(hours * 3600) / 3600, rng.choice([-1.0, 1.0], 80)
    y = pd.Series(hours**2 / 4 + side + np.sin(3 * hours) + rng.normal(0, 0.3, 80), times)

    def trend(times):
        return pd.DataFrame({"square": ((times - origin) / pd.Timedelta("1h")) ** 2})

    summary = ms.summarise(y, ["4h", "h"], exog=pd.Series(side, times, name="side"), trend=trend)
    model, edges = summary.fit.model, [np.arange(0, 13.0, step) for step in (12, 4, 1)]
    noise = [dense.autoregression(c, []) for c in dense.family_covs(edges[1:], model.scale_vars)]
    targets = [
        (a, q, np.column_stack([0 * e[1:], np.diff(e**3) / 3 / np.diff(e)]))
        for (a, q, _), e in zip(dense.node_targets(model.sizes, 2), edges, strict=True)
    ]
    data = y.to_numpy(), hours.astype(int), np.column_stack([side, hours**2])
    expected = dense.regress(
        dense.tree_links(edges[1:]), noise, *data, targets, root_var=None, obs_var=model.obs_var
    )
    # The times at which the trend is averaged are rounded to microseconds.
    for table, mean, var in zip(summary.tables, expected.mean, expected.var, strict=True):
        np.testing.assert_allclose(table[["mean", "sd"]].T, [mean, np.sqrt(var)], atol=1e-9)
    effects = summary.coefficients()
    assert effects.index.tolist() == ["side", "square"]
    errors = np.sqrt(np.diag(expected.beta_cov))
    np.testing.assert_allclose(effects.T, [expected.beta, errors], atol=1e-10)


@pytest.mark.exhaustive
def test_data_on_the_trend_are_exact_and_reported_as_degenerate():
    times = np.array([0.1, 0.7, 1.3, 3.2, 3.9])
    with pytest.warns(jssm.ConvergenceWarning, match="degenerate"):
        summary = ms.summarise(5 + 0.3 * times, [1], times=times, trend=lambda t: t)
    expected = [5.15, 5.45, 5.75, 6.05], np.zeros(4)
    np.testing.assert_allclose(summary.tables[1][["mean", "sd"]].T, expected, atol=1e-13)


@pytest.mark.exhaustive
@pytest.mark.parametrize("second", [[0.1] * 4, [0.0] * 4, [0.4, 0.7, 1.3, 2.5]])
def test_collinear_regressors_are_an_error_and_nan_under_jit(second):
    tree, z = ms.Tree.regular([4], scale_vars=[1], obs_var=1), np.array([1.0, 3, 2, 5])
    X = np.column_stack([[1, 2, 4, 8], second])
    with pytest.raises(ValueError, match="Drop that column"):
        ms.loglik(tree, z, exog=X)
    assert np.isnan(jax.jit(lambda X: ms.loglik(tree, z, exog=X))(X))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exog": [1, 2]}, "one row for each of the 4 values"),
        ({"exog": [1, np.nan, 2, 3]}, "exog is missing in row 1"),
        ({"exog": pd.Series([1, 2, 3, 5], [3, 2, 1, 0])}, "different indexes"),
        ({"exog": np.eye(4, 3)}, "needs at least 5"),
        ({"trend": [1, 2, 3, 5]}, "must be a function"),
        ({"trend": lambda _: [1, 2, 3, 5]}, "for each time that it is given"),
    ],
)
def test_bad_regressors_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ms.summarise(pd.Series([1.0, 3, 2, 5]), [2], **options)
