"""pandas and narwhals, which are slow to import and not needed for arrays."""

import sys
from typing import Any


def pandas() -> Any:
    """The pandas module."""
    import pandas as pd

    return pd


def narwhals() -> Any:
    """The narwhals module, which gives polars, Arrow and other tables one interface."""
    import narwhals.stable.v2 as nw

    return nw


def is_pandas(data: Any) -> bool:
    """Whether this is a Series or a DataFrame, without importing pandas to find out."""
    pd = sys.modules.get("pandas")
    return pd is not None and isinstance(data, pd.Series | pd.DataFrame)


def is_groupby(data: Any) -> bool:
    """Whether this is a grouped table, of any library."""
    return "GroupBy" in type(data).__name__
