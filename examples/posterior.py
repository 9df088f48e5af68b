"""Sample the posterior of the Nile's two standard deviations with BlackJAX's NUTS.

The log density is `jssm.loglik` plus a prior, and its gradient is the smoother's score.
BlackJAX is no dependency of jssm: pip install blackjax.
"""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import jssm

jax.config.update("jax_enable_x64", True)

NAMES = ("irregular", "level")
PRIOR_SCALE = 200.0  # of a half-normal prior on each standard deviation

flow = jssm.datasets.nile().to_numpy()
model = jssm.Level() + jssm.Irregular()


@jax.jit
def log_density(log_sd):
    sd = jnp.exp(log_sd)
    ssm = model.state_space({f"{name}.var": sd[i] ** 2 for i, name in enumerate(NAMES)})
    prior = jnp.sum(log_sd - (sd / PRIOR_SCALE) ** 2 / 2)  # with the Jacobian of the logarithm
    return jssm.loglik(ssm, flow, method="exact") + prior  # One route compiles sooner than "auto".


def sample(key, draws=2000):
    warm_key, key = jax.random.split(key)
    warm_up = blackjax.window_adaptation(blackjax.nuts, log_density)
    (state, tuned), _ = warm_up.run(warm_key, jnp.log(jnp.full(2, flow.std())), num_steps=300)
    nuts = blackjax.nuts(log_density, **tuned)

    def step(state, key):
        state, info = nuts.step(key, state)
        return state, (state.position, info.is_divergent)

    _, (log_sd, divergent) = jax.lax.scan(step, state, jax.random.split(key, draws))
    return np.exp(log_sd), int(divergent.sum())


if __name__ == "__main__":
    sd, divergent = sample(jax.random.key(0))
    print(f"{len(sd)} draws, {divergent} divergent")
    for name, draws in zip(NAMES, sd.T, strict=True):
        lower, upper = np.quantile(draws, [0.05, 0.95])
        print(f"{name:9} sd: mean {draws.mean():5.1f}, 90% interval {lower:5.1f} to {upper:5.1f}")
