"""`jssm.fit_variances`: EM for the variances of a sum of components.

A variance s scales k independent shocks. EM replaces it by their mean smoothed second moment
(Durbin and Koopman, section 7.3.4). The smoother's score is a sum over the same smoothed
disturbances, `(that moment - s) k / (2 s^2)`, so the step is `s + 2 s^2 score / k`. In this form it
also covers shocks that share a variance, irregular times and a stationary start. For a covariance
matrix it is `S + 2 S score S / k`.
"""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jssm.analysis.passes import over_time
from jssm.base.runtime import library_settings
from jssm.estimation.derivatives import component_problem
from jssm.estimation.filter_objective import Evaluation, FilterObjective
from jssm.estimation.inputs import Inputs
from jssm.estimation.iteration import EM_STEPS, run_em
from jssm.estimation.optimise import Optimiser
from jssm.estimation.results import Fit
from jssm.estimation.search import Estimate, too_short
from jssm.estimation.status import ConvergenceWarning, FitStatus
from jssm.estimation.systems import read_for, state_space
from jssm.kalman.status import Route
from jssm.models.constraints import Variance
from jssm.models.limits import check_size
from jssm.models.matrix_constraints import Covariance
from jssm.models.model import Model
from jssm.system.linalg import epsilon

Group = Variance | Covariance
Params = dict[str, float]

_COVARIANCES = ("obs_cov", "state_cov", "initial_cov")
_UNIDENTIFIED = "Some states are unidentified; fit.unidentified names them."


def _rank(cov: np.ndarray) -> int:
    """The sum of the ranks of a stack of covariances, whatever their units."""
    sd = np.sqrt(np.abs(np.diagonal(cov, axis1=-2, axis2=-1)))
    sd = np.where(sd > 0, sd, 1)
    values = np.linalg.eigvalsh(cov / sd[..., None] / sd[..., None, :])
    return int(np.sum(values > epsilon(cov, 3 / 4)))


def _shocks(model: Model, params: Params, groups: list[Group], inputs: Inputs) -> list[float]:
    """How many independent shocks have each group's covariance. Raises if it does anything else."""

    def system(factor: float, chosen: list[Group]) -> Any:
        values = {n: factor * params[n] * (g in chosen) for g in groups for n in g.names}
        return jax.device_get(state_space(model, params | values, inputs))

    base, full, doubled = (system(factor, groups) for factor in (0, 1, 2))
    alone, n = [system(1, [group]) for group in groups], len(inputs)
    for field, value in vars(base).items():
        change = sum(getattr(one, field) - value for one in alone) * (field in _COVARIANCES)
        expected = [value + change, value + 2 * change]
        found, size = [getattr(full, field), getattr(doubled, field)], np.abs(change).max(initial=0)
        if not np.allclose(found, expected, rtol=1e-9, atol=1e-12 * size):
            raise ValueError(
                f"model's {field} does not depend on the variances as independent shocks would "
                "make it, so EM has no closed form. Use jssm.fit."
            )
    counts = []
    for group, one in zip(groups, alone, strict=True):
        first, width = _rank(one.initial_cov - base.initial_cov), _width(group)
        if first and width > 1:
            raise ValueError(
                f"The matrix with {group.names[0]} also sets a stationary start, so EM has no "
                "closed form for it. Give its entries in fixed, or use jssm.fit."
            )
        observed = _rank(over_time(one, "obs_cov", n) - base.obs_cov)
        moves = _rank((over_time(one, "state_cov", n) - base.state_cov)[:-1])
        counts.append(max((first + observed + moves) / width, 1))
    return counts


def _width(group: Group) -> int:
    return math.isqrt(2 * len(group.names))


def _moved(group: Group, values: np.ndarray, score: np.ndarray, shocks: float) -> np.ndarray:
    """The step for one covariance, which like its score is given by the lower triangle."""
    lower = np.tril_indices(_width(group))
    S, G = np.zeros((2, _width(group), _width(group)))
    S[lower], S.T[lower], G[lower] = values, values, score
    return (S + S @ (G + G.T) @ S / shocks)[lower]


def _estimated(model: Model, fixed: Params, start: Params) -> list[Group]:
    groups = [
        group
        for group in model._groups
        if isinstance(group, Group) and not any(name in fixed for name in group.names)
    ]
    names = [name for group in groups for name in group.names]
    if others := [name for name in model.param_names if name not in (*names, *fixed)]:
        raise ValueError(
            f"EM estimates variances and whole covariance matrices, and model also has {others}. "
            "Give those values in fixed, or use jssm.fit."
        )
    if not groups:
        raise ValueError("model has no variance that is not fixed, so there is none to estimate.")
    for group in groups:
        if given := [name for name in group.names if name in start]:
            values = np.array([start.get(name, 0.0) for name in group.names])
            diagonal = np.equal(*np.tril_indices(_width(group)))
            if not (group.unconstrain(values, 1.0)[diagonal] > 0).all():
                raise ValueError(
                    f"start has {', '.join(given)} at zero or singular, which EM never leaves."
                )
    return groups


def _guess(model: Model, groups: list[Group], inputs: Inputs) -> tuple[Params, float]:
    """Variances on the scale of the data's range, and that range."""
    series = np.atleast_2d(inputs.y.T)
    ranges = np.array([np.ptp(y[~np.isnan(y)]) if np.isfinite(y).any() else 0 for y in series])
    size = float(ranges.max() or 1)
    units = model._gauge(model._known(inputs), np.where(ranges > 0, ranges / size, 1))
    gauge = dict(zip(model.param_names, units, strict=True))
    guess: Params = {}
    for group in groups:
        values = zip(group.names, group.constrain(group.candidates()[0], size), strict=True)
        guess |= {name: float(gauge[name] * value) for name, value in values}
    return guess, size


def _estimate(model: Model, inputs: Inputs, fixed: Params, start: Params, limit: int) -> Estimate:
    groups, names = _estimated(model, fixed, start), model.param_names
    check_size(model._state_count, len(inputs))
    guess, size = _guess(model, groups, inputs)
    params = {name: float((guess | fixed)[name]) for name in names}
    blocks = model._blocks(params, model._known(inputs))
    diffuse = sum(block.diffuse.shape[1] for block in blocks)
    if np.count_nonzero(~np.isnan(inputs.y)) <= diffuse:
        raise ValueError(too_short(None, inputs.y, diffuse).detail)
    build, values, known, y = component_problem(model, params, inputs)
    counts, routes = _shocks(model, params, groups, inputs), [Route.EXACT, Route.AUGMENTED]

    def evaluate(point: np.ndarray) -> Evaluation:
        at = FilterObjective(build, routes[0], known, y).evaluate(point)
        if at.accurate or len(routes) == 1:
            return at
        del routes[0]
        return evaluate(point)

    def step(point: np.ndarray) -> tuple[float, np.ndarray]:
        at, moved = evaluate(point), point.copy()
        for group, shocks in zip(groups, counts, strict=True):
            own = np.isin(names, group.names)
            moved[own] = _moved(group, point[own], np.asarray(at.grad)[own], shocks)
        return float(at.loglik), moved

    # A common factor brings the guess from the data's range to the size of their noise.
    totals, free = evaluate(values).totals, np.isin(names, list(guess))
    factor = float(totals.squares) / int(totals.scalars - totals.rank)
    if size * math.sqrt(factor) <= 16 * epsilon(y) * np.nanmax(np.abs(y)):
        point, steps = np.where(free, 0, values), 0
        held = [name for g in model._groups if isinstance(g, Group) for name in g.names]
        noisy = any(fixed.get(name) for name in held)
        loglik = float(evaluate(point).loglik) if noisy else np.inf
        status = FitStatus.CONVERGED if noisy else FitStatus.DEGENERATE
    else:
        first = [
            start.get(name, factor * guess[name]) if name in guess else fixed[name]
            for name in names
        ]
        point, logliks, status = run_em(step, np.array(first, float), limit)
        loglik, steps = logliks[-1], len(logliks) - 1
    params = dict(zip(names, point.tolist(), strict=True))
    detail = f"{status.message} {_UNIDENTIFIED}" if totals.rank < diffuse else ""
    return Estimate(params, loglik, status, steps, routes[0].name.lower(), detail=detail)


def fit_variances(
    model: Model,
    y: Any,
    *,
    exog: Any = None,
    times: Any = None,
    fixed: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    max_steps: int | None = None,
) -> Fit:
    """Estimate the variances of a sum of components by EM, from the smoothed disturbances.

    No step lowers the likelihood, but steps are small near a variance of zero, where `jssm.fit` is
    much faster. The arguments and the result are those of `jssm.fit`. Every parameter that is not a
    variance or a covariance must be in `fixed`, and `max_steps` is 2,000 by default.

    Warns:
        ConvergenceWarning: If the fit did not converge. Its `status` says why.
        UserWarning: If the data leave some states unidentified.

    Example:
        >>> nile = jssm.fit_variances(jssm.Level() + jssm.Irregular(), jssm.datasets.nile())
        >>> round(nile.loglik, 4)
        -633.4646
    """
    if not isinstance(model, Model):
        raise TypeError(f"model must be a sum of components; found {model!r}.")
    limit = EM_STEPS if max_steps is None else Optimiser().step_limit(max_steps, 0)
    with library_settings():
        model, inputs = read_for(model, y, exog, times)
        model._check({} if fixed is None else fixed, "fixed")
        model._check({} if start is None else start, "start")
        estimate = _estimate(model, inputs, dict(fixed or {}), dict(start or {}), limit)
    result = Fit._of(model, inputs, estimate, tuple(fixed or ()))
    if not result.converged:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    elif estimate.detail:
        warnings.warn(result.message, stacklevel=2)
    return result
