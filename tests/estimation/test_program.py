"""The form of `fit_many` for accelerators, run here on a CPU."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jssm
from jssm.base.batching import refilled
from jssm.estimation import program as compiling
from jssm.estimation import workers
from tests.internals import has_kernels

MODEL = jssm.Level() + jssm.Irregular()


def panel():
    rng = np.random.default_rng(0)
    series = [rng.normal(size=n).cumsum() + 2 * rng.normal(size=n) for n in range(50, 120)]
    for i, y in enumerate(series):
        y[rng.choice(np.arange(1, 49), 1 + i % 5, replace=False)] = np.nan
    return series


def recorded(patch, model, series):
    """The fits of a batch, and each program that made them with its arguments."""
    programs = {}

    def recording(program):
        def call(*args, **static):
            programs[program] = functools.partial(program, **static), args
            return program(*args, **static)

        return call

    for name in ("_screen", "_search"):
        patch.setattr(compiling, name, recording(getattr(compiling, name)))
    return jssm.fit_many(model, series), list(programs.values())


@pytest.fixture(scope="module")
def wide():
    """The fits where the backend is no CPU, and what was compiled for them."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(workers.Workers, "wide", True)
        return recorded(patch, MODEL, panel())


@pytest.mark.filterwarnings("ignore::jssm.ConvergenceWarning")
def test_on_a_cpu_each_program_is_one_kernel_whatever_the_components(monkeypatch):
    model = jssm.Trend(damped=True) + jssm.Cycle() + jssm.ARIMA((1, 0, 1)) + jssm.Intervention(9)
    _, programs = recorded(monkeypatch, model, panel()[:1])
    tagged = ["xla_cpu_small_call" in jax.jit(f).lower(*args).as_text() for f, args in programs]
    assert tagged == [has_kernels()] * 2


def test_lanes_give_the_fits_of_the_loop(wide):
    fits, looped = wide[0], jssm.fit_many(MODEL, panel())
    assert {(fit.status, fit.method) for fit in fits} == {("converged", "rank_one")}
    np.testing.assert_allclose(fits.loglik, looped.loglik, rtol=1e-11)
    for name, values in looped.params.items():
        np.testing.assert_allclose(fits.params[name], values, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_programs_lower_for_accelerators_with_no_callback_or_hint(wide, platform):
    assert len(wide[1]) == 2  # one to screen the starts, one to search
    for function, example in wide[1]:
        text = jax.export.export(jax.jit(function), platforms=[platform])(*example).mlir_module()
        assert [word for word in (".custom_call", ".send", "xla_cpu") if word in text] == []


@pytest.mark.parametrize("count", [1, 7])
def test_a_lane_takes_the_next_row_as_soon_as_it_is_free(count):
    needs, steps = jnp.array([6, 1, 1, 1, 1, 1, 1, 99]), []

    def advance(_, state, tick):
        jax.debug.callback(steps.append, tick)  # `tick` is not batched, so once for all lanes
        return state[0] - 1, state[1] + 1

    each = refilled(lambda need: (need, 0 * need), advance, lambda state, _: state[0] > 0, lanes=2)
    _, taken = jax.block_until_ready(each(count, needs, 0))
    assert taken.tolist() == [*needs[:count].tolist(), *[0] * (8 - count)]
    assert len(steps) == 6  # Waiting for each pair would take 9.
