"""The picture of a summary: one panel for each resolution."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jssm.results.plots import new_figure, plain_label

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MOST_POINTS = 20_000  # of the data; beyond that they are thinned evenly
_SECONDS = {"week": 604_800, "day": 86_400, "hour": 3_600, "minute": 60}


def _counted(count: float, unit: str) -> str:
    return f"{count:,.10g} {unit}{'s' * (count != 1)}"


def _duration(seconds: float) -> str:
    unit = next((unit for unit, size in _SECONDS.items() if seconds % size == 0), "second")
    return _counted(seconds / _SECONDS.get(unit, 1), unit)


def resolution_name(intervals: Any) -> str:
    """The length of the intervals in words, or the range of their lengths."""
    start, end = intervals.left, intervals.right
    if start.dtype.kind != "M":
        names = [f"{float(f'{x:.6g}'):,.15g}" for x in np.sort(end - start)[[0, -1]]]
        return " to ".join(dict.fromkeys(names))
    first, last = start.tz_localize(None), end.tz_localize(None)  # on the wall clock
    months = np.unique(12 * (last.year - first.year) + last.month - first.month)
    aligned = (first.day == last.day) | (first.is_month_end & last.is_month_end)
    if len(months) == 1 and months[0] and (aligned & (first.time == last.time)).all():
        count = int(months[0])
        return _counted(count, "month") if count % 12 else _counted(count // 12, "year")
    clocks = (np.sort(length.total_seconds())[[0, -1]] for length in (end - start, last - first))
    return " to ".join(dict.fromkeys(map(_duration, min(clocks, key=np.ptp).tolist())))


def plot_scales(data: "pd.Series[float]", tables: Sequence[Any]) -> "Figure":
    """One panel for each table. Intervals that overlap are drawn at their centres."""
    figure, axes = new_figure(len(tables), 1, 2.2, sharex=True, sharey=True)
    shown = data.iloc[:: -(-len(data) // _MOST_POINTS)]
    for panel, table in zip(axes, tables, strict=True):
        mean, sd = table["mean"].to_numpy(), table["sd"].to_numpy()
        if table.index.is_overlapping:
            x = table.index.mid
        else:
            x = table.index.left.append(table.index.right[-1:]).repeat(2)[1:-1]
            mean, sd = np.repeat(mean, 2), np.repeat(sd, 2)
        panel.plot(shown.index, shown.to_numpy(), ".", color="0.75", ms=2, label="data", zorder=0)
        panel.plot(x, mean, color="C0", linewidth=1, label="mean")
        panel.fill_between(x, mean - 2 * sd, mean + 2 * sd, alpha=0.3, linewidth=0, label="± 2 sd")
        title = f"Averages over intervals of {resolution_name(table.index)}"
        panel.set_title(title, loc="left", fontsize="medium")
        panel.set_ylabel(plain_label(data.name))
    axes[-1].set_xlabel(plain_label(data.index.name))
    figure.legend(*panel.get_legend_handles_labels(), loc="outside upper right", ncols=3)
    return figure
