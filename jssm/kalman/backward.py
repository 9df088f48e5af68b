"""The backward pass in covariance form: r and N, which serve the smoother and the score.

r and N are Durbin and Koopman's r(0) and N(0). Their r(1), N(1) and N(2) of section 5.3 only ever
appear multiplied by P-infinity = B B', so they are carried as

    delta = B' r(1),   N1 = B' N(1),   delta_cov = -B' N(2) B.

The first and the last are the smoothed mean and covariance of the diffuse vector that remains, and
`-N1 P` is its smoothed covariance with the finite part of the state. To derive the step, write that
vector as `gain (v - e) + W (the next one)` and condition each term on the later innovations.

On the augmented route the means have extra columns, which are a factor of the covariance that the
uncertainty of the estimated start adds.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jssm.base import backend
from jssm.kalman.forward import Forward, join, step_of
from jssm.kalman.parallel_linear import adjoints_at_once
from jssm.kalman.sparse import closed_loop
from jssm.kalman.status import Route
from jssm.kalman.step import Belief, Record
from jssm.kalman.timeline import Run, Slice, blocks, scan_run
from jssm.system.linalg import symmetric

Step = Callable[[Any, Slice, Any], tuple[Any, Any]]


class Adjoint(NamedTuple):
    """What the observations from some step on say about the state at that step."""

    r: Float[Array, "m c"]
    N: Float[Array, "m m"]
    delta: Float[Array, "q c"]
    N1: Float[Array, "q m"]
    delta_cov: Float[Array, "q q"]


class Smoothed(NamedTuple):
    """One step of the backward pass. The multipliers of (eps, R eta) are (u, later.r)."""

    now: Slice
    record: Record
    later: Adjoint
    here: Adjoint
    u: Float[Array, "p c"]
    D: Float[Array, "p p"]  # Var u
    NK: Float[Array, "m p"]  # -Cov(later.r, u)
    state: Float[Array, "m c"]
    Y: Float[Array, "m m"]  # the limit of P L' N


def backward_step(later: Adjoint, now: Slice, record: Record) -> Smoothed:
    """From r[t], N[t] to r[t-1], N[t-1]."""
    (a, P, _, B, *_), v, K, Z = record.before, record.v, record.K, now.Z
    r, N, precision = later.r, later.N, record.precision
    L, NK, e = closed_loop(now.T, K, Z), N @ K, precision @ v
    LN = L.T @ N
    here = later._replace(r=Z.T @ e + L.T @ r, N=symmetric(Z.T @ precision @ Z + LN @ L))
    state, Y = a + P @ here.r, P @ LN
    if B is not None:
        N1 = later.N1
        if record.revealed is None:
            here = here._replace(N1=N1 @ L)
        else:
            gain, error_cov, C, W = record.revealed
            mixed = W @ N1 @ C
            N1 = W @ N1 - C.T @ N
            here = here._replace(
                delta=gain @ v - C.T @ r + W @ later.delta,
                N1=gain @ Z + N1 @ L,
                delta_cov=error_cov - C.T @ N @ C + W @ later.delta_cov @ W.T + mixed + mixed.T,
            )
        state, Y = state + B @ here.delta, Y + B @ N1
    return Smoothed(now, record, later, here, e - K.T @ r, precision + K.T @ NK, NK, state, Y)


def _recentred(record: Record, forward: Forward) -> Record:
    if forward.regression is None:
        return record
    columns = forward.regression.columns
    before = record.before._replace(a=record.before.a @ columns)
    return record._replace(before=before, v=record.v @ columns)


def given_estimate(forward: Forward) -> list[Record]:
    """The records, with the augmented route's columns recentred on its estimate of delta."""
    return [_recentred(record, forward) for record in forward.records]


def scan_back(step: Step, carry: Any, forward: Forward, records: list[Any]) -> tuple[Any, Any]:
    """Scan a step over all runs, last first, and return the outputs in time order."""
    stacks: list[Any] = []
    for run, record in reversed(list(zip(forward.runs, records, strict=True))):
        carry, out = scan_run(step, carry, forward.timeline, run, record, reverse=True)
        stacks.insert(0, out)
    return carry, join(stacks)


def _replay_run(
    step: Step, carry: Any, forward: Forward, run: Run, belief: Belief
) -> tuple[Any, Any]:
    """A reverse scan that keeps a belief for each block of steps, and filters each block again."""
    length = math.isqrt(run.stop - run.start - 1) + 1
    count = (run.stop - run.start - 1) // length
    last = run._replace(start=run.start + count * length)
    block, rows = (
        run._replace(start=0, stop=length),
        blocks(forward.timeline, run.start, count, length),
    )
    filter_step = step_of(forward.route, run)

    def there_and_back(carry: Any, belief: Belief, timeline: Slice, run: Run) -> tuple[Any, Any]:
        records = scan_run(filter_step, belief, timeline, run)[1][0]
        return scan_run(step, carry, timeline, run, _recentred(records, forward), reverse=True)

    def skip(belief: Belief, row: dict[str, Array]) -> tuple[Belief, Belief]:
        return scan_run(filter_step, belief, forward.timeline._replace(**row), block)[0], belief

    def back(carry: Any, inputs: tuple[Belief, dict[str, Array]]) -> tuple[Any, Any]:
        return there_and_back(carry, inputs[0], forward.timeline._replace(**inputs[1]), block)

    belief, checkpoints = backend.scan(skip, belief, rows)
    carry, tail = there_and_back(carry, belief, forward.timeline, last)
    carry, head = backend.scan(back, carry, (checkpoints, rows), reverse=True)
    return carry, join([jax.tree.map(lambda x: lax.collapse(x, 0, 2), head), tail])


def run_backward(
    forward: Forward,
    emit: Callable[[Smoothed], Any],
    zero: Any = None,
    checkpoints: bool = False,
) -> tuple[Adjoint, Any, Any]:
    """The adjoint of the first state, and `emit` of every step.

    Given `zero`, `emit` returns a pair: the first part is stacked, and the second added to `zero`.
    With `checkpoints` the records of about 2 sqrt(n) steps are held at a time, and the data are
    filtered twice more.
    """
    (m, c), dtype = forward.final.a.shape, forward.final.a.dtype
    q = forward.ssm.diffuse.shape[1]
    end = Adjoint(*(jnp.zeros(shape, dtype) for shape in ((m, c), (m, m), (q, c), (q, m), (q, q))))

    def step(later: Adjoint, now: Slice, record: Record) -> tuple[Adjoint, Any]:
        smoothed = backward_step(later, now, record)
        return smoothed.here, (emit(smoothed), None) if zero is None else emit(smoothed)

    def summing(carry: tuple[Adjoint, Any], now: Slice, record: Record) -> tuple[Any, Any]:
        here, (emitted, term) = step(carry[0], now, record)
        return (here, jax.tree.map(jnp.add, carry[1], term)), emitted

    if forward.route == Route.PARALLEL:
        first, (stack, terms) = adjoints_at_once(
            step, end, forward.timeline, *given_estimate(forward)
        )
        return first, stack, jax.tree.map(lambda term: term.sum(axis=0), terms)
    if not checkpoints:
        carry, stack = scan_back(summing, (end, zero), forward, given_estimate(forward))
        return carry[0], stack, carry[1]
    carry, stacks = (end, zero), list[Any]()
    for run, belief in reversed(list(zip(forward.runs, forward.starts, strict=True))):
        carry, stack = _replay_run(summing, carry, forward, run, belief)
        stacks.insert(0, stack)
    return carry[0], join(stacks), carry[1]
