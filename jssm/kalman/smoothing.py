"""`jssm.smooth`: states, signals and disturbances given all the data."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jssm.kalman.augmented import loadings
from jssm.kalman.backward import Smoothed, given_estimate, run_backward, scan_back
from jssm.kalman.factorise import triangular_factor
from jssm.kalman.forward import Forward
from jssm.kalman.health import Answer
from jssm.kalman.parallel_linear import loadings_at_once
from jssm.kalman.planning import Plan
from jssm.kalman.regression import unidentified_part
from jssm.kalman.results import SmoothResult, mark_unidentified
from jssm.kalman.routes import solve
from jssm.kalman.square_root import Coordinates, coordinates_step
from jssm.kalman.status import Route
from jssm.kalman.step import Record
from jssm.kalman.timeline import Slice, map_steps
from jssm.system.checks import joint_noise_cov
from jssm.system.data import prepare
from jssm.system.linalg import (
    clean_product,
    epsilon,
    flush,
    gram,
    symmetric,
    variances,
    with_derivative,
)
from jssm.system.statespace import StateSpace


class _Moments(NamedTuple):
    """One smoothed step. Extra columns of the means are still to be added to the covariances."""

    state: Float[Array, "m c"]
    state_cov: Float[Array, "m m"]
    signal_cov: Float[Array, "p p"]
    noise: Float[Array, "p+r c"]
    noise_cov: Float[Array, "p+r p+r"]
    diffuse_terms: Float[Array, " m"]  # the size of what delta adds to each variance, uncancelled


def _by_covariances(step: Smoothed) -> tuple[_Moments, Float[Array, " m+p"]]:
    """Durbin and Koopman's sections 5.3 and 5.4, and the size of the terms in each variance."""
    now, here, belief = step.now, step.here, step.record.before
    P, B = belief.P, belief.B
    V = P - P @ here.N @ P
    terms = belief.peak_var + P**2 @ variances(here.N)
    diffuse_terms = jnp.zeros_like(terms)
    if B is not None:
        V = V + B @ here.delta_cov @ B.T - 2 * B @ here.N1 @ P
        diffuse_terms = B**2 @ jnp.abs(variances(here.delta_cov))
        terms = terms + diffuse_terms
    V = symmetric(V)
    with_multipliers = jnp.block([[now.H, now.RS.T], [now.S, now.Q @ now.R.T]])
    multipliers_cov = jnp.block([[step.D, -step.NK.T], [-step.NK, step.later.N]])
    explained = with_multipliers @ multipliers_cov @ with_multipliers.T
    moments = _Moments(
        state=step.state,
        state_cov=V,
        signal_cov=symmetric(now.Z @ V @ now.Z.T),
        noise=with_multipliers @ jnp.vstack([step.u, step.later.r]),
        noise_cov=symmetric(joint_noise_cov(now.H, now.Q, now.S) - explained),
        diffuse_terms=diffuse_terms,
    )
    return moments, lax.stop_gradient(jnp.concatenate([terms, now.Z**2 @ terms]))


def last_coordinates(forward: Forward, columns: int) -> Coordinates:
    """Past the data `xi` is standard normal. What is left of delta is reported separately."""
    m, q = forward.ssm.diffuse.shape
    k = m if forward.records[0].before.B is None else m + q
    dtype = forward.final.a.dtype
    return Coordinates(jnp.zeros((k, columns), dtype), jnp.diag(jnp.arange(k) < m).astype(dtype))


def state_basis(record: Record, k: int) -> Float[Array, "m k"]:
    """`[U | B]`, which takes the k coordinates to the state."""
    basis = jnp.hstack([x for x in (record.before.U, record.before.B) if x is not None])
    return jnp.pad(basis, ((0, 0), (0, k - basis.shape[1])))


def by_rotations(forward: Forward) -> tuple[Coordinates, _Moments]:
    """The square-root smoother: the first coordinates and each step's moments, as values only."""

    def step(later: Coordinates, now: Slice, record: Record) -> tuple[Coordinates, _Moments]:
        here, noise = coordinates_step(later, record)
        here = here._replace(factor=triangular_factor(here.factor))
        basis = state_basis(record, len(here.mean))
        factor = basis @ here.factor
        state = record.before.a + basis @ here.mean
        noise_cov = gram(now.G @ noise.factor)
        m = len(state)
        terms = basis[:, m:] ** 2 @ variances(gram(here.factor[m:]))
        return here, _Moments(
            state, gram(factor), gram(now.Z @ factor), now.G @ noise.mean, noise_cov, terms
        )

    records, timeline = lax.stop_gradient((given_estimate(forward), forward.timeline))
    end = last_coordinates(forward, forward.final.a.shape[1])
    return scan_back(step, end, forward._replace(timeline=timeline), records)


def unidentified(forward: Forward) -> tuple[Float[Array, "n m q"], Float[Array, "n p q"]]:
    """How the states and the signals load on the diffuse directions that the data never reveal."""
    A, fit = forward.ssm.diffuse, forward.regression
    if fit is not None:
        eye = jnp.eye(len(A), dtype=A.dtype)

        def of_step(now: Slice, loading: Array) -> tuple[Array, Array]:
            return unidentified_part(eye, loading, fit), unidentified_part(now.Z, loading, fit)

        load = loadings_at_once if forward.route == Route.PARALLEL else loadings
        return map_steps(of_step, forward.timeline, load(forward.timeline, A)[:-1])

    if not A.shape[1]:
        n, p = forward.timeline.y.shape
        return jnp.zeros((n, *A.shape), A.dtype), jnp.zeros((n, p, 0), A.dtype)

    def step(unseen: Array, now: Slice, record: Record) -> tuple[Array, tuple[Array, Array]]:
        if record.revealed is not None:
            unseen = clean_product(record.revealed.W, unseen)
        B = record.before.B
        B = jnp.zeros_like(A) if B is None else B
        states = clean_product(B, unseen)
        signals = flush(now.Z @ states, jnp.abs(now.Z) @ jnp.abs(B) @ jnp.abs(unseen))
        return unseen, (states, signals)

    return scan_back(step, jnp.eye(A.shape[1], dtype=A.dtype), forward, forward.records)[1]


def _without_negative_variance(cov: Float[Array, "n k k"]) -> Float[Array, "n k k"]:
    """Zero the diagonal entries that a subtraction left just below zero."""
    eye = jnp.eye(cov.shape[-1], dtype=cov.dtype)
    return cov - lax.stop_gradient(jnp.minimum(cov, 0) * eye[None])


def smooth_task(forward: Forward) -> Answer:
    """The fields of a `SmoothResult`."""
    moments, terms = run_backward(forward, _by_covariances)[1]
    if forward.factored:
        moments = with_derivative(by_rotations(forward)[1], moments)
    states_lost, signals_lost = unidentified(forward)
    signal = map_steps(lambda now, state: now.Z @ state, forward.timeline, moments.state)

    def total(mean: Array, cov: Array) -> Array:
        return _without_negative_variance(cov + gram(mean[..., 1:]))

    p = signal.shape[1]
    noise, noise_cov = moments.noise[..., 0], total(moments.noise, moments.noise_cov)
    state_cov = jax.vmap(mark_unidentified)(total(moments.state, moments.state_cov), states_lost)
    signal_cov = jax.vmap(mark_unidentified)(total(signal, moments.signal_cov), signals_lost)
    fields = {
        "state_mean": moments.state[..., 0],
        "state_cov": state_cov,
        "signal_mean": signal[..., 0] + jnp.atleast_2d(forward.ssm.obs_intercept),
        "signal_cov": signal_cov,
        "obs_disturbance_mean": noise[:, :p],
        "obs_disturbance_cov": noise_cov[:, :p, :p],
        "state_disturbance_mean": noise[:, p:],
        "state_disturbance_cov": noise_cov[:, p:, p:],
        "disturbance_cross_cov": noise_cov[:, p:, :p],
        "unidentified": states_lost[0],
    }

    # B delta cancels where a diffuse state has faded through a gap. Observation noise keeps such a
    # state's variance above zero, so there the ratio is always a loss.
    carried, own = lax.stop_gradient((moments.diffuse_terms, variances(state_cov)))
    faded = jnp.where(forward.timeline.noisy.all() & (carried > 0), carried / own, 1).max()
    if forward.factored:
        return Answer(fields, jnp.sqrt(faded), jnp.sqrt(faded))

    # P - P N P cancels where the data say much more than the past alone. Without observation noise
    # a variance can be zero, and then rounding is all that is left and does no harm.
    var = lax.stop_gradient(jnp.hstack([variances(state_cov), variances(signal_cov)]))
    zero = (terms == 0) | (~forward.timeline.noisy.all() & (var < epsilon(var, 5 / 6) * terms))
    worst = jnp.where(zero, 1, terms / var).max()
    typical = jnp.where(zero, 1, terms / var.max(axis=0, keepdims=True)).max()
    worst = jnp.maximum(worst, forward.tally.losses[0] ** 2)
    return Answer(fields, worst, jnp.maximum(typical, faded))


def smooth(
    ssm: StateSpace, y: Any, *, plan: Plan | None = None, method: str = "auto"
) -> SmoothResult:
    """Run the exact diffuse smoother for the states, the signal and both disturbances.

    Args:
        ssm: The system.
        y: Observations, (n,) or (n, p). NaN is missing.
        plan: The rank pattern from `jssm.plan`, for use under tracing.
        method: The route; see `jssm.loglik`.

    Example:
        >>> level = jssm.StateSpace(design=[[1]], obs_cov=[[1]], transition=[[1]], state_cov=[[1]])
        >>> jssm.smooth(level, [1.0, np.nan, 5.0]).state_mean[:, 0].round(9).tolist()
        [2.0, 3.0, 4.0]
    """
    fields, loglik, status, route = solve(Partial(smooth_task), *prepare(ssm, y), plan, method)
    return SmoothResult(loglik=loglik, status=status, route=route, **fields)
