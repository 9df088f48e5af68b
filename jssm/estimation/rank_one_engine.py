"""The tuned path: the rank-one recursion and the whole optimiser, compiled as one program.

On a CPU it is one kernel, which takes the series of a chunk one after another. Elsewhere they go
through it in lanes. Either way each has its own length and its own number of steps, and a result
does not depend on its neighbours. Fixed regression effects are integrated out like gaps, as columns
beside the data.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jssm.base.backend import as_kernel
from jssm.base.programs import compiled
from jssm.estimation.batches import stop_if_abandoned
from jssm.estimation.engines import Case, Climbed, Origin, Screened
from jssm.estimation.lanes import OverChunk, in_tiles, one_by_one, refilled
from jssm.estimation.optimise import Optimiser, Search
from jssm.estimation.parameters import candidates, constrain
from jssm.kalman.rank_one import Differenced, deviance_parts, rounding_error
from jssm.models.arrays import block_diagonal, side_by_side
from jssm.models.model import Model

# A program's sizes. A call takes fewer series or lanes where their histories would hold more
# numbers than this, which bounds its memory and the wait after Ctrl-C.
_MOST_IN_TURN, _MOST_LANES, _SERIES_PER_LANE, _MOST_NUMBERS = 64, 1024, 4, 2**23
_SMALLEST_BUFFER = 256
# Series with more gaps take the filter, unless the model has yet more states.
_GAP_COLUMNS, _MOST_GAPS = (0, 7, 15, 63, 127, 255), 63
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
    return slice(int(observed[0]), int(observed[-1]) + 1)


def layout(model: Model, case: Case) -> Layout | None:
    """That of the program which suits a series, if one does."""
    differences = differencing(model)
    if differences is None or case.scalars <= case.diffuse:
        return None
    span = _span(case)
    n = span.stop - span.start
    columns = next((columns for columns in _GAP_COLUMNS if columns >= n - case.scalars), None)
    if columns is None or columns > max(_MOST_GAPS, model._state_count):
        return None
    buffer = max(_SMALLEST_BUFFER, 1 << (n - len(differences.polynomial)).bit_length())
    return Layout(buffer, columns, len(_regressors(model, case)))


def _most_at_once(model: Model, sizes: Layout, wide: bool) -> int:
    history = sizes.buffer * (model._state_count + sizes.gaps + 1)
    return max(1, min(_MOST_LANES if wide else _MOST_IN_TURN, _MOST_NUMBERS // history))


def chunk_size(model: Model, sizes: Layout, wide: bool) -> int:
    """The most series that one engine takes."""
    return _most_at_once(model, sizes, wide) * (_SERIES_PER_LANE if wide else 1)


class _Form(NamedTuple):
    """How a program takes its series."""

    capacity: int
    lanes: int | None  # None is one after another


def _form(model: Model, sizes: Layout, wide: bool, count: int) -> _Form:
    most = _most_at_once(model, sizes, wide)
    if not wide:
        return _Form(most, None)
    lanes = next((lanes for lanes in (1, 32) if count <= lanes * _SERIES_PER_LANE), most)
    return _Form(min(lanes, most) * _SERIES_PER_LANE, min(lanes, most))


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


class _Start(NamedTuple):
    """Series with the fields of their `Origin`."""

    series: _Chunk
    free: Any
    unit: Any
    scale: Any


class RankOneEngine:
    """An `Engine` for series that have the same `layout`."""

    method = "rank_one"

    def __init__(
        self, model: Model, cases: Sequence[Case], sizes: Layout, optimiser: Optimiser, wide: bool
    ) -> None:
        differences = differencing(model)
        assert differences is not None
        self.model, self.sizes, self.optimiser = model, sizes, optimiser
        self.form = _form(model, sizes, wide, len(cases))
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
        program = functools.partial(_screen, model=self.model)
        logdet, squares = self._call(program, (self.chunk, scale, candidates), ())
        usable = np.isfinite(logdet + squares).any(axis=1) & np.isfinite(self.constant)
        return Screened(logdet, squares, self.chunk.spare, usable & (self.chunk.spare > 0))

    def climb(self, which: np.ndarray, origin: Origin, moves: np.ndarray, limit: int) -> Climbed:
        """See `Engine`."""
        chunk, (free, unit, scale) = jax.tree.map(lambda leaf: leaf[which], self.chunk), origin
        program = functools.partial(_climb, model=self.model, optimiser=self.optimiser)
        end, error = self._call(program, _Start(chunk, *origin), (moves, np.int64(limit)))
        loglik = -chunk.spare * (end.value + np.log(scale)) - self.constant[which] / 2
        accurate = (error < _ERROR_PER_OBSERVATION * chunk.spare) & np.isfinite(loglik)
        place = np.where(moves, end.x * unit, free), end.grad / unit, chunk.spare
        return Climbed(*place, loglik, end.steps, end.converged, end.stopped, accurate)

    def _call(self, program: Any, rows: Any, shared: Any) -> Any:
        """Run a program on the rows, padded to its capacity. It skips the padding."""
        stop_if_abandoned()
        count, capacity = len(jax.tree.leaves(rows)[0]), self.form.capacity
        padded = jax.tree.map(lambda leaf: leaf[np.arange(capacity) % count], rows)
        out = program(np.int64(count), padded, shared, lanes=self.form.lanes)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], out)


def _empty_chunk(count: int, buffer: int, gaps: int, regressors: int) -> Any:
    values: Any = np.zeros((count, buffer)), np.full((count, gaps), -1)
    others: Any = np.zeros((count, buffer, regressors)), np.zeros(count, int)
    return _Chunk(*values, *others)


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


@compiled
def _screen(count: Array, rows: Any, shared: Any, *, model: Model, lanes: int | None) -> Any:
    def one(row: tuple[_Chunk, Array, Array], _: Any) -> tuple[Array, Array]:
        series, scale, starts = row
        data = _with_gap_columns(model, series)
        return lax.map(lambda free: deviance_parts(*_arma(model, free, scale), data), starts)

    return (in_tiles(one, lanes) if lanes else as_kernel(one_by_one(one)))(count, rows, shared)


class _Objective:
    """What the optimiser minimises for one series, in the coordinates `free / unit`."""

    def __init__(self, model: Model, row: _Start, moves: Bool[Array, " k"]) -> None:
        self.model, self.row, self.moves = model, row, moves
        self.data = _with_gap_columns(model, row.series)

    def _arma(self, x: Float[Array, " k"]) -> tuple[Array, Array]:
        free = jnp.where(self.moves, x * self.row.unit, self.row.free)
        return _arma(self.model, free, self.row.scale)

    def _value(self, x: Float[Array, " k"]) -> Float[Array, ""]:
        logdet, squares = deviance_parts(*self._arma(x), self.data)
        return (logdet + squares) / (2 * self.row.series.spare) - jnp.log(self.row.scale)

    def __call__(self, x: Float[Array, " k"]) -> tuple[Float[Array, ""], Float[Array, " k"]]:
        return jax.value_and_grad(self._value)(x)

    def error(self, x: Float[Array, " k"]) -> Float[Array, ""]:
        return rounding_error(*self._arma(x), self.data)


def _climb_one_by_one(model: Model, optimiser: Optimiser) -> OverChunk:
    def one(row: _Start, shared: tuple[Array, Array]) -> tuple[Search, Array]:
        moves, limit = shared
        objective = _Objective(model, row, moves)
        end = optimiser.minimise(objective, row.free / row.unit, limit)
        return end, objective.error(end.x)

    return one_by_one(one)


def _climb_in_lanes(model: Model, optimiser: Optimiser, lanes: int) -> OverChunk:
    def advance(row: _Start, search: Search, shared: tuple[Array, Array]) -> Search:
        objective = _Objective(model, row, shared[0])
        return optimiser.advance(search, *objective(search.trial), objective)

    searches = refilled(
        lambda row: optimiser.begin(row.free / row.unit),
        advance,
        lambda search, shared: search.goes_on(shared[1]),
        lanes,
    )
    errors = in_tiles(lambda end, moves: _Objective(model, end[0], moves).error(end[1]), lanes)

    def each(count: Array, rows: _Start, shared: tuple[Array, Array]) -> tuple[Search, Array]:
        ends = searches(count, rows, shared)._replace(state=None)
        return ends, errors(count, (rows, ends.x), shared[0])

    return each


@compiled
def _climb(
    count: Array,
    rows: _Start,
    shared: Any,
    *,
    model: Model,
    lanes: int | None,
    optimiser: Optimiser,
) -> Any:
    if lanes:
        return _climb_in_lanes(model, optimiser, lanes)(count, rows, shared)
    return as_kernel(_climb_one_by_one(model, optimiser))(count, rows, shared)
