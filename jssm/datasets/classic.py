"""Regularly spaced series from the literature."""

from importlib import resources
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


def _table(name: str, frequency: str) -> "pd.DataFrame":
    import pandas as pd  # Slow to import, so not at the top.

    with resources.files(__package__).joinpath(f"{name}.csv").open() as file:
        return pd.read_csv(file, index_col="date", parse_dates=True).astype(float).asfreq(frequency)


def nile() -> "pd.Series[float]":
    """The annual flow of the Nile at Aswan, 1871 to 1970, in 10^8 cubic metres.

    Source: G. W. Cobb (1978), The problem of the Nile: conditional solution to a changepoint
    problem, Biometrika 65, 243-251; as distributed in R's `datasets` package.
    """
    return _table("nile", "YS")["flow"]


def air_passengers() -> "pd.Series[float]":
    """Monthly totals of international airline passengers, 1949 to 1960, in thousands.

    Source: G. E. P. Box and G. M. Jenkins (1976), Time Series Analysis: Forecasting and Control,
    series G; as distributed in R's `datasets` package.
    """
    return _table("air_passengers", "MS")["passengers"]
