"""What `Fit.summary` says."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from jssm.models.model import Model
from jssm.results.diagnostics import obstacle
from jssm.results.report import Report, TextTable
from jssm.results.tables import residual_tests, standardised_residuals
from jssm.results.uncertainty import flat_params

if TYPE_CHECKING:
    from jssm.results.fit import Fit

_MOST_NAMES = 12
_SOURCES = {"hessian": "from the exact Hessian", "sandwich": "sandwich estimates"}


def _number(value: float, form: str = ".5g") -> str:
    return "" if math.isnan(value) else format(value, form)


def _title(model: Any) -> str:
    if isinstance(model, Model):
        return repr(model)
    return str(getattr(model, "__name__", type(model).__name__))


def _facts(fit: "Fit") -> TextTable:
    whole = fit._history.whole
    index, missing = whole.inputs.index, whole.y.size - fit.nobs
    rows = [("Observations", f"{fit.nobs}" + f", and {missing} missing" * bool(missing))]
    if index is not None:
        first, last = (str(index[i]).removesuffix(" 00:00:00") for i in (0, -1))
        rows.append(("Span", f"{first} to {last}"))
    rows += [("Status", str(fit.status)), ("Diffuse states", str(fit._history.end.rank))]
    scores = {"Log-likelihood": fit.loglik, "AIC": fit.aic, "BIC": fit.bic}
    return TextTable((), rows + [(name, _number(value, ".4f")) for name, value in scores.items()])


def _parameters(fit: "Fit", kind: str, notes: list[str]) -> TextTable:
    values = flat_params(fit.model, fit.params)
    try:
        errors, boundary = fit._uncertainty.std_errors(kind), fit.at_boundary
    except FloatingPointError as error:
        errors, boundary = dict.fromkeys(values, np.nan), ()
        notes.append(str(error))
    words = {name: "not identified" for name, error in errors.items() if np.isinf(error)}
    if np.isfinite(list(errors.values())).any():
        notes.append(f"The parameters' standard errors are {_SOURCES[kind]}.")
    if words:
        notes.append(f"The likelihood has no single peak in {', '.join(words)}.")
    if boundary and np.isfinite(fit.loglik):
        notes.append("Parameters on a boundary are taken as known in the other standard errors.")
    if fit._shared:
        notes.append(f"Estimated from the whole panel: {', '.join(fit._shared)}.")
    words |= dict.fromkeys(boundary, "boundary") | dict.fromkeys(fit._fixed, "fixed")
    rows = [(n, _number(x), words.get(n, _number(errors[n], ".4g"))) for n, x in values.items()]
    return TextTable(("Parameter", "estimate", "std. error"), rows)


def _coefficients(fit: "Fit") -> TextTable:
    rows = []
    for name, estimate, error in fit.coefficients().itertuples():
        z = estimate / error if error > 0 else np.nan
        test = _number(z, ".2f"), _number(math.erfc(abs(z) / math.sqrt(2)), ".4f")
        shown = "not identified" if np.isinf(error) else _number(error, ".4g")
        rows.append((name, _number(estimate), shown, *test))
    return TextTable(("Coefficient", "estimate", "std. error", "z", "p-value"), rows)


def _tests(fit: "Fit", lags: int | None, notes: list[str]) -> TextTable:
    rows, columns = [], fit._history.whole.labels.columns
    for i, residuals in enumerate(standardised_residuals(fit._history).T):
        prefix = "" if columns is None else f"{columns[i]}: "
        if reason := obstacle(residuals):
            notes.append(f"{prefix}No residual tests, as {reason}.")
            continue
        titles = "Ljung-Box", "Normality", "Heteroskedasticity"
        tests = residual_tests(fit._history, len(fit._uncertainty.names), i, lags)
        for title, (value, df, p) in zip(titles, tests.values(), strict=True):
            rows.append((prefix + title, _number(value, ".2f"), str(df), _number(p, ".4f")))
    return TextTable(("Residual test", "statistic", "df", "p-value"), rows)


def summarise(fit: "Fit", kind: str, lags: int | None) -> Report:
    """The fit in tables, with a note on anything that limits it."""
    if np.isnan(fit.loglik):
        return Report(
            _title(fit.model), [TextTable((), [("Status", str(fit.status))])], [fit.message]
        )
    notes = [] if fit.converged else [fit.message]
    if lost := fit.unidentified:
        more = f" and {len(lost) - _MOST_NAMES} more" * (len(lost) > _MOST_NAMES)
        notes.append(
            f"The data do not identify these states: {', '.join(lost[:_MOST_NAMES])}{more}."
        )
    if fit._history.carried is not None:
        notes.append(
            f"The parameters were estimated on the first {len(fit._estimated_on())} steps."
        )
    tables = [
        _facts(fit),
        _parameters(fit, kind, notes),
        _coefficients(fit),
        _tests(fit, lags, notes),
    ]
    return Report(_title(fit.model), [table for table in tables if table.rows], notes)
