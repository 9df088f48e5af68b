"""The Gaussian systems that stand for one concrete series, for the results of a fit."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jssm.base.namespace import in_numpy
from jssm.base.programs import compiled, worth_compiling
from jssm.base.runtime import library_settings
from jssm.base.sizes import pad_steps, round_length
from jssm.base.status import Status
from jssm.nongaussian.approximation import Quadratics, worst
from jssm.nongaussian.densities import Separated, separate
from jssm.nongaussian.entry import passes_for
from jssm.nongaussian.laplace import laplace
from jssm.nongaussian.refinement import refine
from jssm.routes.checked import sparsity_of
from jssm.routes.choose import Stage, on_its_route, raise_on_failure, stages_for
from jssm.routes.host import seconds_in_numpy
from jssm.routes.plan import diffuse_steps
from jssm.system.nongaussian import NonGaussian, columns_of, has_own_density, size_by_step
from jssm.system.observations import split_gaps, with_gaps
from jssm.system.padding import padded
from jssm.system.statespace import Indefinite, StateSpace, unchecked

# The work is some 15 passes, and its program holds three, each as slow to compile as a filter.
_PASSES_PER_KERNEL = 5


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
    return (pairs, loglik, worst(status, refined.status), parts.densities.concave), accuracy


def _padded(system: NonGaussian, y: Float[np.ndarray, "n p"]) -> Separated:
    """With gaps appended, so that series of similar length share a program."""
    ssm, data = padded(system.ssm, split_gaps(y))
    size = pad_steps(np.broadcast_to(size_by_step(system), y.shape), len(data.values), 1.0)
    return separate(NonGaussian.tree_unflatten(system.family, (ssm, size)), with_gaps(data))


def approximations(system: NonGaussian, y: Float[np.ndarray, "n p"]) -> Approximations:
    """Both approximations, in NumPy or from a program, by the rule of `routes.host`.

    Raises:
        ValueError: If the input is invalid, or there is no mode.
    """
    (n, p), (m, q), families = y.shape, system.ssm.diffuse.shape, columns_of(system)
    seconds = _PASSES_PER_KERNEL * seconds_in_numpy(n, m, p)

    def on(stage: Stage) -> Any:
        work = families, stage.route, round_length(n), m, q
        if has_own_density(system) or worth_compiling(work, seconds):
            sparsity = sparsity_of(system.ssm, None)
            return _approximations(_padded(system, y), stage=stage, sparsity=sparsity)
        with in_numpy():
            parts = separate(system, y)
            head = diffuse_steps(parts.ssm, parts.data.observed)
            return _approximations(parts, stage=stage._replace(head=head), sparsity=None)

    with library_settings():
        found = on_its_route(stages_for("auto"), lambda stage: jax.device_get(on(stage)))
        pairs, loglik, status, concave = found
        raise_on_failure(status, system.ssm)
        if status == Status.IMPOSSIBLE:
            raise ValueError(Status.IMPOSSIBLE.message)
        at_mode, refined = (StandIn(unchecked(system.ssm, obs_cov=H[:n]), y[:n]) for H, y in pairs)
    if not concave:
        at_mode = at_mode._replace(ssm=Indefinite.of(at_mode.ssm))
    return Approximations(at_mode, refined, float(loglik))
