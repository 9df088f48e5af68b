"""Irregularly spaced series."""

from importlib import resources
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


def dome_c() -> "pd.Series[float]":
    """Antarctic temperature over 800,000 years, from 5,788 samples of the EPICA Dome C ice core.

    Values are degrees Celsius above the mean of the last 1,000 years, estimated from deuterium.
    The index is the age in years before 1950. Samples are 8 years apart at the top of the core and
    over 1,000 at the bottom.

    Source: J. Jouzel and others (2007), Orbital and millennial Antarctic climate variability over
    the past 800,000 years, Science 317, 793-797; data contribution 2007-091 of the World Data
    Center for Paleoclimatology (NOAA), as distributed in the R package DAAG (`edcT`).
    """
    import pandas as pd  # Slow to import, so not at the top.

    with resources.files(__package__).joinpath("dome_c.csv").open() as file:
        return pd.read_csv(file, index_col="age")["temperature"]
