"""Distributions of the observations, which stand in the place of `Irregular`."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from jssm.base.arrays import vector
from jssm.data.series import Series
from jssm.models.blocks import Block, constant_block
from jssm.models.constraints import Constraint, Reciprocal, Scale
from jssm.models.model import Component, Observed


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Observation(Component):
    """A family of `jssm.NonGaussian`, whose signal is the sum of the other components."""

    _family: ClassVar[str]
    _size_parameter: ClassVar[str | None] = None  # if the size is estimated and not given

    _time = None

    def _constraints(self) -> tuple[Constraint, ...]:
        return ()

    def _states(self) -> tuple[str, ...]:
        return ()

    def _block(self, params: Mapping[str, Any], known: Any) -> Block:
        return constant_block(np.zeros((1, 0)))

    def _families(self) -> dict[int, str]:
        return {0: self._family}

    def _read(self, inputs: Series) -> np.ndarray | None:
        return None if self._given_size is None else inputs.size_named(self._given_size)

    def _observed(self, params: Mapping[str, Any], known: Any) -> dict[int, Observed]:
        size = known if self._size_parameter is None else params[self._size_parameter]
        return {0: (self._family, 1.0 if size is None else size)}


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Poisson(Observation):
    """Counts whose mean is the `exposure` times the exponential of the other components.

    It has no parameter. Pass `exposure=` to `jssm.fit`; by default it is one.

    Example:
        >>> fit = jssm.fit(jssm.Level(fixed=True) + jssm.Poisson(), [3, 9, 8], exposure=[1, 2, 2])
        >>> round(float(np.exp(fit.coefficients().estimate["level"])), 6)
        4.0
    """

    name: str = "poisson"

    _family, _given_size = "poisson", "exposure"


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Binomial(Observation):
    """Successes out of so many `trials`, whose log odds are the sum of the other components.

    It has no parameter. Pass `trials=` to `jssm.fit`; by default there is one at each step.
    """

    name: str = "binomial"

    _family, _given_size = "binomial", "trials"


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class NegativeBinomial(Observation):
    """Overdispersed counts whose mean is the exponential of the other components.

    Their variance is `mean + mean^2 / negative_binomial.dispersion`. Counts that vary no more than
    Poisson ones get a huge dispersion, which is `at_boundary`.
    """

    name: str = "negative_binomial"

    _family, _size_parameter = "negative_binomial", "dispersion"

    def _constraints(self) -> tuple[Constraint, ...]:
        return (Reciprocal(("dispersion",), (1.5, 0.4), scaled=True),)


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Gamma(Observation):
    """Positive values whose mean is the exponential of the other components.

    Their variance is `mean^2 / gamma.shape`.
    """

    name: str = "gamma"

    _family, _size_parameter = "gamma", "shape"

    def _constraints(self) -> tuple[Constraint, ...]:
        return (Reciprocal(("shape",), (1.5, 0.4), scaled=True),)


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class StudentT(Observation):
    """Noise with heavy tails, which leaves outliers out of the other components.

    It is `student_t.scale` times Student's t with `student_t.df` degrees of freedom. Noise that
    looks normal gets a huge `df`, which is `at_boundary`.
    """

    name: str = "student_t"

    _family, _size_parameter = "student_t", "df"

    def _constraints(self) -> tuple[Constraint, ...]:
        return Scale(("scale",), (1.5, 0.6)), Reciprocal(("df",), (0.45,))

    def _block(self, params: Mapping[str, Any], known: Any) -> Block:
        return super()._block(params, known)._replace(obs_cov=vector([[params["scale"] ** 2]]))
