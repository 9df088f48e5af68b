"""Pictures of forecasts, components and residuals. matplotlib is imported when one is drawn."""

import math
import statistics
from typing import Any

import numpy as np

from jssm.results.diagnostics import autocorrelations

_DATA, _MODEL = "0.25", "C0"


def new_figure(rows: int, columns: int, height: float, **options: Any) -> tuple[Any, Any]:
    """A figure in the house style, and its axes in a row. `height` is that of each panel."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError('Plots need matplotlib: pip install "jssm[plot]".') from error
    options |= {"figsize": (8, rows * height), "layout": "constrained"}
    figure, axes = pyplot.subplots(rows, columns, squeeze=False, **options)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes.ravel()


def plain_label(label: Any) -> str:
    """A label that matplotlib will not read as mathematics."""
    return "" if label is None else str(label).replace("$", r"\$")


def _times(data: Any, first: int = 0) -> Any:
    """The data's index as matplotlib can place it, or else positions."""
    index = getattr(data, "index", None)
    if hasattr(index, "to_timestamp"):
        return index.to_timestamp()  # type: ignore[union-attr]
    if index is not None and index.dtype.kind in "iufM":
        return index
    return first + np.arange(len(data))


def _line(ax: Any, x: Any, values: np.ndarray, **style: Any) -> None:
    """A line, with a dot for each value that has no neighbour to be joined to."""
    known = np.pad(~np.isnan(values), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    dots = {"marker": ".", "markevery": alone} if alone.any() else {}
    ax.plot(x, values, **dots, **style)


def _band(ax: Any, x: Any, mean: np.ndarray, half: np.ndarray, **style: Any) -> None:
    if len(x) == 1:
        ax.vlines(x, mean - half, mean + half, color=_MODEL, linewidth=6, **style)
    else:
        ax.fill_between(x, mean - half, mean + half, color=_MODEL, linewidth=0, **style)


def fan(data: Any, mean: Any, sd: Any, widths: dict[float, float], past: Any, ax: Any) -> Any:
    """The data, then the forecast within an interval of each half width."""
    y, centre, spread = (np.asarray(x).reshape(len(x), -1) for x in (data, mean, sd))
    p, shown = y.shape[1], slice(-past if past else None, None)
    axes = new_figure(p, 1, 3.6 if p == 1 else 2.2, sharex=True)[1] if ax is None else np.ravel(ax)
    if len(axes) != p:
        raise ValueError(f"ax must hold one axes for each of the {p} series; found {len(axes)}.")
    names = getattr(data, "columns", [getattr(data, "name", None)] * p)
    before, ahead = _times(data)[shown], _times(mean, len(y))
    for i, panel in enumerate(axes):
        _line(panel, before, y[shown, i], color=_DATA, linewidth=1, label="observed")
        _line(panel, ahead, centre[:, i], color=_MODEL, label="forecast")
        for j, level in enumerate(sorted(widths, reverse=True)):
            style = {"alpha": 0.15 + 0.25 * j / len(widths), "label": f"{100 * level:g}%"}
            _band(panel, ahead, centre[:, i], widths[level] * spread[:, i], **style)
        panel.set_ylabel(plain_label(names[i]))
    axes[0].legend(frameon=False, ncols=2 + len(widths), fontsize="small")
    return axes[0].figure


def panels(y: np.ndarray, mean: Any, half: Any) -> Any:
    """A panel for each column of a table, within a band. The first also shows the data."""
    figure, axes = new_figure(mean.shape[1], 1, 1.8, sharex=True)
    x = _times(mean)
    axes[0].plot(x, y, ".", color=_DATA, markersize=3)
    for i, (ax, name) in enumerate(zip(axes, mean.columns, strict=True)):
        values = mean.iloc[:, i].to_numpy()
        _line(ax, x, values, color=_MODEL, linewidth=1)
        _band(ax, x, values, half.iloc[:, i].to_numpy(), alpha=0.25)
        lost = " (not identified)" if np.isnan(values).all() else ""
        ax.set_title(plain_label(name) + lost, loc="left", fontsize="medium")
    return figure


def checks(residuals: Any, lags: int | None) -> Any:
    """Standardised residuals in time, their histogram, a normal Q-Q plot and their correlogram."""
    values, normal = np.asarray(residuals), statistics.NormalDist()
    e = np.sort(values[~np.isnan(values)])
    r, var = autocorrelations(values, min(24, len(e) // 2) if lags is None else lags)
    figure, (trace, histogram, quantiles, correlogram) = new_figure(2, 2, 2.8)

    trace.axhspan(-1.96, 1.96, color=_MODEL, alpha=0.12, linewidth=0)
    _line(trace, _times(residuals), values, color=_DATA, linewidth=1)
    trace.tick_params(axis="x", labelrotation=30)

    grid = np.linspace(min(e[0], -3.5), max(e[-1], 3.5), 200)
    histogram.hist(e, bins=min(math.isqrt(len(e)) + 2, 50), density=True, color="0.75")
    histogram.plot(grid, [normal.pdf(x) for x in grid], color=_MODEL)

    expected = [normal.inv_cdf((i + 0.5) / len(e)) for i in range(len(e))]
    quantiles.axline((0, 0), slope=1, color=_MODEL, linewidth=1)
    quantiles.plot(expected, e, ".", color=_DATA, markersize=4)
    quantiles.set_xlabel("normal quantile")

    lag, bound = np.arange(1, len(r) + 1), 1.96 * np.sqrt(var)
    correlogram.bar(lag, 2 * bound, bottom=-bound, width=1, color=_MODEL, alpha=0.12)
    correlogram.bar(lag, r, width=0.4, color=_DATA)
    correlogram.axhline(0, color=_DATA, linewidth=0.6)
    correlogram.xaxis.get_major_locator().set_params(integer=True)
    correlogram.set_xlabel("lag")

    titles = "Standardised residuals", "Histogram and N(0, 1)", "Normal Q-Q", "Autocorrelations"
    for ax, title in zip(figure.axes, titles, strict=True):
        ax.set_title(title, loc="left", fontsize="medium")
    return figure
