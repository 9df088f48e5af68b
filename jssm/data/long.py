"""Long tables, which have a row for each series and time, split into their series."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jssm.data.calendar import Calendar
from jssm.data.dates.indexes import as_index, is_dated, names_series, split_levels, wall_times
from jssm.data.dates.steps import LEAST_SHARE
from jssm.data.dates.timetable import DAY, time_of_week
from jssm.data.frames import (
    collected,
    column_names,
    date_column,
    holds_dates,
    other_table,
    plain_frame,
    without_blank_rows,
)
from jssm.data.libraries import is_groupby, is_pandas, pandas
from jssm.data.long_form import LongForm
from jssm.data.reading import Table, as_floats, members, one_each, read_table, spread
from jssm.data.regressors import Coded, check_columns, code_frame, wanted_columns
from jssm.data.series import Names, Placed

_DATE_AS_NUMBER = r"(19|20)\d\d(0[1-9]|1[012])([0-2][1-9]|[123]0|31)?"  # 202001 or 20200131


class Grouped(NamedTuple):
    """The rows of a long table, in order of series and then of time."""

    labels: list[Any]
    order: Int[np.ndarray, " rows"]  # the table's rows
    bounds: list[tuple[int, int]]  # each series' stretch of them
    times: Any  # the distinct times as a pandas index, or None
    codes: Int[np.ndarray, " rows"]  # each row's position among those

    def times_of(self, i: int) -> Any:
        """The times of one series."""
        return None if self.times is None else self.times[self.codes[slice(*self.bounds[i])]]

    def taken(self, data: Any, i: int) -> Any:
        """One series' rows of a pandas object, with their times as its index."""
        own = data.iloc[self.order[slice(*self.bounds[i])]]
        return own.reset_index(drop=True) if self.times is None else own.set_axis(self.times_of(i))


def _listed(given: Any) -> list[Any]:
    return [] if given is None else list(given) if isinstance(given, list) else [given]


def _has_levels(data: Any) -> bool:
    return is_pandas(data) and data.index.nlevels > 1


def _is_panel(index: Any, is_likely: bool) -> bool:
    """Whether a MultiIndex tells series apart. Unless that is likely, dates must repeat."""
    place, times = split_levels(index, "The index of series")
    repeats = is_dated(times) and not times.is_unique
    return (is_likely or repeats) and names_series(index, place, times)


def is_long(series: Any) -> bool:
    """Whether this is a groupby, or has a MultiIndex whose levels tell series apart."""
    if not _has_levels(series):
        return is_groupby(series)
    return series.ndim == 1 or _is_panel(series.index, series.shape[1] == 1)


def _ungrouped(groups: Any) -> tuple[Any, list[Any]]:
    """A groupby of pandas or polars as one table, and the columns that name the groups."""
    if not hasattr(groups, "ngroup"):
        by = [name for item in getattr(groups, "by", [None]) for name in _listed(item)]
        if not all(isinstance(name, str) for name in by) or not hasattr(groups, "df"):
            raise TypeError("series is grouped by more than names. Pass the table, with id_col.")
        return groups.df, by
    pd, by = pandas(), _listed(groups.level if groups.keys is None else groups.keys)
    by = [name if isinstance(name, str) else getattr(name, "name", None) for name in by]
    keys, parts = zip(*groups, strict=True)
    frame = pd.DataFrame(pd.concat(parts))
    ids = pd.Index(list(keys)).repeat([len(part) for part in parts])
    if len(by) != ids.nlevels or not all(isinstance(name, str) for name in by):
        by = ["series"] if ids.nlevels == 1 else [f"series{i + 1}" for i in range(ids.nlevels)]
    if frame.index.nlevels > 1:
        frame = frame.set_axis(split_levels(frame.index, "The index of series")[1])
    elif frame.index.name in by:
        frame = frame.reset_index(drop=True)
    return frame.assign(**{name: ids.get_level_values(i) for i, name in enumerate(by)}), by


def _flat(
    data: Any, name: str, ids: list[Any], time: Any, wanted: Any = None
) -> tuple[Any, list[Any], Any]:
    """A DataFrame in which the series' names and the times are columns, and those columns."""
    frame = plain_frame(
        data.to_frame() if is_pandas(data) and data.ndim == 1 else data, name, wanted
    )
    index = frame.index
    if index.nlevels > 1:
        place = split_levels(index, f"The index of {name}")[0] if time is None or not ids else -1
        spare = ["time" if i == place else f"series{i or ''}" for i in range(index.nlevels)]
        levels = [spare[i] if own is None else own for i, own in enumerate(index.names)]
        time = levels[place] if time is None and (not ids or levels[place] not in ids) else time
        ids = ids or [level for level in levels if level != time]
        frame = frame.rename_axis(levels).reset_index([n for n in levels if n not in frame])
    elif index.name is not None and index.name in (*ids, time) and index.name not in frame:
        frame = frame.reset_index()
    elif time is None and holds_dates(index.to_series()):
        time = index.name or "time"
        frame = frame.rename_axis(time).reset_index(drop=time in frame)
    for argument, labels in (("id_col", ids), ("time_col", _listed(time))):
        if lacking := [label for label in labels if label not in frame]:
            found = list(column_names(data) or frame.columns)
            raise ValueError(f"{name} lacks the {argument} {lacking[0]!r}; it has {found}.")
    frame = without_blank_rows(frame.reset_index(drop=True))
    return frame, ids, date_column(frame.drop(columns=ids), name) if time is None else time


def _factorised(column: Any, name: str, sort: bool) -> tuple[np.ndarray, Any]:
    codes, distinct = pandas().factorize(column, sort=sort)
    if (codes < 0).any():
        raise ValueError(
            f"The column {column.name!r} of {name} has no value in row {codes.argmin()}. Give it "
            "one, or drop the row."
        )
    return codes, distinct


def _has_order(times: Any) -> bool:
    return is_dated(times) or times.dtype.kind in "iuf" or getattr(times, "ordered", False)


def _times(column: Any, name: str, near: Any) -> tuple[np.ndarray, Any]:
    """Each row's position among the distinct times, and those: sorted, unless they are words."""
    codes, distinct = _factorised(column, name, sort=False)
    spelt = distinct.dtype.kind in "iu" and ((distinct > 170000) & (distinct < 22000000)).all()
    if spelt and distinct.astype(str).str.fullmatch(_DATE_AS_NUMBER).all():
        distinct = distinct.astype(str)
    times = as_index(distinct, f"The column {column.name!r} of {name}", near)
    if _has_order(times):
        ranks, times = times.factorize(sort=True)
        codes = ranks[codes]
    return codes, times.rename(column.name)


def _grouped(frame: Any, name: str, ids: list[Any], time: Any, near: Any = None) -> Grouped:
    if not len(frame):
        raise ValueError(f"{name} has no rows.")
    each = [_factorised(frame[label], name, sort=True) for label in ids]
    owner = each[0][0]
    for codes, distinct in each[1:]:
        owner = pandas().factorize(owner * len(distinct) + codes, sort=True)[0]
    codes, times = (0 * owner, None) if time is None else _times(frame[time], name, near)
    in_time = times is not None and _has_order(times)
    order = np.argsort(owner * (codes.max() + 1) + codes if in_time else owner, kind="stable")
    ends = np.cumsum(counts := np.bincount(owner))
    parts = [distinct[codes[order[ends - 1]]].tolist() for codes, distinct in each]
    labels = parts[0] if len(ids) == 1 else list(zip(*parts, strict=True))
    bounds = list(zip((ends - counts).tolist(), ends.tolist(), strict=True))
    return Grouped(labels, order, bounds, times, codes[order])


def _alike(rows: Grouped) -> Iterator[list[int]]:
    """Groups of series whose times have the same shortest step and the same phase."""
    times, groups = rows.times, dict[Any, list[int]]()
    dates = isinstance(times, pandas().DatetimeIndex)
    ticks = wall_times(times).as_unit("us").asi8 if dates else np.arange(len(times))
    month, weekend = 28 * DAY // 1000, np.zeros(len(times), bool)
    if dates:
        weekend = time_of_week(wall_times(times).to_numpy()) >= 5 * DAY
    for i, (start, stop) in enumerate(rows.bounds):
        own = ticks[codes := rows.codes[start:stop]]
        if step := int(np.diff(own).min()) if len(own) > 1 else 0:
            key = (step // month,) if step >= month else (step, own[0] % step, weekend[codes].any())
            groups.setdefault(key, []).append(i)
    return iter(groups.values())


def _calendars(rows: Grouped) -> dict[int, tuple[Any, Calendar, np.ndarray]]:
    """By position, a series' times, its calendar and its rows in that.

    Finding a step takes longer than a fit, so it is found once for series that are alike. Those
    that are left out have their own found when they are read.
    """
    found = {}
    for group in _alike(rows) if is_dated(rows.times) or rows.times.dtype.kind in "iu" else ():
        used = np.bincount(np.concatenate([rows.codes[slice(*rows.bounds[i])] for i in group]))
        try:
            whole = Calendar.of(rows.times[np.flatnonzero(used)])
        except ValueError:  # Each series has a calendar of its own, or gets this error by itself.
            continue
        place, stretches = whole.index.get_indexer(rows.times), dict[Any, Calendar]()
        for i in group:
            own = place[rows.codes[slice(*rows.bounds[i])]]
            first, stop = int(own[0]), int(own[-1]) + 1
            has_gaps = len(own) < stop - first
            if not has_gaps or np.mean(np.diff(own) == 1) >= LEAST_SHARE:
                if (calendar := stretches.get((first, stop))) is None:
                    calendar = stretches[first, stop] = Calendar(
                        whole.index[first:stop], whole.step
                    )
                found[i] = rows.times_of(i) if has_gaps else calendar.index, calendar, own - first
    return found


def _regressors(
    frame: Any, rows: Grouped, indexes: list[Any], categorical: Collection[str] | None
) -> list[Any]:
    """The regressors of each series. An infinite value is left for its own reading to report."""
    coded, levels = code_frame(frame, categorical)
    infinite = coded.isin([np.inf, -np.inf]).to_numpy().any(axis=1)
    values = spread(
        read_table(coded[~infinite], "exog").values, np.flatnonzero(~infinite), len(coded)
    )
    values, infinite, columns = values[rows.order], infinite[rows.order], tuple(frame.columns)
    found: list[Any] = []
    for i, (bounds, index) in enumerate(zip(rows.bounds, indexes, strict=True)):
        if infinite[slice(*bounds)].any():
            found.append(rows.taken(frame, i))
        else:
            found.append(Coded(Table(values[slice(*bounds)], index, columns), levels))
    return found


def _series(frame: Any, rows: Grouped, as_table: bool) -> list[Any]:
    """Each series, ready to be read. A fault in its values is left for that reading to report."""
    columns, calendars = tuple(frame.columns), {} if rows.times is None else _calendars(rows)
    given = frame if as_table else frame.iloc[:, 0]
    numeric = all(dtype.kind in "iufb" for dtype in frame.dtypes)
    values = (given.to_numpy(float, na_value=np.nan) if numeric else given.to_numpy(object))[
        rows.order
    ]
    found: list[Any] = []
    for i, bounds in enumerate(rows.bounds):
        index, *placed = calendars.get(i) or (rows.times_of(i), None, None)
        try:
            found.append(Placed(Table(as_floats(values[slice(*bounds)]), index, columns), *placed))
        except (TypeError, ValueError):
            found.append(rows.taken(given, i))
    return found


def read_long(
    table: Any,
    id_col: Any,
    time_col: Any,
    target_col: Any,
    regressors: Names,
    joint: bool | None,
    reserved: Collection[str] = (),
) -> tuple[LongForm, list[Any], list[Any], list[Any]]:
    """The form of a long table, and the label, the values and the regressors of each series.

    Args:
        table: What the user gave.
        id_col: See `jssm.fit_many`.
        time_col: Likewise.
        target_col: Likewise.
        regressors: The regressors to take from the table, or None for all the other columns.
        joint: Whether the model describes several columns together. None for a function.
        reserved: Columns that are neither values nor regressors.
    """
    table, ids, targets = collected(table), _listed(id_col), _listed(target_col)
    if is_groupby(table):
        table, by = _ungrouped(table)
        ids = ids or by
    if not _has_levels(table):
        if column_names(table) is None:
            found = type(table).__name__
            raise TypeError(f"id_col, time_col and target_col are for a table; found a {found}.")
        if not ids:
            raise ValueError("id_col is needed: the column that says which series a row is of.")
    wanted = None
    if ids and targets and time_col is not None and regressors is not None:
        named = wanted_columns(column_names(table) or (), regressors)
        wanted = [*ids, time_col, *targets, *named]
    frame, ids, time = _flat(table, "series", ids, time_col, wanted)
    rest = [label for label in frame.columns if label not in (*ids, time, *reserved)]
    if not targets:
        targets = [label for label in rest if label not in wanted_columns(rest, regressors or ())]
        if not targets or (len(targets) > 1 and (not joint or regressors is None)):
            raise ValueError(f"target_col is needed: which of the columns {rest} to fit.")
    if lacking := [label for label in targets if label not in rest]:
        others = [c for c in column_names(table) or rest if c not in (*ids, time)]
        raise ValueError(f"series lacks the target_col {lacking[0]!r}; it has {others}.")
    if len(targets) > 1 and joint is False:
        raise ValueError(f"target_col is {targets}, but this model is of one series. Name one.")
    rows = _grouped(frame, "series", ids, time)
    series = _series(frame[targets], rows, bool(joint) or len(targets) > 1)
    exog: list[Any] = [None] * len(series)
    if regressors != ():
        check_columns(column_names(table) or frame.columns, regressors, "series")
        if not (columns := wanted_columns([c for c in rest if c not in targets], regressors)):
            raise ValueError(
                "exog is needed: the model has a Regression, and no column is left for it."
            )
        indexes = [one.table.index if type(one) is Placed else None for one in series]
        exog = _regressors(frame[columns], rows, indexes, None)
    return LongForm.of(other_table(table), frame, ids, time), rows.labels, series, exog


def regressors_for_each(
    exog: Any,
    form: LongForm,
    labels: Any,
    count: int,
    names: Names,
    categorical: Collection[str] | None = None,
    near: Any = None,
) -> list[Any]:
    """The regressors of each series, from a long table or any form that `one_each` takes.

    The arguments from `names` on are those of `read_regressors`. A series with no rows gets None.
    """
    if isinstance(exog, Mapping):
        for_all = names and set(names) <= set(map(str, exog)) - set(labels or ())
        return [exog] * count if for_all else one_each(exog, "exog", labels, count)
    grouped = is_groupby(exog)
    exog, ids = _ungrouped(exog) if grouped else (collected(exog), list(form.ids))
    columns = column_names(exog) or ()
    present = (*columns, *exog.index.names) if is_pandas(exog) else columns
    has_ids = grouped or (form.was_given and all(label in present for label in ids))
    if not has_ids and not (_has_levels(exog) and _is_panel(exog.index, form.was_given)):
        if form.was_given and form.time in columns and is_pandas(exog):
            exog = exog.set_index(form.time)
        return one_each(exog, "exog", labels, count)
    timed = form.time if form.was_given and form.time in present else None
    frame, ids, time = _flat(exog, "exog", ids if has_ids else [], timed)
    rows = _grouped(frame, "exog", ids, time, near)
    frame = frame[wanted_columns([c for c in frame.columns if c not in (*ids, time)], names)]
    indexes = [rows.times_of(i) for i in range(len(rows.labels))]
    each = dict(zip(rows.labels, _regressors(frame, rows, indexes, categorical), strict=True))
    return [each.get(label) for label in labels or range(count)]


def sizes_for_each(given: dict[str, Any], form: LongForm, labels: Any, count: int) -> list[Any]:
    """For each series, its exposure or trials by name.

    They come as a long table with one column of values, as a table with a column for each series,
    or in any form that `one_each` takes.
    """
    each = {name: _one_size_each(x, name, form, labels, count) for name, x in given.items()}
    return [{name: values[i] for name, values in each.items()} for i in range(count)]


def _one_size_each(given: Any, name: str, form: LongForm, labels: Any, count: int) -> list[Any]:
    columns = column_names(given) or ()
    if form.was_given and all(label in columns for label in form.ids):
        time = form.time if form.time in columns else None
        _, own, values, _ = read_long(given, list(form.ids), time, None, (), False)
        given = dict(zip(own, values, strict=True))
    elif columns and labels is not None and set(labels) <= set(columns):
        given = dict(zip(*members(given), strict=True))  # type: ignore[arg-type]
    elif len(columns) > 1:
        raise ValueError(f"{name} needs a column for each series, and has {list(columns)[:10]}.")
    if len(columns) == 1 and not isinstance(given, dict):
        return [given] * count
    return one_each(given, name, labels, count)
