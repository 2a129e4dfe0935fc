"""What a rule provides, and the terms in which it does so."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from ...runtime.compiled import Bools, Floats, Ints

NO_LEVEL = -1
BROKEN = -1  # what the step of a rule returns in place of a state
# Tables by the first cell of a run have a last row for the run that precedes the horizon.
BEFORE = -1


class Rows(NamedTuple):
    """``on_chosen @ chosen + on_flow @ flow`` is at most `upper`, or equal to it."""

    on_chosen: sparse.csr_matrix
    on_flow: sparse.csr_matrix
    upper: Floats
    is_equality: bool = False

    def take(self, wanted: Bools) -> "Rows":
        rows = np.flatnonzero(wanted)
        return Rows(self.on_chosen[rows], self.on_flow[rows], self.upper[rows], self.is_equality)


class Flow(NamedTuple):
    """The MILP's view of a control. Each matrix has a row for each cell and class of levels.

    A level that a rule `singles_out` is alone in its class. `firsts` has a level of each class.

    ``now @ chosen`` is 1 wherever the class is taken, ``before @ chosen`` in the cell after that,
    and ``opening @ chosen`` where it begins the horizon with no level before it.
    ``entering @ flow`` is 1 at a switch to the class, and ``leaving @ flow`` at one from it.
    """

    class_of: Ints
    firsts: Ints
    previous: int
    is_cyclic: bool
    now: sparse.csr_matrix
    before: sparse.csr_matrix
    opening: sparse.csr_matrix
    entering: sparse.csr_matrix
    leaving: sparse.csr_matrix

    @property
    def cells(self) -> int:
        return int(self.now.shape[0]) // len(self.firsts)

    def rows_of(self, level: int) -> slice:
        return slice(self.class_of[level], None, len(self.firsts))


class Run(NamedTuple):
    """`level` is held from switch `begin` to switch `end`, since the cell `start` or `BEFORE`."""

    begin: int
    end: int
    level: int
    start: int


class Leeway:
    """Where the switches `free` may move, in the terms of a `Region`. It holds their `edges`."""

    def __init__(self, times: Floats, edges: Ints, free: range, low: Ints, high: Ints) -> None:
        self.times, self.edges, self.free, self.low, self.high = times, edges, free, low, high
        self.pairs = [(place, place + 1) for place in range(len(free) - 1)]
        self.gaps = [0.0] * len(self.pairs)

    def keep_between(self, switch: int, earliest: int, latest: int) -> None:
        if switch in self.free:
            place, edge = switch - self.free.start, self.edges[switch]
            self.low[place] = max(self.low[place], min(earliest, edge))
            self.high[place] = min(self.high[place], max(latest, edge))

    def keep_apart(self, first: int, second: int, gap: float) -> None:
        """The time of `second` less that of `first` stays at least `gap`."""
        present = self.times[self.edges[second]] - self.times[self.edges[first]]
        self.pairs.append((first - self.free.start, second - self.free.start))
        self.gaps.append(min(gap, present))


class LinearRule(Protocol):
    """A rule on a given grid, for a MILP."""

    def singles_out(self, levels: int) -> Bools:
        """The levels whose switches the rows must see one by one."""

    def rows(self, flow: Flow) -> list[Rows]:
        """The rule as linear constraints."""


class Rule(Protocol):
    """A rule on a given grid. Its compiled step stands beside it, and `automaton` calls that."""

    @property
    def ends(self) -> Ints:
        """The table that the step reads, by cell."""

    def describe(self) -> str:
        """The keywords that state the rule."""

    def confine(self, leeway: Leeway, run: Run) -> None:
        """Limit the times of the switches around a run."""
