"""The running sums of a forward pass. With them the likelihood needs no history."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jssm.kalman.step import Terms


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


class Tally(NamedTuple):
    """`Terms` over some steps, packed by how they combine."""

    sums: Float[Array, " 2"]  # logdet, squares
    dropped: Float[Array, " 2"]  # what rounding has left out of them
    counts: Int[Array, " 2"]  # scalars, rank
    losses: Float[Array, " 2"]  # loss, rank_loss
    flags: Bool[Array, " 4"]  # singular, impossible, bypassed, overlooked

    @staticmethod
    def empty(dtype: Any) -> "Tally":
        """Of no steps."""
        zero, counts = jnp.zeros(2, dtype), jnp.zeros(2, jnp.int32)
        return Tally(zero, zero, counts, jnp.ones(2, dtype), jnp.zeros(4, bool))

    def add(self, terms: Terms) -> "Tally":
        """With one more step, or a stack of steps. The sums are compensated, as in Kahan's."""
        flags = terms.singular, terms.impossible, terms.bypassed, terms.overlooked
        new = jnp.stack([terms.logdet.sum(), jnp.sum(terms.whitened[..., 0] ** 2)]) + self.dropped
        sums = self.sums + new
        counts = [count.sum(dtype=jnp.int32) for count in (terms.scalars, terms.rank)]
        return Tally(
            sums,
            lax.stop_gradient(new - (sums - self.sums)),
            self.counts + jnp.stack(counts),
            jnp.maximum(self.losses, jnp.stack([terms.loss.max(), terms.rank_loss.max()])),
            self.flags | jnp.stack([flag.any() for flag in flags]),
        )

    @property
    def totals(self) -> Totals:
        """The parts of the log-likelihood."""
        return Totals(self.sums[0], self.sums[1], self.counts[0], self.counts[1])
