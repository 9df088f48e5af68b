"""Fit stochastic volatility to simulated returns, from a log density of one's own."""

import jax
import jax.numpy as jnp
import numpy as np

import jssm

jax.config.update("jax_enable_x64", True)


def log_density(y, log_variance, _size):
    return jax.scipy.stats.norm.logpdf(y, 0, jnp.exp(log_variance / 2))


def model(params):
    """The log variance is a stationary autoregression around a mean."""
    persistence, var = jnp.tanh(params["persistence"]), jnp.exp(2 * params["log_sd"])
    ssm = jssm.StateSpace(
        design=[[1]],
        obs_cov=[[0]],
        obs_intercept=[params["mean"]],
        transition=[[persistence]],
        state_cov=[[var]],
        initial_cov=[[var / (1 - persistence**2)]],
    )
    return jssm.NonGaussian(ssm, log_density)


truth = {"mean": -9.0, "persistence": np.arctanh(0.95), "log_sd": np.log(0.25)}
path = np.asarray(jssm.simulate(jax.random.key(0), model(truth).ssm, 1000).signal[:, 0])
returns = np.exp(path / 2) * np.random.default_rng(0).normal(size=1000)

fit = jssm.fit(model, returns, start={"mean": -8.0, "persistence": 1.0, "log_sd": -1.0})
for name, error in fit.std_errors().items():
    print(f"{name:12} {fit.params[name]:7.3f} +- {error:.3f}, from {truth[name]:7.3f}")

sample = jssm.importance_sample(jax.random.key(1), fit.state_space, returns)
print(f"Log-likelihood {sample.loglik:.2f} +- {sample.loglik_se:.2f}; by Laplace {fit.loglik:.2f}")
low, high = (sample.signal_quantile(probability)[:, 0] for probability in (0.05, 0.95))
print(f"The 90% band holds the truth on {np.mean((low < path) & (path < high)):.0%} of days.")
