import jax.numpy as jnp
import numpy as np
import pytest

from jssm.base.namespace import in_numpy
from jssm.system.checks import eigenvalues_exceed


@pytest.mark.parametrize("bound", [-4e-11, 2e-12])
def test_pivots_place_the_least_eigenvalue_as_lapack_does(bound):
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.normal(size=(400, 4, 4)))[0]
    values = rng.choice([1, 1, 1, 1e-9, 0, 0, -1e-9, -1], size=(400, 1, 4))
    values[..., :2] = 1
    units = 10.0 ** rng.integers(-9, 9, size=(400, 4, 1))
    cov = units * ((turn * values) @ turn.mT) * units.mT
    expected = values.min(axis=(1, 2)) > bound
    assert 0 < expected.mean() < 1
    with in_numpy():
        assert (eigenvalues_exceed(cov, bound) == expected).all()
    assert (eigenvalues_exceed(jnp.asarray(cov), bound) == expected).all()
