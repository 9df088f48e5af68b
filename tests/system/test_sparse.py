"""A sparse transition gives what a dense one does, also where its pattern turns out wrong."""

import jax
import numpy as np
import pytest

import jssm
from jssm.system.sparse import Transition, find_pattern
from tests.comparison import SMOOTHED, along, assert_matches
from tests.oracle import derivative, oracle
from tests.systems import (
    cycle,
    observe,
    polynomial,
    random_direction,
    seasonal,
    structural,
    with_gaps,
)

SYSTEM = structural(polynomial(0.5, 0.01), seasonal(14, 0.2), cycle(7.3, 0.05, damping=0.9))
Y = with_gaps(observe(SYSTEM, 24, delta=2.0), 3, 20)
PLAN = jssm.plan(SYSTEM, Y)


@pytest.mark.parametrize("seed", range(3))
def test_products_are_the_dense_ones_in_any_order_of_the_states(seed):
    rng = np.random.default_rng(seed)
    T = np.eye(30, k=1) + np.diag(rng.normal(size=30) * (rng.random(30) < 0.3))
    T[:, 0] = T[4] = rng.normal(size=30)
    order = rng.permutation(30)
    T, X = T[order][:, order], jax.device_put(rng.normal(size=(30, 3)))
    pattern = find_pattern(T)
    for matrix, fits in [(T, True), (T + np.eye(30, k=-7), False)]:
        sparse = Transition.of(matrix, pattern)
        assert sparse.fits == fits
        np.testing.assert_allclose(sparse @ X, matrix @ X, atol=1e-13)
        np.testing.assert_allclose(X.T @ sparse, X.T @ matrix, atol=1e-13)


def test_a_full_matrix_has_no_pattern():
    assert find_pattern(np.ones((30, 30))) is None


@pytest.mark.exhaustive
def test_the_smoother_is_the_oracle_s_inside_and_outside_the_plan_s_pattern():
    assert PLAN._sparsity is not None
    smooth = jax.jit(lambda ssm: jssm.smooth(ssm, Y, plan=PLAN, method="exact"))
    coupled = SYSTEM.replace(transition=SYSTEM.transition + 0.01 * np.eye(17, k=-12))
    for ssm in (SYSTEM, coupled):
        assert_matches(smooth(ssm), oracle(ssm, Y, digits=60), SMOOTHED, 1e-7)


@pytest.mark.exhaustive
@pytest.mark.parametrize("gradient", ["score", "autodiff"])
def test_the_zeros_of_the_transition_have_derivatives(gradient):
    ssm = SYSTEM.replace(diffuse=np.zeros((17, 0)), initial_cov=np.eye(17))
    y, direction = Y[:6], random_direction(ssm, Y, ("transition",))
    plan = jssm.plan(ssm, y)

    def loglik(T):
        moved = ssm.replace(transition=T)
        return jssm.loglik(moved, y, plan=plan, method="exact", gradient=gradient)

    found = along({"transition": jax.grad(loglik)(ssm.transition)}, direction)
    assert found == pytest.approx(derivative(ssm, y, direction), rel=1e-10)
