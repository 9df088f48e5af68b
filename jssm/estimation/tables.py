"""Reading users' arrays and tables: their numbers, their labels, and matching rows by label."""

import sys
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jssm.estimation.calendar import as_index
from jssm.system.data import as_floats
from jssm.system.linalg import is_traced


class Table(NamedTuple):
    """Numbers in float64, with the labels that they came with."""

    values: Float[np.ndarray, "n *k"]
    index: Any
    columns: tuple[Any, ...] | None


def is_pandas(data: Any) -> bool:
    """Whether this is a Series or a DataFrame, without importing pandas to find out."""
    pd = sys.modules.get("pandas")
    return pd is not None and isinstance(data, pd.Series | pd.DataFrame)


def read_table(data: Any, name: str, columns: tuple[str, ...] | None = None) -> Table:
    """A copy of the data. Of a table with named columns, only those wanted, in its own order."""
    if not isinstance(data, np.ndarray | list) and not is_pandas(data) and is_traced(data):
        raise TypeError(f"{name} is traced, but its values are needed. For a batch use fit_many.")
    index = as_index(data.index, f"The index of {name}") if is_pandas(data) else None
    labels = tuple(data.columns) if hasattr(data, "columns") else None
    if labels is not None:
        if len(set(map(str, labels))) < len(labels):
            raise ValueError(f"{name} repeats a column name: {list(labels)}. Rename one.")
        if columns is not None:
            labels = tuple(label for label in labels if str(label) in columns)
            data = data[list(labels)]
    elif index is not None and data.name is not None:
        labels = (data.name,)
    return Table(as_floats(data, name).astype(np.float64, copy=False), index, labels)


def by_column(table: Table, wanted: tuple[Any, ...], name: str) -> Float[np.ndarray, "n k"]:
    """The wanted columns: by label, or in order where the table has no labels."""
    values = table.values[:, None] if table.values.ndim == 1 else table.values
    if table.columns is None:
        if values.ndim != 2 or values.shape[1] != len(wanted):
            raise ValueError(
                f"{name} has shape {table.values.shape}; it needs a row for each step and the "
                f"{len(wanted)} columns {list(wanted)}."
            )
        return values
    found = [str(label) for label in table.columns]
    if missing := [label for label in wanted if str(label) not in found]:
        raise ValueError(f"{name} lacks the columns {missing}; it needs {list(wanted)}.")
    return values[:, [found.index(str(label)) for label in wanted]]


def spread(values: np.ndarray, rows: np.ndarray, n: int) -> np.ndarray:
    """The values at the given rows of n, and NaN in the others."""
    full = np.full((n, *values.shape[1:]), np.nan)
    full[rows] = values
    return full


def align_regressors(
    table: Table, names: tuple[str, ...], given: Any, index: Any, rows: np.ndarray, n: int
) -> Float[np.ndarray, "n k"]:
    """The regressors at each of n steps, NaN where there are none.

    The rows of y came with the labels `given`, and are now at `rows` among the labels `index`.
    """
    values = by_column(table, names, "exog")
    if index is None or table.index is None or (given is not None and table.index.equals(given)):
        if len(values) != len(rows):
            raise ValueError(
                f"exog has {len(values)} rows; it needs {len(rows)}, one for each step."
            )
        return spread(values, rows, n)
    if not table.index.is_unique:
        raise ValueError(
            f"exog has the label {table.index[table.index.duplicated()][0]} more than once, so it "
            "cannot be aligned. Give it the same index as y."
        )
    found = table.index.get_indexer(index)
    return spread(values[found[found >= 0]], np.flatnonzero(found >= 0), n)


def check_known(exog: np.ndarray, names: tuple[str, ...], needed: np.ndarray, index: Any) -> None:
    """Raise if a regressor is missing in a row where it is needed."""
    lacking = np.argwhere(np.isnan(exog) & needed[:, None])
    if len(lacking):
        row, column = lacking[0]
        where = f"row {row}" if index is None else f"row {row} ({index[row]})"
        raise ValueError(
            f"exog has no value of {names[column]!r} for {where} of the {len(exog)} steps. Rows "
            "are matched by label where there are labels, and a regressor may be NaN or left out "
            "only where y is missing from the data."
        )
