"""The forward pass: one scan of the filter step for each run."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jssm.kalman import multivariate, square_root, univariate
from jssm.kalman.augmented import companion_sd
from jssm.kalman.factorise import compress
from jssm.kalman.parallel import filter_at_once
from jssm.kalman.regression import Regression, regress
from jssm.kalman.status import AUGMENTING, Route
from jssm.kalman.step import Belief, Condition, Record, Terms, filter_step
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


class Totals(NamedTuple):
    """The parts of the diffuse log-likelihood."""

    logdet: Float[Array, ""]
    squares: Float[Array, ""]
    scalars: Int[Array, ""]  # observed scalars, less those predicted exactly
    rank: Int[Array, ""]  # diffuse directions that the data identify

    @property
    def loglik(self) -> Float[Array, ""]:
        """Every scalar that counts has its constant, diffuse or not."""
        constant = self.scalars.astype(self.logdet.dtype) * math.log(2 * math.pi)
        return -(constant + self.logdet + self.squares) / 2


class Forward(NamedTuple):
    """A finished forward pass."""

    ssm: StateSpace
    route: Route
    timeline: Slice
    runs: tuple[Run, ...]
    records: list[Record]  # one stack for each run
    terms: Terms  # stacked over all steps
    final: Belief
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


def _step(belief: Belief, now: Slice, _: None, *, route: Route, run: Run) -> tuple[Belief, Any]:
    return filter_step(belief, now, CONDITIONS[route], run.absorbs)


def run_forward(ssm: StateSpace, data: Data, route: Route, runs: tuple[Run, ...]) -> Forward:
    """Filter the data. Python picks each run's step, so an ordinary run has no diffuse work."""
    timeline = make_timeline(ssm, data)
    belief, turn = _start(ssm, timeline, route)
    if route in AUGMENTING:
        runs = (Run(0, runs[-1].stop, False, False, any(run.gaps for run in runs)),)
    records, stacks, cut_short = [], [], jnp.zeros((), bool)
    for run in runs:
        if belief.B is not None and not run.carries:
            cut_short, belief = jnp.any(belief.B != 0), belief._replace(B=None)
        if route == Route.PARALLEL:
            belief, (record, terms) = filter_at_once(timeline, belief)
        else:
            step = functools.partial(_step, route=route, run=run)
            belief, (record, terms) = scan_run(step, belief, timeline, run)
        records.append(record)
        stacks.append(terms)

    terms = join(stacks)
    totals = Totals(
        terms.logdet.sum(),
        jnp.sum(terms.whitened[..., 0] ** 2),
        terms.scalars.sum(dtype=jnp.int32),
        terms.rank.sum(dtype=jnp.int32),
    )
    fit = None
    if route in AUGMENTING and ssm.diffuse.shape[1]:
        size = jnp.sqrt(jnp.sum(terms.size[..., 1:] ** 2, axis=(0, 1)))
        fit = regress(terms.whitened.reshape(-1, belief.a.shape[1]), size)
        totals = Totals(totals.logdet + fit.logdet, fit.squares, totals.scalars, fit.rank)
    return Forward(ssm, route, timeline, runs, records, terms, belief, totals, cut_short, fit, turn)
