"""The static rank pattern of F-infinity, and the runs of steps that follow from it."""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jssm.base import backend
from jssm.base.linalg import clean_product, epsilon
from jssm.base.programs import compiled
from jssm.base.runtime import is_traced
from jssm.kalman.diffuse import absorb
from jssm.kalman.timeline import Run
from jssm.routes.differencing import Differencing, find_differencing
from jssm.system.observations import Data
from jssm.system.sparse import Pattern, find_pattern
from jssm.system.statespace import StateSpace

# Each run is a loop to compile. Within the diffuse phase only the longest stretches without a
# diffuse step get a run of their own, which bounds the program's size for any pattern of gaps.
_MOST_QUIET_RUNS = 2
_SHORTEST_QUIET_RUN = 32


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """The rank pattern of a system on a pattern of gaps. Make one with `jssm.plan`.

    A plan is hashable and has no leaves, so it passes through `jit` and `vmap` as a constant.

    Attributes:
        diffuse_rank: The rank of F-infinity at each step, (n,).
    """

    diffuse_rank: np.ndarray
    _observed: np.ndarray
    _state_shape: tuple[int, ...]
    _runs: tuple[Run, ...]
    _interleaved: bool  # some observation reveals nothing while P-infinity is not zero
    _differencing: Differencing | None  # for the rank-one route
    _sparsity: Pattern | None

    @functools.cached_property
    def _key(self) -> tuple[Any, ...]:
        patterns = self.diffuse_rank.tobytes(), self._observed.tobytes()
        geometry = self._differencing.geometry if self._differencing else ()
        shape = self._state_shape, self._runs, self._interleaved, self._sparsity
        return *patterns, *shape, *(matrix.tobytes() for matrix in geometry)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Plan) and self._key == other._key

    def __repr__(self) -> str:
        return f"Plan(steps={len(self.diffuse_rank)}, identified={self.diffuse_rank.sum()})"


def try_plan(ssm: StateSpace, data: Data) -> Plan | None:
    """The plan, or None where what it depends on is traced."""
    if is_traced(ssm.design, ssm.transition, ssm.diffuse, data.observed):
        return None
    observed = np.array(data.observed)
    n = len(observed)
    found: Any = _Ranks(np.zeros(n, np.int32), np.zeros(n, bool), False, 1.0)
    if ssm.diffuse.size:
        found = jax.device_get(_ranks(ssm.design, ssm.transition, ssm.diffuse, observed))
    found.rank.flags.writeable = False
    runs = _split_into_runs(found.rank, found.carries, np.asarray(observed.all(axis=1)))
    hints = find_differencing(ssm, n) if observed.all() else None, find_pattern(ssm.transition)
    return Plan(found.rank, observed, ssm.diffuse.shape, runs, bool(found.bypassed), *hints)


def surely_identified(ssm: StateSpace, observed: Bool[Array, "n p"]) -> Int[Array, ""]:
    """The number of identified diffuse directions, or zero if rounding leaves that in doubt."""
    found = _ranks(ssm.design, ssm.transition, ssm.diffuse, observed)
    return jnp.where(found.loss < epsilon(found.loss, -1 / 5), found.rank.sum(), 0)


def unplanned(ssm: StateSpace, n: int) -> tuple[Run, ...]:
    """The runs for an unknown rank pattern: one, whose step finds the rank as it goes."""
    diffuse = ssm.diffuse.shape[1] > 0
    return (Run(0, n, absorbs=diffuse, carries=diffuse, gaps=True),)


def check_plan(plan: Plan, ssm: StateSpace, data: Data) -> None:
    """Raise where the sizes alone show that a plan was made for something else."""
    if not isinstance(plan, Plan):
        raise TypeError(f"plan must come from jssm.plan; found {type(plan).__name__}.")
    if (plan._observed.shape, plan._state_shape) != (data.observed.shape, ssm.diffuse.shape):
        raise ValueError(
            f"plan was made for y of shape {plan._observed.shape} and diffuse of shape "
            f"{plan._state_shape}; found {data.observed.shape} and {ssm.diffuse.shape}. "
            "Make a new one with jssm.plan(ssm, y)."
        )


class _Ranks(NamedTuple):
    rank: Any  # of F-infinity at each step
    carries: Any  # whether B is nonzero before each step
    bypassed: Any  # whether any observation met a nonzero B and revealed nothing
    loss: Any  # the factor by which the weakest diffuse observation cancelled


@compiled
def _ranks(Z: Array, T: Array, A: Float[Array, "m q"], observed: Bool[Array, "n p"]) -> _Ranks:
    n = len(observed)

    def step(carry: Any) -> Any:
        t, B, rank, bypassed, loss = carry
        seen = absorb(B, Z[t] if Z.ndim == 3 else Z, observed[t])
        B = clean_product(T[t] if T.ndim == 3 else T, seen.B)
        rank, loss = rank.at[t].set(seen.rank), jnp.maximum(loss, seen.loss)
        return t + 1, B, rank, bypassed | seen.bypassed, loss

    ranks, no = jnp.zeros(n, jnp.int32), jnp.zeros((), bool)
    start = jnp.zeros((), jnp.int32), A, ranks, no, jnp.ones((), A.dtype)
    last = backend.while_loop(lambda carry: (carry[0] < n) & jnp.any(carry[1] != 0), step, start)
    end, _, rank, bypassed, loss = last
    return _Ranks(rank, jnp.arange(n, dtype=jnp.int32) < end, bypassed, loss)


def _split_into_runs(rank: Int[np.ndarray, " n"], carries: Any, complete: Any) -> tuple[Run, ...]:
    steps = np.flatnonzero(rank)
    cuts = {0, len(rank)}
    if len(steps):
        quiet = zip(np.append(0, steps[:-1] + 1), steps, strict=True)
        for start, stop in sorted(quiet, key=lambda ends: ends[0] - ends[1])[:_MOST_QUIET_RUNS]:
            if stop - start >= _SHORTEST_QUIET_RUN:
                cuts |= {int(start), int(stop)}
        cuts.add(int(steps[-1]) + 1)
    edges = sorted(cuts)
    return tuple(
        Run(a, b, bool(rank[a:b].any()), bool(carries[a]), not complete[a:b].all())
        for a, b in itertools.pairwise(edges)
    )
