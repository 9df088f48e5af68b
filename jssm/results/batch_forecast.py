"""The forecasts of many fits, side by side under their labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jssm.base.arguments import check_count
from jssm.data.calendar import pandas
from jssm.data.labels import Labels
from jssm.data.panels import one_each
from jssm.results.forecast import Forecast


def _rows(indexes: list[Any], steps: int) -> tuple[Any, list[Any]]:
    """An index for all the forecasts, and the rows of each in it."""
    first, whole = indexes[0], [slice(None)] * len(indexes)
    if all(index is not None and index.dtype == first.dtype for index in indexes):
        if all(index.equals(first) for index in indexes):
            return first, whole
        if all(index.is_unique for index in indexes):
            union = first.append(indexes[1:]).unique().sort_values()
            return union, [union.get_indexer(index) for index in indexes]
    return pandas().RangeIndex(1, steps + 1, name="step"), whole


def forecast_batch(fits: Sequence[Any], labels: Any, steps: int, exog: Any, times: Any) -> Forecast:
    """See `Fits.forecast`. `labels` is None where the series have none."""
    check_count("steps", steps)
    exog, times = (one_each(x, n, labels, len(fits)) for x, n in ((exog, "exog"), (times, "times")))
    labels, made = labels or range(len(fits)), {}
    for i, fit in enumerate(fits):
        if not np.isnan(fit.loglik):
            try:
                one = fit.forecast(steps, exog=exog[i], times=times[i])
            except ValueError as error:
                raise ValueError(f"Series {labels[i]!r}: {error}") from error
            made[i] = np.reshape([one.mean, one.sd], (2, steps, -1)), one._labels
    if not made:
        raise ValueError("None of these fits has estimates; see their status.")

    own = [one for _, one in made.values()]
    index, rows = _rows([one.index for one in own], steps)
    blocks, columns, place = [], [], dict(zip(made, rows, strict=True))
    for i, label in enumerate(labels):
        series = made[i][1].columns if i in made else own[0].columns
        columns += [label] if series is None else [(label, name) for name in series]
        blocks.append(np.full((2, len(index), len(series or [label])), np.nan))
        if i in made:
            blocks[-1][:, place[i]] = made[i][0]
    wide = Labels(index, columns)
    mean, sd = map(wide.like_y, np.concatenate(blocks, axis=2))
    return Forecast(mean=mean, sd=sd, _labels=wide, _origin=None)
