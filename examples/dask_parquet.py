"""Forecast every shop in a Parquet table, with the shops spread over Dask workers.

It needs `pip install "dask[dataframe,distributed]"`, and makes its own table and local cluster. For
your own, give `forecast_shops` a path and `Client` the address of your scheduler.
"""

import tempfile

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.distributed import Client

import jssm

MODEL = jssm.Level() + jssm.Irregular()


def forecast_shops(path, steps):
    """A long table of forecasts. Each worker fits the shops of its partitions on all its cores."""
    sales = dd.read_parquet(path, columns=["shop", "week", "sold"])
    empty = pd.DataFrame(columns=["shop", "week", "mean", "sd", "lower", "upper"], dtype=float)
    empty = empty.astype(sales.dtypes[["shop", "week"]].to_dict())

    def forecast(rows):
        if rows.empty:
            return empty
        fits = jssm.fit_many(MODEL, rows, id_col="shop", time_col="week", target_col="sold")
        return fits.forecast(steps).to_frame(long=True)

    # The shuffle brings all the rows of a shop into one partition.
    forecasts = sales.shuffle("shop").map_partitions(forecast, meta=empty).compute()
    return forecasts.sort_values(["shop", "week"], ignore_index=True)


def made_up_sales(shops=40, weeks=104):
    rng = np.random.default_rng(0)
    dates = pd.date_range("2023-01-02", periods=weeks, freq="W-MON")
    sold = 100 + rng.normal(size=(weeks, shops)).cumsum(axis=0) + rng.normal(size=(weeks, shops))
    rows = pd.MultiIndex.from_product([dates, range(shops)], names=["week", "shop"])
    return pd.DataFrame({"sold": sold.ravel()}, rows).reset_index()


if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as folder,
        Client(n_workers=2, threads_per_worker=1, dashboard_address=None),
    ):
        dd.from_pandas(made_up_sales(), npartitions=4).to_parquet(folder)
        print(forecast_shops(folder, steps=4))
