"""Models as sums of components."""

import abc
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jssm.models.arrays import AnyArray, array_module, block_diagonal
from jssm.models.constraints import Constraint
from jssm.models.reduced_form import ReducedForm, add_forms
from jssm.system.linalg import is_traced
from jssm.system.statespace import StateSpace
from jssm.system.stationary import lyapunov


class Block(NamedTuple):
    """A component's share of a system. Its last `m - diffuse` states start stationary."""

    design: Float[AnyArray, "1 m"]
    transition: Float[AnyArray, "m m"]
    selection: Float[AnyArray, "m r"]
    state_cov: Float[AnyArray, "r r"]
    diffuse: int
    obs_cov: Any = 0.0


class Model:
    """A sum of independent components: `Trend() + Seasonal(12) + Irregular()`.

    Models are immutable and hashable. A parameter is named `component.parameter`. Where two
    components have the same name, the later ones get `_2`, `_3` and so on.
    """

    def __init__(self, *components: "Component") -> None:
        self._components = components

    def __add__(self, other: "Model") -> "Model":
        if not isinstance(other, Model):
            return NotImplemented
        return Model(*self._components, *other._components)

    def __eq__(self, other: object) -> bool:
        return type(other) is Model and self._components == other._components

    def __hash__(self) -> int:
        return hash(self._components)

    def __repr__(self) -> str:
        return " + ".join(repr(component) for component in self._components)

    @property
    def param_names(self) -> tuple[str, ...]:
        """The names of the parameters, in order."""
        return tuple(name for group in self._groups for name in group.names)

    def state_space(self, params: Mapping[str, Any]) -> StateSpace:
        """The system for the given parameters, differentiable in them.

        The states follow the order of the components.

        Example:
            >>> model = jssm.Level() + jssm.Irregular()
            >>> model.state_space({"level.var": 2.0, "irregular.var": 3.0}).obs_cov
            array([[3.]])
        """
        self._check(params)
        blocks = self._blocks(params)
        if not any(len(block.transition) for block in blocks):  # A system needs a state.
            zero = np.zeros((1, 1))
            blocks.append(Block(zero, zero, zero, zero, diffuse=0))
        Z, T, A = geometry(blocks)
        return StateSpace(
            design=Z,
            obs_cov=np.ones((1, 1)) * sum(block.obs_cov for block in blocks),
            transition=T,
            selection=block_diagonal([block.selection for block in blocks]),
            state_cov=block_diagonal([block.state_cov for block in blocks]),
            initial_cov=block_diagonal([_initial_cov(block) for block in blocks]),
            diffuse=A,
        )

    @functools.cached_property
    def _named(self) -> dict[str, "Component"]:
        named: dict[str, Component] = {}
        for component in self._components:
            name, count = component.name, 1
            while name in named:
                count += 1
                name = f"{component.name}_{count}"
            named[name] = component
        return named

    @functools.cached_property
    def _groups(self) -> tuple[Constraint, ...]:
        return tuple(
            dataclasses.replace(group, names=tuple(f"{prefix}.{name}" for name in group.names))
            for prefix, component in self._named.items()
            for group in component._constraints()
        )

    def _own(self, params: Mapping[str, Any]) -> list[tuple["Component", dict[str, Any]]]:
        """Each component with its parameters under their short names."""
        return [
            (part, {n: params[f"{prefix}.{n}"] for g in part._constraints() for n in g.names})
            for prefix, part in self._named.items()
        ]

    def _blocks(self, params: Mapping[str, Any]) -> list[Block]:
        return [component._block(own) for component, own in self._own(params)]

    def _reduced_form(self, params: Mapping[str, Any]) -> ReducedForm | None:
        forms = [component._form(own) for component, own in self._own(params)]
        known = [form for form in forms if form is not None]
        return add_forms(known) if len(known) == len(forms) else None

    def _check(self, params: Mapping[str, Any], complete: bool = True) -> None:
        """Raise on a wrong name, and on a concrete value that breaks its constraint."""
        expected = self.param_names
        if not isinstance(params, Mapping):
            raise TypeError(f"params must be a dict with the keys {expected}; found {params!r}.")
        unknown = [name for name in params if name not in expected]
        missing = [name for name in expected if complete and name not in params]
        if unknown or missing:
            problem = (
                f"Unknown parameters {unknown}" if unknown else f"Missing parameters {missing}"
            )
            raise ValueError(f"{problem}; this model has {list(expected)}.")
        for group in self._groups:
            names, values = ", ".join(group.names), [params.get(n, 0.0) for n in group.names]
            if any(np.ndim(value) for value in values):
                raise ValueError(f"{names} must be scalar; found {values}.")
            if not is_traced(values):
                numbers = np.array(values, float)
                if not np.isfinite(group.unconstrain(numbers, 1.0)).all():
                    found = numbers.tolist()
                    raise ValueError(f"{names} must {group.requirement}; found {found}.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Component(Model, abc.ABC):
    """One term of a model, and a model by itself."""

    name: str

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name or "." in self.name:
            raise ValueError(f"name must be a nonempty string without a dot; found {self.name!r}.")

    @property
    def _components(self) -> tuple["Component", ...]:  # type: ignore[override]
        return (self,)

    @abc.abstractmethod
    def _constraints(self) -> tuple[Constraint, ...]:
        """Its parameters."""

    @abc.abstractmethod
    def _block(self, params: Mapping[str, Any]) -> Block:
        """Its matrices."""

    def _form(self, params: Mapping[str, Any]) -> ReducedForm | None:
        """Its ARIMA form, if it has one. Fitting is much faster when every component does."""
        return None


def geometry(blocks: list[Block]) -> tuple[Any, Any, np.ndarray]:
    """Z, T and A of the blocks together."""
    Z = array_module([b.design for b in blocks]).concatenate([b.design for b in blocks], axis=1)
    A: Any = block_diagonal([np.eye(len(block.transition), block.diffuse) for block in blocks])
    return Z, block_diagonal([block.transition for block in blocks]), A


def _initial_cov(block: Block) -> Float[AnyArray, "m m"]:
    q = block.diffuse
    T, R = block.transition[q:, q:], block.selection[q:]
    P: Any = np.zeros((0, 0))
    if len(T):
        P = lyapunov(T, R @ block.state_cov @ R.T)
    return block_diagonal([np.zeros((q, q)), P])
