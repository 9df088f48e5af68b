import inspect
import pickle

import jax
import numpy as np
import pytest

import jssm
from jssm.routes.coloured import difference, prepare_coloured, settle_gaps
from tests.comparison import FILTERED, SMOOTHED, assert_matches
from tests.inference import dense_coloured as dense
from tests.oracle import oracle

GAPS = {
    "none": [],
    "one series": [(0, 1), (4, 1), (5, 1)],
    "both": [(0, 0), (3, 0), (3, 1), (4, 0), (4, 1), (5, 1), (8, 0)],
}


def case(seed, gaps, **options):
    rng = np.random.default_rng(seed)
    system = dense.random_system(rng, **options)
    y = rng.normal(size=(9, 2))
    for where in GAPS[gaps]:
        y[where] = np.nan
    return system, y


def flat(tree):
    return np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def close(found, expected):
    assert np.shape(found) == np.shape(expected)
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.exhaustive(after=1)
@pytest.mark.parametrize(("gaps", "q"), [("none", 2), ("one series", 0), ("both", 2)])
def test_the_smoother_agrees_with_dense_conditioning(gaps, q):
    for seed in range(8):
        system, y = case(seed, gaps, q=q)
        result, expected = jssm.smooth(system, y), dense.condition(system, y)
        close(result.loglik, expected.loglik)
        for name in (*SMOOTHED, "noise_disturbance"):
            for part in ("_mean", "_cov"):
                close(getattr(result, name + part), getattr(expected, name + part)[:9])
        close(result.disturbance_cross_cov, expected.shock_cov[:, :2, 2:])


@pytest.mark.exhaustive
@pytest.mark.parametrize("gaps", ["none", "both"])
def test_the_filter_and_its_predictions_agree_with_dense_conditioning(gaps):
    system, y = case(0, gaps, varying=False)
    result = jssm.filter(system, y)
    close(result.loglik_terms.sum(), dense.condition(system, y).loglik)
    for t in range(2, 10):
        past = dense.condition(system, y, t)
        for part in ("_mean", "_cov"):
            close(getattr(result, "filtered" + part)[t - 1], getattr(past, "state" + part)[t - 1])
            close(getattr(result, "predicted" + part)[t], getattr(past, "state" + part)[t])
            if t < 9:
                close(getattr(result, "forecast" + part)[t], getattr(past, "forecast" + part)[t])
    close(result.innovation, y - result.forecast_mean)


def structural(n, N):
    """A trend, a seasonal, a regressor, a dummy that starts late and one that never does."""
    parts = (jssm.Trend() + jssm.Seasonal(4) + jssm.Irregular()).state_space(
        {"trend.level_var": 0.5, "trend.slope_var": 0.1, "seasonal.var": 0.2, "irregular.var": 1.0}
    )
    x = np.column_stack([np.sin(np.arange(n) ** 2), np.arange(n) >= 14, np.zeros(n)])
    T = np.eye(8)
    T[:5, :5] = parts.transition
    ssm = jssm.StateSpace(
        design=np.hstack([np.tile(parts.design, (n, 1)), x])[:, None],
        obs_cov=parts.obs_cov,
        transition=T,
        selection=np.pad(parts.selection, ((0, 3), (0, 0))),
        state_cov=parts.state_cov,
    )
    return jssm.Coloured(ssm, noise_transition=[[N]], noise_initial_cov=[[2.0]])


@pytest.mark.exhaustive
@pytest.mark.parametrize("N", [0.7, 1.0, 0.0, -1.0])
def test_trend_seasonal_and_regression_are_exact_through_the_diffuse_phase(N):
    system, y = structural(20, N), np.random.default_rng(0).normal(size=20).cumsum()
    y[[1, 9, 10]] = np.nan
    expected = vars(oracle(system.as_state_space(), y))
    for name in ("predicted", "filtered", "state"):
        expected[f"{name}_mean"] = expected[f"{name}_mean"][:, :8]
        expected[f"{name}_cov"] = expected[f"{name}_cov"][:, :8, :8]
    expected = type("Expected", (), expected)
    result = jssm.filter(system, y)
    assert result.status == jssm.Status.UNIDENTIFIED
    assert result.diffuse_rank.tolist() == expected.diffuse_rank.tolist()
    close(result.loglik, expected.loglik)
    assert_matches(result, expected, FILTERED, 1e-9)
    # The first observations are nearly collinear. P - P N P may then lose up to 1e-8 before "auto"
    # leaves it, and the square-root smoother shows that the differencing itself loses nothing.
    assert_matches(jssm.smooth(system, y), expected, ["state"], 1e-8)
    assert_matches(jssm.smooth(system, y, method="square_root"), expected, ["state"], 1e-11)


def test_the_state_grows_only_by_the_series_that_have_gaps():
    for gaps, states in (("none", 3), ("one series", 4), ("both", 5)):
        system, data = prepare_coloured(*case(0, gaps))
        carried = settle_gaps(system, data, None)[1]
        white = jax.eval_shape(lambda: difference(system, data, carried=carried, views="none"))  # noqa: B023
        assert white.transition.shape[1:] == (states, states)


@pytest.mark.exhaustive
def test_the_score_agrees_with_autodiff_and_with_differences_of_the_oracle():
    system, y = case(1, "both", varying=False)
    score = jssm.score(system, y)
    assert isinstance(score, jssm.Coloured)
    close(flat(score), flat(jax.grad(jssm.loglik)(system, y, gradient="autodiff")))
    close(flat(score), flat(jax.grad(jssm.loglik)(system, y)))

    direction = case(2, "none", varying=False)[0]
    ends = [jax.tree.map(lambda x, d, h=h: x + h * d, system, direction) for h in (1e-6, -1e-6)]
    slope = (dense.condition(ends[0], y).loglik - dense.condition(ends[1], y).loglik) / 2e-6
    np.testing.assert_allclose(flat(score) @ flat(direction), slope, rtol=1e-7)


@pytest.mark.exhaustive
def test_the_other_likelihoods_and_the_stacked_form_match_the_oracle():
    system, y = case(3, "both")
    expected = dense.condition(system, y)
    close(jssm.loglik(system.as_state_space(), y), expected.loglik)
    for kind, matrix in (("profile", "information"), ("marginal", "design_information")):
        term = np.linalg.slogdet(getattr(expected, matrix))[1] / 2
        close(jssm.loglik(system, y, kind=kind), expected.loglik + term)


@pytest.mark.exhaustive
def test_jit_and_vmap_work_with_traced_gaps_and_with_a_plan():
    cases = [case(seed, gaps) for seed, gaps in enumerate(GAPS)]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *cases)
    expected = [dense.condition(*one).loglik for one in cases]
    close(jax.jit(jax.vmap(lambda s, y: jssm.loglik(s, y, method="exact")))(*batch), expected)

    plan = jssm.plan(*cases[0])
    planned = jax.jit(jax.vmap(lambda s, y: jssm.loglik(s, y, plan=plan, method="exact")))(*batch)
    close(planned[0], expected[0])
    assert np.isnan(planned[1:]).all()
    with pytest.raises(ValueError, match="plan does not fit"):
        jssm.loglik(*cases[1], plan=plan)


LEVEL = jssm.StateSpace(design=[[1]], obs_cov=[[1]], transition=[[1]], state_cov=[[1]])


@pytest.mark.parametrize(
    ("N", "V", "message"),
    [
        (0.5, [[1]], r"noise_transition has shape \(\)"),
        (np.eye(2), [[1]], r"must be \(1, 1\) or \(n, 1, 1\)"),
        ([[np.nan]], [[1]], "noise_transition must be finite"),
        ([[0.5]], [[-1]], "noise_initial_cov must be a covariance"),
        ([[0.5]], np.ones((3, 1, 1)), "noise_initial_cov has shape"),
        ([[1.0]], None, "no stationary covariance"),
        (np.zeros((2, 1, 1)), [[1]], "over 2 steps, but y has 3"),
    ],
)
def test_invalid_noise_is_named(N, V, message):
    with pytest.raises(ValueError, match=message):
        jssm.loglik(jssm.Coloured(LEVEL, noise_transition=N, noise_initial_cov=V), [1.0, 2.0, 3.0])


def test_the_functions_keep_their_signatures_and_everything_pickles():
    assert "gradient" in inspect.signature(jssm.loglik).parameters
    system = jssm.Coloured(LEVEL, noise_transition=[[0.5]])
    loglik, system = pickle.loads(pickle.dumps((jssm.loglik, system)))
    # The difference of two observations has variance 1 + 2 (4 / 3) (1 - 1 / 2).
    close(loglik(ssm=system, y=[3, 3]), -np.log(2 * np.pi) - np.log(7 / 3) / 2)
    with jax.enable_x64(False), pytest.raises(TypeError, match="jax_enable_x64"):
        jssm.loglik(system, np.ones(2, np.float32))


@pytest.mark.exhaustive
def test_a_long_series_is_smoothed_over_and_over_without_a_deadlock():
    # Checking long stacks of covariances with LAPACK hung XLA's thread pool on two cores.
    y = np.random.default_rng(0).normal(size=2000)
    for N in np.linspace(-0.5, 0.5, 12):
        result = jssm.smooth(jssm.Coloured(LEVEL, noise_transition=[[N]]), y)
        close((result.signal_mean + result.obs_disturbance_mean)[:, 0], y)
