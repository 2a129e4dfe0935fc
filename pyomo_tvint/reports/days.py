"""A long horizon, folded into days: a column for each, and a row for each time of day."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from matplotlib import dates

from ..modelling.labels import wall_clock
from ..runtime.compiled import Floats

# Chosen by eye: what a line across the figure's width can still show.
_MOST_DAYS = 21
_MOST_CELLS = 1000
_MOST_SWITCHES = 100
_LEAST_ROWS, _MOST_ROWS = 4, 288
_USUAL_DAYS = (24, 48, 96, 144, 288)  # in periods, where the labels tell no time
_YEARS = (365, 366)


class Days(NamedTuple):
    """`samples` has the place on the axis of each time of each day; `edges` are the days' own.

    A day is `height` units of `name` high.
    """

    edges: Floats
    samples: Floats
    height: float
    name: str

    def folded(self, values: Floats, edges: Floats) -> Floats:
        """`values`, which hold between their `edges`, by time of day and day."""
        return np.r_[np.nan, values, np.nan][np.searchsorted(edges, self.samples, "right")]

    def mean(self, values: Floats, edges: Floats) -> Floats:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # a day may have no value
            return np.nanmean(self.folded(values, edges), axis=0)

    def extremes(self, values: Floats, edges: Floats) -> tuple[Floats, Floats]:
        folded = self.folded(values, edges)
        return np.fmin.reduce(folded), np.fmax.reduce(folded)


def days_of(labels: list[Any], edges: Floats, rows: list[Floats], is_dated: bool) -> Days | None:
    """None unless these cells are too many for a line. `rows` are schedules on them."""
    if is_dated:
        return _by_calendar(labels, edges)
    is_year = any(len(labels) == days * day for days in _YEARS for day in _USUAL_DAYS)
    switches = max(np.count_nonzero(np.diff(row)) for row in rows)
    if len(labels) <= _MOST_CELLS or not (is_year or switches > _MOST_SWITCHES):
        return None
    day = _periods_per_day(labels, rows)
    middles = np.append((edges[:-1] + edges[1:]) / 2, np.full(-len(labels) % day, np.inf))
    ends = edges[::day] if len(labels) % day == 0 else np.append(edges[::day], edges[-1])
    return Days(ends, middles.reshape(-1, day).T, day, f"period, of {day}")


def _by_calendar(labels: list[Any], edges: Floats) -> Days | None:
    rows = min(round(1 / float(np.median(np.diff(edges)))), _MOST_ROWS)
    if edges[-1] - edges[0] <= _MOST_DAYS + 0.5 or rows < _LEAST_ROWS:
        return None
    walls = dates.date2num([wall_clock(label).replace(tzinfo=None) for label in labels])
    midnights = np.arange(np.floor(walls[0]), np.floor(walls[-1]) + 2)
    times = midnights[:-1] + (np.arange(rows)[:, None] + 0.5) / rows
    cells = (np.searchsorted(np.maximum.accumulate(walls), times, "right") - 1).clip(0)
    offsets = walls - edges[:-1]  # of the zone, which changes with the season
    return Days(midnights - offsets[0], times - offsets[cells], 24, "hour of day")


def _periods_per_day(labels: list[Any], rows: list[Floats]) -> int:
    """As pairs of day and hour or the length of a year tell it; or else as the schedules repeat."""
    if isinstance(labels[0], tuple):
        day = sum(label[:-1] == labels[len(labels) // 2][:-1] for label in labels)
        if _LEAST_ROWS <= day <= _MOST_ROWS:
            return day
    for day in _USUAL_DAYS:
        if len(labels) / day in _YEARS:
            return day
    table = np.nan_to_num(rows)
    return min(_USUAL_DAYS, key=lambda day: np.mean(table[:, day:] != table[:, :-day]) * day**0.1)
