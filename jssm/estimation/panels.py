"""Taking apart the containers that `fit_many` is given."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np


def members(series: Any) -> tuple[list[Any] | None, list[Any]]:
    """The labels of the series, if they have any, and the series."""
    if isinstance(series, Mapping):
        return list(series), list(series.values())
    if hasattr(series, "columns"):
        labels = list(series.columns)
        if len(set(labels)) < len(labels):
            raise ValueError(f"series repeats a column name: {labels}. Rename one.")
        return labels, [series[label] for label in labels]
    objects = getattr(series, "dtype", None) == np.dtype(object)
    flat = getattr(series, "ndim", 2) < 2 and not (objects and isinstance(series, np.ndarray))
    items = [] if flat or not isinstance(series, Iterable) else list(series)
    if flat or not isinstance(series, Iterable) or (items and all(map(np.isscalar, items))):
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
    listed = isinstance(given, list | tuple) and any(
        hasattr(item, "__len__") and not isinstance(item, str) for item in given
    )
    if not listed and getattr(given, "ndim", 0) <= (2 if name == "exog" else 1):
        return [given] * count
    if len(given) != count:
        raise ValueError(
            f"{name} has {len(given)} entries, and there are {count} series. Give one for each, or "
            "a single array or DataFrame for all."
        )
    return list(given)
