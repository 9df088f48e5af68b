"""Collapsing the augmented filter to the ordinary one, and smoothing back across the collapse.

See Durbin and Koopman, sections 5.7.3 and 5.7.6. Once the data so far identify the diffuse vector,
`delta = mean + spread z` with z standard normal. The state is then `a + G z` plus an error of
covariance P, where G = A spread. So the ordinary filter goes on from `P + G G'`.

Going back, r and N of the collapsed state give z its smoothed moments, `G' r` and `I - G' N G`.
With C C' the latter, the augmented smoother goes on from the columns `[r | -W]` and from
`N + W W'`, where `W = N G C^-T`. Those are what the later data would give if z were known.
"""

from jaxtyping import Array, Float

from jssm.base.linalg import eliminate, gram, root_or_zero, symmetric, variances
from jssm.base.namespace import xp
from jssm.kalman.augmented import DiffuseEstimate
from jssm.kalman.records import Adjoint, Belief


def collapse(belief: Belief, fit: DiffuseEstimate) -> tuple[Belief, Float[Array, "m q"]]:
    """The belief with the estimate of delta folded in, and G."""
    columns = belief.a @ fit.columns
    a, G = columns[:, :1], columns[:, 1:]
    P = belief.P + gram(G)
    peak_var = xp.maximum(belief.peak_var, xp.stop_gradient(variances(P)))
    return Belief(a, P, None, None, peak_var, belief.peak_mean[:, :1]), G


def expand(
    later: Adjoint, G: Float[Array, "m q"], fit: DiffuseEstimate
) -> tuple[Adjoint, DiffuseEstimate, Float[Array, ""]]:
    """The adjoint before the collapse, the estimate of delta from all the data, and their loss."""
    q, NG = G.shape[1], later.N @ G
    cov = symmetric(xp.eye(q, dtype=G.dtype) - G.T @ NG)
    J, f, loss = eliminate(cov, xp.ones(q, bool), xp.ones(q, G.dtype), xp.ones((), bool))
    inverse = J.T / root_or_zero(f)[None]  # C^-T
    W = NG @ inverse
    r = xp.hstack([later.r, -W])
    adjoint = later._replace(r=r, N=later.N + gram(W), delta=xp.zeros((q, 1 + q), G.dtype))
    mean = fit.mean + fit.spread @ (G.T @ later.r[:, 0])
    return adjoint, fit._replace(mean=mean, spread=fit.spread @ cov @ inverse), loss.max()
