"""The picture of a summary."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jssm.results.plots import new_figure, plain_label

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
