"""A large MILP, one window of time after another.

The columns outside a window keep their values, so each step costs the same however large the
model is, and the point stays feasible.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ...continuous.highs import Effort, Highs
from ...continuous.linear_program import LinearProgram
from ...runtime.clock import Clock
from ...runtime.compiled import Floats, Ints
from ..mixed_integer import MixedInteger

_SPAN = 0.25  # a row or a column that spreads over this share of the horizon belongs to no time
_MOST_GROWTHS = 2  # a window of twice the length, looking seven ahead, that fails is no accident
_FAILURES_WORK = 8e9  # for windows that find nothing, and a quarter of that of the others


class Windows:
    """Each column has a `position` in [0, 1), or NaN if it belongs to every window.

    The continuous columns may follow for one more length beyond a window.
    """

    def __init__(self, program: LinearProgram, position: Floats, clock: Clock, size: float) -> None:
        self._program, self._clock, self._size = program, clock, size
        self._credit = _FAILURES_WORK
        self._by_column = program.matrix.tocsc()
        self._everywhere = np.flatnonzero(np.isnan(position))
        self._order = np.argsort(position, kind="stable")[: len(position) - len(self._everywhere)]
        self._positions = position[self._order]

    def _between(self, start: float, stop: float) -> Ints:
        return self._order[slice(*np.searchsorted(self._positions, [start, stop]))]

    def _continuous(self, start: float, stop: float) -> Ints:
        columns = self._between(start, stop)
        return columns[~self._program.is_integer[columns]]

    def _part(self, columns: Ints, primal: Floats) -> LinearProgram:
        rows = np.unique(self._by_column[:, columns].indices)
        return self._program.restricted(columns, rows, primal)

    def relax_and_fix(
        self, relaxed: Floats, length: float, step: float, effort: Effort
    ) -> Floats | None:
        """Make `relaxed` integral, a `step` at a time, or return None.

        The time ahead stays relaxed, to lead back to the relaxation. A window that fails grows.
        """
        primal, start, growth = relaxed.copy(), 0.0, 0
        while start < 1:
            if self._credit <= 0:
                return None
            first, stop = start - growth * step, start + length
            reach = length * (1 + 3 * growth)
            decided, behind = self._between(first, stop), max(reach / 2, stop + reach - 1)
            others = self._between(stop, stop + reach), self._continuous(first - behind, first)
            columns = np.concatenate([decided, *others, self._everywhere])
            part = self._part(columns, primal)
            is_decided = np.arange(len(columns)) < len(decided)
            part = part._replace(is_integer=part.is_integer & (is_decided | (stop >= 1)))
            work = min(effort.work * 4**growth, self._credit)
            found = self._branch(part, effort._replace(work=work), None)
            if found is not None:
                primal[columns] = found
                start, growth = (1.0 if stop >= 1 else start + step), 0
            elif (growth := growth + 1) > _MOST_GROWTHS:
                return None
        return primal

    def fix_and_optimize(
        self, primal: Floats, length: float, step: float, offset: float, effort: Effort
    ) -> Floats:
        """Improve a feasible point. The first window begins `offset` steps early."""
        primal = primal.copy()
        for start in np.arange(-offset * step, 1, step):
            stop = start + length
            beside = (
                self._continuous(start - length / 2, start),
                self._continuous(stop, stop + length),
            )
            columns = np.concatenate([self._between(start, stop), *beside, self._everywhere])
            part = self._part(columns, primal)
            found = self._branch(part, effort, primal[columns])
            if found is not None and part.value(found) < part.value(primal[columns]):
                primal[columns] = found
        return primal

    def _branch(self, part: LinearProgram, effort: Effort, start: Floats | None) -> Floats | None:
        self._clock.check()
        found = Highs(part, self._clock, self._size).branch(effort, start)
        if found.primal is None or found.objective == -np.inf:
            self._credit -= found.work
            return None
        self._credit += found.work / 4
        return np.where(part.is_integer, np.rint(found.primal), found.primal)


def times_of(mixed: MixedInteger) -> Floats:
    """Each column lies at the time of the nearest one whose time is known, going by the rows."""
    reads = mixed.program.matrix.astype(bool)
    time, cells = mixed.time.copy(), len(np.unique(mixed.time[~np.isnan(mixed.time)]))
    many = max(_SPAN * cells, 8)
    is_global = np.isnan(time) & (reads.getnnz(axis=0) > many)
    reads = reads[:, np.flatnonzero(~is_global)]
    time = time[~is_global]
    known = reads[:, ~np.isnan(time)].tocoo()
    earliest, latest = np.ones(reads.shape[0]), np.zeros(reads.shape[0])
    np.minimum.at(earliest, known.row, time[~np.isnan(time)][known.col])
    np.maximum.at(latest, known.row, time[~np.isnan(time)][known.col])
    is_long = (latest - earliest > _SPAN) | (
        (known.getnnz(axis=1) == 0) & (reads.getnnz(axis=1) > max(many, cells / 2))
    )
    reads = reads[~is_long]
    graph = sparse.bmat([[None, reads.T], [reads, None]], "csr")
    sources = np.flatnonzero(~np.isnan(time))
    *_, nearest = csgraph.dijkstra(
        graph, indices=sources, unweighted=True, min_only=True, return_predecessors=True
    )
    nearest = nearest[: len(time)]
    times = np.full(len(mixed.time), np.nan)
    times[~is_global] = np.where(nearest >= 0, time[nearest.clip(0)], np.nan)
    return times
