"""What the likelihood and its gradient keep, read from the compiled programs."""

import jax
import numpy as np
import pytest

import jssm
from jssm.kalman import score
from tests.comparison import along
from tests.oracle import derivative
from tests.systems import polynomial, random_direction, random_system, seasonal, structural

SYSTEM = structural(polynomial(0.5), seasonal(60, 0.2))
M, N = 60, 6000


def numbers_kept(function, *args):
    return jax.jit(function).lower(*args).compile().memory_analysis().temp_size_in_bytes / 8


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("field", "per_step"), [(None, 2), ("state_cov", 3 * M), ("transition", M * M / 10)]
)
def test_no_matrix_is_kept_for_each_step(field, per_step):
    y = np.where(np.arange(N) == 100, np.nan, 1.0)
    plan = jssm.plan(SYSTEM, y)

    def loglik(changes, y):
        return jssm.loglik(SYSTEM.replace(**changes), y, plan=plan, method="exact")

    function = jax.grad(loglik) if field else loglik
    changes = {field: getattr(SYSTEM, field)} if field else {}
    assert numbers_kept(function, changes, y) < 30 * M * M + per_step * N


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["exact", "augmented"])
def test_the_score_from_checkpoints_is_the_oracle_s(method, monkeypatch):
    monkeypatch.setattr(score, "_LARGEST_HISTORY", 0)
    ssm, y = random_system(0, n=11, p=1, gaps=0.2)
    direction = random_direction(ssm, y, tuple(vars(ssm)))
    found = along(vars(jssm.score(ssm, y, method=method)), direction)
    assert found == pytest.approx(derivative(ssm, y, direction), rel=1e-9)


def test_a_long_sum_in_float32_keeps_its_digits():
    y = np.random.default_rng(0).normal(size=200_000).astype(np.float32)
    one = np.ones((1, 1), np.float32)
    noise = jssm.StateSpace(
        design=one, obs_cov=one, transition=0 * one, state_cov=one, initial_cov=one
    )
    expected = -np.sum(np.log(4 * np.pi) + y.astype(float) ** 2 / 2) / 2
    assert jssm.loglik(noise, y, method="exact") == pytest.approx(expected, rel=3e-7)


def test_series_with_one_system_and_plan_share_their_covariances():
    y = np.where(np.arange(100) == 70, np.nan, 1.0)
    batch = np.tile(y, (200, 1))

    def kept(plan):
        each = jax.vmap(lambda y: jssm.loglik(SYSTEM, y, plan=plan, method="exact"))
        return jax.jit(each).trace(batch).lower(lowering_platforms=("cuda",)).as_text()

    assert f"<200x{M}x{M}x" in kept(None)
    assert f"<200x{M}x{M}x" not in kept(jssm.plan(SYSTEM, y))
