"""`jssm.filter`: predictions, filtered states and innovations from a forward pass."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jssm.kalman.augmented import loadings
from jssm.kalman.forward import CONDITIONS, Forward, join
from jssm.kalman.health import Answer
from jssm.kalman.parallel_linear import accumulate_at_once, loadings_at_once
from jssm.kalman.planning import Plan
from jssm.kalman.regression import Regression, accumulate, regress, unidentified_part
from jssm.kalman.results import FilterResult, mark_unidentified
from jssm.kalman.routes import settle_plan, solve
from jssm.kalman.status import Route, Status
from jssm.kalman.step import Belief, filter_step
from jssm.kalman.tally import Totals
from jssm.kalman.timeline import Slice, map_steps
from jssm.system.data import Data, prepare
from jssm.system.linalg import clean_product, gram, symmetric, with_derivative
from jssm.system.statespace import StateSpace, unchecked, window

Start = tuple[Regression, Float[Array, "m q"]] | None  # delta so far, and the state's loading on it


@dataclasses.dataclass(frozen=True)
class Collapsed:
    """A `method` for `loglik` and `filter`: the augmented filter, collapsing to the exact one.

    Attributes:
        after: The number of steps before the collapse. By default the length of the diffuse phase,
            as in de Jong (1991), which needs concrete input or a plan. A later collapse keeps more
            digits where the first observations are nearly collinear.
    """

    after: int | None = None

    def __post_init__(self) -> None:
        whole = isinstance(self.after, int | np.integer)
        if self.after is not None and not (whole and self.after >= 1):
            raise ValueError(f"after must be a whole number of steps from 1; found {self.after!r}.")


def _moments(rows: Float[Array, "k m"], belief: Belief, start: Start) -> tuple[Array, Array, Array]:
    """Of `rows @ alpha`: the mean, the finite covariance, and a factor of the diffuse one."""
    cov = symmetric(rows @ belief.P @ rows.T)
    if belief.U is not None:
        cov = with_derivative(gram(lax.stop_gradient(rows) @ belief.U), cov)
    mean = rows @ belief.a
    if start is None:
        assert belief.B is not None
        return mean[:, 0], cov, clean_product(rows, belief.B)
    fit, loading = start
    mean = mean @ fit.columns
    return mean[:, 0], cov + gram(mean[:, 1:]), unidentified_part(rows, loading, fit)


def _running_regressions(forward: Forward) -> Regression:
    """The estimate of delta before the first step and after each one."""
    first = ((1, 0), (0, 0), (0, 0))
    running = accumulate_at_once if forward.route == Route.PARALLEL else accumulate
    triangles, remainders = (jnp.pad(x, first) for x in running(forward.terms.whitened))
    size = jnp.sqrt(jnp.cumsum(jnp.pad(forward.terms.size[..., 1:] ** 2, first).sum(1), axis=0))
    return jax.vmap(regress)(triangles, size, remainders)


def filter_task(forward: Forward) -> Answer:
    """The fields of a `FilterResult`."""
    A, terms = forward.ssm.diffuse, forward.terms
    eye = jnp.eye(len(A), dtype=A.dtype)

    def with_diffuse(stack: Belief) -> Belief:
        zero = jnp.zeros((len(stack.a), *A.shape), A.dtype)
        return stack._replace(B=zero) if stack.B is None else stack

    stacks = [record.before for record in forward.records]
    stacks.append(jax.tree.map(lambda leaf: leaf[None], forward.final))
    beliefs = join([with_diffuse(stack) for stack in stacks])
    squares = jnp.sum(terms.whitened[..., 0] ** 2, axis=1)
    steps = Totals(terms.logdet, squares, terms.scalars, terms.rank)
    starts: Start = None
    updated: Start = None
    if forward.regression is not None:
        load = loadings_at_once if forward.route == Route.PARALLEL else loadings
        fits, loading = _running_regressions(forward), load(forward.timeline, A)
        starts, updated = (fits, loading), (jax.tree.map(lambda x: x[1:], fits), loading[:-1])
        rank = jnp.diff(lax.cummin(fits.rank, reverse=True))
        steps = Totals(
            terms.logdet + jnp.diff(fits.logdet), jnp.diff(fits.squares), terms.scalars, rank
        )

    def one_step(now: Slice, inputs: tuple[Belief, Start, Start]) -> dict[str, Array]:
        belief, before, after = inputs
        mean, finite, diffuse = _moments(now.Z, belief, before)
        mean, finite = mean + now.d, finite + now.H
        # Filtering is a step to a state that stands still.
        still = {name: jnp.zeros_like(getattr(now, name)) for name in ("R", "RQR", "RS", "c")}
        absorbs = A.shape[1] > 0 and before is None
        filtered, _ = filter_step(
            belief, now._replace(T=eye, **still), CONDITIONS[forward.route], absorbs
        )
        state_mean, state_finite, state_diffuse = _moments(eye, filtered, after)
        return {
            "forecast_mean": mean,
            "forecast_cov": mark_unidentified(finite, diffuse),
            "forecast_finite_cov": finite,
            "forecast_diffuse_cov": gram(diffuse),
            "innovation": jnp.where(now.observed, now.y - mean, jnp.nan),
            "filtered_mean": state_mean,
            "filtered_cov": mark_unidentified(state_finite, state_diffuse),
        }

    earlier = jax.tree.map(lambda x: x[:-1], (beliefs, starts))
    fields = map_steps(one_step, forward.timeline, (*earlier, updated))
    mean, finite, diffuse = jax.vmap(_moments, (None, 0, 0))(eye, beliefs, starts)
    return Answer(
        fields
        | {
            "loglik_terms": steps.loglik,
            "diffuse_rank": steps.rank,
            "predicted_mean": mean,
            "predicted_cov": jax.vmap(mark_unidentified)(finite, diffuse),
            "predicted_finite_cov": finite,
            "predicted_diffuse_cov": gram(diffuse),
            "next_diffuse": diffuse[-1],
        }
    )


def resumed(ssm: StateSpace, past: FilterResult) -> StateSpace:
    """The system, started from where a filter stopped."""
    return unchecked(
        ssm,
        initial_mean=past.predicted_mean[-1],
        initial_cov=past.predicted_finite_cov[-1],
        diffuse=past.next_diffuse,
    )


def filter_data(
    ssm: StateSpace, data: Data, plan: Plan | None, method: str | Collapsed
) -> FilterResult:
    """`filter`, for input that has been through `prepare`."""
    if isinstance(method, Collapsed):
        return _collapsed(ssm, data, plan, method.after)
    fields, loglik, status, route = solve(Partial(filter_task), ssm, data, plan, method)
    return FilterResult(loglik=loglik, status=status, route=route, **fields)


def _collapsed(ssm: StateSpace, data: Data, plan: Plan | None, after: int | None) -> FilterResult:
    if after is None or plan is not None:
        plan = settle_plan(ssm, data, plan, "exact")
        if plan is None:
            raise ValueError("Collapsed() needs `after` or a plan where the system or y is traced.")
        # Any point of collapse gives the same result, so a plan that does not fit does no harm.
        after = after or int(np.flatnonzero(plan.diffuse_rank).max(initial=0)) + 1
    head = filter_data(window(ssm, 0, after), Data(*(x[:after] for x in data)), None, "augmented")
    route = jnp.full_like(head.route, int(Route.COLLAPSED))
    if after >= len(data.values):
        return dataclasses.replace(head, route=route)
    rest = resumed(window(ssm, after, None), head)
    tail = filter_data(rest, Data(*(x[after:] for x in data)), None, "exact")

    fields = {
        name: jnp.concatenate([value[:after], getattr(tail, name)])
        for name, value in vars(head).items()
        if value.ndim and name != "next_diffuse"
    }
    status = jnp.where(head.status > int(Status.UNIDENTIFIED), head.status, tail.status)
    identified = fields["diffuse_rank"].sum() == ssm.diffuse.shape[1]
    status = jnp.where((status == int(Status.UNIDENTIFIED)) & identified, int(Status.OK), status)
    loglik = jnp.where(jnp.isneginf(head.loglik), head.loglik, head.loglik + tail.loglik)
    return FilterResult(
        loglik=loglik, status=status, route=route, next_diffuse=tail.next_diffuse, **fields
    )


def filter(
    ssm: StateSpace, y: Any, *, plan: Plan | None = None, method: str | Collapsed = "auto"
) -> FilterResult:
    """Run the exact diffuse Kalman filter.

    Args:
        ssm: The system.
        y: Observations, (n,) or (n, p). NaN is missing.
        plan: The rank pattern from `jssm.plan`, for use under tracing.
        method: The route; see `jssm.loglik`.

    Example:
        >>> level = jssm.StateSpace(design=[[1]], obs_cov=[[1]], transition=[[1]], state_cov=[[1]])
        >>> result = jssm.filter(level, [1.0, 4.0])
        >>> result.diffuse_rank.tolist(), result.filtered_mean[:, 0].round(9).tolist()
        ([1, 0], [1.0, 3.0])
    """
    return filter_data(*prepare(ssm, y), plan, method)
