"""The regular steps behind a pandas index: finding them, continuing them and counting them."""

import contextlib
import dataclasses
import functools
import numbers
import re
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from jssm.base.sizes import check_memory

# Any dates lie on some fine grid. A step counts as theirs when it parts this share of neighbours.
_LEAST_SHARE = 0.4
_SPARSEST = 10_000  # steps for each date, beyond which a stray date is likelier than a gap
_STEP_BYTES = 100  # the least that a fit holds for each step
_CONTINUOUS = "a continuous-time model: jssm.Level(continuous=True), jssm.Trend(continuous=True)"


def pandas() -> Any:
    """The pandas module, which is slow to import and not needed for arrays."""
    import pandas as pd

    return pd


def as_index(labels: Any, name: str) -> Any:
    """The labels as a pandas index, with every form of date as timestamps or periods."""
    pd = pandas()
    index = labels if isinstance(labels, pd.Index) else pd.Index(labels)
    if index.nlevels > 1:
        levels = (as_index(index.get_level_values(i), name) for i in range(index.nlevels))
        dated = [level for level in levels if is_dated(level)]
        if len(dated) > 1:
            raise ValueError(f"{name} has dates on {len(dated)} levels. Keep only one of them.")
        return dated[0] if dated else index
    if isinstance(index, pd.CategoricalIndex | pd.IntervalIndex):
        plain = as_index(getattr(index, "left", index.astype(object)), name)
        return plain if is_dated(plain) else index
    if index.dtype.kind in "mM" and not is_dated(index):  # Arrow holds these.
        index = index.astype(object)
    if index.dtype == object and index.inferred_type in ("date", "datetime"):
        zones = {str(getattr(label, "tzinfo", None)) for label in index.dropna()}
        index = pd.to_datetime(index, utc=len(zones) > 1 and "None" not in zones)
    elif index.dtype == object and index.inferred_type in ("period", "timedelta", "datetime64"):
        index = pd.Index(list(index), name=index.name)
    elif index.inferred_type == "string" and len(index) and all(map(_is_iso, index)):
        with contextlib.suppress(ValueError):  # Such as the season "2019-20", which stays text.
            zoned = index.str.contains(r":.*[Z+-]").any()
            index = pd.to_datetime(index, format="ISO8601", utc=zoned)
    if index.hasnans:
        row = int(np.argmax(index.isna()))
        raise ValueError(f"{name} has no time in row {row}. Give it one, or drop the row.")
    return index


def _is_iso(label: Any) -> bool:
    return re.fullmatch(r"\d{4}-\d\d(-\d\d([ T].+)?)?", str(label)) is not None


def is_dated(index: Any) -> bool:
    """Whether the labels are dates, periods or durations."""
    pd = pandas()
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)


def check_forward(index: Any, name: str) -> None:
    """Raise if the labels are dates that ever run backwards."""
    if index is not None and is_dated(index) and not index.is_monotonic_increasing:
        row = int(np.argmax(index[1:] < index[:-1]))
        raise ValueError(
            f"{name} has {index[row + 1]} after {index[row]}, and here its rows are taken as they "
            "come. Sort it by date, along with anything that has an entry for each row."
        )


def _check_span(start: Any, end: Any, steps: float) -> None:
    what = f"A series of {steps:,.0f} steps, from {start} to {end},"
    check_memory(_STEP_BYTES * steps, what, "Look for a stray label")


def in_zone(wall: Any, zone: Any) -> Any:
    """Wall times in a zone. Of one that comes twice the first, and for one skipped the next."""
    return wall.tz_localize(zone, ambiguous=np.ones(len(wall), bool), nonexistent="shift_forward")


def with_step(index: Any, step: Any) -> Any:
    """Dates with the step as their `freq`, unless a change of the clocks keeps pandas from that."""
    pytz = sys.modules.get("pytz")  # pandas 2 uses it for zones, and it has errors of its own.
    with contextlib.suppress(ValueError, pytz.InvalidTimeError if pytz else ValueError):
        return type(index)(index, freq=step)
    return index


def _range(like: Any, start: Any, step: Any, end: Any = None, periods: int | None = None) -> Any:
    """Steps from a start, as labels of the same kind as an index has."""
    pd = pandas()
    if isinstance(like, pd.PeriodIndex):
        if end is not None:
            _check_span(start, end, (end.ordinal - start.ordinal) / step.n)
        return pd.period_range(start, end, periods, step, name=like.name)
    absolute = isinstance(step, pd.offsets.Tick) and not isinstance(step, pd.offsets.Day)
    if absolute and end is not None:
        _check_span(start, end, (end - start) / pd.Timedelta(step))
    if absolute or not _aware(like):
        make = pd.date_range if isinstance(like, pd.DatetimeIndex) else pd.timedelta_range
        return make(start, end, periods, step, name=like.name, unit=like.unit)
    # Other steps follow the wall clock. A start that the clocks have moved is put back first.
    wall, first = like.tz_localize(None), start.tz_localize(None)
    usual = first.normalize() + (wall - wall.normalize()).min()
    first = usual if in_zone(pd.DatetimeIndex([usual]), like.tz)[0] == start else first
    grid = _range(wall, first, step, end and end.tz_localize(None), periods)
    return with_step(in_zone(grid, like.tz), step)


def _usual(differences: np.ndarray) -> int | None:
    """The step that divides all the differences, if enough of them are one step."""
    step = int(np.gcd.reduce(differences))
    dense = np.mean(differences / step) < _SPARSEST
    return step if dense and np.mean(differences == step) >= _LEAST_SHARE else None


def _monthly_steps(wall: Any) -> Iterator[Any]:
    pd, offsets, month = pandas(), pandas().offsets, wall[0].month
    months = np.diff(np.asarray(wall.year * 12 + wall.month, np.int64))
    if not months.all():
        return
    k = int(np.gcd.reduce(months))
    if k % 12 == 0:
        yield from (offsets.YearBegin(k // 12, month=month), offsets.YearEnd(k // 12, month=month))
    if k % 3 == 0:
        yield offsets.QuarterBegin(k // 3, startingMonth=month)
        yield offsets.QuarterEnd(k // 3, startingMonth=month)
    for kind in (offsets.MonthBegin, offsets.MonthEnd, offsets.BMonthBegin, offsets.BMonthEnd):
        yield kind(k)
    yield pd.DateOffset(months=k)


def _steps(index: Any) -> Iterator[Any]:
    """The steps that sorted, distinct dates might have, the likeliest first."""
    pd = pandas()
    if index.freq is not None and index.freq.n > 0:
        yield index.freq
    if isinstance(index, pd.DatetimeIndex):
        wall = index.tz_localize(None)
        days = wall.normalize()
        if in_zone(days + (wall - days).min(), index.tz).equals(index):  # At one time of day.
            yield from _monthly_steps(wall)
            dates = days.to_numpy().astype("datetime64[D]")
            apart = np.diff(dates).astype(np.int64)
            weekdays = (days.day_of_week < 5).all() and apart.sum() > 7
            if weekdays and _usual(np.busday_count(dates[:-1], dates[1:])) == 1:
                yield pd.offsets.BDay()
            if k := _usual(apart):
                weekly = pd.offsets.Week(k // 7 or 1, weekday=days[0].day_of_week)
                yield pd.offsets.Day(k) if k % 7 else weekly
    if (inferred := type(index)(index, freq="infer").freq) is not None:
        yield inferred
    if k := _usual(np.diff(index.asi8)):
        step = pd.tseries.frequencies.to_offset(pd.Timedelta(k, index.unit))
        # Before version 3, pandas calls 24 hours a day, which here follows the wall clock.
        yield pd.offsets.Hour(24 * step.n) if isinstance(step, pd.offsets.Day) else step
    if _aware(index) and wall.is_unique and (k := _usual(np.diff(wall.asi8))):
        # Such as every six hours by the wall clock.
        hours, rest = divmod(pd.Timedelta(k, index.unit), pd.Timedelta(hours=1))
        if hours > 1 and not rest:
            yield pd.DateOffset(hours=hours)


def _check_distinct(index: Any, name: str) -> None:
    if not index.is_unique:
        raise ValueError(
            f"{name} has {index[index.duplicated()][0]} more than once. Keep one value for each "
            f"date, or for tied times use {_CONTINUOUS}."
        )


@dataclasses.dataclass(frozen=True)
class _Dates:
    """An index as a key, since the series of a panel often have the same one."""

    key: tuple[Any, ...]
    index: Any = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=16)
def _date_grid(dates: _Dates) -> tuple[Any, Any]:
    """Every step from the first date to the last, and the step."""
    index = dates.index
    _check_distinct(index, "y")
    index = index.sort_values()
    if isinstance(index, pandas().PeriodIndex):
        return _range(index, index[0], index.freq, end=index[-1]), index.freq
    if len(index) < 2:
        return index, index.freq
    for step in _steps(index):
        grid = _range(index, index[0], step, end=index[-1])
        if index.isin(grid).all():
            return grid, step
    apart = index[1:] - index[:-1]
    usual = apart.sort_values()[(len(apart) - 1) // 2]
    odd = int(np.argmin(apart) if apart.min() < usual else np.argmax(apart != usual))
    raise ValueError(
        f"The dates of y have no regular step: {index[odd + 1]} comes {apart[odd]} after "
        f"{index[odd]}, and the median step is {usual}. Put y on a grid with y.asfreq or "
        f"y.resample, pass y.to_numpy() to count each row as a step, or use {_CONTINUOUS}."
    )


def _number_step(index: Any) -> Any:
    if len(index) < 2:
        return getattr(index, "step", 1)
    whole = index.dtype.kind in "iu"
    values = np.asarray(index, np.int64 if whole else float)
    apart = np.diff(values)
    step = int(apart[0]) if whole else float(apart.mean())
    even = (apart > 0) & (np.abs(apart - apart[0]) <= (0 if whole else 0.02 * step))
    if not even.all():
        odd = int(np.argmin(even))
        raise ValueError(
            f"The index of y does not rise in equal steps: {index[odd + 1]} follows {index[odd]}. "
            "If its numbers are times, sort and reindex y with NaN in the gaps, or use "
            f"{_CONTINUOUS}. If they are row numbers, pass y.reset_index(drop=True)."
        )
    return step


@dataclasses.dataclass(frozen=True, eq=False)
class Calendar:
    """The steps of a series, counted from 0, as far before or after its data as is asked.

    Attributes:
        index: The labels of the data, with none left out.
        step: A pandas offset or a number. None for labels that have no order, such as text.
    """

    index: Any
    step: Any

    @classmethod
    def of(cls, index: Any) -> "Calendar":
        """The calendar that the labels lie on. Raises if they are times and there is none."""
        if is_dated(index):
            # A freq does not rule out gaps among periods, nor say how dates pass a clock change.
            plain = not isinstance(index, pandas().PeriodIndex) and not _aware(index)
            regular = plain and index.freq is not None and index.freq.n > 0
            if regular or not len(index):
                return cls(index, index.freq)
            key = index.dtype, index.name, index.freq, index.asi8.tobytes()
            grid, step = _date_grid(_Dates(key, index.copy()))
            return cls(grid.copy(), step)
        return cls(index, _number_step(index) if index.dtype.kind in "iuf" else None)

    def after(self, last: Any, done: int, count: int) -> Any:
        """The labels of the steps that follow the first `done`, of which `last` is the last."""
        pd, name = pandas(), self.index.name
        if self.step is None:
            return pd.RangeIndex(done, done + count, name=name)
        if is_dated(self.index):
            return _range(self.index, last, self.step, periods=count + 1)[1:]
        if isinstance(self.step, int):
            start = int(last) + self.step
            return pd.RangeIndex(start, start + count * self.step, self.step, name=name)
        return pd.Index(self.index[0] + self.step * np.arange(done, done + count), name=name)

    def continued(self, last: Any, done: int, labels: Any) -> tuple[Any, np.ndarray]:
        """The labels that follow `last` up to the latest of the given ones, and where those are."""
        if self.step is None or not len(labels):
            check_forward(labels, "The new y")
            return labels, np.arange(len(labels))
        _check_distinct(labels, "y")
        index, dated = self.index, is_dated(self.index)
        if dated and type(labels) is type(index) and _aware(labels) == _aware(index):
            labels = labels.tz_convert(index.tz) if _aware(index) else labels
            grid = _range(index, last, self.step, end=labels.max())[1:]
            rows = grid.get_indexer(labels)
        elif not dated and labels.dtype.kind in "iuf":
            exact = (np.asarray(labels, float) - last) / self.step - 1
            _check_span(last, labels.max(), exact.max())
            rows = np.where(self._whole(exact), np.rint(exact), -1).astype(int)
            grid = self.after(last, done, max(rows.max() + 1, 0))
        else:
            rows = np.full(len(labels), -1)
        if (rows < 0).any():
            raise ValueError(
                f"The new y has the label {labels[np.argmax(rows < 0)]}, which does not continue "
                f"the data. They end at {last}, and the next step is "
                f"{self.after(last, done, 1)[0]}."
            )
        return grid, rows

    def position(self, label: Any) -> int:
        """The step that a label names. Text such as "1983-02" names the first step within it."""
        index, found = self.index, None
        if self.step is None:
            matches = [i for i, own in enumerate(index) if own == label]
            found = matches[0] if len(matches) == 1 else None
        elif is_dated(index):
            start, end = date_span(label, index)
            if start <= index[0]:
                grid = _range(index, start, self.step, end=index[0])
                found = 1 - len(grid) if grid[0] <= end and grid[-1] == index[0] else None
            else:
                grid = _range(index, index[0], self.step, end=end)
                found = int(grid.searchsorted(start)) if grid[-1] >= start else None
        elif isinstance(label, numbers.Real):
            exact = (float(label) - index[0]) / self.step
            found = round(exact) if self._whole(exact) else None
        if found is None:
            raise ValueError(
                f"at is {label!r}, which is not one of the steps of y. Give a label like "
                f"{index[0]}."
            )
        return found

    def _whole(self, steps: Any) -> Any:
        return np.abs(steps - np.rint(steps)) <= (0 if isinstance(self.step, int) else 0.02)


def _aware(index: Any) -> bool:
    return getattr(index, "tz", None) is not None


def date_span(label: Any, like: Any) -> tuple[Any, Any]:
    """The first and last instant of a date, as labels of the same kind as an index has."""
    pd = pandas()
    if isinstance(label, numbers.Real):
        raise ValueError(f'at is {label!r}, but y has dates. Give a date, such as "{like[0]}".')
    if isinstance(like, pd.TimedeltaIndex):
        return pd.Timedelta(label), pd.Timedelta(label)
    if isinstance(label, str) and (":" not in label or pd.Timestamp(label).tz is None):
        label = pd.Period(label)
    whole = isinstance(label, pd.Period)
    ends = (label.start_time, label.end_time) if whole else (pd.Timestamp(label),) * 2
    if isinstance(like, pd.PeriodIndex):
        return ends[0].to_period(like.freq), ends[1].to_period(like.freq)
    if whole:  # A period ends on its last nanosecond, which a coarser index cannot hold.
        ends = ends[0].as_unit(like.unit), ends[1].floor(like.unit).as_unit(like.unit)
    start, end = (
        t.tz_convert(like.tz) if t.tz else in_zone(pd.DatetimeIndex([t]), like.tz)[0] for t in ends
    )
    return start, end
