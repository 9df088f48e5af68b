"""Fit a local level to the Nile with a hand-written optax loop on `jssm.loglik`."""

import jax
import jax.numpy as jnp
import optax

import jssm

jax.config.update("jax_enable_x64", True)
y = jssm.datasets.nile().to_numpy()


def local_level(log_var):
    return jssm.StateSpace(
        design=[[1.0]],
        transition=[[1.0]],
        obs_cov=[[jnp.exp(log_var["irregular"])]],
        state_cov=[[jnp.exp(log_var["level"])]],
    )


params = {"irregular": jnp.log(y.var()), "level": jnp.log(y.var())}
plan = jssm.plan(local_level(params), y)  # The rank pattern holds for any variances.
optimizer = optax.adam(0.1)


@jax.jit
def step(params, state):
    loss, grad = jax.value_and_grad(lambda p: -jssm.loglik(local_level(p), y, plan=plan))(params)
    updates, state = optimizer.update(grad, state)
    return optax.apply_updates(params, updates), state, loss


state = optimizer.init(params)
for _ in range(400):
    params, state, loss = step(params, state)

print(f"log-likelihood {-loss:.5f}")
for name, value in params.items():
    print(f"{name} variance {jnp.exp(value):.1f}")
