"""The one place where users' arrays and tables become numbers and labels."""

import sys
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jssm.base.arguments import check_real
from jssm.base.runtime import is_traced
from jssm.data.calendar import Calendar, as_index, check_forward, is_dated, pandas


class Table(NamedTuple):
    """Numbers, with the labels that they came with."""

    values: Float[np.ndarray, "..."]  # (n,) or (n, k), or a scalar for one new observation
    index: Any
    columns: tuple[Any, ...] | None


def is_pandas(data: Any) -> bool:
    """Whether this is a Series or a DataFrame, without importing pandas to find out."""
    pd = sys.modules.get("pandas")
    return pd is not None and isinstance(data, pd.Series | pd.DataFrame)


def as_floats(data: Any, name: str = "y") -> np.ndarray:
    """Concrete numbers as a new float array, with NaN for each kind of missing value."""
    try:
        array = np.array(data := _unmasked(data))
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from error
    if array.dtype.kind in "OUS":
        array = _read_objects(data, name)
    check_real(array, name)
    if array.dtype != np.float32:
        array = array.astype(np.float64)
    if np.isinf(array).any():
        where = tuple(int(i) for i in np.argwhere(np.isinf(array))[0])
        raise ValueError(f"{_cell(data, name, where)} is infinite. Mark a missing value with NaN.")
    return array


def _unmasked(data: Any) -> Any:
    if isinstance(data, list | tuple) and any(isinstance(row, np.ma.MaskedArray) for row in data):
        data = np.ma.stack(data)
    if not isinstance(data, np.ma.MaskedArray):
        return data
    kind = object if data.dtype.kind in "OUS" else np.result_type(data.dtype, np.float32)
    return np.ma.filled(data.astype(kind), np.nan)


def _cell(data: Any, name: str, where: tuple[int, ...]) -> str:
    """An array position for an error message, followed by its labels if it has any."""
    labels = [f"at {data.index[where[0]]}"] if is_pandas(data) and is_dated(data.index) else []
    if is_pandas(data) and len(where) == 2:
        labels.append(f"in the column {data.columns[where[1]]!r}")
    return f"{name}{list(where) or ''}" + f" ({' '.join(labels)})" * bool(labels)


def _read_objects(data: Any, name: str) -> np.ndarray:
    pd, cells = pandas(), np.array(data, dtype=object)
    array, faults = np.full(cells.shape, np.nan), []
    for where, cell in np.ndenumerate(cells):
        if cell is None or cell is pd.NA:
            continue
        if isinstance(cell, str | bytes | np.complexfloating) or not hasattr(cell, "__float__"):
            faults.append(where)
        else:
            array[where] = float(cell)
    if faults:
        # One stray word makes a whole column text. That word is the one to name.
        where = next((at for at in faults if not _spells_a_number(cells[at])), faults[0])
        advice = "Convert text to numbers and mark a missing value with NaN."
        if is_pandas(data) and len(where) == 2 and hasattr(cells[where], "year"):
            advice = f"Make the dates the index, with set_index({data.columns[where[1]]!r})."
        found = f"{_cell(data, name, where)} is {cells[where]!r:.60}"
        raise TypeError(f"{found}, which is not a number. {advice}")
    return array


def _spells_a_number(cell: Any) -> bool:
    try:
        float(str(cell))
    except ValueError:
        return False
    return True


def as_labels(column: Any, name: str) -> Any:
    """Times as a pandas index. Those from polars or Arrow keep their zone, which NumPy drops."""
    if is_pandas(column) or isinstance(column, pandas().Index):
        return as_index(column, name)
    masked = np.ma.is_masked(column)
    index = as_index(column.tolist() if masked else np.asarray(column), name)
    zone = getattr(getattr(column, "dtype", None), "time_zone", None)
    zone = zone or getattr(getattr(column, "type", None), "tz", None)
    return index.tz_localize("UTC").tz_convert(zone) if zone else index


def column_names(data: Any) -> tuple[Any, ...] | None:
    """The column names of a pandas, polars or Arrow table, or None for anything else."""
    if not is_pandas(data) and hasattr(data, "column_names"):
        return tuple(data.column_names)
    is_series = is_pandas(data) and data.ndim == 1  # Its labels pass for attributes.
    return tuple(data.columns) if not is_series and hasattr(data, "columns") else None


def as_frame(data: Any, name: str) -> tuple[Any, bool]:
    """A table as a pandas DataFrame, and whether the user labelled its rows.

    A polars or Arrow table has no index, so its column of dates, if it has one, serves as that.
    """
    names = column_names(data) or ()
    if len(set(map(str, names))) < len(names):
        raise ValueError(f"{name} repeats a column name: {list(names)}. Rename one.")
    if is_pandas(data):
        return data, True
    columns = {label: np.asarray(data[label]) for label in names}
    dated = [label for label in names if columns[label].dtype.kind in "mM"]
    if len(dated) > 1:
        raise ValueError(f"{name} has dates in the columns {dated}. Keep only one of them.")
    index = None
    for label in dated:
        index = as_labels(data[label], f"The column {label!r} of {name}").rename(label)
        del columns[label]
    return pandas().DataFrame(columns, index), bool(dated)


def _read(data: Any, name: str, columns: tuple[str, ...] | None) -> Table:
    labelled, labels = is_pandas(data), None
    if column_names(data) is not None:
        data, labelled = as_frame(data, name)
        labels = tuple(c for c in data.columns if columns is None or str(c) in columns)
        data = data if columns is None else data[list(labels)]
    elif getattr(data, "name", None) not in (None, "") and len(data.shape) == 1:
        labels = (data.name,)
    index = as_index(data.index, f"The index of {name}") if labelled else None
    return Table(as_floats(data, name), index, labels)


def read_table(data: Any, name: str, columns: tuple[str, ...] | None = None) -> Table:
    """A float64 copy. Of a table with named columns, only those wanted, in its own order."""
    if not isinstance(data, np.ndarray | list) and not is_pandas(data) and is_traced(data):
        raise TypeError(f"{name} is traced, but its values are needed. For a batch use fit_many.")
    values, index, labels = _read(data, name, columns)
    return Table(values.astype(np.float64, copy=False), index, labels)


def spread(values: np.ndarray, rows: Int[np.ndarray, " given"], n: int) -> np.ndarray:
    """The values at the given rows of n, and NaN in the others."""
    full = np.full((n, *values.shape[1:]), np.nan, values.dtype)
    full[rows] = values
    return full


def read_steps(data: Any, name: str, *, regular: bool) -> np.ndarray:
    """The observations for a system, in their own precision.

    For a system whose steps are `regular`, dates are sorted and those left out become gaps. Any
    other system has a step for each row already, so the dates need only run forwards.
    """
    values, index, _ = _read(data, name, None)
    if index is None or not is_dated(index):
        return values
    if not regular:
        check_forward(index, name)
        return values
    grid = Calendar.of(index).index
    return spread(values, grid.get_indexer(index), len(grid))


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
