"""From a raw irregular series to a table of averages at each resolution."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jssm.base.arguments import check_choice
from jssm.base.runtime import library_settings
from jssm.base.status import FitStatus
from jssm.data.calendar import pandas
from jssm.data.reading import is_pandas, read_table
from jssm.multiscale.binning import Bins, make_bins
from jssm.multiscale.fitting import fit
from jssm.multiscale.inference import smooth
from jssm.multiscale.models.graph import Graph
from jssm.multiscale.models.model import NodeModel, check_model
from jssm.multiscale.models.nodes import widen
from jssm.multiscale.models.tree import Tree
from jssm.results.fitted_model import FittedModel
from jssm.results.plots import new_figure, plain_label

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MOST_POINTS = 20_000  # of the data; beyond that they are thinned evenly


def plot_scales(data: "pd.Series[float]", tables: Sequence[Any]) -> "Figure":
    """One panel for each table. Intervals that overlap are drawn at their centres."""
    figure, axes = new_figure(len(tables), 1, 2.2, sharex=True, sharey=True)
    shown = data.iloc[:: -(-len(data) // _MOST_POINTS)]
    for j, (panel, table) in enumerate(zip(axes, tables, strict=True), start=1):
        mean, sd = table["mean"].to_numpy(), table["sd"].to_numpy()
        if table.index.is_overlapping:
            x = table.index.mid
        else:
            x = table.index.left.append(table.index.right[-1:]).repeat(2)[1:-1]
            mean, sd = np.repeat(mean, 2), np.repeat(sd, 2)
        panel.plot(shown.index, shown.to_numpy(), ".", color="0.75", ms=2, label="data", zorder=0)
        panel.plot(x, mean, color="C0", linewidth=1, label="mean")
        panel.fill_between(x, mean - 2 * sd, mean + 2 * sd, alpha=0.3, linewidth=0, label="± 2 sd")
        panel.set_title(f"Scale {j}: {len(table):,} intervals", loc="left", fontsize="medium")
        panel.set_ylabel(plain_label(data.name))
    axes[-1].set_xlabel(plain_label(data.index.name))
    figure.legend(*panel.get_legend_handles_labels(), loc="outside upper right", ncols=3)
    return figure


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Summary:
    """The output of `summarise`.

    Attributes:
        tables: `tables[j]` is scale j: 0 for the whole span, and then each resolution in turn. Its
            index is the `interval`, and its columns are `mean`, `sd`, and the `count` of
            observations. The sd takes the fitted parameters as known.
        fit: The fitted model. For dates its intervals are in seconds from the first boundary.
    """

    tables: tuple["pd.DataFrame", ...] = dataclasses.field(repr=False)
    fit: FittedModel
    _data: "pd.Series[float]" = dataclasses.field(repr=False)

    def plot(self) -> "Figure":
        """One panel for each resolution: the data, and the means with bands of two sd.

        It needs matplotlib, which the extra `plot` installs.
        """
        return plot_scales(self._data, self.tables[1:])


def _read_series(values: Any, times: Any) -> tuple[np.ndarray, Any, Any]:
    """The values, their times and their name."""
    z, index, names = read_table(values, "values")
    if times is None and index is None:
        raise TypeError("times is needed unless values is a series or table indexed by time.")
    if is_pandas(values) and is_pandas(times) and not times.index.equals(values.index):
        raise ValueError("times and values are pandas series with different indexes; align them.")
    z, times = z[:, 0] if z.shape[1:] == (1,) else z, index if times is None else times
    if z.ndim != 1 or np.shape(times) != z.shape:
        raise ValueError(
            f"values has shape {z.shape} and times {np.shape(times)}; give one time for each value."
        )
    if (count := np.count_nonzero(~np.isnan(z))) < 2:
        raise ValueError(f"values has {count} observed values, and a fit needs at least 2.")
    return z, times, names[0] if names else None


def _starting_model(kind: str, coloured: bool, edges: list[np.ndarray], z: np.ndarray) -> NodeModel:
    depth = len(edges)
    var = np.nanvar(z) / (depth + 1)
    options: dict[str, Any] = {"scale_vars": [var] * depth, "obs_var": var}
    if coloured:
        options |= {"noise_var": var, "noise_transition": 0.5}
    if kind == "tree":
        return Tree(edges, by_length=True, **options)
    # Two autoregressions along the leaves could not be told apart.
    transitions = [0.0] * (depth - 1) + [None if coloured else 0.0]
    return Graph(widen(edges), scale_transitions=transitions, **options)


def _warn_if_confounded(bins: Bins, z: np.ndarray) -> None:
    """A scale's variance shows in the differences between its intervals within one above."""
    at = np.sort(bins.positions[~np.isnan(z)])
    filled = [1, *(np.count_nonzero(np.diff(np.searchsorted(at, e))) for e in bins.edges), len(at)]
    sizes = [1, *(len(edges) - 1 for edges in bins.edges), np.inf]
    for j in range(len(bins.edges) + 1):
        if filled[j + 1] == filled[j] and sizes[j + 1] > sizes[j]:
            parts = "observations" if j == len(bins.edges) else f"observed parts on scale {j + 1}"
            warnings.warn(
                f"No interval on scale {j} holds two {parts}, so the data say little on how the "
                "variance divides there, and the sd may rest on starting values. Choose other "
                "resolutions, or pass a model= with known variances and a shorter estimate=.",
                stacklevel=3,
            )
            return


def _table(intervals: np.ndarray, mean: Any, var: Any, observed: np.ndarray, bins: Bins) -> Any:
    pd = pandas()
    start, end = (bins.as_times(side) for side in intervals.T)
    index = pd.IntervalIndex.from_arrays(start, end, closed="left", name="interval")
    count = np.diff(np.searchsorted(observed, intervals))[:, 0]
    return pd.DataFrame({"mean": np.array(mean), "sd": np.sqrt(var), "count": count}, index)


def summarise(
    values: Any,
    resolutions: Sequence[Any],
    *,
    times: Any = None,
    model: str | Callable[[list[np.ndarray]], NodeModel] = "tree",
    coloured: bool = False,
    estimate: Iterable[str] | None = None,
    max_leaves: int = 10_000_000,
) -> Summary:
    """Fit a model to an irregular series, and estimate its average over every interval.

    Times may be unsorted and repeated. The work is in float64, whatever JAX's setting.

    Args:
        values: The observations, NaN for missing: an array, or a pandas series indexed by time.
        resolutions: Coarsest first, each a whole number of the next. For dates a pandas frequency
            or a timedelta, for numbers a width, and for either an array of boundaries. The first
            sets the span.
        times: Numbers or dates, one for each value. By default the series' index.
        model: "tree", whose averages agree across resolutions; "graph", whose intervals overlap
            and whose levels are autoregressions; or a function from each scale's boundaries to a
            `Tree` or `Graph` on the same leaves, from which the fit starts.
        coloured: Give "tree" or "graph" a noise that is AR(1) from leaf to leaf, beside the white.
        estimate: As for `fit`. With none, `()`, the model is used as it is.
        max_leaves: The most intervals that a resolution may make.

    Raises:
        ValueError: If the intervals are not nested, or an observation lies outside them.

    Warns:
        ConvergenceWarning: If the fit did not converge.
        UserWarning: If the data are too sparse to tell the variances of two scales apart.

    Example:
        >>> summary = jssm.multiscale.summarise([6, 0, 2, 8], [5], times=[7.5, 1.0, 1.0, 9.0])
        >>> summary.tables[1].round(2).to_dict("list")
        {'mean': [1.17, 6.83], 'sd': [0.99, 0.99], 'count': [2, 2]}
    """
    pd = pandas()
    if not callable(model):
        check_choice("model", model, ("tree", "graph"))
    elif coloured:
        raise ValueError("coloured is for 'tree' and 'graph'; give your own model a noise_var.")
    z, times, name = _read_series(values, times)
    bins = make_bins(times, resolutions, max_leaves)
    with library_settings():
        if callable(model):
            start = model([scale.copy() for scale in bins.edges])
            check_model(start)
            if not np.array_equal(start.intervals[-1][:, 0], bins.edges[-1][:-1]):
                raise ValueError("model must return a model whose leaves are the finest intervals.")
        else:
            start = _starting_model(model, coloured, bins.edges, z)
        fitted = fit(start, z, leaf=bins.leaf, estimate=estimate)
        if fitted.status == FitStatus.DEGENERATE:
            means = [np.full(size, np.nanmax(z)) for size in start.sizes]
            variances: Any = [np.zeros(size) for size in start.sizes]
        else:
            if estimate is None:
                _warn_if_confounded(bins, z)
            estimates = smooth(fitted.model, z, leaf=bins.leaf)
            means, variances = estimates.mean, estimates.var  # type: ignore[assignment]
        observed = np.sort(bins.positions[~np.isnan(z)])
        scales = zip(start.intervals, means, variances, strict=True)
        tables = tuple(_table(*scale, observed, bins) for scale in scales)
    data = pd.Series(z, pd.Index(bins.times, name=getattr(times, "name", None)), name=name)
    return Summary(tables=tables, fit=fitted, _data=data)
