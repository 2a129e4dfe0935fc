"""Starts, stops and cycles in terms that every method knows: further levels, and a `LevelGraph`.

A *signal*, such as a start, becomes a further component of the level, and a graph keeps it true.
On a cycle the level of the first cell also names the own level of the last. That fixes the cost of
the switch between them, and the graph checks the name at the end.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..errors import MemoryLimitError
from ..runtime.compiled import Bools, Ints
from ..subproblem.arguments import MAX_LEVELS
from ..subproblem.rules.dwell import MaxDwell, MinDwell
from ..subproblem.rules.forms import BEFORE, NO_LEVEL, LinearRule
from ..subproblem.rules.graph import LevelGraph
from ..subproblem.rules.starts import Closure, Flag, StartLimit
from ..subproblem.rules.switch_limit import SwitchLimit
from .control import Control, Seconds
from .grid import Grid

_UNKNOWN = -1  # the timer of the run that comes round the cycle


class Signal(NamedTuple):
    """A stop, or a start after at least the time `after` at level 0."""

    is_start: bool
    after: float = 0.0
    is_in_seconds: bool = False


def lowered(control: Control, grid: Grid, signals: Sequence[Signal] = ()) -> Control:
    """`control` with a column for each signal, and its start limit and cycle as a graph."""
    if not (signals or control.is_cyclic or control.start_limit):
        return control
    try:
        return _lowered(control, grid, signals)
    except MemoryLimitError as error:
        raise MemoryLimitError(f"{control.name}: {error}") from None


def _lowered(control: Control, grid: Grid, signals: Sequence[Signal]) -> Control:
    flags = flags_of(control, grid, signals)
    levels = _Levels.of(control, flags)
    graphs = [levels.flag_graph(control, grid, *pair) for pair in enumerate(flags)]
    rules: list[LinearRule] = []
    if limit := control.start_limit:
        graphs.append(levels.start_graph(control, limit))
        rules.append(limit)
    if control.is_cyclic:
        on_cycle = keyword_rules(control, grid)
        graphs += levels.cycle_graphs(grid.cells, on_cycle)
        rules += on_cycle
    graph = reduce(operator.and_, graphs)

    is_plain = np.arange(len(levels.own)) < len(control.levels)
    kept = np.flatnonzero(graph.used_levels() | is_plain)
    own, before, columns = (part[kept] for part in levels)
    rules += [
        flag._replace(weights=weights) for flag, weights in zip(flags, columns.T, strict=True)
    ]
    if signals or len(kept) > len(control.levels):
        control = control.widened(own, columns)
    if control.is_cyclic:
        control = replace(control, min_dwell=None, max_dwell=None, max_switches=None, before=before)
        rules.append(Closure(own, before))
    control = replace(control, is_cyclic=False, start_limit=None)
    return control.obeying(replace(graph.on_levels(kept), wording=tuple(rules)))


def keyword_rules(control: Control, grid: Grid) -> list[MinDwell | MaxDwell | SwitchLimit]:
    """The dwell times and the switch limit. On a cycle, a run may end in the next round."""
    if not control.is_cyclic:
        return replace(control, start_limit=None).switching(grid).keyword_rules
    rules: list[MinDwell | MaxDwell | SwitchLimit] = []
    if control.min_dwell is not None:
        rules.append(
            MinDwell(_least_ends(control, grid, control.min_dwell), np.array(control.min_dwell))
        )
    if control.max_dwell is not None:
        ends = _on_cycle(control, grid, control.max_dwell, is_longest=True)
        rules.append(MaxDwell(ends, np.array(control.max_dwell)))
    if limit := control.switch_limit(grid):
        rules.append(limit)
    return rules


def flags_of(control: Control, grid: Grid, signals: Sequence[Signal]) -> list[Flag]:
    """The rule of each signal. The caller gives it `weights`."""
    flags = []
    for is_start, after, is_in_seconds in signals:
        off, ends = int(np.abs(control.levels).sum(axis=1).argmin()), None
        if after > 0:
            times = [0.0] * len(control.levels)
            times[off] = Seconds(after) if is_in_seconds else after
            ends = _least_ends(control, grid, times)
        flags.append(Flag(off, is_start, ends, np.empty(0, np.int64)))
    return flags


def _least_ends(control: Control, grid: Grid, times: Sequence[float]) -> Ints:
    if control.is_cyclic:
        ends = _on_cycle(control, grid, times, is_longest=False)
    else:
        ends, _ = control.dwell_ends(grid, times, control.held_for, Grid.first_edge_from)
    return np.maximum(ends, np.append(np.arange(grid.cells) + 1, 0)[:, None])


def _on_cycle(control: Control, grid: Grid, times: Sequence[float], is_longest: bool) -> Ints:
    """`Control.dwell_ends` over two rounds. No run between two switches lasts a whole one."""
    cells, edges, elapsed = grid.cells, grid.edges, control.elapsed
    twice = replace(
        grid, edges=np.append(edges, edges[1:] + grid.length), weights=np.tile(grid.weights, 2)
    )
    if elapsed is not None:
        control = replace(control, elapsed=np.append(elapsed, elapsed[1:] + elapsed[-1]))
    edge = Grid.last_edge_until if is_longest else Grid.first_edge_from
    ends = control.dwell_ends(twice, times, math.inf, edge)[0][: cells + 1]
    ends[BEFORE] = 0
    return np.minimum(ends, np.arange(cells + 1)[:, None] + cells)


class _Levels(NamedTuple):
    """The levels of the widened control: their own level, the one they name, and their signals.

    In a table by the last own level, the row after the own levels is that of `NO_LEVEL`.
    """

    own: Ints
    before: Ints
    columns: Ints

    @classmethod
    def of(cls, control: Control, flags: list[Flag]) -> "_Levels":
        count, is_start = len(control.levels), np.array([flag.is_start for flag in flags], bool)
        if control.is_cyclic and count**2 > MAX_LEVELS:
            raise MemoryLimitError(f"With cyclic=True, {count:,} levels are too many. Use fewer.")
        # A start sets the flags whose times are up. Those are the first few in the order of ends.
        starts = {tuple(is_start & [flag.ends is None for flag in flags])} if flags else set()
        if timed := [flag.ends[:, flag.off] for flag in flags if flag.ends is not None]:
            ends = np.zeros((len(timed[0]), len(flags)), np.int64) - 1
            ends[:, [flag.ends is not None for flag in flags]] = np.column_stack(timed)
            are_up = (ends[:, None, :] <= ends[:, :, None]).reshape(-1, len(flags))
            starts |= set(map(tuple, np.unique(are_up & is_start, axis=0)))
        off, quiet = flags[0].off if flags else NO_LEVEL, (False,) * len(flags)
        found = [(level, level, *quiet) for level in range(count)]
        for level in range(count):
            for signals in [tuple(~is_start)] if level == off else sorted(starts):
                found.append((level, level, *signals))
        for own, _, *columns in list(found) if control.is_cyclic else ():
            found += [(own, before, *columns) for before in range(count)]
        table = np.array(list(dict.fromkeys(found)), np.int64)
        return cls(table[:, 0], table[:, 1], table[:, 2:])

    @property
    def last(self) -> Ints:
        """Each own level and then `NO_LEVEL`, as a column."""
        return np.append(np.arange(self.own.max() + 1), NO_LEVEL)[:, None]

    def flag_graph(self, control: Control, grid: Grid, column: int, flag: Flag) -> LevelGraph:
        was_off, is_off = self.last == flag.off, self.own == flag.off
        is_due = was_off & ~is_off if flag.is_start else ~was_off & (self.last != NO_LEVEL) & is_off
        is_set = self.columns[:, column] == 1
        fits = np.stack([is_set == (is_due & (flag.ends is None)), is_set == is_due], axis=2)
        ends = self._no_ends(grid.cells) if flag.ends is None else flag.ends
        name = "started" if flag.is_start else "stopped"
        return self._timer_graph(ends, fits, control.previous, control.is_cyclic, name)

    def start_graph(self, control: Control, limit: StartLimit) -> LevelGraph:
        is_start = (self.last == limit.off) & (self.own != limit.off)
        return self._count_graph(
            is_start, limit.window, limit.most, control.previous, control.is_cyclic, "max_starts"
        )

    def cycle_graphs(
        self, cells: int, rules: Sequence[MinDwell | MaxDwell | SwitchLimit]
    ) -> list[LevelGraph]:
        stays = (self.last == self.own) | (self.last == NO_LEVEL)
        always = np.ones(stays.shape, bool)
        graphs = [
            self._timer_graph(
                self._no_ends(cells), np.dstack([always, always]), NO_LEVEL, True, "cyclic"
            )
        ]
        for rule in rules:
            name = rule.describe()
            if isinstance(rule, SwitchLimit):
                stops, window = np.unique(rule.ends[:BEFORE, 0], return_inverse=True)
                most = np.full(len(stops), rule.most)
                graphs.append(self._count_graph(~stays, window, most, NO_LEVEL, True, name))
            elif isinstance(rule, MinDwell):
                graphs.append(
                    self._timer_graph(rule.ends, np.dstack([stays, always]), NO_LEVEL, True, name)
                )
            else:  # the timer runs out one cell after the longest time
                is_free = rule.length == np.inf
                ends = np.where(is_free, self._no_ends(cells), rule.ends + 1)
                fits = np.dstack([always, np.append(is_free, True)[:, None] & always])
                graphs.append(self._timer_graph(ends, fits, NO_LEVEL, True, name))
        return graphs

    def _no_ends(self, cells: int) -> Ints:
        return np.zeros((cells + 1, self.own.max() + 1), np.int64)

    def _timer_graph(
        self, ends: Ints, fits: Bools, previous: int, is_cyclic: bool, name: str
    ) -> LevelGraph:
        """A run of the own level k from cell i has a timer that runs out at ``ends[i, k]``.

        ``fits[k, l, has_run_out]`` says whether level l may follow. The run that comes round a
        cycle is judged at the end, by its length so far and the verdicts on the switch from it.
        """
        lengths = (ends[:BEFORE] - np.arange(len(ends) - 1)[:, None]).clip(min=1)
        longest, own = lengths.max(axis=0), self.own

        def step(data: Ints, states: Ints) -> tuple[Ints, Bools]:
            last, timer, first, since, if_running, if_out = states.T[:, :, None]
            is_allowed = self.before == own
            if is_cyclic and data[0]:
                last, first, is_allowed = self.before, self.before, np.ones(len(own), bool)
            running, out = (
                fits[last, np.arange(len(own))].reshape(-1, len(own), 2).transpose(2, 0, 1)
            )
            is_unknown, begins = timer == _UNKNOWN, last != own
            is_allowed = is_allowed & np.where(
                is_unknown, running | out, np.where(timer, running, out)
            )
            counted_down = np.where(is_unknown, _UNKNOWN, np.maximum(timer - 1, 0))
            following = (
                own,
                np.where(begins, data[1:][own] - 1, counted_down),
                first,
                np.minimum(since + (is_unknown & ~begins), longest[first] - 1),
                np.where(is_unknown, running, if_running),
                np.where(is_unknown, out, if_out),
            )
            return np.stack(np.broadcast_arrays(*following), axis=2), is_allowed

        def may_end(states: Ints) -> Bools:
            last, timer, first, since, if_running, if_out = states.T
            has_run_out = timer <= since  # so it is too if the run never ends
            return (last == first) & (np.where(has_run_out, if_out, if_running) == 1)

        carried_over = 0 if previous == NO_LEVEL else ends[BEFORE, previous]
        initial = [previous, _UNKNOWN if is_cyclic else carried_over, 0, 0, 0, 0]
        data = np.column_stack([np.arange(len(lengths)) == 0, lengths])
        return LevelGraph.explore(
            data, initial, step, len(own), [name], may_end if is_cyclic else None
        )

    def _count_graph(
        self, counts: Bools, window: Ints, most: Ints, previous: int, is_cyclic: bool, name: str
    ) -> LevelGraph:
        """At most ``most[w]`` moves that `counts` marks enter the cells of the `window` w."""

        def step(data: Ints, states: Ints) -> tuple[Ints, Bools]:
            (is_first, renewed), (last, spare) = data, states.T[:, :, None]
            last = self.before if is_cyclic and is_first else last
            spare = np.where(renewed < 0, spare, renewed) - counts[last, np.arange(len(self.own))]
            return np.stack(np.broadcast_arrays(self.own, spare), axis=2), spare >= 0

        renewed = np.where(np.diff(window, prepend=-1) > 0, most[window], -1)
        data = np.column_stack([np.arange(len(window)) == 0, renewed])
        return LevelGraph.explore(data, [previous, 0], step, len(self.own), [name])
