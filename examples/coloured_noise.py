"""Fit a trend and a seasonal to log air passengers, with white and then with AR(1) noise."""

import jax.numpy as jnp
import numpy as np

import jssm

y = np.log(jssm.datasets.air_passengers())
structural = jssm.Trend() + jssm.Seasonal(12) + jssm.Irregular()


def coloured(free):
    variances = dict(zip(structural.param_names, free["sd"] ** 2, strict=True))
    N = jnp.tanh(free["correlation"]).reshape(1, 1)
    return jssm.Coloured(structural.state_space(variances), noise_transition=N)


white = jssm.fit(structural, y)
fit = jssm.fit(coloured, y, start={"sd": np.array([0.01, 0.001, 0.01, 0.02]), "correlation": 0.5})
print(f"white noise: {white.status}, log-likelihood {white.loglik:.3f}")
print(f"AR(1) noise: {fit.status}, log-likelihood {fit.loglik:.3f}")
print(f"noise transition {np.tanh(fit.params['correlation']):.3f}")
print(fit.forecast(3).to_frame().round(4))
