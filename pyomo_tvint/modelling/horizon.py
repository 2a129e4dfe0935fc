"""What moving the horizon on does to the time for which a level has been held, and to starts."""

import datetime
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ..errors import ModelError
from ..problem.control import Control, Seconds
from ..problem.grid import Grid
from ..problem.segments import Segments
from ..runtime.compiled import Ints
from ..subproblem.problem import NO_LEVEL
from .declaration import Declaration, blaming, require_clock
from .labels import period_edges
from .quantities import duration
from .windows import Past


def cells_in(step: Any, labels: Sequence[Any], name: str) -> int:
    """The number of cells in `step`, which is that number or a timedelta."""
    count = step
    if isinstance(step, datetime.timedelta | np.timedelta64):
        with blaming(name):
            matches = np.isclose(
                require_clock("the step", labels), duration(step, "the step"), 1e-12, 0
            )
        count = int(matches.argmax())
    if (
        type(count) is bool
        or not isinstance(count, int | np.integer)
        or not 1 <= count <= len(labels)
    ):
        raise ModelError(f"{name} needs 1 to {len(labels)} cells, not {step!r}.")
    return int(count)


def time_held(control: Control, grid: Grid, path: Ints) -> float | datetime.timedelta:
    """The known age of the last run of `path`: a timedelta if the dwell times are stated so."""
    since, stop = Segments.of(path[:, None]).edges[-2:]
    carried = control.known_for if since == 0 and path[0] == control.previous else 0.0
    if carried == math.inf:
        return math.inf
    dwell = [
        t for t in (*(control.min_dwell or ()), *(control.max_dwell or ())) if 0 < t < math.inf
    ]
    if control.elapsed is None or not any(
        isinstance(t, Seconds) for t in dwell or [control.known_for]
    ):
        return control.converted(carried, 1.0) + grid.duration(since, stop)
    span = control.elapsed[stop] - control.elapsed[since]
    return datetime.timedelta(seconds=control.converted(carried, Seconds()) + span)


def past_after(declaration: Declaration, control: Control, grid: Grid, path: Ints) -> Past:
    """The declaration's `past` once the first cells have been run as `path`."""
    past, window, labels, elapsed = (
        declaration.past,
        control.switch_window,
        control.cell_labels,
        control.elapsed,
    )
    with suppress(ValueError):  # the labels of a Pyomo set need not be times in order
        elapsed = period_edges(labels or ()) if elapsed is None else elapsed
    seconds = 0.0 if elapsed is None else float(elapsed[len(path)])
    moved = Past(past.time + grid.duration(0, len(path)), past.seconds + seconds)
    if window is None or declaration.off == NO_LEVEL:
        return moved
    before, now = (when.windows(window, grid, labels, elapsed) for when in (past, moved))
    is_start = (np.append(control.previous, path[:-1]) == declaration.off) & (
        path != declaration.off
    )
    starts = np.count_nonzero(is_start & (before[: len(path)] >= now[0]))
    return moved._replace(
        starts=int(starts + past.starts_in(window) * (before[0] >= now[0])), window=window
    )
