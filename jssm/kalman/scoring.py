"""The analytical gradient of the diffuse log-likelihood, from one backward pass.

By Fisher's identity the score is the expected gradient of the joint density of the noises, given
the data. With multipliers `(u, r)` for `(eps, R eta)`, and alpha the smoothed state,

    d:  u              H:      (u u' - D) / 2      Z:  u alpha' - (F^-1 Z P - K' N L P)
    c:  r              R Q R': (r r' - N) / 2      T:  r alpha' - N L P
    y: -u              R S:    r u' + N K

The middle column is equation 20 of Koopman (1997), extended to H and S. The last follows because Z
and T enter only through `eps = y - d - Z alpha` and `R eta = alpha' - c - T alpha`. No variance is
inverted, so all hold at a variance of zero. In the diffuse phase the terms in P take their limits.
The start is one more such step, with A in the place of T and delta in the place of alpha.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jssm.kalman.backward import Smoothed, run_backward
from jssm.kalman.forward import Forward
from jssm.kalman.health import Answer
from jssm.kalman.planning import Plan
from jssm.kalman.routes import GEOMETRY, solve
from jssm.system.checks import AXES, START, varies
from jssm.system.data import prepare
from jssm.system.linalg import gram
from jssm.system.statespace import StateSpace, unchecked


def _step_gradients(step: Smoothed) -> dict[str, Array]:
    now, record, u, r = step.now, step.record, step.u, step.later.r
    noise = (gram(r) - step.later.N) @ now.R
    cross = r @ u.T + step.NK
    filtering_gain = record.before.P @ now.Z.T @ record.precision
    if record.revealed is not None and record.before.B is not None:
        filtering_gain = filtering_gain + record.before.B @ record.revealed.gain
    return {
        "design": u @ step.state.T - (filtering_gain - step.Y @ record.K).T,
        "obs_cov": (gram(u) - step.D) / 2,
        "transition": r @ step.state.T - step.Y.T,
        "state_cov": now.R.T @ noise / 2,
        "selection": noise @ now.Q + cross @ now.S.T,
        "cross_cov": now.R.T @ cross,
        "obs_intercept": u[:, 0],
        "state_intercept": r[:, 0],
        "y": -u[:, 0],
    }


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class ScoreTask:
    """The gradients of the named fields, or of "y". The others are never computed."""

    wanted: tuple[str, ...]

    def __call__(self, forward: Forward) -> Answer:
        """Run the backward pass."""

        def emit(step: Smoothed) -> dict[str, Array]:
            return {name: g for name, g in _step_gradients(step).items() if name in self.wanted}

        first, gradients = run_backward(forward, emit)
        for name, stack in gradients.items():
            if name != "y" and not varies(name, getattr(forward.ssm, name)):
                gradients[name] = stack.sum(axis=0)
        delta = first.delta if forward.regression is None else forward.regression.columns[1:]
        start = {
            "initial_mean": first.r[:, 0],
            "initial_cov": (gram(first.r) - first.N) / 2,
            "diffuse": first.r @ delta.T - first.N1.T,
        }
        gradients |= {name: start[name] for name in START if name in self.wanted}
        # N L P multiplies the rounding in N by P, which squares the filter's loss.
        squared = any(name in GEOMETRY for name in self.wanted) and not forward.factored
        return Answer(gradients, jnp.max(forward.terms.loss) ** 2 if squared else 1.0)


def score(ssm: StateSpace, y: Any, *, plan: Plan | None = None, method: str = "auto") -> StateSpace:
    """The gradient of `loglik` for every field, from the smoother.

    Covariances get symmetric gradients: the change in the log-likelihood along a symmetric
    direction is the sum of its entries times the gradient's.

    Args:
        ssm: The system.
        y: Observations, (n,) or (n, p). NaN is missing.
        plan: The rank pattern from `jssm.plan`, for use under tracing.
        method: The route; see `jssm.loglik`.

    Returns:
        A `StateSpace` whose fields hold the gradients.

    Example:
        >>> level = jssm.StateSpace(design=[[1]], obs_cov=[[1]], transition=[[1]], state_cov=[[1]])
        >>> round(float(jssm.score(level, [0.0, 3.0]).state_cov[0, 0]), 6)
        0.333333
    """
    ssm, data = prepare(ssm, y)
    return unchecked(ssm, **solve(ScoreTask(tuple(AXES)), ssm, data, plan, method).value)
