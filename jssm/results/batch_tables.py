"""The results of many fits over time, side by side under their labels."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jssm.base.arguments import check_choice, check_count
from jssm.data.calendar import pandas
from jssm.data.labels import Labels
from jssm.data.reading import one_each
from jssm.data.series import Series
from jssm.posing import reading
from jssm.results import tables
from jssm.results.forecast import Forecast
from jssm.results.history import Stretch

_Block = tuple[np.ndarray, Labels]  # some tables of one series, (tables, steps, p)


def _rows(indexes: list[Any], steps: int, first_step: int) -> tuple[Any, list[Any]]:
    """An index for all the series, and the rows of each in it. None is from the first row on."""
    distinct = {id(index): index for index in indexes}
    first, *others = distinct.values()
    if all(index is not None and index.dtype == first.dtype for index in distinct.values()):
        if all(index.equals(first) for index in others):
            return first, [None] * len(indexes)
        if all(index.is_unique for index in distinct.values()):
            union = first.append(others).unique().sort_values()
            rows = {key: union.get_indexer(index) for key, index in distinct.items()}
            return union, [rows[id(index)] for index in indexes]
    return pandas().RangeIndex(first_step, first_step + steps, name="step"), [None] * len(indexes)


def _side_by_side(made: dict[int, _Block], labels: Any, first_step: int) -> tuple[Any, Labels]:
    """The blocks as one array, with NaN for the series that have none, and its labels."""
    if not made:
        raise ValueError("None of these fits has estimates; see their status.")
    blocks, own = zip(*made.values(), strict=True)
    index, rows = _rows([one.index for one in own], max(x.shape[1] for x in blocks), first_step)
    columns, starts = list[Any](), []
    for i, label in enumerate(labels):
        series = made[i][1].columns if i in made else own[0].columns
        starts.append(len(columns))
        columns += [label] if series is None else [(label, name) for name in series]
    values = np.full((len(blocks[0]), len(index), len(columns)), np.nan)
    for i, block, where in zip(made, blocks, rows, strict=True):
        place = slice(block.shape[1]) if where is None else where
        values[:, place, starts[i] : starts[i] + block.shape[2]] = block
    return values, Labels(index, columns)


def _by_label(fits: Any, positions: Sequence[int], work: Callable[[int], Any]) -> Iterator[Any]:
    for i in positions:
        try:
            yield i, work(i)
        except ValueError as error:
            raise ValueError(f"Series {fits.labels[i]!r}: {error}") from error


def _blocks(fits: Any, quick: dict[int, _Block], alone: Callable[[int], _Block]) -> dict[int, Any]:
    """A block for each series with estimates: the chunk's, or else its own."""
    usable = np.flatnonzero(~np.isnan(fits.loglik)).tolist()
    return dict(_by_label(fits, usable, lambda i: quick[i] if i in quick else alone(i)))


def forecast(fits: Any, steps: int, exog: Any, times: Any) -> Forecast:
    """See `Fits.forecast`."""
    check_count("steps", steps)
    given = (exog, "exog"), (times, "times")
    exog, times = (one_each(value, name, fits._labels, len(fits)) for value, name in given)
    fitted = {i: one for i, one in fits._fitted().items() if one.recipe.builder.can_pad}

    def future(i: int) -> Series:
        return fitted[i].series.ahead(steps, exog[i], times[i])

    def alone(i: int) -> _Block:
        one = fits[i].forecast(steps, exog=exog[i], times=times[i])
        return np.reshape([one.mean, one.sd], (2, steps, -1)), one._labels

    futures = dict(_by_label(fits, list(fitted), future))
    found = zip(fitted, reading.forecasts([*fitted.values()], [*futures.values()]), strict=True)
    quick = {
        i: (np.array([pair[0], np.sqrt(pair[1])]), Stretch(futures[i], None).labels)
        for i, pair in found
        if pair
    }
    values, labels = _side_by_side(_blocks(fits, quick, alone), fits.labels, first_step=1)
    mean, sd = map(labels.like_y, values)
    return Forecast(mean=mean, sd=sd, _labels=labels, _origin=None)


def components(fits: Any, statistic: str) -> Any:
    """See `Fits.components`."""
    check_choice("statistic", statistic, ("mean", "sd"))
    names: list[str] = []

    def alone(i: int) -> _Block:
        parts = tables.named_components(history := fits[i]._history)
        if i == first:
            names.extend(parts)
        if extra := [name for name in parts if name not in names]:
            raise ValueError(f"It has the components {extra}, which the others lack.")
        nothing = np.zeros_like(history.whole.y)
        values = [getattr(parts[name], statistic) if name in parts else nothing for name in names]
        return np.array(values), history.whole.labels

    # One series shows the names. Those with missing regressors have gaps in their components.
    usable, quick = np.flatnonzero(~np.isnan(fits.loglik)), {}
    if len(usable):
        first = int(usable[0])
        quick[first] = alone(first)
    fitted = {
        i: one
        for i, one in fits._fitted().items()
        if i not in quick and (one.series.exog is None or not np.isnan(one.series.exog).any())
    }
    for i, pair in zip(fitted, reading.components([*fitted.values()]), strict=True):
        if pair and (len(names) == pair[0].shape[-1] or not pair[1][..., -1].any()):
            values = np.moveaxis(pair[0] if statistic == "mean" else np.sqrt(pair[1]), -1, 0)
            quick[i] = values[: len(names)], Stretch(fitted[i].series, None).labels
    values, labels = _side_by_side(_blocks(fits, quick, alone), fits.labels, first_step=0)
    return labels.table(dict(zip(names, values, strict=True)))
