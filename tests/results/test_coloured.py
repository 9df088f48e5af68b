import jax.numpy as jnp
import numpy as np
import pytest

import jssm

NILE = jssm.datasets.nile()


def constant_in_coloured_noise(params):
    ssm = jssm.StateSpace(
        design=[[1]], transition=[[1]], state_cov=[[0]], obs_cov=jnp.exp(params[1]).reshape(1, 1)
    )
    return jssm.Coloured(ssm, params[0].reshape(1, 1))


@pytest.mark.exhaustive
def test_results_that_need_the_likelihood_alone_equal_those_of_the_same_arima():
    fit = jssm.fit(constant_in_coloured_noise, NILE, start=np.array([0.3, 10.0]))
    same = jssm.fit(jssm.ARIMA((1, 0, 0), constant=True), NILE)
    assert fit.std_errors()[0] == pytest.approx(same.std_errors()["arima.ar1"], rel=1e-4)
    assert fit.aic == pytest.approx(same.aic)
    np.testing.assert_allclose(fit.residuals(), same.residuals(), atol=1e-4)
    ours, theirs = (each.update(800.0).forecast(3).to_frame() for each in (fit, same))
    np.testing.assert_allclose(ours, theirs, rtol=1e-4)
    assert ours.index.equals(theirs.index)
    assert "Ljung-Box" in str(fit.summary())
    with pytest.raises(TypeError, match="Coloured system has no signal"):
        fit.signal()
