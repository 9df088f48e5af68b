"""Taking apart the containers that `fit_many` is given."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jssm.data.reading import as_frame, column_names


def _holds_values(item: Any) -> bool:
    return hasattr(item, "__len__") and not isinstance(item, str) and getattr(item, "ndim", 1) > 0


def members(series: Any) -> tuple[list[Any] | None, list[Any]]:
    """The labels of the series, if they have any, and the series."""
    if isinstance(series, Mapping):
        return list(series), list(series.values())
    if column_names(series) is not None:
        frame, labelled = as_frame(series, "series")
        if dated := [label for label, column in frame.items() if column.dtype.kind == "M"]:
            raise TypeError(
                f"series has dates in the column {dated[0]!r}. Make them the index, with "
                f"set_index({dated[0]!r})."
            )
        columns = [column if labelled else column.to_numpy() for _, column in frame.items()]
        return list(frame.columns), columns
    objects = getattr(series, "dtype", None) == np.dtype(object)
    flat = getattr(series, "ndim", 2) < 2 and not (objects and isinstance(series, np.ndarray))
    items = [] if flat or not isinstance(series, Iterable) else list(series)
    if flat or not isinstance(series, Iterable) or (items and not any(map(_holds_values, items))):
        raise TypeError(
            "series must be a list or dict of series, a DataFrame or a (batch, n) array; found a "
            f"{type(series).__name__} that is none of these. For one series use jssm.fit."
        )
    return None, items


def one_each(given: Any, name: str, labels: list[Any] | None, count: int) -> list[Any]:
    """An argument for each series, from a dict by label, a list by position, or one for all."""
    if isinstance(given, Mapping):
        keys = range(count) if labels is None else labels
        if missing := [key for key in keys if key not in given]:
            raise ValueError(f"{name} is a dict, and has no entry for the series {missing[:5]}.")
        return [given[key] for key in keys]
    listed = isinstance(given, list | tuple) and any(map(_holds_values, given))
    if not listed and getattr(given, "ndim", 0) <= (2 if name == "exog" else 1):
        return [given] * count
    if len(given) != count:
        raise ValueError(
            f"{name} has {len(given)} entries, and there are {count} series. Give one for each, or "
            "a single array or DataFrame for all."
        )
    return list(given)
