"""The windows in which starts are counted, and where a horizon that has moved on stands in them."""

import datetime
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..problem.control import Seconds
from ..problem.grid import Grid
from ..runtime.compiled import Floats, Ints
from .labels import wall_clock

_DAY = 86400.0


class Past(NamedTuple):
    """How far the horizon has moved on, in the units of its grid and in seconds.

    `starts` were made before it in its first window, if windows have the length `window`.
    """

    time: float = 0.0
    seconds: float = 0.0
    starts: int = 0
    window: float | None = None

    def starts_in(self, window: float | None) -> int:
        is_same = window == self.window and type(window) is type(self.window)
        return self.starts if is_same else 0

    def windows(
        self, window: float | None, grid: Grid, labels: Sequence[Any] | None, elapsed: Floats | None
    ) -> Ints:
        """The window of each cell, counted from that in which the horizon first began."""
        if window is None:
            return np.zeros(grid.cells, np.int64)
        moved = self.time
        if isinstance(window, Seconds):
            assert elapsed is not None
            if window % _DAY == 0 and labels is not None and wall_clock(labels[0]) is not None:
                return self._days(labels) // round(window / _DAY)
            grid, moved = grid.in_seconds(elapsed), self.seconds
        times = grid.edges[:-1] - grid.edges[0] + moved
        return ((times * (1 + 1e-12) + grid.tolerance) // window).astype(np.int64)

    def _days(self, labels: Sequence[Any]) -> Ints:
        """The calendar days from the first label to each cell. The labels do not move."""
        stamps = [wall_clock(label) for label in labels]
        days = np.array([stamp.toordinal() for stamp in stamps])
        if len({stamp.time() for stamp in stamps}) == 1:  # whole days, whatever the clocks do
            return days - days[0] + round(self.seconds / _DAY)
        if not self.seconds:
            return days - days[0]
        moved = datetime.timedelta(seconds=self.seconds)
        return np.array([_later(stamp, moved).toordinal() for stamp in stamps]) - days[0]


def _later(stamp: datetime.datetime, span: datetime.timedelta) -> datetime.datetime:
    if stamp.tzinfo is None:
        return stamp + span
    return (stamp.astimezone(datetime.timezone.utc) + span).astimezone(stamp.tzinfo)
