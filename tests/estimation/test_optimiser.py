import jax
import jax.numpy as jnp
import numpy as np

from jssm.estimation.optimiser import Optimiser


def minimise(objective, start):
    return Optimiser().minimise(jax.jit(jax.value_and_grad(objective)), jnp.array(start), 500)


def test_rosenbrock_s_valley_is_followed_to_its_end():
    end = minimise(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-1.2, 1.0])
    assert end.converged
    np.testing.assert_allclose(end.x, 1, atol=1e-5)


def test_a_step_into_undefined_ground_is_taken_back():
    end = minimise(lambda x: 100 * x[0] - jnp.log(x[0]), [0.3])
    assert end.converged
    np.testing.assert_allclose(end.x, 0.01, rtol=1e-5)


def test_a_slope_that_ends_at_an_edge_is_not_called_converged():
    end = minimise(lambda x: jnp.where(x[0] > 0, x[0], jnp.nan), [1.0])
    assert (bool(end.converged), bool(end.stopped)) == (False, True)


def test_a_start_that_is_not_finite_stops_at_once():
    end = minimise(lambda x: jnp.log(x[0]), [-1.0])
    assert (bool(end.converged), int(end.steps)) == (False, 1)


def test_a_flat_direction_is_learned_in_a_few_steps():
    curvature = np.array([4, 0.1, 0.01])
    end = minimise(lambda x: jnp.sum(curvature * x**2) / 2, [0.3, 0.3, 0.3])
    np.testing.assert_allclose(end.x, 0, atol=1e-5)
    assert end.steps <= 12
