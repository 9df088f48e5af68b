"""Series from the literature."""

from importlib import resources
from typing import TYPE_CHECKING

from jssm.data.libraries import pandas

if TYPE_CHECKING:
    import pandas as pd


def _read(name: str) -> "pd.DataFrame":
    with resources.files(__package__).joinpath(f"{name}.csv").open() as file:
        return pandas().read_csv(file, index_col=0).astype(float)


def _table(name: str, frequency: str) -> "pd.DataFrame":
    table = _read(name)
    return table.set_axis(table.index.astype("datetime64[us]")).asfreq(frequency)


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


def seat_belts() -> "pd.DataFrame":
    """Monthly road casualties in Great Britain, 1969 to 1984.

    `drivers`, `front` and `rear` count car drivers and passengers killed or seriously injured;
    `drivers_killed` and `van_killed` count deaths of car and van drivers. `kms` is the distance
    driven, `petrol_price` the price of petrol, and `law` is 1 from February 1983, when seat belts
    had become compulsory.

    Source: A. C. Harvey and J. Durbin (1986), The effects of seat belt legislation on British road
    casualties, Journal of the Royal Statistical Society A 149, 187-227; as distributed in R's
    `datasets` package (`Seatbelts`).
    """
    return _table("seat_belts", "MS")


def boat_race() -> "pd.Series[float]":
    """The winners of the Oxford and Cambridge boat race, 1829 to 2011: 1 is Cambridge, 0 Oxford.

    Years with no race, and the dead heat of 1877, are NaN.

    Source: the public record of the race, as analysed by J. Durbin and S. J. Koopman (2012), Time
    Series Analysis by State Space Methods, second edition.
    """
    return _table("boat_race", "YS")["cambridge"]


def internet_users() -> "pd.Series[float]":
    """The number of users connected to an internet server in each of 100 minutes.

    Source: S. Makridakis, S. C. Wheelwright and R. J. Hyndman (1998), Forecasting: Methods and
    Applications; as distributed in R's `datasets` package (`WWWusage`).
    """
    return _read("internet_users")["users"]


def motorcycle() -> "pd.Series[float]":
    """Head acceleration in g in a simulated motorcycle crash, by milliseconds after the impact.

    The 133 times are unequally spaced, and some are tied.

    Source: B. W. Silverman (1985), Some aspects of the spline smoothing approach to non-parametric
    curve fitting, Journal of the Royal Statistical Society B 47, 1-52; as distributed in the R
    package MASS (`mcycle`).
    """
    return _read("motorcycle")["acceleration"]


def dome_c() -> "pd.Series[float]":
    """Antarctic temperature over 800,000 years, from 5,788 samples of the EPICA Dome C ice core.

    Values are degrees Celsius above the mean of the last 1,000 years, estimated from deuterium.
    The index is the age in years before 1950. Samples are 8 years apart at the top of the core and
    over 1,000 at the bottom.

    Source: J. Jouzel and others (2007), Orbital and millennial Antarctic climate variability over
    the past 800,000 years, Science 317, 793-797; data contribution 2007-091 of the World Data
    Center for Paleoclimatology (NOAA), as distributed in the R package DAAG (`edcT`).
    """
    return _read("dome_c")["temperature"]
