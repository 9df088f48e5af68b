import pickle

import numpy as np
import pandas as pd
import pytest

import jssm
from jssm import multiscale as ms
from jssm.datasets import dome_c
from jssm.multiscale.binning import make_bins
from jssm.multiscale.plots import resolution_name
from tests.multiscale import dense


@pytest.fixture(scope="module")
def ticks():
    """Three days around a clock change, unsorted and with repeated times."""
    rng = np.random.default_rng(0)
    minutes = rng.integers(30, 70 * 60, 300)
    minutes[:20] = minutes[20:40]
    times = pd.Timestamp("2024-03-30", tz="Europe/Berlin") + pd.to_timedelta(minutes, "min")
    return pd.Series(3 * np.sin(minutes / 500) + rng.normal(size=300), times, name="price")


def test_tables_agree_with_dense_conditioning_and_with_each_other(ticks):
    before = ticks.copy()
    summary = pickle.loads(pickle.dumps(ms.summarise(ticks, ["D", "h"])))
    pd.testing.assert_series_equal(ticks, before)
    _, days, hours = summary.tables
    assert (days.index.length / pd.Timedelta("1h")).tolist() == [24, 23, 24]
    assert days["count"].tolist() == ticks.sort_index().resample("D").count().tolist()
    by_day = hours["mean"].groupby(hours.index.left.date).mean()
    np.testing.assert_allclose(by_day, days["mean"], atol=1e-12)

    model, edges = summary.fit.model, [np.array([0, 24, 47, 71.0]), np.arange(72.0)]
    variances = [model.scale_vars[0] * (71 / 3 / np.diff(edges[0])) ** 2, model.scale_vars[1]]
    noise = [dense.autoregression(covs, []) for covs in dense.family_covs(edges, variances)]
    leaf = hours.index.get_indexer(ticks.index)
    expected = dense.condition(
        dense.tree_links(edges), noise, ticks.to_numpy(), leaf, root_var=None, obs_var=model.obs_var
    )
    for table, mean, var in zip(summary.tables, expected.mean, expected.var, strict=True):
        np.testing.assert_allclose(table[["mean", "sd"]].T, [mean, np.sqrt(var)], atol=1e-10)


def test_order_and_the_form_of_the_input_do_not_matter(ticks):
    expected = ms.summarise(ticks, ["D", "h"]).tables[2].to_numpy()
    ordered = ticks.sort_index(ascending=False)
    hours = (ordered.index - ordered.index.min().normalize()) / pd.Timedelta("1h")
    for summary in (
        ms.summarise(ordered.astype("Float64").to_frame(), ["D", np.timedelta64(1, "h")]),
        ms.summarise(ordered.tolist(), ["D", "60min"], times=ordered.index.to_pydatetime()),
        ms.summarise(ordered.to_numpy(), [[0, 24, 47, 71], 1], times=hours),
    ):
        np.testing.assert_allclose(summary.tables[2], expected, atol=1e-6)


@pytest.mark.exhaustive
def test_a_graph_with_correlated_errors_gives_the_intervals_asked_for_and_a_plot(ticks):
    matplotlib = pytest.importorskip("matplotlib")
    matplotlib.use("Agg")
    summary = ms.summarise(ticks, ["6h", "h"], model="graph", coloured=True)
    coarse, fine = summary.tables[1:]
    assert summary.fit.converged and coarse.index.is_non_overlapping_monotonic
    truth = 3 * np.sin((fine.index.mid - fine.index[0].left) / pd.Timedelta("500min"))
    assert np.sqrt(np.mean((fine["mean"] - truth) ** 2)) < 0.35  # a leaf's own mean has 0.5
    top, bottom = summary.plot().axes
    np.testing.assert_array_equal(top.lines[1].get_ydata()[::2], coarse["mean"])
    np.testing.assert_array_equal(bottom.lines[1].get_ydata()[::2], fine["mean"])
    assert bottom.get_title("left") == "Averages over intervals of 1 hour"


@pytest.mark.parametrize(
    ("edges", "name"),
    [
        (pd.date_range("2024-05-01", periods=2, freq="10min"), "10 minutes"),
        (pd.date_range("2024-05-01", periods=3, freq="250ms"), "0.25 seconds"),
        (pd.date_range("2024-03-30", periods=4, freq="D", tz="Europe/Berlin"), "1 day"),
        (pd.date_range("2024-10-27", periods=6, freq="h", tz="Europe/Berlin"), "1 hour"),
        (pd.date_range("2024-01-01", periods=9, freq="W"), "1 week"),
        (pd.date_range("2024-01-01", periods=4, freq="ME"), "1 month"),
        (pd.date_range("2024-01-01", periods=4, freq="QS"), "3 months"),
        (pd.date_range("2023-01-01", periods=3, freq="YS"), "1 year"),
        (pd.Timestamp("2024") + pd.to_timedelta([0, 30, 150], "min"), "30 minutes to 2 hours"),
        (np.arange(3) * 1e6, "1,000,000"),
        (np.arange(9) * 0.1, "0.1"),
        ([0.0, 1.0, 3.5], "1 to 2.5"),
    ],
)
def test_a_resolution_is_named_in_words(edges, name):
    assert resolution_name(pd.IntervalIndex.from_breaks(edges, closed="left")) == name


def test_a_model_of_ones_own_can_be_used_as_it_is():
    def tree(edges):
        return ms.Tree(edges, scale_vars=[1], obs_var=2)

    summary = ms.summarise([4.0, 0.0], [1], times=[1.5, 0.5], model=tree, estimate=())
    np.testing.assert_allclose(summary.tables[1]["mean"], [1, 3])


def test_a_constant_series_is_exact_and_reported_as_degenerate():
    with pytest.warns(jssm.ConvergenceWarning, match="degenerate"):
        summary = ms.summarise([0.1] * 5, [4, 1], times=[0, 1, 1, 5, 6])
    assert summary.fit.status == "degenerate"
    assert (summary.tables[2]["mean"] == 0.1).all() and (summary.tables[2]["sd"] == 0).all()


@pytest.mark.parametrize(
    ("times", "resolutions", "sizes", "leaf"),
    [
        ([0.3, 0.7, 0.6], [0.1], [5], [0, 4, 3]),
        ([-1.5, 2.0], [2, 0.5], [3, 12], [1, 8]),
        ([0, 1], [[0, 0.5, 1]], [2], [0, 1]),
        (pd.to_datetime(["2024-01-31", "2024-03-01"]), ["MS", "D"], [3, 91], [30, 60]),
        (pd.to_datetime(["2024-01-03", "2024-01-07"]), ["W", "12h"], [2, 28], [6, 14]),
        (pd.period_range("1500", periods=2, freq="Y"), ["YS", "QS"], [2, 8], [0, 4]),
        (
            pd.to_datetime(["2024-10-27 00:30Z", "2024-10-27 01:30Z"]).tz_convert("Europe/Berlin"),
            ["D", "6h", "h"],
            [1, 4, 25],
            [2, 3],
        ),
        (np.array([10**18 - 1, 10**18], "datetime64[ns]"), ["s", "ms"], [2, 2000], [999, 1000]),
    ],
)
def test_times_fall_in_the_right_intervals(times, resolutions, sizes, leaf):
    bins = make_bins(times, resolutions, 10_000)
    assert [len(edges) - 1 for edges in bins.edges] == sizes
    assert bins.leaf.tolist() == leaf


DATES = pd.to_datetime(["2024-01-03", "2024-02-20", "2024-03-05"])


@pytest.mark.parametrize(
    ("times", "resolutions", "message"),
    [
        ([0, 1, 9], [[0, 4, 8], 1], r"times\[2\] = 9.0 lies outside the partition"),
        (DATES, [DATES[1:], "D"], r"times\[0\] = 2024-01-03 00:00:00 lies outside"),
        ([0, 1, 9], [10, 3], "not nested"),
        ([0, 1, 9], [1, 10], "not nested"),
        ([0, 1, 11], [6, 4], r"not nested: 6.0 is a boundary of resolutions\[0\]"),
        (DATES, ["MS", "7D"], "not nested: 2024-02-01"),
        (DATES, ["MS", "W"], "not nested"),
        (DATES, ["h", "D"], "not nested"),
        (DATES, ["D", "ms"], "max_leaves"),
        (DATES, ["D", 5], "pandas frequency"),
        (DATES, "D", "must list"),
        ([0, 1, 9], ["D"], "positive number"),
        ([0, 1, 9], [0], "positive number"),
        ([0, np.nan, 9], [1], "times has no time in row 1"),
        (DATES.insert(1, pd.NaT)[:3], ["D"], "times has no time in row 1"),
        ([0, 1], [1], "one time for each value"),
        (["a", "b", "c"], [1], r"times\[0\] is 'a'"),
        (None, [1], "times is needed"),
    ],
)
def test_bad_times_and_resolutions_are_named(times, resolutions, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ms.summarise([1.0, 2.0, 4.0], resolutions, times=times)


def test_the_ice_core_is_complete_and_irregular():
    series = dome_c()
    steps = np.diff(series.index)
    assert len(series) == 5788 and series.notna().all()
    assert 7 < steps.min() < 9 and steps.max() > 1000


@pytest.mark.parametrize(
    ("times", "message"),
    [([0, 1, 2, 3], "scale 1 holds two observations"), ([3, 3, 3, 3], "parts on scale 1")],
)
def test_variances_that_the_data_cannot_tell_apart_give_a_warning(times, message):
    with pytest.warns(UserWarning, match=message):
        ms.summarise([1.0, 4.0, 2.0, 8.0], [range(5)], times=times)
