"""Fits under the user's JAX settings, and after a fork."""

import multiprocessing
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jssm
from jssm.base.runtime import is_traced

LEVEL = jssm.Level() + jssm.Irregular()
NILE = jssm.datasets.nile().to_numpy()


def level(log_var):
    step, noise = jnp.exp(log_var).reshape(2, 1, 1)
    return jssm.StateSpace(design=[[1]], transition=[[1]], state_cov=step, obs_cov=noise)


@pytest.fixture(
    params=[
        ("jax_disable_jit", True),
        ("jax_numpy_dtype_promotion", "strict"),
        ("jax_numpy_rank_promotion", "raise"),
        ("jax_debug_nans", True),
        ("jax_transfer_guard", "disallow"),
    ],
    ids=lambda setting: setting[0],
)
def setting(request):
    """For the whole process, so that worker threads see it too."""
    name, value = request.param
    before = {key: old for key, old in jax.config.values.items() if key.startswith(name)}
    jax.config.update(name, value)
    yield
    assert jax.config.values[name] == value
    for key, old in before.items():
        jax.config.update(key, old)


@pytest.mark.exhaustive(after=1)
def test_a_fit_and_its_results_do_not_depend_on_jax_s_settings(setting):
    fit, fits = jssm.fit(LEVEL, NILE), jssm.fit_many(LEVEL, [NILE], method="exact")
    own = jssm.fit(level, NILE, start=np.array([7.0, 9.0]))
    assert [fit.loglik, *fits.loglik, own.loglik] == pytest.approx([-633.46456] * 3, abs=1e-5)
    assert fit.forecast(1).mean[0] == pytest.approx(798.37, abs=0.01)
    assert fit.std_errors()["level.var"] == pytest.approx(1280, abs=1)


def test_tracers_are_told_from_arrays_under_every_transformation():
    seen = []

    def note(x):
        seen.append(is_traced({"x": x}))
        return x

    for transform in (jax.jit, jax.vmap, jax.jacfwd, jax.jacrev, lambda f: f):
        transform(note)(jnp.ones(1))
    assert seen == [True, True, True, True, False]
    assert not is_traced(jax.random.key(0), np.ones(1), 1.0, "text")


def error_of_a_fit(model):
    with pytest.raises(RuntimeError) as caught:
        jssm.fit(model, NILE, start=None if model is LEVEL else np.zeros(2))
    return str(caught.value)


@pytest.mark.skipif(sys.platform != "linux", reason="Other systems do not fork by default.")
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("model", [LEVEL, level], ids=["components", "function"])
def test_a_fit_in_a_worker_forked_after_a_fit_raises_and_says_what_to_do(model):
    jssm.fit(LEVEL, NILE)
    context = multiprocessing.get_context("fork")
    received, sent = context.Pipe(duplex=False)
    worker = context.Process(target=lambda: sent.send(error_of_a_fit(model)))
    worker.start()
    try:
        assert received.poll(60)
        message = received.recv()
    finally:
        worker.kill()
    assert '"spawn"' in message and "fit_many" in message
