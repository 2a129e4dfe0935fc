"""The horizontal axis of a schedule: dates as dates, numbers as numbers, other labels as text."""

import datetime
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
from matplotlib import dates, ticker
from pyomo.dae import ContinuousSet

from ..modelling.cells import cells_of
from ..modelling.labels import beginning, wall_clock
from ..runtime.compiled import Floats
from .traces import Trace

# What fits side by side under a panel of the figure's width.
_TICKS = 8
_ALL_TICKS = 12  # up to this many periods, each is named
_CHARACTERS = 60
_LAST_SECOND = datetime.time(23, 59, 59)


class TimeAxis:
    """`controls` has a trace over each time set. The first set names the axis and its ticks."""

    def __init__(self, time: Any, controls: list[Trace]) -> None:
        self._time, self._first = time, controls[0]
        self.is_continuous = isinstance(time, ContinuousSet)
        labels, orders = self._first.labels, self._first.orders.tolist()
        self._is_metric = all(isinstance(label, Real) for label in labels) and labels == orders
        self._zone: Any = getattr(beginning(labels[0]), "tzinfo", None)
        self.is_dated = all(_is_date(label) for trace in controls for label in trace.labels[:1])
        if self.is_dated:
            stamps = _date_numbers(self._first.labels)
            self.is_dated = all(before < after for before, after in pairwise(stamps))

    def positions(self, trace: Trace) -> Floats:
        if not self.is_dated:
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

    def places(self, labels: list[Any]) -> Floats:
        """Where any labels lie, or NaN. A time without a zone is one on the axis's own clock."""
        if self.is_dated:
            stamps = [wall_clock(label) for label in labels]
            return _date_numbers([self._zoned(stamp) for stamp in stamps])
        if self._is_metric:
            return np.array(
                [label if isinstance(label, Real) else np.nan for label in labels], float
            )
        known = dict(zip(self._first.labels, self._first.orders.tolist(), strict=True))
        return np.array([known.get(label, np.nan) for label in labels], float)

    def _zoned(self, stamp: datetime.datetime | None) -> datetime.datetime | None:
        if stamp is None or (stamp.tzinfo is None) == (self._zone is None):
            return stamp
        plain = datetime.datetime.combine(stamp.date(), stamp.time())
        if hasattr(self._zone, "localize"):  # a zone of pytz, which older pandas uses
            return self._zone.localize(plain)
        return plain.replace(tzinfo=self._zone)

    def window(self, edges: Floats, start: Any, end: Any) -> tuple[float, float]:
        """The range from the label `start` to the end of the period `end`."""
        low = -np.inf if start is None else self._place(start, "start")
        high = np.inf if end is None else self._place(end, "end")
        if (
            high < low
            or low >= edges[-1]
            or high < edges[0]
            or (self.is_continuous and low == high)
        ):
            first, last = self._first.labels[0], self._first.labels[-1]
            raise ValueError(
                f"start={start} and end={end} leave nothing of the horizon, {first} to {last}."
            )
        if not self.is_continuous and high < edges[-1]:
            high = edges[np.searchsorted(edges, high, "right")]
        return low, high

    def _place(self, label: Any, what: str) -> float:
        given = label
        if self.is_dated and isinstance(label, str):
            label = _parsed(label, what == "end")
        elif self.is_dated and what == "end" and type(label) is datetime.date:
            label = datetime.datetime.combine(label, _LAST_SECOND)
        elif self.is_dated and what == "end" and hasattr(label, "end_time"):
            label = label.end_time.floor("s")
        if np.isnan(place := float(self.places([label])[0])):
            raise ValueError(
                f"{what}={given!r} is no label of time. The first is {self._first.labels[0]!r}."
            )
        return place

    def label(self, panel: Any, shown: Trace) -> None:
        """`shown` is the part of the first control that is drawn."""
        labels, orders, axis = shown.labels, shown.orders, panel.xaxis
        block, name = self._time.parent_block(), self._time.local_name
        if block is None or block.component(name) is not self._time:
            name = "time"  # the set that Pyomo makes of a range goes by the name of its class
        if self.is_dated:
            zone = self._zone
            axis.axis_date(zone)
            axis.set_major_locator(dates.AutoDateLocator(zone, minticks=4, maxticks=_TICKS + 2))
            axis.set_major_formatter(_date_formatter(axis.get_major_locator(), zone))
            name = f"time ({zone})" if zone else "time"
        elif self._is_metric:
            counts_periods = not self.is_continuous and not np.any(orders % 1)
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


def _parsed(text: str, is_end: bool) -> datetime.datetime | None:
    """ISO 8601. As in pandas, the end of a year, a month or a day is its last second."""
    try:
        if len(text) > len("2026-01-13"):
            return datetime.datetime.fromisoformat(text)
        span = np.datetime64(text)
    except ValueError:
        return None
    return ((span + is_end).astype("M8[s]") - is_end).item()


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
