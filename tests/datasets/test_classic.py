import numpy as np
import pandas as pd
from statsmodels.datasets import nile

import jssm


def test_the_nile_is_the_series_that_statsmodels_ships():
    flow = jssm.datasets.nile()
    np.testing.assert_array_equal(flow, nile.load().data["volume"])
    assert flow.index.equals(pd.date_range("1871", "1970", freq="YS", unit="us"))


def test_air_passengers_are_series_g():
    passengers = jssm.datasets.air_passengers()
    assert passengers.index.equals(pd.date_range("1949-01", "1960-12", freq="MS", unit="us"))
    assert (passengers.iloc[0], passengers.iloc[-1], passengers.sum()) == (112, 432, 40363)
