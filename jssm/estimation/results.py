"""What `jssm.fit` and `jssm.fit_many` return."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, overload

import jax
import numpy as np

from jssm.analysis.forecast import Forecast, forecast
from jssm.estimation.batches import float64
from jssm.estimation.inputs import Inputs
from jssm.estimation.search import Estimate
from jssm.estimation.status import FitStatus
from jssm.estimation.systems import state_space
from jssm.models.model import Model
from jssm.system.statespace import StateSpace


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Fit:
    """A model fitted to one series.

    Attributes:
        model: The model or function that was fitted.
        params: The estimates: a dict by name, or for a function a pytree like its `start`.
        loglik: The diffuse log-likelihood at the estimates.
        status: A `jssm.FitStatus`.
        message: The status in words.
        steps: The number of updates that the optimiser made.
        method: The route that ran.
    """

    model: Any
    params: Any
    loglik: float
    status: FitStatus
    message: str = dataclasses.field(repr=False)
    steps: int = dataclasses.field(repr=False)
    method: str = dataclasses.field(repr=False)
    _inputs: Inputs | None = dataclasses.field(repr=False)  # None where y could not be read
    _fixed: tuple[str, ...] = dataclasses.field(default=(), repr=False)  # held at given values
    _shared: tuple[str, ...] = dataclasses.field(default=(), repr=False)  # estimated from a panel

    @classmethod
    def _of(
        cls,
        model: Any,
        inputs: Inputs | None,
        estimate: Estimate,
        fixed: tuple[str, ...] = (),
        shared: tuple[str, ...] = (),
    ) -> "Fit":
        params, loglik, status, steps, method, detail = estimate
        message = detail or status.message
        return cls(
            model=model,
            params=params,
            loglik=loglik,
            status=status,
            message=message,
            steps=steps,
            method=method,
            _inputs=inputs,
            _fixed=fixed,
            _shared=shared,
        )

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached a maximum."""
        return self.status == FitStatus.CONVERGED

    @property
    def state_space(self) -> StateSpace:
        """The system at the estimates, in float64."""
        if np.isnan(self.loglik) or self._inputs is None:
            raise ValueError(f"This fit has no estimates. {self.message}")
        with float64():
            if isinstance(self.model, Model):
                return jax.device_get(state_space(self.model, self.params, self._inputs))
            return jax.device_get(self.model(jax.tree.map(jax.numpy.asarray, self.params)))

    def forecast(self, steps: int) -> Forecast:
        """Predict the observations after the end of y, taking the estimates as known."""
        with float64():
            ssm = self.state_space
            assert self._inputs is not None
            return forecast(ssm, self._inputs.y, steps)


class Fits(Sequence[Fit]):
    """A model fitted to many series. `fits[i]` is the `Fit` of series i."""

    def __init__(
        self, fits: Sequence[Fit], template: Any, labels: Sequence[Any] | None = None
    ) -> None:
        self._labels = None if labels is None else tuple(labels)
        self._fits, self._template = tuple(fits), template

    def __len__(self) -> int:
        return len(self._fits)

    @overload
    def __getitem__(self, index: int) -> Fit: ...
    @overload
    def __getitem__(self, index: slice) -> "Fits": ...
    def __getitem__(self, index: int | slice) -> "Fit | Fits":
        if isinstance(index, slice):
            return Fits(self._fits[index], self._template, self._labels and self._labels[index])
        return self._fits[index]

    def __repr__(self) -> str:
        return f"Fits({len(self)} series, {self.converged.sum()} converged)"

    @functools.cached_property
    def params(self) -> Any:
        """The estimates, as in one `Fit` but with a leading batch axis."""

        def stack(like: Any, *leaves: Any) -> np.ndarray:
            return np.array(leaves, float).reshape(len(leaves), *np.shape(like))

        stacked = jax.tree.map(stack, self._template, *(fit.params for fit in self._fits))
        # Flattening sorts a dict's keys.
        return (
            {name: stacked[name] for name in self._template} if type(stacked) is dict else stacked
        )

    @property
    def loglik(self) -> np.ndarray:
        """The log-likelihoods, (batch,)."""
        return np.array([fit.loglik for fit in self._fits], float)

    @property
    def converged(self) -> np.ndarray:
        """Which fits converged, (batch,)."""
        return np.array([fit.converged for fit in self._fits], bool)

    @property
    def status(self) -> np.ndarray:
        """Each fit's `jssm.FitStatus`, (batch,)."""
        return np.array([fit.status for fit in self._fits], object)
