"""The projected route for many series, and the cases that it must hand back."""

import jax
import numpy as np
import pytest

import jssm
from jssm.system.checks import AXES
from tests.comparison import along
from tests.oracle import derivative, oracle
from tests.systems import observe, random_direction

RNG = np.random.default_rng(3)
N, P = 12, 7
# A diffuse level and an AR(2), whose second state no series loads on.
FACTORS = jssm.StateSpace(
    design=RNG.normal(size=(P, 3)) * [1, 1, 0] * np.logspace(-4, 4, P)[:, None],
    obs_cov=np.diag(np.logspace(-8, 8, P)),
    obs_intercept=np.logspace(-4, 4, P),
    transition=[[1, 0, 0], [0, 0.5, 0.2], [0, 1, 0]],
    selection=np.eye(3, 2),
    state_cov=[[0.3, 0.1], [0.1, 1.0]],
    initial_cov=np.diag([0.0, 1, 1]),
    diffuse=np.eye(3, 1),
)
Y = observe(FACTORS, N, delta=2.0)
GAPS = np.where(RNG.random(Y.shape) < 0.2, np.nan, Y)
GAPS[0], GAPS[5, 1:], GAPS[8] = np.nan, np.nan, np.nan
VARYING = FACTORS.replace(
    design=FACTORS.design * RNG.uniform(0.5, 1.5, (N, P, 3)),
    obs_intercept=FACTORS.obs_intercept * RNG.normal(size=(N, P)),
)


@pytest.mark.exhaustive(after=1)
@pytest.mark.parametrize(
    ("ssm", "y"), [(FACTORS, Y), (VARYING, GAPS)], ids=["constant", "varying with gaps"]
)
def test_the_value_and_each_gradient_are_the_oracle_s(ssm, y):
    plan = jssm.plan(ssm, y)
    loglik = jax.value_and_grad(
        lambda ssm, y: jssm.loglik(ssm, y, plan=plan, method="projected"), (0, 1)
    )
    value, (score, dy) = loglik(ssm, y)
    assert value == pytest.approx(oracle(ssm, y, smooth=False).loglik, rel=1e-12)
    for name in (*AXES, "y"):
        direction = random_direction(ssm, y, (name,))
        expected = derivative(ssm, y, direction)
        assert along(vars(score) | {"y": dy}, direction) == pytest.approx(expected, rel=1e-9), name


@pytest.mark.exhaustive
def test_what_it_cannot_answer_goes_to_the_general_routes_under_jit():
    auto, alone = (
        jax.jit(lambda ssm, method=method: jssm.loglik(ssm, GAPS, method=method))
        for method in ("auto", "projected")
    )
    sd = np.sqrt(np.diag(FACTORS.obs_cov))
    changes = [
        {"obs_cov": np.outer(sd, sd) * (np.eye(P) + 0.1)},
        {"obs_cov": FACTORS.obs_cov * (np.arange(P) > 0)},
        {"obs_cov": FACTORS.obs_cov * np.where(np.arange(P) > 0, 1, 1e-14)},
        {"cross_cov": np.outer([0.05, 0.0], sd)},
    ]
    assert alone(FACTORS) == pytest.approx(oracle(FACTORS, GAPS, smooth=False).loglik, rel=1e-12)
    for ssm in (FACTORS.replace(**change) for change in changes):
        assert np.isnan(alone(ssm))
        assert auto(ssm) == pytest.approx(oracle(ssm, GAPS, smooth=False).loglik, rel=1e-10)


def test_asked_for_by_name_it_says_what_it_needs():
    with pytest.raises(ValueError, match="diagonal obs_cov"):
        jssm.loglik(FACTORS.replace(obs_cov=np.eye(P) + 1), Y, method="projected")


def test_no_step_has_a_matrix_of_all_the_series():
    n, p = 50, 101
    wide = {"obs_cov": np.eye(p), "obs_intercept": np.zeros(p), "cross_cov": np.zeros((2, p))}

    def program(method):
        def loglik(design, y):
            return jssm.loglik(FACTORS.replace(design=design, **wide), y, method=method)

        return str(jax.make_jaxpr(jax.grad(loglik))(np.ones((p, 3)), np.ones((n, p))))

    assert "[50,101,101]" in program("exact")
    assert "[50,101,101]" not in program("projected")


@pytest.mark.exhaustive
def test_a_fit_of_many_series_ends_where_the_oracle_s_slope_is_zero():
    def build(params):
        return FACTORS.replace(
            design=FACTORS.design * params[0], obs_cov=FACTORS.obs_cov * params[1] ** 2
        )

    fit = jssm.fit(build, GAPS, start=np.ones(2))
    ssm = jax.device_get(build(np.asarray(fit.params)))
    assert fit.loglik == pytest.approx(oracle(ssm, GAPS, smooth=False).loglik, rel=1e-11)
    for name in ("design", "obs_cov"):
        assert abs(derivative(ssm, GAPS, {name: getattr(ssm, name)})) < 1e-3
