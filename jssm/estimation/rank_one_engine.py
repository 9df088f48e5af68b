"""The tuned path: the rank-one recursion and the whole optimiser, compiled as one kernel.

The kernel takes the series of a chunk one after another, each with its own length and its own
number of steps. So no series waits for another, and a result does not depend on its neighbours.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jssm.estimation.engines import Climbed, Screened, buffer_length, compiled_once
from jssm.estimation.optimise import Optimiser
from jssm.estimation.parameters import candidates, constrain
from jssm.kalman.rank_one import Differenced, deviance_parts, rounding_error
from jssm.kalman.xla import compile_program
from jssm.models.model import Model, geometry

CHUNK = 64
_GAP_COLUMNS = (0, 7, 15, 63)  # Each size is a program. Series with more gaps take the filter.
_ERROR_PER_OBSERVATION = 1e-10


class Differencing(NamedTuple):
    """What makes a model's series stationary."""

    polynomial: np.ndarray
    logdet: float  # twice that of the first observations' loading on the diffuse vector


@functools.lru_cache(maxsize=64)
def differencing(model: Model) -> Differencing | None:
    """None where the model has no ARIMA form, or its components share a unit root."""
    params = constrain(model, candidates(model)[0], 1.0)
    form = model._reduced_form(params)
    if form is None:
        return None
    Z, T, A = geometry(model._blocks(params))
    rows = np.empty((A.shape[1], A.shape[1]))
    for row in rows:
        row[:], Z = Z @ A, Z @ T
    if rows.size and np.linalg.cond(rows) > 1e8:
        return None
    return Differencing(form.differences, 2 * np.linalg.slogdet(rows).logabsdet)


def layout(model: Model, y: np.ndarray) -> tuple[int, int] | None:
    """The buffer and the gap columns of the program that suits a series, if one does."""
    differences, observed = differencing(model), np.flatnonzero(~np.isnan(y))
    if differences is None or len(observed) < len(differences.polynomial):
        return None
    n = observed[-1] + 1 - observed[0]
    columns = [columns for columns in _GAP_COLUMNS if columns >= n - len(observed)]
    buffer = buffer_length(n + 1 - len(differences.polynomial), 2, smallest=128)
    return (buffer, columns[0]) if columns else None


class _Chunk(NamedTuple):
    values: Float[Array, "series buffer"]  # differenced, with the gaps filled in
    gaps: Int[Array, "series columns"]  # their positions, padded with -1
    length: Int[Array, " series"]

    @property
    def spare(self) -> Int[Array, " series"]:
        return self.length - (self.gaps >= 0).sum(-1)


class RankOneEngine:
    """An `Engine` for series that have the same `layout`."""

    method = "rank_one"

    def __init__(
        self,
        model: Model,
        series: Sequence[np.ndarray],
        sizes: tuple[int, int],
        optimiser: Optimiser,
    ) -> None:
        differences = differencing(model)
        assert differences is not None
        self.model, self.sizes, self.optimiser, self.differences = (
            model,
            sizes,
            optimiser,
            differences,
        )
        count, (buffer, columns) = len(series), sizes
        self.chunk: Any = _empty_chunk(count, buffer, columns)
        for i, y in enumerate(series):
            # The diffuse start makes leading gaps as harmless as trailing ones.
            observed = np.flatnonzero(~np.isnan(y))
            y = y[observed[0] : observed[-1] + 1]
            if len(observed) < len(y):
                gaps = np.flatnonzero(np.isnan(y))
                self.chunk.gaps[i, : len(gaps)] = gaps
                y = np.interp(np.arange(len(y)), observed - observed[0], y[observed - observed[0]])
            values = np.convolve(y, differences.polynomial, "valid")
            self.chunk.values[i, : len(values)], self.chunk.length[i] = values, len(values)

    def screen(self, candidates: np.ndarray, scale: np.ndarray) -> Screened:
        """See `Engine`."""
        program = _screen_program(self.model, self.sizes, len(candidates))
        logdet, squares = _call(program, (self.chunk, scale), candidates)
        usable = np.isfinite(logdet + squares).all(axis=1) & (self.chunk.spare > 0)
        return Screened(logdet, squares, self.chunk.spare, usable)

    def climb(
        self, which: np.ndarray, free: np.ndarray, unit: np.ndarray, scale: np.ndarray, limit: int
    ) -> Climbed:
        """See `Engine`."""
        chunk = jax.tree.map(lambda leaf: leaf[which], self.chunk)
        program = _climb_program(self.model, self.sizes, self.optimiser)
        end, error = _call(program, (chunk, free, unit, scale), np.int64(limit))
        scalars = chunk.spare + len(self.differences.polynomial) - 1
        constant = (scalars * math.log(2 * math.pi) + self.differences.logdet) / 2
        loglik = -chunk.spare * (end.value + np.log(scale)) - constant
        accurate = (error < _ERROR_PER_OBSERVATION * chunk.spare) & np.isfinite(loglik)
        return Climbed(
            end.x * unit, end.grad / unit, loglik, end.steps, end.converged, end.stopped, accurate
        )


def _empty_chunk(count: int, buffer: int, columns: int) -> Any:
    arrays: Any = np.zeros((count, buffer)), np.full((count, columns), -1), np.zeros(count, int)
    return _Chunk(*arrays)


def _call(program: Any, per_series: Any, shared: Any) -> Any:
    """Run a program on up to `CHUNK` series. It skips the padding."""
    count = len(jax.tree.leaves(per_series)[0])
    padded = jax.tree.map(lambda leaf: np.resize(leaf, (CHUNK, *leaf.shape[1:])), per_series)
    return jax.tree.map(
        lambda leaf: np.asarray(leaf)[:count], program(np.int64(count), padded, shared)
    )


def _compile(one: Callable[..., Any], per_series: Any, shared: Any, one_kernel: bool) -> Any:
    """Compile a loop of `one(*per_series[i], shared)` over the first `count` series."""
    one = jax.jit(one)  # Traced once, though called twice below.

    def each(count: Array, per_series: Any, shared: Any) -> Any:
        def row(i: Any) -> Any:
            return jax.tree.map(
                lambda x: lax.dynamic_index_in_dim(x, i, keepdims=False), per_series
            )

        def fill(i: Array, out: Any) -> Any:
            put = functools.partial(lax.dynamic_update_index_in_dim, index=i, axis=0)
            return jax.tree.map(put, out, one(*row(i), shared))

        shapes = jax.eval_shape(one, *row(0), shared)
        empty = jax.tree.map(lambda x: jnp.zeros((CHUNK, *x.shape), x.dtype), shapes)
        return lax.fori_loop(0, count, fill, empty)

    return compile_program(each, np.int64(0), per_series, shared, one_kernel=one_kernel)


def _with_gap_columns(model: Model, one: _Chunk) -> Differenced:
    """Beside the data, the differences of a unit effect at each gap."""
    differences = differencing(model)
    assert differences is not None
    q = len(differences.polynomial) - 1
    lag = jnp.arange(len(one.values))[:, None] + q - one.gaps[None]
    effect = jnp.asarray(differences.polynomial)[jnp.clip(lag, 0, q)]
    effect = jnp.where((lag >= 0) & (lag <= q) & (one.gaps >= 0)[None], effect, 0)
    return Differenced(
        jnp.column_stack([effect, one.values]), jnp.append(one.gaps >= 0, True), one.length
    )


def _arma(model: Model, free: Array, scale: Array) -> tuple[Array, Array]:
    form = model._reduced_form(constrain(model, free, scale))
    assert form is not None
    return form.autocovariances(), form.ar


@compiled_once
def _screen_program(model: Model, sizes: tuple[int, int], count: int) -> Any:
    def one(series: _Chunk, scale: Array, starts: Array) -> tuple[Array, Array]:
        data = _with_gap_columns(model, series)
        return lax.map(lambda free: deviance_parts(*_arma(model, free, scale), data), starts)

    starts = np.zeros((count, len(model.param_names)))
    return _compile(one, (_empty_chunk(CHUNK, *sizes), np.zeros(CHUNK)), starts, one_kernel=True)


@compiled_once
def _climb_program(model: Model, sizes: tuple[int, int], optimiser: Optimiser) -> Any:
    def one(series: _Chunk, free: Array, unit: Array, scale: Array, limit: Array) -> Any:
        data = _with_gap_columns(model, series)

        def objective(x: Array) -> Array:
            logdet, squares = deviance_parts(*_arma(model, x * unit, scale), data)
            return (logdet + squares) / (2 * series.spare) - jnp.log(scale)

        end = optimiser.minimise(jax.value_and_grad(objective), free / unit, limit)
        return end, rounding_error(*_arma(model, end.x * unit, scale), data)

    free = np.zeros((CHUNK, len(model.param_names)))
    per_series = _empty_chunk(CHUNK, *sizes), free, free, np.zeros(CHUNK)
    # Another optimiser may hold operations that one kernel cannot.
    return _compile(one, per_series, np.int64(0), one_kernel=optimiser.transformation is None)
