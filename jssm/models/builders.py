"""From a vector of parameters to a system, for a sum of components and for a user's function.

A builder is hashable, and equal builders share their compiled programs.
"""

import abc
import contextlib
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jssm.base.arrays import AnyArray, block_diagonal, side_by_side
from jssm.base.programs import fingerprint
from jssm.models.model import Model
from jssm.routes.differencing import observability
from jssm.system.coloured import Coloured, has_regular_steps
from jssm.system.statespace import StateSpace


class UnitRoots(NamedTuple):
    """The differencing that makes a model's series stationary."""

    polynomial: Float[np.ndarray, " lags"]
    logdet: float  # twice that of the first observations' loading on the diffuse vector


class Builder(abc.ABC):
    """All that estimation knows of a model. `known` is what it needs of each step, time first."""

    _key: Any
    can_pad = True  # whether steps can be appended by padding y and `known`
    states = 0  # where that number is known before a system is built

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Builder) and self._key == other._key

    @abc.abstractmethod
    def system(self, values: Float[AnyArray, " k"], known: Any, y: Any) -> tuple[StateSpace, Any]:
        """The system at these parameters, and the observations that it describes."""


class ModelBuilder(Builder):
    """The builder of a sum of components. Models that differ in names and dates share one key."""

    def __init__(self, model: Model) -> None:
        self.model, self._key, self.states = model, model._signature, model._state_count

    def _named(self, values: Any) -> dict[str, Any]:
        return {name: values[i] for i, name in enumerate(self.model.param_names)}

    def system(self, values: Float[AnyArray, " k"], known: Any, y: Any) -> tuple[StateSpace, Any]:
        return self.model._system(self._named(values), known), y

    @functools.cached_property
    def example(self) -> dict[str, Any]:
        """A valid set of parameters, for questions that do not depend on their values."""
        space = self.model._space
        return self._named(space.constrain(space.candidates[0], 1.0))

    @functools.cached_property
    def unit_roots(self) -> UnitRoots | None:
        """The model's differencing, or None if it has no ARIMA form or a repeated unit root."""
        form = self.model._reduced_form(self.example)
        if form is None or not form.shocks:
            return None
        parts = self.model._own(self.example)
        blocks = [part._block(own, None) for part, own in parts if not part._regresses]
        Z = side_by_side([block.design for block in blocks])
        T, A = (block_diagonal([getattr(b, n) for b in blocks]) for n in ("transition", "diffuse"))
        loading = observability(Z, T, A.shape[1]) @ A
        if loading.size and np.linalg.cond(loading) > 1e8:
            return None
        return UnitRoots(form.differences, 2 * np.linalg.slogdet(loading).logabsdet)

    def arma(self, values: Float[Array, " k"]) -> tuple[Array, Array]:
        """The differenced series' autoregression, after the autocovariances of what that leaves."""
        form = self.model._reduced_form(self._named(values))
        assert form is not None
        return form.autocovariances(), form.ar

    def regressors(self, known: Any) -> list[Float[np.ndarray, " n"]]:
        """The columns whose effects are fixed, and so are left out of `arma`."""
        pairs = zip(self.model._components, known, strict=True)
        return [column for part, own in pairs if part._regresses for column in own.T]


def as_state_space(system: Any, y: Any) -> tuple[StateSpace, Any]:
    """A `StateSpace` and observations with the likelihood of what a user's function returned.

    Another kind of system takes part through a method `_equivalent(y)` that returns that pair.
    """
    if hasattr(system, "_equivalent"):
        return system._equivalent(y)
    if not isinstance(system, StateSpace):
        raise TypeError(f"model must return a jssm.StateSpace; found {type(system).__name__}.")
    return system, y


def as_vector(params: Any) -> Float[np.ndarray, " k"]:
    """The leaves of a pytree of parameters, end to end in float64."""
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(params)], dtype=float)


def as_pytree(values: Float[AnyArray, "*batch k"], like: Any) -> Any:
    """The inverse of `as_vector`, for a pytree of the same shapes. Batch axes come first."""
    leaves, tree = jax.tree.flatten(like)
    ends = np.cumsum([np.size(leaf) for leaf in leaves]).tolist()
    parts = [values[..., start:end] for start, end in itertools.pairwise([0, *ends])]
    shaped = (x.reshape(x.shape[:-1] + np.shape(y))[()] for x, y in zip(parts, leaves, strict=True))
    return jax.tree.unflatten(tree, shaped)


class FunctionBuilder(Builder):
    """The builder of a user's function of a pytree.

    A function may read values that have changed since it was last used. So each builder traces it,
    and two are equal if they compute the same.

    Attributes:
        example: What the function returns at the parameters that the builder was made with.
        digest: A fingerprint of the function and its gradient, or None if it has none.
    """

    def __init__(self, function: Callable[[Any], Any], params: Any) -> None:
        self._function, self._like = function, params
        self.example = self._called(jnp.asarray(as_vector(params)))
        if not hasattr(self.example, "_equivalent"):
            as_state_space(self.example, None)
        timed = isinstance(self.example, StateSpace | Coloured)
        self.can_pad, self.digest = timed and has_regular_steps(self.example), None
        # Exporting refuses some valid functions, such as those that print. Any other fault shows
        # again when the function is traced for the fit.
        with contextlib.suppress(NotImplementedError, ValueError):
            self.digest = fingerprint(self._with_gradient, as_vector(params))
        self._key = (self.digest or object()), jax.tree.structure(self.example)

    def _called(self, values: Float[Array, " k"]) -> Any:
        return self._function(as_pytree(values, self._like))

    def _with_gradient(self, values: Float[Array, " k"]) -> Any:
        leaves, pull_back = jax.vjp(lambda x: jax.tree.leaves(self._called(x)), values)
        return leaves, pull_back(leaves)

    def system(self, values: Float[AnyArray, " k"], known: Any, y: Any) -> tuple[StateSpace, Any]:
        return as_state_space(self._called(values), y)
