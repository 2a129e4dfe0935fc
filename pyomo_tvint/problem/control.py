"""One control, as plain data."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from ..runtime.compiled import Bools, Floats, Ints
from ..subproblem.problem import NO_LEVEL, Switching
from ..subproblem.rules.dwell import MaxDwell, MinDwell
from ..subproblem.rules.forms import BEFORE
from ..subproblem.rules.graph import LevelGraph
from ..subproblem.rules.starts import StartLimit
from ..subproblem.rules.switch_limit import SwitchLimit
from .grid import Grid

_METRICS = {1: "cityblock", 2: "euclidean", math.inf: "chebyshev"}


class Seconds(float):
    """A duration in elapsed time. A plain number is in the units of the grid."""


@dataclass(frozen=True)
class Control:
    """The levels of a control, their price and their rules. Levels are named by their index.

    Attributes
    ----------
    levels
        One row per level, one column per component.
    allowed
        ``allowed[i, l]`` is False where cell i may not take level l. None allows everything.
    held_for, known_for
        How long `previous` has been in force when the horizon begins, as it counts toward
        `min_dwell` and toward `max_dwell`. They differ if nobody knows when it began.
    min_dwell, max_dwell
        The least and the longest time at each level.
    forbidden
        ``(from, to)`` pairs.
    switch_cost
        ``switch_cost[k, l]`` is paid for a switch from level k to level l, beside beta's share.
    switch_window
        The length of the consecutive windows in each of which `max_switches` holds.
    cell_labels
        What the user calls each cell.
    elapsed
        The seconds at each edge of a set of periods, if a duration is in `Seconds`.
    start_limit, is_cyclic
        As declared. `lowering.lowered` turns them into a `graph`, as the methods need.
    graph
        A further rule on the `levels`, of any kind.
    own, own_columns
        Set by `widened`: the own level behind each level, and the columns that are the control's
        own. `previous`, the costs and the rules other than `graph` speak of own levels.
    before
        Of a cyclic control; see `Switching`.
    """

    name: str
    levels: Ints
    beta: float
    norm: float = 1
    allowed: Bools | None = None
    previous: int = NO_LEVEL
    held_for: float = math.inf
    min_dwell: Sequence[float] | None = None
    max_switches: int | None = None
    forbidden: tuple[tuple[int, int], ...] = ()
    switch_cost: Floats | None = None
    max_dwell: Sequence[float] | None = None
    known_for: float = 0.0
    switch_window: float | None = None
    cell_labels: Sequence[Any] | None = None
    elapsed: Floats | None = None
    start_limit: StartLimit | None = None
    is_cyclic: bool = False
    graph: LevelGraph | None = None
    own: Ints | None = None
    own_columns: int | None = None
    before: Ints | None = None

    def widened(self, former: Ints, columns: Ints) -> "Control":
        """The control whose level l is the level ``former[l]`` with the further ``columns[l]``.

        `former` must begin with each present level in turn, so that those keep their indices. A
        change between two levels with the same own level is no switch.
        """
        assert np.array_equal(former[: len(self.levels)], np.arange(len(self.levels)))
        return replace(
            self,
            levels=np.hstack([self.levels[former], columns]),
            allowed=None if self.allowed is None else self.allowed.take(former, axis=1),
            graph=self.graph and self.graph.on_levels(former),
            own=self.own_path(former),
            own_columns=self.own_levels.shape[1],
            before=None if self.before is None else self.before[former],
        )

    def obeying(self, graph: LevelGraph) -> "Control":
        """The control with one more rule."""
        return replace(self, graph=graph if self.graph is None else self.graph & graph)

    @cached_property
    def own_levels(self) -> Ints:
        """The `levels` before any widening."""
        count = None if self.own is None else self.own.max() + 1
        return self.levels[:count, : self.own_columns]

    def own_path(self, path: Ints) -> Ints:
        return path if self.own is None else self.own[path]

    def completed(self, paths: Ints) -> Ints:
        """For each row, levels with the same own levels that the graph admits, if it admits any."""
        if self.own is None or self.graph is None:
            return paths
        paths = np.array(paths, np.int64, order="C")
        self.graph.complete(paths, self.own)
        return paths

    def _by_level(self, table: Any) -> Any:
        """A table by pairs of own levels as one by pairs of levels."""
        return table if self.own is None else table[np.ix_(self.own, self.own)]

    @cached_property
    def distance(self) -> Floats:
        """What each jump between own levels adds to the total variation."""
        return cdist(self.own_levels, self.own_levels, _METRICS[self.norm])

    @cached_property
    def spacing(self) -> int:
        """The largest integer that divides the L1 length of every jump."""
        return int(np.gcd.reduce(self._l1_distance(), axis=None)) or 1

    @cached_property
    def steps(self) -> Ints:
        """The L1 length of each jump, in units of `spacing`; 1 within an own level."""
        steps = self._by_level(self._l1_distance() // self.spacing)
        return steps if self.own is None else np.maximum(steps, ~np.eye(len(steps), dtype=bool))

    def _l1_distance(self) -> Ints:
        return cdist(self.own_levels, self.own_levels, "cityblock").astype(np.int64)

    def variation(self, path: Ints) -> float:
        return self._sum_over_switches(self.distance, path)

    def switching_cost(self, path: Ints) -> float:
        """``beta * TV`` plus the switch costs, whether or not `path` obeys the rules."""
        return self._sum_over_switches(self._prices(), path)

    def _sum_over_switches(self, table: Floats, path: Ints) -> float:
        path = self.own_path(path)
        return sum_over_switches(table, self.previous if self.before is None else path[-1], path)

    def _prices(self) -> Floats:
        prices = self.beta * self.distance
        return prices if self.switch_cost is None else prices + self.switch_cost

    def describe_cell(self, cell: int) -> str:
        return (
            f"cell {cell}" if self.cell_labels is None else f"the cell at {self.cell_labels[cell]}"
        )

    def label(self, level: int) -> int | tuple[int, ...]:
        """A level as the user wrote it."""
        components = self.levels[level, : self.own_columns].tolist()
        return components[0] if len(components) == 1 else tuple(components)

    def switching(self, grid: Grid) -> Switching:
        """The costs and rules in terms of the cells of `grid`.

        Every rule is stated in time, and a merged grid's edges are among the original ones. So a
        schedule on it obeys the rules exactly if it does so on the original grid.
        """
        assert not (self.is_cyclic or self.start_limit), "the control has been lowered"
        jump = self._prices()
        for pair in self.forbidden:
            jump[pair] = np.inf
        additive = self.levels.shape[1] == 1 and not self.forbidden and self.switch_cost is None
        rules = self._min_dwell(grid), self._max_dwell(grid), self.switch_limit(grid)
        graph = self.graph
        if graph is not None and grid.origin is not None:
            graph = graph.on_cells(grid.origin)
        additive &= self.own is None
        return Switching(
            self._by_level(jump), additive, self.previous, *rules, graph, self.own, self.before
        )

    def _min_dwell(self, grid: Grid) -> MinDwell | None:
        if self.min_dwell is None:
            return None
        ends, length = self.dwell_ends(grid, self.min_dwell, self.held_for, Grid.first_edge_from)
        unbound = np.append(np.arange(grid.cells) + 1, 0)[:, None]
        ends[BEFORE, np.arange(len(length)) != self.previous] = 0
        if np.all(ends <= unbound):
            return None
        return MinDwell(np.maximum(ends, unbound), length - grid.tolerance)

    def _max_dwell(self, grid: Grid) -> MaxDwell | None:
        if self.max_dwell is None:
            return None
        ends, length = self.dwell_ends(grid, self.max_dwell, self.known_for, Grid.last_edge_until)
        ends[BEFORE, np.arange(len(length)) != self.previous] = grid.cells
        return MaxDwell(ends, length + grid.tolerance) if ends.min() < grid.cells else None

    def dwell_ends(
        self, grid: Grid, times: Sequence[float], held: float, edge: Callable[[Grid, Floats], Ints]
    ) -> tuple[Ints, Floats]:
        """The `edge` at which each level's time is up, by start; the times in units of `grid`."""
        ends = np.full((grid.cells + 1, len(times)), grid.cells)
        for level, time in enumerate(times):
            if time < math.inf:
                clock = self._clock(grid, time)
                starts = np.append(clock.edges[:-1], clock.edges[0] - self.converted(held, time))
                ends[:, level] = edge(clock, starts + time)
        return ends, np.array([self.converted(time, 1.0) for time in times])

    def switch_limit(self, grid: Grid) -> SwitchLimit | None:
        if self.max_switches is None:
            return None
        window = np.zeros(grid.cells)
        if self.switch_window is not None:
            clock = self._clock(grid, self.switch_window)
            window = (clock.edges[:-1] - clock.edges[0] + clock.tolerance) // self.switch_window
        stops = np.searchsorted(window, window, "right")
        chances = stops - np.arange(grid.cells)
        chances[0] -= self.previous == NO_LEVEL and not self.is_cyclic
        if self.max_switches >= chances.max():
            return None
        return SwitchLimit(np.append(stops, grid.cells)[:, None], self.max_switches)

    def _clock(self, grid: Grid, duration: float) -> Grid:
        """`grid` with its edges in the units of `duration`."""
        if self.elapsed is None or not isinstance(duration, Seconds):
            return grid
        return grid.in_seconds(self.elapsed)

    def converted(self, duration: float, like: float) -> float:
        """`duration` in the units of `like`, taking each period to be of the usual length."""
        if isinstance(duration, Seconds) == isinstance(like, Seconds):
            return duration
        period = self._usual_period
        return duration * period if isinstance(like, Seconds) else duration / period

    @cached_property
    def _usual_period(self) -> float:
        assert self.elapsed is not None, "a duration is in seconds"
        return float(np.median(np.diff(self.elapsed)))


def sum_over_switches(table: Floats, previous: int, path: Ints) -> float:
    """The sum of ``table[from, to]`` along `path`, the switch from `previous` included."""
    first = 0.0 if previous == NO_LEVEL else table[previous, path[0]]
    return float(first + table[path[:-1], path[1:]].sum())
