"""The Gaussian systems that stand for one concrete series, for the results of a fit."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jssm.base.programs import compiled
from jssm.base.runtime import library_settings
from jssm.base.sizes import pad_steps
from jssm.base.status import Status
from jssm.nongaussian.approximation import Quadratics, worst
from jssm.nongaussian.densities import Separated, separate
from jssm.nongaussian.entry import passes_for
from jssm.nongaussian.laplace import laplace
from jssm.nongaussian.refinement import refine
from jssm.routes.checked import sparsity_of
from jssm.routes.choose import Stage, on_its_route, raise_on_failure, stages_for
from jssm.system.nongaussian import NonGaussian, size_by_step
from jssm.system.observations import split_gaps, with_gaps
from jssm.system.padding import padded
from jssm.system.statespace import Indefinite, StateSpace, unchecked


class StandIn(NamedTuple):
    """A Gaussian system with its pseudo-observations."""

    ssm: StateSpace
    y: Float[np.ndarray, "n p"]


class Approximations(NamedTuple):
    """Laplace's approximation, and the one of `refinement`, whose means are the better ones."""

    at_mode: StandIn
    refined: StandIn
    loglik: float  # Laplace's


@compiled
def _approximations(parts: Separated, *, stage: Stage, sparsity: Any) -> Any:
    passes = passes_for(parts, None, stage, sparsity)
    loglik, (status, mode, _, accuracy) = laplace(passes, parts)
    refined = refine(passes, parts, mode)
    both = Quadratics.at(parts, mode), refined.quadratics.invertible(parts)
    found = [one.stand_in(parts) for one in both]
    pairs = [(ssm.obs_cov, with_gaps(data)) for ssm, data in found]
    return (pairs, loglik, worst(status, refined.status)), accuracy


def approximations(system: NonGaussian, y: Float[np.ndarray, "n p"]) -> Approximations:
    """Both approximations, from a program that series of similar length share.

    Raises:
        ValueError: If the input is invalid, or there is no mode.
    """
    with library_settings():
        n, (ssm, data) = len(y), padded(system.ssm, split_gaps(y))
        size = np.broadcast_to(size_by_step(system), y.shape)
        longer = NonGaussian.tree_unflatten(
            system.family, (ssm, pad_steps(size, len(data[0]), 1.0))
        )
        parts, sparsity = separate(longer, with_gaps(data)), sparsity_of(ssm, None)
        pairs, loglik, status = on_its_route(
            stages_for("auto"),
            lambda stage: jax.device_get(_approximations(parts, stage=stage, sparsity=sparsity)),
        )
        raise_on_failure(status, ssm)
        if status == Status.IMPOSSIBLE:
            raise ValueError(Status.IMPOSSIBLE.message)
        at_mode, refined = (StandIn(unchecked(system.ssm, obs_cov=H[:n]), y[:n]) for H, y in pairs)
    if not parts.densities.concave:
        at_mode = at_mode._replace(ssm=Indefinite.of(at_mode.ssm))
    return Approximations(at_mode, refined, float(loglik))
