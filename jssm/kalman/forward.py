"""The forward pass: one scan of the filter step for each run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jssm.kalman import multivariate, square_root, univariate
from jssm.kalman.augmented import companion_sd
from jssm.kalman.factorise import compress
from jssm.kalman.parallel import filter_at_once
from jssm.kalman.regression import Regression, regress
from jssm.kalman.sparse import Pattern, Sparse
from jssm.kalman.status import AUGMENTING, Route
from jssm.kalman.step import Belief, Condition, Record, Terms, filter_step
from jssm.kalman.tally import Tally, Totals
from jssm.kalman.timeline import Run, Slice, make_timeline, scan_run
from jssm.system.data import Data
from jssm.system.linalg import gram, psd_factor, symmetric, variances, with_derivative
from jssm.system.statespace import StateSpace

CONDITIONS: dict[Route, Condition] = {
    Route.EXACT: univariate.condition,
    Route.MULTIVARIATE: multivariate.condition,
    Route.SQUARE_ROOT: square_root.condition,
    Route.AUGMENTED: square_root.condition,
    Route.PARALLEL: univariate.condition,
}


class Forward(NamedTuple):
    """A finished forward pass. The compiler keeps only those stacks that a task reads."""

    ssm: StateSpace
    route: Route
    timeline: Slice
    runs: tuple[Run, ...]
    starts: list[Belief]  # of each run
    records: list[Record]  # one stack for each run
    terms: Terms  # stacked over all steps
    final: Belief
    tally: Tally
    totals: Totals
    cut_short: Bool[Array, ""]  # a run dropped a B that was not zero
    regression: Regression | None  # the estimate of delta, on the augmented route
    start_turn: Float[Array, "w w"] | None  # how the first U was made from [P*^(1/2), A C^(1/2)]

    @property
    def factored(self) -> bool:
        """Whether covariances are carried as square roots."""
        return self.final.U is not None


def join(stacks: list[Any]) -> Any:
    """The runs' outputs as one stack over time."""
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *stacks)


def _start(ssm: StateSpace, timeline: Slice, route: Route) -> tuple[Belief, Array | None]:
    a, P, A = ssm.initial_mean[:, None], symmetric(ssm.initial_cov), ssm.diffuse
    U = turn = None
    given, companion = P, A[:, :0]
    if route in AUGMENTING:
        companion = A * companion_sd(timeline, A)[None]
        a, P = jnp.hstack([a, A]), P + gram(companion)
    if route in (Route.SQUARE_ROOT, Route.AUGMENTED):
        U, turn = compress(jnp.hstack([psd_factor(lax.stop_gradient(given)), companion]))
        P = with_derivative(gram(U), P)
    B = A if A.shape[1] and route not in AUGMENTING else None
    return Belief(a, P, U, B, jnp.abs(lax.stop_gradient(variances(P))), jnp.zeros_like(a)), turn


def step_of(route: Route, run: Run) -> Callable[..., tuple[Belief, tuple[Record, Terms]]]:
    """The step that a scan over a run takes."""
    return lambda belief, now, _: filter_step(belief, now, CONDITIONS[route], run.absorbs)


def _scan(
    belief: Belief, tally: Tally, timeline: Slice, route: Route, run: Run
) -> tuple[tuple[Belief, Tally], tuple[Record, Terms]]:
    if route == Route.PARALLEL:
        belief, (records, terms) = filter_at_once(timeline, belief)
        return (belief, tally.add(terms)), (records, terms)

    def step(carry: tuple[Belief, Tally], now: Slice, _: None) -> tuple[Any, Any]:
        belief, (record, terms) = step_of(route, run)(carry[0], now, None)
        return (belief, carry[1].add(terms)), (record, terms)

    return scan_run(step, (belief, tally), timeline, run)


def run_forward(
    ssm: StateSpace, data: Data, route: Route, runs: tuple[Run, ...], sparsity: Pattern | None
) -> Forward:
    """Filter the data. Python picks each run's step, so an ordinary run has no diffuse work."""
    timeline = make_timeline(ssm, data)
    if sparsity is not None and route == Route.EXACT:
        timeline = timeline._replace(T=Sparse.of(timeline.T, sparsity))
    belief, turn = _start(ssm, timeline, route)
    if route in AUGMENTING:
        runs = (Run(0, runs[-1].stop, False, False, any(run.gaps for run in runs)),)
    tally, cut_short = Tally.empty(belief.P.dtype), jnp.zeros((), bool)
    starts, records, stacks = [], [], []
    for run in runs:
        if belief.B is not None and not run.carries:
            cut_short, belief = jnp.any(belief.B != 0), belief._replace(B=None)
        starts.append(belief)
        (belief, tally), (record, terms) = _scan(belief, tally, timeline, route, run)
        records.append(record)
        stacks.append(terms)

    terms, totals, fit = join(stacks), tally.totals, None
    if route in AUGMENTING and ssm.diffuse.shape[1]:
        size = jnp.sqrt(jnp.sum(terms.size[..., 1:] ** 2, axis=(0, 1)))
        fit = regress(terms.whitened.reshape(-1, belief.a.shape[1]), size)
        totals = Totals(totals.logdet + fit.logdet, fit.squares, totals.scalars, fit.rank)
    history = starts, records, terms
    return Forward(
        ssm, route, timeline, runs, *history, belief, tally, totals, cut_short, fit, turn
    )
