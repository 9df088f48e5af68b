"""The covariance of a fit's estimates: which are free, which on a boundary, which from a panel."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from jssm.base.arguments import check_choice
from jssm.base.runtime import library_settings
from jssm.estimation.curvature import Curvature, Derivatives
from jssm.models.builders import FunctionBuilder, ModelBuilder, as_pytree, as_vector
from jssm.models.model import Model
from jssm.posing import reading
from jssm.posing.problems import recipe_at
from jssm.posing.reading import Fitted
from jssm.results.edges import on_unit_circle, vanished_noise
from jssm.results.history import History

KINDS = ("hessian", "sandwich")


def flat_params(model: Any, params: Any) -> dict[str, float]:
    """Each scalar parameter under a name. A function's are named by their places in the pytree."""
    if isinstance(model, Model):
        return dict(params)
    flat: dict[str, float] = {}
    for path, leaf in jax.tree.leaves_with_path(params):
        stem = jax.tree_util.keystr(path, simple=True, separator=".") or "params"
        flat |= {stem + str(list(at) or ""): float(x) for at, x in np.ndenumerate(leaf)}
    return flat


@dataclasses.dataclass(eq=False, repr=False)
class Uncertainty:
    """The covariance of one fit's estimates, worked out on demand from the fitted data."""

    history: History
    loglik: float
    fixed: tuple[str, ...]
    panel: "Panel | None"
    method: str = ""  # the fit's route
    large: bool = False  # whether it was fitted in a large batch, whose programs are then at hand

    @functools.cached_property
    def _flat(self) -> dict[str, float]:
        return flat_params(self.history.model, self.history.params)

    @functools.cached_property
    def names(self) -> list[str]:
        """The parameters that were estimated. Vectors and matrices here are over these."""
        return [name for name in self._flat if name not in self.fixed]

    @functools.cached_property
    def _on_circle(self) -> list[str]:
        """The parameters at a unit root or at infinity, where rounding spoils derivatives."""
        return on_unit_circle(self.history) + vanished_noise(self.history)

    @functools.cached_property
    def _smooth(self) -> Float[np.ndarray, "k w"]:
        """The columns of the identity for the parameters that are differentiated."""
        return np.eye(len(self.names))[:, [name not in self._on_circle for name in self.names]]

    @functools.cached_property
    def _derivatives(self) -> Derivatives:
        model, params, series = self.history.model, self.history.params, self.history.whole.inputs
        which = [list(self._flat).index(n) for n in self.names if n not in self._on_circle]
        if isinstance(model, Model):
            values = as_vector([params[name] for name in model.param_names])
            known = model._known(series)
            own = values, series.y, known, which, None, series.sampling
            return Derivatives(lambda: ModelBuilder(model), *own)
        builder = functools.partial(FunctionBuilder, model, params)
        return Derivatives(
            builder, as_vector(params), series.y, None, which, self.loglik, series.sampling
        )

    @functools.cached_property
    def own_curvature(self) -> Curvature:
        """The gradient and Hessian of this series' own log-likelihood."""
        model, params, series = self.history.model, self.history.params, self.history.whole.inputs
        if not (place := self._smooth).size:
            return Curvature(place.sum(axis=1), place @ place.T)
        with library_settings():
            recipe = recipe_at(model, params, self.large, self.fixed)
        fitted = Fitted(recipe, series, self._derivatives.values, self.loglik, self.method)
        (found,) = reading.derivatives([fitted], [*self.fixed, *self._on_circle])
        gradient, hessian = found or self._derivatives.curvature
        return Curvature(place @ gradient, place @ hessian @ place.T)

    @property
    def own_outer(self) -> Float[np.ndarray, "k k"]:
        """The outer product of this series' own scores."""
        return self._smooth @ self._derivatives.outer_product @ self._smooth.T

    @functools.cached_property
    def _curvature(self) -> Curvature:
        return self.own_curvature if self.panel is None else self.panel.curvature(self)

    def edges(self, curvature: Curvature) -> Bool[np.ndarray, " k"]:
        """Which parameters are on a boundary. A user's function has no boundaries."""
        model, flat, names = self.history.model, self._flat, self.names
        if not isinstance(model, Model):
            return np.zeros(len(names), bool)
        groups = {name: group for group in model._groups for name in group.names}

        def valid(i: int, value: float) -> bool:
            group, moved = groups[names[i]], flat | {names[i]: value}
            values = np.array([moved[name] for name in group.names])
            return bool(np.isfinite(group.unconstrain(values, 1.0)).all())

        pressed = curvature.on_boundary(np.array([flat[name] for name in names]), valid)
        return pressed | ~self._smooth.any(axis=1)

    @functools.cached_property
    def boundary(self) -> Bool[np.ndarray, " k"]:
        """Which parameters are on a boundary. In a degenerate fit they all are."""
        if np.isinf(self.loglik) or not self.names:
            return np.ones(len(self.names), bool)
        return self.edges(self._curvature)

    def covariance(self, kind: str) -> Float[np.ndarray, "k k"]:
        """See `Fit.param_cov`."""
        check_choice("kind", kind, KINDS)
        if self.boundary.all():
            return np.full((len(self.names),) * 2, np.nan)
        outer = None
        if kind == "sandwich":
            outer = self.own_outer if self.panel is None else self.panel.outer(self)
        return self._curvature.covariance(self.boundary, outer)

    def std_errors(self, kind: str) -> dict[str, float]:
        """The standard error of every parameter, under its flat name."""
        found = np.sqrt(np.maximum(np.diagonal(self.covariance(kind)), 0)).tolist()
        return dict.fromkeys(self._flat, np.nan) | dict(zip(self.names, found, strict=True))

    def like_params(self, flat: dict[str, float]) -> Any:
        """Values under flat names, in the form that the parameters have."""
        if isinstance(self.history.model, Model):
            return flat
        return as_pytree(np.array(list(flat.values())), self.history.params)


class Panel:
    """Series that share parameters.

    Each adds to the others' information on those, once its own parameters are maximised out. That
    is the Schur complement of the joint Hessian, which is never formed. `elsewhere` is the gradient
    and the Hessian that series on other processes add.
    """

    _elsewhere: Any = None

    def __init__(self, fits: Sequence[Any], shared: tuple[str, ...], elsewhere: Any = None) -> None:
        self._fits, self._shared, self._elsewhere = fits, shared, elsewhere

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of format 1 also hold what had been worked out, in a form that has changed.
        self._fits, self._shared = state["_fits"], state["_shared"]

    def _stored_state(self) -> dict[str, Any]:
        members = [dataclasses.replace(fit, _panel=None) for fit in self._fits if fit._shared]
        return {"_fits": members, "_shared": self._shared, "_elsewhere": self._elsewhere}

    def _place(self, member: Uncertainty) -> Float[np.ndarray, "k s"]:
        return np.array([[name == s for s in self._shared] for name in member.names], float)

    def _ridge(self, member: Uncertainty) -> Float[np.ndarray, "k s"]:
        """How a series' best parameters move with the shared ones."""
        own, place = member.own_curvature, self._place(member)
        factor = own.inverse_factor(place.any(axis=1) | member.edges(own))[0]
        return place + factor @ factor.T @ own.hessian @ place

    def _profile(self, member: Uncertainty, matrix: np.ndarray) -> Float[np.ndarray, "s s"]:
        ridge = self._ridge(member)
        return ridge.T @ matrix @ ridge

    @functools.cached_property
    def _members(self) -> list[Uncertainty]:
        return [fit._uncertainty for fit in self._fits if fit._shared and np.isfinite(fit.loglik)]

    def own_total(self) -> Curvature:
        """The sum over the series that are held here, NaN if one has no derivatives."""
        gradient, hessian = np.zeros(len(self._shared)), np.zeros((len(self._shared),) * 2)
        try:
            for member in self._members:
                gradient = gradient + member.own_curvature.gradient @ self._place(member)
                hessian = hessian + self._profile(member, member.own_curvature.hessian)
        except FloatingPointError:
            return Curvature(gradient * np.nan, hessian * np.nan)
        return Curvature(gradient, hessian)

    @functools.cached_property
    def _total(self) -> Curvature:
        own, others = self.own_total(), self._elsewhere or (0, 0)
        total = Curvature(own.gradient + others[0], own.hessian + others[1])
        if np.isnan(total.hessian).any():
            raise FloatingPointError(
                "No standard errors can be given: a series of the panel has none."
            )
        return total

    @functools.cached_property
    def _total_outer(self) -> Float[np.ndarray, "s s"]:
        if self._elsewhere is not None:
            raise ValueError("kind='sandwich' needs all of a panel's series. Leave out local=True.")
        return np.sum([self._profile(m, m.own_outer) for m in self._members], axis=0)

    def _with_others(self, member: Uncertainty, own: np.ndarray, total: np.ndarray) -> np.ndarray:
        place = self._place(member)
        return own + place @ (total - self._profile(member, own)) @ place.T

    def curvature(self, member: Uncertainty) -> Curvature:
        """The gradient and Hessian of the panel's log-likelihood, in one series' parameters."""
        (gradient, hessian), place = member.own_curvature, self._place(member)
        gradient = np.where(place.any(axis=1), place @ self._total.gradient, gradient)
        return Curvature(gradient, self._with_others(member, hessian, self._total.hessian))

    def outer(self, member: Uncertainty) -> Float[np.ndarray, "k k"]:
        """The outer product of the panel's scores, in one series' parameters."""
        return self._with_others(member, member.own_outer, self._total_outer)
