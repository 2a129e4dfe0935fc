"""The horizontal axis of a schedule: dates as dates, numbers as numbers, other labels as text."""

import datetime
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
from matplotlib import dates, ticker
from pyomo.dae import ContinuousSet

from ..modelling.cells import cells_of
from ..modelling.labels import beginning
from ..runtime.compiled import Floats
from .traces import Trace

# What fits side by side under a panel of the figure's width.
_TICKS = 8
_ALL_TICKS = 12  # up to this many periods, each is named
_CHARACTERS = 60


class TimeAxis:
    """`controls` has a trace over each time set. The first set names the axis and its ticks."""

    def __init__(self, time: Any, controls: list[Trace]) -> None:
        self._time, self._first = time, controls[0]
        self._is_dated = all(_is_date(label) for trace in controls for label in trace.labels[:1])
        if self._is_dated:
            stamps = _date_numbers(self._first.labels)
            self._is_dated = all(before < after for before, after in pairwise(stamps))

    def positions(self, trace: Trace) -> Floats:
        if not self._is_dated:
            return trace.orders
        positions = _date_numbers(trace.labels)
        if np.isnan(positions).any():  # a label such as "start", just outside the horizon
            edges = self.edges(self._time, self._first)
            places = np.r_[2 * edges[0] - edges[1], edges]
            guesses = np.interp(trace.orders, np.arange(len(places)), places)
            positions = np.where(np.isnan(positions), guesses, positions)
        return positions

    def edges(self, time: Any, trace: Trace) -> Floats:
        """Of the cells of `trace`. The last period is as long as the one before it."""
        if isinstance(time, ContinuousSet):
            return cells_of(time).edges
        starts = self.positions(trace)
        return np.append(starts, 2 * starts[-1] - starts[-2] if len(starts) > 1 else starts + 1)

    def label(self, panel: Any) -> None:
        labels, orders, axis = self._first.labels, self._first.orders, panel.xaxis
        name = self._time.local_name if self._time.parent_block() is not None else "time"
        if self._is_dated:
            zone = getattr(beginning(labels[0]), "tzinfo", None)
            axis.axis_date(zone)
            axis.set_major_locator(dates.AutoDateLocator(zone, minticks=4, maxticks=_TICKS + 2))
            axis.set_major_formatter(_date_formatter(axis.get_major_locator(), zone))
            name = f"time ({zone})" if zone else "time"
        elif all(isinstance(label, Real) for label in labels) and labels == orders.tolist():
            counts_periods = not isinstance(self._time, ContinuousSet) and not np.any(orders % 1)
            steps = [1, 2, 2.5, 5, 10]
            axis.set_major_locator(ticker.MaxNLocator(_TICKS, steps=steps, integer=counts_periods))
            panel.ticklabel_format(axis="x", useOffset=False)
        else:
            stride = -(-len(labels) // (_TICKS if len(labels) > _ALL_TICKS else _ALL_TICKS))
            texts = [_text(label) for label in labels[::stride]]
            is_crowded = len(texts) * max(map(len, texts)) > _CHARACTERS
            slant = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
            panel.set_xticks(orders[::stride], texts, **slant)
        panel.set_xlabel(name)


def _date_formatter(locator: Any, zone: Any) -> Any:
    # The formatter's corner text has the date of the last tick, so ticks of hours carry their own.
    formats = ["%Y", "%b", "%d", "%H:%M", "%H:%M", "%S.%f"]
    at_zero = ["", "%b\n%Y", "%d\n%b", "%H:%M\n%d %b", "%H:%M", "%H:%M"]
    corner = ["", "%Y", "%b %Y", "%d %b %Y", "%d %b %Y", "%d %b %Y %H:%M"]
    return dates.ConciseDateFormatter(locator, zone, formats, corner, at_zero)


def _is_date(label: Any) -> bool:
    return isinstance(beginning(label), datetime.date | np.datetime64)


def _date_numbers(labels: list[Any]) -> Floats:
    """Matplotlib's numbers, or NaN. A pandas Period stands for its start."""
    numbers = np.full(len(labels), np.nan)
    places = [place for place, label in enumerate(labels) if _is_date(label)]
    numbers[places] = dates.date2num([beginning(labels[place]) for place in places])
    return numbers


def _text(label: Any) -> str:
    if isinstance(label, tuple):
        return ", ".join(map(_text, label))
    if isinstance(label, datetime.datetime) and not label.second:
        return f"{label:%Y-%m-%d %H:%M}"
    return str(label)
