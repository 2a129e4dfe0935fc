"""Dwell times: how long a run of one level lasts."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...runtime.compiled import Bools, Floats, Ints
from ...runtime.lean import inlined
from .forms import BEFORE, BROKEN, NO_LEVEL, Flow, Leeway, Rows, Run


class MinDwell(NamedTuple):
    """A run of level l from cell i lasts at least ``length[l]``: to the edge ``ends[i, l]``.

    The end of the horizon may cut it short. On a cycle the edges are counted on past the last.
    """

    ends: Ints
    length: Floats

    def describe(self) -> str:
        return "min_dwell"

    def singles_out(self, levels: int) -> Bools:
        unbound = np.append(np.arange(1, len(self.ends)), 0)[:, None]
        return np.count_nonzero(self.ends > unbound, axis=0) > 0

    def rows(self, flow: Flow) -> list[Rows]:
        """The turn-on inequalities of Rajan and Takriti (2005): a recent start holds on."""
        binds = self.singles_out(len(self.length))[flow.firsts]
        on_chosen, on_flow, carried_over = runs_that_cover(self.ends, binds, flow)
        return [Rows(on_chosen - flow.now, on_flow, -carried_over).take(np.tile(binds, flow.cells))]

    def confine(self, leeway: Leeway, run: Run) -> None:
        times, length = leeway.times, self.length[run.level]
        if run.end == len(leeway.edges) - 1:
            return
        if run.begin not in leeway.free:
            leeway.keep_between(run.end, self.ends[run.start, run.level], len(times))
        elif run.end in leeway.free:
            leeway.keep_apart(run.begin, run.end, length)
        else:
            after = np.searchsorted(times, times[leeway.edges[run.end]] - length, "right")
            leeway.keep_between(run.begin, 0, int(after) - 1)


@inlined
def min_dwell_step(cell: int, begins: bool, release: int, own_end: int) -> int:
    """The edge at which the run may end: `release`, or `own_end` if a new one `begins`."""
    if not begins:
        return release
    return own_end if cell >= release else BROKEN


class MaxDwell(NamedTuple):
    """A run of level l from cell i lasts at most ``length[l]``: to the edge ``ends[i, l]``."""

    ends: Ints
    length: Floats

    def describe(self) -> str:
        return "max_dwell"

    def singles_out(self, levels: int) -> Bools:
        return self.length < np.inf

    def rows(self, flow: Flow) -> list[Rows]:
        """The level implies a recent start. Where no run can be too long, there is no row."""
        earliest = np.where(self.length < np.inf, 0, flow.cells)
        earliest = (earliest if flow.is_cyclic else self.ends.min(axis=0))[flow.firsts]
        on_chosen, on_flow, carried_over = runs_that_cover(self.ends, earliest < flow.cells, flow)
        binds = np.arange(flow.cells)[:, None] >= earliest
        return [Rows(flow.now - on_chosen, -on_flow, carried_over).take(binds.ravel())]

    def confine(self, leeway: Leeway, run: Run) -> None:
        times, length = leeway.times, self.length[run.level]
        if run.begin not in leeway.free:
            leeway.keep_between(run.end, 0, self.ends[run.start, run.level])
        elif run.end not in leeway.free:
            earliest = np.searchsorted(times, times[leeway.edges[run.end]] - length)
            leeway.keep_between(run.begin, int(earliest), len(times))
        elif length < np.inf:
            leeway.keep_apart(run.end, run.begin, -length)


@inlined
def max_dwell_step(cells: int, start: int, until: int, deadline: int) -> int:
    """The age at the edge `until` of a run since `start`; 0 if it may last to the horizon's end."""
    if until > deadline:
        return BROKEN
    return until - start if deadline < cells else 0


def runs_that_cover(
    ends: Ints, wanted: Bools, flow: Flow
) -> tuple[sparse.csr_matrix, sparse.csr_matrix, Floats]:
    """For each cell and `wanted` class, the runs that have begun and not reached their `ends`.

    Their number has terms in `chosen` and in `flow`, and a constant.
    """
    covers = covering((ends[:BEFORE, flow.firsts] - np.arange(flow.cells)[:, None]) * wanted)
    carried_over = np.zeros((flow.cells, len(wanted)))
    if flow.previous != NO_LEVEL:
        carried_over[: ends[BEFORE, flow.previous], flow.class_of[flow.previous]] = 1.0
    return covers @ flow.opening, covers @ flow.entering, carried_over.ravel()


def covering(lengths: Ints) -> sparse.csr_matrix:
    """Column (i, k) is 1 in the rows (j, k) of the ``lengths[i, k]`` cells j from i on."""
    size, stride, lengths = lengths.size, lengths.shape[1], lengths.ravel()
    start = np.repeat(np.arange(size), lengths)
    offset = np.arange(len(start)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    entries = (np.ones(len(start)), ((start + offset * stride) % size, start))
    return sparse.csr_matrix(entries, shape=(size, size))
