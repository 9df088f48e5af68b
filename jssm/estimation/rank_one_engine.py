"""The tuned path: the rank-one recursion and the whole optimiser, compiled as one kernel.

The kernel takes the series of a chunk one after another, each with its own length and its own
number of steps. So no series waits for another, and a result does not depend on its neighbours.
Fixed regression effects are integrated out like gaps, as columns beside the data.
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

from jssm.estimation.engines import Case, Climbed, Origin, Screened, buffer_length, compiled_once
from jssm.estimation.optimise import Optimiser
from jssm.estimation.parameters import candidates, constrain
from jssm.kalman.rank_one import Differenced, deviance_parts, rounding_error
from jssm.kalman.xla import compile_program
from jssm.models.arrays import block_diagonal, side_by_side
from jssm.models.model import Model

CHUNK = 64
_GAP_COLUMNS = (0, 7, 15, 63)  # Each size is a program. Series with more gaps take the filter.
_WEAKEST_REGRESSOR = 1e-6  # what must survive differencing, relative to the terms that cancel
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
    if form is None or not form.shocks:
        return None
    blocks = [part._block(own, None) for part, own in model._own(params) if not part._regresses]
    Z = side_by_side([block.design for block in blocks])
    T, A = (
        block_diagonal([getattr(b, name) for b in blocks]) for name in ("transition", "diffuse")
    )
    rows = np.empty((A.shape[1], A.shape[1]))
    for row in rows:
        row[:], Z = Z @ A, Z @ T
    if rows.size and np.linalg.cond(rows) > 1e8:
        return None
    return Differencing(form.differences, 2 * np.linalg.slogdet(rows).logabsdet)


class Layout(NamedTuple):
    """The sizes of a program."""

    buffer: int
    gaps: int
    regressors: int


def _regressors(model: Model, case: Case) -> list[np.ndarray]:
    pairs = zip(model._components, case.known, strict=True)
    return [column for part, known in pairs if part._regresses for column in known.T]


def _span(case: Case) -> slice:
    """From the first observation to the last. The diffuse start makes gaps before it harmless."""
    if case.scalars == len(case.y):
        return slice(0, case.scalars)
    observed = np.flatnonzero(~np.isnan(case.y))
    return slice(observed[0], observed[-1] + 1)


def layout(model: Model, case: Case) -> Layout | None:
    """That of the program which suits a series, if one does."""
    differences = differencing(model)
    if differences is None or case.scalars <= case.diffuse:
        return None
    span = _span(case)
    n = span.stop - span.start
    columns = [columns for columns in _GAP_COLUMNS if columns >= n - case.scalars]
    buffer = buffer_length(n + 1 - len(differences.polynomial), 2, smallest=128)
    return Layout(buffer, columns[0], len(_regressors(model, case))) if columns else None


def _orthonormal(columns: list[np.ndarray], polynomial: np.ndarray) -> tuple[np.ndarray, float]:
    """A basis for the differenced regressors, and the log determinant that the change takes out.

    That is NaN where they are nearly collinear, which the general routes judge exactly.
    """
    if polynomial.sum() == 0:  # An offset would only cancel.
        columns = [x - x[0] for x in columns]
    W = np.column_stack([np.convolve(x, polynomial, "valid") for x in columns])
    size = np.array([np.linalg.norm(x) or 1 for x in columns]) * np.abs(polynomial).sum()
    basis, strength, _ = np.linalg.svd(W / size, full_matrices=False)
    if strength.min() < _WEAKEST_REGRESSOR:
        return basis, np.nan
    return basis, 2 * np.log([strength, size]).sum()


class _Chunk(NamedTuple):
    values: Float[Array, "series buffer"]  # differenced, with the gaps filled in
    gaps: Int[Array, "series columns"]  # their positions, padded with -1
    regressors: Float[Array, "series buffer k"]
    length: Int[Array, " series"]

    @property
    def spare(self) -> Int[Array, " series"]:
        return self.length - (self.gaps >= 0).sum(-1) - self.regressors.shape[-1]


class RankOneEngine:
    """An `Engine` for series that have the same `layout`."""

    method = "rank_one"

    def __init__(
        self, model: Model, cases: Sequence[Case], sizes: Layout, optimiser: Optimiser
    ) -> None:
        differences = differencing(model)
        assert differences is not None
        self.model, self.sizes, self.optimiser = model, sizes, optimiser
        self.chunk: Any = _empty_chunk(len(cases), *sizes)
        self.constant = np.empty(len(cases))  # what the recursion leaves out of the deviance
        for i, case in enumerate(cases):
            span, columns = _span(case), [case.y, *_regressors(model, case)]
            if case.scalars < span.stop - span.start:
                observed = np.flatnonzero(~np.isnan(case.y))
                gaps, steps = np.flatnonzero(np.isnan(case.y[span])), np.arange(len(case.y))
                self.chunk.gaps[i, : len(gaps)] = gaps
                columns = [np.interp(steps, observed, x[observed]) for x in columns]
            y, *regressors = (x[span] for x in columns)
            values, logdet = np.convolve(y, differences.polynomial, "valid"), 0.0
            if regressors:
                basis, logdet = _orthonormal(regressors, differences.polynomial)
                values = values - basis @ (basis.T @ values)
                self.chunk.regressors[i, : len(values)] = basis
            self.chunk.values[i, : len(values)], self.chunk.length[i] = values, len(values)
            self.constant[i] = case.scalars * math.log(2 * math.pi) + differences.logdet + logdet

    def screen(self, candidates: np.ndarray, scale: np.ndarray) -> Screened:
        """See `Engine`."""
        program = _screen_program(self.model, self.sizes, candidates.shape[1])
        logdet, squares = _call(program, (self.chunk, scale, candidates), ())
        usable = np.isfinite(logdet + squares).any(axis=1) & np.isfinite(self.constant)
        return Screened(logdet, squares, self.chunk.spare, usable & (self.chunk.spare > 0))

    def climb(self, which: np.ndarray, origin: Origin, moves: np.ndarray, limit: int) -> Climbed:
        """See `Engine`."""
        chunk, (free, unit, scale) = jax.tree.map(lambda leaf: leaf[which], self.chunk), origin
        program = _climb_program(self.model, self.sizes, self.optimiser)
        end, error = _call(program, (chunk, free, unit, scale), (moves, np.int64(limit)))
        loglik = -chunk.spare * (end.value + np.log(scale)) - self.constant[which] / 2
        accurate = (error < _ERROR_PER_OBSERVATION * chunk.spare) & np.isfinite(loglik)
        place = np.where(moves, end.x * unit, free), end.grad / unit, chunk.spare
        return Climbed(*place, loglik, end.steps, end.converged, end.stopped, accurate)


def _empty_chunk(count: int, buffer: int, gaps: int, regressors: int) -> Any:
    values: Any = np.zeros((count, buffer)), np.full((count, gaps), -1)
    others: Any = np.zeros((count, buffer, regressors)), np.zeros(count, int)
    return _Chunk(*values, *others)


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
    """Beside the regressors and the data, the differences of a unit effect at each gap."""
    differences = differencing(model)
    assert differences is not None
    q = len(differences.polynomial) - 1
    lag = jnp.arange(len(one.values))[:, None] + q - one.gaps[None]
    effect = jnp.asarray(differences.polynomial)[jnp.clip(lag, 0, q)]
    effect = jnp.where((lag >= 0) & (lag <= q) & (one.gaps >= 0)[None], effect, 0)
    used = jnp.append(one.gaps >= 0, np.ones(one.regressors.shape[1] + 1, bool))
    return Differenced(jnp.column_stack([effect, one.regressors, one.values]), used, one.length)


def _arma(model: Model, free: Array, scale: Array) -> tuple[Array, Array]:
    form = model._reduced_form(constrain(model, free, scale))
    assert form is not None
    return form.autocovariances(), form.ar


@compiled_once
def _screen_program(model: Model, sizes: Layout, count: int) -> Any:
    def one(series: _Chunk, scale: Array, starts: Array, _: Any) -> tuple[Array, Array]:
        data = _with_gap_columns(model, series)
        return lax.map(lambda free: deviance_parts(*_arma(model, free, scale), data), starts)

    starts = np.zeros((CHUNK, count, len(model.param_names)))
    return _compile(
        one, (_empty_chunk(CHUNK, *sizes), np.zeros(CHUNK), starts), (), one_kernel=True
    )


@compiled_once
def _climb_program(model: Model, sizes: Layout, optimiser: Optimiser) -> Any:
    def one(series: _Chunk, free: Array, unit: Array, scale: Array, shared: Any) -> Any:
        data, (moves, limit) = _with_gap_columns(model, series), shared

        def arma(x: Array) -> tuple[Array, Array]:
            return _arma(model, jnp.where(moves, x * unit, free), scale)

        def objective(x: Array) -> Array:
            logdet, squares = deviance_parts(*arma(x), data)
            return (logdet + squares) / (2 * series.spare) - jnp.log(scale)

        end = optimiser.minimise(jax.value_and_grad(objective), free / unit, limit)
        return end, rounding_error(*arma(end.x), data)

    free = np.zeros((CHUNK, len(model.param_names)))
    per_series = _empty_chunk(CHUNK, *sizes), free, free, np.zeros(CHUNK)
    shared = np.ones(free.shape[1], bool), np.int64(0)
    # Another optimiser may hold operations that one kernel cannot.
    return _compile(one, per_series, shared, one_kernel=optimiser.transformation is None)
