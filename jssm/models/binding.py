"""A model meets its data: the system over their steps, and each component's place in it."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jssm.base.arrays import AnyArray, array_module
from jssm.base.runtime import full_precision
from jssm.base.sizes import check_size
from jssm.data.regressors import dummy_names
from jssm.data.series import Series, read_series
from jssm.data.sizes import given_sizes
from jssm.models.model import Component, Model
from jssm.models.parameters import ByName
from jssm.system.families import FAMILIES
from jssm.system.nongaussian import check_observations
from jssm.system.statespace import StateSpace, first_step, unchecked


def _needs(model: Model) -> dict[str, Any]:
    """What reading the data must know of the model."""
    periods, has_level = [], False
    parts = [component._for_one_series for component in model._components]
    for part in parts:
        periods.append(part._lag_orders[-1] if part._lag_orders else getattr(part, "period", 0))
        has_level |= part._columns() == () and part._has_level(None)
    seasons = tuple(sorted({period for period in periods if period > 1}))
    own: dict[str, Any] = {"clock": model._clock, "regressors": model._regressors}
    own["sized"] = tuple({part._given_size: None for part in parts if part._given_size})
    return own | {"periods": seasons, "has_level": has_level}


def _with_dummies(model: Model, inputs: Series) -> Model:
    """The model, with its dummies in the place of each categorical column that it names."""
    names, levels = inputs.exog_columns, inputs.levels or {}

    def expanded(part: Any) -> Any:
        if not (columns := part._columns()):
            return part
        if hasattr(part, "part"):
            return dataclasses.replace(part, part=expanded(part.part))
        each = [dummy_names(c, levels[c]) if c in levels else [c] for c in columns]
        if lacking := [c for c in columns if c not in levels and c not in names]:
            raise ValueError(f"exog lacks the columns {lacking}; it gives {list(names)}.")
        return dataclasses.replace(part, columns=[n for own in each for n in own if n in names])

    if not levels and set(model._regressors or ()) <= set(names):
        return model
    bound = [expanded(part) for part in model._components]
    return bound[0] if isinstance(model, Component) else Model(*bound)


def _in_shape(model: Model, inputs: Series) -> Series:
    """The series, with y as a vector unless the model is for several."""
    width = inputs.y.shape[1] if inputs.y.ndim == 2 else 1
    if not model._joint:
        if width > 1 and inputs.columns and (used := ~np.isnan(inputs.y).all(axis=0)).sum() == 1:
            # A separator at the end of each line of a file gives it an empty column.
            name = inputs.columns[used.argmax()]
            inputs, width = dataclasses.replace(inputs, y=inputs.y[:, used], columns=(name,)), 1
        if width != 1:
            raise ValueError(
                f"y has shape {inputs.y.shape}; this model needs (n,). For a batch use "
                "jssm.fit_many, and to model the series together jssm.correlated(model)."
            )
        if inputs.y.ndim == 2:
            sizes = inputs.sizes and {name: x[:, 0] for name, x in inputs.sizes.items()}
            inputs = dataclasses.replace(inputs, y=inputs.y[:, 0], sizes=sizes)
    elif not width:
        raise ValueError("y has no columns; it needs one for each series.")
    return inputs


def check_observed(model: Model, inputs: Series, future: bool = False) -> None:
    """Raise for a value of y, an exposure or a number of trials that its family cannot take."""
    for i, name in model._family_of.items():
        family = FAMILIES[name]
        y = inputs.y.reshape(len(inputs), -1)[:, i] if len(inputs) else inputs.y
        size = (inputs.sizes or {}).get(family.size_name)
        size = None if size is None or not len(y) else size.reshape(len(y), -1)[:, i]

        def place(t: int, i: int = i) -> str:
            where = [t, i] if inputs.y.ndim > 1 else [t]
            return f"{where}" + ("" if inputs.index is None else f" (at {inputs.index[t]})")

        if future and size is not None and not (valid := family.takes_size(size)).all():
            t = int(valid.argmin())
            raise ValueError(
                f"The {family.size_name} must be {family.size_rule} at every step ahead; found "
                f"{family.size_name}{place(t)} = {size[t]:.15g}."
            )
        check_observations(family, y, size, place)


def reader_for(model: Model) -> Callable[..., tuple[Model, Series]]:
    """`read_for` for the series of a batch. Those with the same columns get the same model."""
    needs = _needs(model)

    @functools.cache
    def bound(own: Model, series: tuple[str, ...], regressors: tuple[str, ...]) -> Model:
        check_size((own := own._bind(series, regressors))._state_count)
        return own

    def read(y: Any, exog: Any, times: Any, sizes: Any = None) -> tuple[Model, Series]:
        inputs = read_series(y, exog, times, sizes, **needs)
        own = model if model._regressors == () else _with_dummies(model, inputs)
        inputs = _in_shape(model, inputs)
        # For a model of one series, the name of y does not matter.
        names = (inputs.columns or range(math.prod(inputs.y.shape[1:]))) if model._joint else ("",)
        own = bound(own, tuple(map(str, names)), inputs.exog_columns)
        check_observed(own, inputs)
        return own, inputs

    return read


def read_for(
    model: Model, y: Any, exog: Any, times: Any, sizes: Any = None
) -> tuple[Model, Series]:
    """The data as the model needs them, and the model with their columns filled in."""
    return reader_for(model)(y, exog, times, sizes)


def state_space(model: Model, params: ByName, inputs: Series, start: Any = None) -> StateSpace:
    """The system over the steps of `inputs`, differentiable in the parameters.

    A regressor that is NaN counts as zero, so the signal in that row means nothing; see `Part`.

    Args:
        model: A model from `read_for`, as `Fit.model` is.
        params: Its parameters.
        inputs: The data, extended data, or a stretch that follows others.
        start: To go on filtering, the last predicted mean, finite covariance and diffuse factor of
            the stretch before. In continuous time those hold at that stretch's last time, as it
            could not know the next, and they are carried forward here.
    """
    ssm = model._system(params, model._known(inputs))
    if start is None:
        return ssm
    a, P, A = start
    if inputs.times is not None and inputs.previous_time is not None:
        times = np.append(inputs.previous_time, inputs.times[0])
        exog = None if inputs.exog is None else inputs.exog[[0, 0]]
        bridge = dataclasses.replace(inputs, y=inputs.y[[0, 0]], exog=exog, times=times)
        step = model._system(params, model._known(bridge))
        T, R, Q = (first_step(step, name) for name in ("transition", "selection", "state_cov"))
        with full_precision():
            a, P, A = T @ a, T @ P @ T.T + R @ Q @ R.T, T @ A
    return unchecked(ssm, initial_mean=a, initial_cov=P, diffuse=A)


class Part(NamedTuple):
    """A component's place in the system.

    Attributes:
        name: The prefix of its parameters.
        states: Its states. There are none for pure noise.
        labels: Their names.
        disturbances: Its state disturbances.
        design: Its columns of Z. NaN in a row whose regressors are not known.
        coefficients: The positions, among its own states, of those that are regression effects.
        noisy: Whether it adds to the observation noise.
    """

    name: str
    states: slice
    labels: tuple[str, ...]
    disturbances: slice
    design: Float[AnyArray, "*#n p k"]
    coefficients: tuple[int, ...]
    noisy: bool


def parts(model: Model, params: Mapping[str, Any], inputs: Series) -> list[Part]:
    """Each component's place in `state_space(model, params, inputs)`."""
    known, found, m, r = model._known(inputs, unknown=np.nan), [], 0, 0
    blocks = model._blocks(params, known)
    for (name, component), block in zip(model._named.items(), blocks, strict=True):
        states = slice(m, m := m + block.selection.shape[-2])
        disturbances = slice(r, r := r + block.selection.shape[-1])
        design = array_module(block.design).asarray(block.design)
        effects = component._coefficients()
        noisy = block.obs_cov is not None
        found.append(Part(name, states, component._states(), disturbances, design, effects, noisy))
    return found


@dataclasses.dataclass(frozen=True, eq=False)
class Bound:
    """A model together with its data, from `jssm.bind`."""

    _model: Model
    _inputs: Series = dataclasses.field(repr=False)

    @property
    def y(self) -> Float[np.ndarray, "n *p"]:
        """The observations in order of time, with NaN for each step that was left out."""
        return self._inputs.y

    @property
    def index(self) -> Any:
        """Their pandas labels, or None for an array."""
        return self._inputs.index

    @property
    def param_names(self) -> tuple[str, ...]:
        """The names of the parameters, in order."""
        return self._model.param_names

    @property
    def state_names(self) -> tuple[str, ...]:
        """The names of the states, in order."""
        return self._model._state_names

    def state_space(self, params: Mapping[str, Any]) -> Any:
        """The `StateSpace` or `NonGaussian` over the steps of `y`, differentiable in `params`."""
        model, known = self._model, self._model._known(self._inputs)
        return model._with_observations(model._system(params, known), params, known)


def bind(
    model: Model,
    y: Any,
    *,
    exog: Any = None,
    times: Any = None,
    exposure: Any = None,
    trials: Any = None,
) -> Bound:
    """Give a model its data as `jssm.fit` would, to use it with `jssm.loglik` and the like.

    Regressors, times and the columns of y settle a model's matrices and the names of its
    parameters. The arguments are those of `jssm.fit`.

    Returns:
        An object with the observations in order of time as `y`, their `index`, the `param_names`
        and `state_names`, and `state_space(params)`, which is differentiable.

    Example:
        >>> model = jssm.Level() + jssm.Intervention("1899") + jssm.Irregular()
        >>> nile = jssm.bind(model, jssm.datasets.nile())
        >>> nile.state_names
        ('level.level', 'step.effect')
        >>> nile.state_space({"level.var": 1.0, "irregular.var": 2.0}).design.shape
        (100, 1, 2)
    """
    if not isinstance(model, Model):
        raise TypeError(f"model must be a sum of components; found {model!r}.")
    return Bound(*read_for(model, y, exog, times, given_sizes(exposure, trials)))
