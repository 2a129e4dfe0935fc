"""Starts, stops and cycles as linear rows. `problem.lowering` has the same rules as graphs."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...runtime.compiled import Bools, Ints
from .dwell import covering, runs_that_cover
from .forms import BEFORE, NO_LEVEL, Flow, Rows


class StartLimit(NamedTuple):
    """At most ``most[w]`` switches from the level `off` enter the cells whose `window` is w."""

    off: int
    window: Ints
    most: Ints

    def singles_out(self, levels: int) -> Bools:
        return np.arange(levels) == self.off

    def rows(self, flow: Flow) -> list[Rows]:
        within = sparse.csr_matrix((np.ones(flow.cells), (self.window, np.arange(flow.cells))))
        own = flow.rows_of(self.off)
        return [
            Rows(within @ flow.now[own] * 0, within @ flow.leaving[own], self.most.astype(float))
        ]


class Flag(NamedTuple):
    """``chosen[i] @ weights`` is 1 where cell i has a start, or else a stop, and 0 elsewhere.

    With `ends`, by cell and level, a start counts only if the run before it has reached its end.
    """

    off: int
    is_start: bool
    ends: Ints | None
    weights: Ints

    def singles_out(self, levels: int) -> Bools:
        return np.arange(levels) == self.off

    def rows(self, flow: Flow) -> list[Rows]:
        own, zeros = flow.rows_of(self.off), np.zeros(flow.cells)
        flag = sparse.kron(sparse.identity(flow.cells), self.weights[None], "csr")
        switch = (flow.leaving if self.is_start else flow.entering)[own]
        if self.ends is None:
            return [Rows(flag, -switch, zeros, is_equality=True)]
        # A start with no flag needs a recent stop. One with a flag excludes each such stop, and no
        # two of them can follow the same one.
        opened, entered, carried_over = runs_that_cover(self.ends, flow.firsts == self.off, flow)
        opened, entered = (opened - flow.opening)[own], (entered - flow.entering)[own]
        lengths = self.ends[:BEFORE, self.off] - np.arange(flow.cells)
        soon_after = (covering(lengths[:, None]) - sparse.identity(flow.cells)).T
        was_off = 1.0 * (np.arange(flow.cells) == 0) * (flow.previous == self.off)
        rows = [
            Rows(flag, -switch, zeros),
            Rows(-flag - opened, switch - entered, carried_over[own]),
            Rows(soon_after @ flag - flow.before[own], 0 * switch, was_off),
        ]
        if flow.previous != NO_LEVEL:
            rows.append(Rows(flag, 0 * switch, zeros).take(carried_over[own] > 0))
        return rows


class Closure(NamedTuple):
    """The level of the first cell names the `own` level of the last, as its `before`.

    A level that names another than its own stands in the first cell only.
    """

    own: Ints
    before: Ints

    def singles_out(self, levels: int) -> Bools:
        return np.zeros(levels, bool)

    def rows(self, flow: Flow) -> list[Rows]:
        cell, levels = np.arange(flow.cells)[None], np.arange(self.own.max() + 1)[:, None]
        named = sparse.kron(1.0 * (cell == 0), 1.0 * (self.before == levels))
        taken = sparse.kron(1.0 * (cell == flow.cells - 1), 1.0 * (self.own == levels))
        later = sparse.kron(1.0 * (cell > 0), 1.0 * (self.before != self.own)[None])
        on_chosen = sparse.vstack([named - taken, later], "csr")
        on_flow = sparse.csr_matrix((len(levels) + 1, flow.entering.shape[1]))
        return [Rows(on_chosen, on_flow, np.zeros(len(levels) + 1), is_equality=True)]
