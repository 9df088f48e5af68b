"""The diffuse part of a step, in partial square-root form: P-infinity = B B'.

The state is `a + B delta + (finite noise)` with `delta` diffuse. An observation with a nonzero
`x = z B` reveals one direction of `delta`. A Householder reflection turns that direction into one
column of B, and the column is zeroed. So the diffuse phase ends by counting, and B is then zero
exactly. None of this depends on H, Q or the values of y.

An entry of x or B counts as zero when it has cancelled to the rounding of its own terms. That test
and the pivoting keep each entry accurate relative to its own size, whatever the states' units.
"""

from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float, Int

from jssm.base.linalg import clean_product, flush, over_rows
from jssm.base.namespace import xp


class Absorbed(NamedTuple):
    """The diffuse part of one step: `delta = gain (v - finite noise) + W (remaining delta)`."""

    B: Float[Array, "m q"]  # the B that came in, times W
    W: Float[Array, "q q"]
    gain: Float[Array, "q p"]
    J: Float[Array, "p p"]  # unit lower triangular; its ordinary rows have J Z B = 0
    diffuse: Bool[Array, " p"]  # the rows that revealed a direction
    logdet: Float[Array, ""]  # the sum of their log F-infinity
    loss: Float[Array, ""]  # the factor by which the weakest of them cancelled
    bypassed: Bool[Array, ""]  # an observation met a nonzero B and revealed nothing

    @property
    def rank(self) -> Int[Array, ""]:
        """The rank of F-infinity."""
        return self.diffuse.sum(-1, dtype=xp.int32)


Seen = Absorbed | None  # None at a step where F-infinity is known to be zero
Ordinary = Bool[Array, " p"]  # the rows that are observed and not diffuse


def absorb(B: Float[Array, "m q"], Z: Float[Array, "p m"], observed: Bool[Array, " p"]) -> Absorbed:
    """Take the observations of one step in turn, each removing at most one column of B."""
    p, q = len(Z), B.shape[1]

    def one_observation(carry: tuple[Array, ...], row: tuple[Array, ...]) -> tuple[Any, Any]:
        rest, W, gain = carry
        z, unit, present = row
        size = xp.abs(z) @ xp.abs(rest)
        x = flush(z @ rest, size)
        diffuse = present & xp.any(x != 0)
        loss = xp.where(diffuse, xp.min(xp.where(x != 0, size / xp.abs(x), xp.inf)), 1)
        pivot = xp.arange(q) == xp.argmax(xp.abs(x))
        top = xp.stop_gradient(xp.where(diffuse, xp.sum(xp.where(pivot, x, 0)), 1))
        x = xp.where(diffuse, x / top, pivot.astype(x.dtype))  # F-infinity = top^2 x x'
        u = x + xp.where(pivot, xp.sqrt(x @ x), 0)
        w = 2 * u / (u @ u)

        def reflect(M: Array) -> Array:
            terms = xp.abs(M) + xp.outer(xp.abs(M) @ xp.abs(u), xp.abs(w))
            turned = flush(M - xp.outer(M @ u, w), terms)
            return xp.where(diffuse, xp.where(pivot, 0, turned), M)

        j = unit - clean_product(z, B) @ gain if p > 1 else unit
        gain = gain + xp.where(diffuse, xp.outer(W @ x, j) / (top * (x @ x)), 0)
        logdet = 2 * xp.log(xp.abs(top)) + xp.log(x @ x)
        bypassed = present & ~diffuse & xp.any(rest != 0)
        return (reflect(rest), reflect(W), gain), (j, diffuse, logdet, loss, bypassed)

    start = B, xp.eye(q, dtype=B.dtype), xp.zeros((q, p), B.dtype)
    rows = Z, xp.eye(p, dtype=B.dtype), observed
    (rest, W, gain), (J, diffuse, logdet, loss, bypassed) = over_rows(one_observation, start, rows)
    loss = xp.stop_gradient(loss).max()
    return Absorbed(rest, W, gain, J, diffuse, logdet.sum(), loss, bypassed.any())
