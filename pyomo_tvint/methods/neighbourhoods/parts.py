"""The parts of a MILP that HiGHS solves, while the other columns keep their values.

A part is a rectangle, of some units in a window of time. Rows that the point violates are elastic,
so the same sweep repairs and improves.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ...continuous.highs import Effort, Highs
from ...continuous.linear_program import LinearProgram
from ...continuous.transcription import Ending, Optimum
from ...runtime.compiled import Floats, Ints
from ...runtime.threads import Mapper
from ..base_run import BaseRun
from ..board import NOTABLE_GAIN
from ..mixed_integer import TOLERANCE, MixedInteger
from ..structure.presolve import presolve

_SPAN = 0.25  # a row or a column that spreads over this share of the horizon belongs to no time
# The first parts: fewer cells cannot move a unit's run, and fewer choices are not worth a call.
_FIRST_CELLS, _FIRST_UNITS, _FIRST_CHOICES = 8, 16, 24
_STRETCH = 4  # the second shape is so many times as long, and has as many times fewer units
_GROWTH = 1.6
_PART_WORK = 5e5  # for each row and column: the root node's cuts, and the heuristics after them


class Parts:
    """The parts grow while HiGHS solves most of them to the end, and shrink while it solves few."""

    def __init__(self, run: BaseRun) -> None:
        mixed = run.mixed_integer
        self._run, self._program, self._unit = run, mixed.program, mixed.unit
        self._rank = partial(mixed.rank, model=run.transcription)
        self._by_column = mixed.program.matrix.tocsc()
        time = times_of(mixed)
        self._timeless = np.flatnonzero(np.isnan(time))
        self._order = np.argsort(time, kind="stable")[: len(time) - len(self._timeless)]
        self._times, self._units = time[self._order], int(mixed.unit.max()) + 1
        self._first_length = max(_FIRST_CHOICES / mixed.choices, _FIRST_CELLS / mixed.cells)
        self._size, self._sweeps = 1.0, 0

    def sweep(self, point: Floats, map_: Mapper, goes_on: Callable[[Floats], bool]) -> Floats:
        """Improve `point` on parts that cover the horizon, two at a time whatever the cores."""
        parts, solved = list(self._cover(point)), []
        half = math.ceil(len(parts) / 2)
        for first in range(half):
            pair = parts[first::half]
            results = list(map_(partial(self._solve, point), pair))
            point = self._merged(point, pair, results)
            solved += [found.ending is Ending.OPTIMAL for found in results]
            self._run.charge(sum(found.work for found in results))
            if not goes_on(point):
                break
        self._sweeps += 1
        self._size *= _GROWTH ** np.clip(3 * np.mean(solved) - 1, -1, 1)
        return point

    def _cover(self, point: Floats) -> Iterator[Ints]:
        """Windows that overlap by half. Every other sweep frees fewer units for longer."""
        random, first_units = self._run.random, min(self._units, _FIRST_UNITS)
        stretch = _STRETCH if self._units >= 2 * _STRETCH and self._sweeps % 2 else 1
        widening = math.sqrt(self._size) if self._units > first_units else self._size
        length = min(1.0, self._first_length * widening * stretch)
        members = math.ceil(first_units * self._first_length * self._size / length)
        starts = np.linspace(0, 1 - length, math.ceil(2 * (1 - length) / length - 1e-9) + 1)
        starts[1:-1] += random.uniform(-0.25, 0.25) * length
        for start in np.tile(starts, stretch):
            inside = self._between(start, start + length)
            # The continuous columns beside the window may follow it.
            around = self._between(start - length / 2, start + 2 * length)
            around = around[~self._program.is_integer[around]]
            near = np.unique(np.concatenate([inside, around, self._timeless]))
            freed = self._drawn(point, inside, members)
            yield near[np.isin(self._unit[near], np.append(freed, -1))]

    def _drawn(self, point: Floats, inside: Ints, count: int) -> Ints:
        """Units at random, mostly those that differ from the LP's optimum, as in RINS."""
        run, is_apart = self._run, np.zeros(self._units, bool)
        if run.board.relaxed is not None and (relaxed := run.linear_relaxation.primal) is not None:
            inside = inside[self._program.is_integer[inside] & (self._unit[inside] >= 0)]
            is_apart[self._unit[inside[np.abs(point - relaxed)[inside] > TOLERANCE]]] = True
        # The units that agree with the LP share a third of the weight.
        weights = np.where(is_apart, 2 / max(1, is_apart.sum()), 1 / max(1, (~is_apart).sum()))
        count = min(count, self._units)
        return run.random.choice(self._units, count, replace=False, p=weights / weights.sum())

    def _between(self, start: float, stop: float) -> Ints:
        return self._order[slice(*np.searchsorted(self._times, [start, stop]))]

    def _solve(self, point: Floats, columns: Ints) -> Optimum:
        run, model, start = self._run, self._run.transcription, point[columns]
        run.clock.check()
        rows = np.unique(self._by_column[:, columns].indices)
        part, own = self._program.restricted(columns, rows, point), rows[rows < len(model.prices)]
        is_broken = np.any(part.excess(start)[: len(own)] > model.tolerance[own])
        is_elastic = is_broken and self._rank(point)[0] > 0
        free: Ints = np.arange(len(columns))
        if is_elastic:
            part = part.elastic(model.prices[own])
        else:
            part, free = _reduced(part, start)
        if not len(free):
            return Optimum(Ending.OPTIMAL, None, None, np.inf, 0.0)
        effort = Effort(NOTABLE_GAIN, _PART_WORK * sum(part.matrix.shape))
        highs = Highs(part, run.clock, model.steepness)
        found = highs.branch(effort, None if is_elastic else start[free])
        if found.primal is None or found.objective == -np.inf:
            return found._replace(primal=None)
        start[free] = found.primal[: len(free)]
        return found._replace(primal=start)

    def _merged(self, point: Floats, pair: list[Ints], results: list[Optimum]) -> Floats:
        """The best of `point`, of each result alone, and of both together."""
        points, both, rank = [point], point.copy(), self._rank
        for columns, found in zip(pair, results, strict=True):
            if (values := found.primal) is not None:
                alone = point.copy()
                alone[columns] = np.where(self._program.is_integer[columns], values.round(), values)
                if rank(alone) < rank(point):
                    both += alone - point
                    points.append(alone)
        if len(points) > 2 and _holds(self._program, both, len(self._run.transcription.prices)):
            points.append(both)
        return min(points, key=rank)


def _reduced(part: LinearProgram, start: Floats) -> tuple[LinearProgram, Ints]:
    """The `part` without what presolve decides, and the columns that are left.

    HiGHS would find that too, but work is counted by the size of what it gets.
    """
    activity = part.matrix @ start  # which may miss a limit by a tolerance
    lower, upper = np.minimum(part.row_lower, activity), np.maximum(part.row_upper, activity)
    reduced = presolve(part._replace(row_lower=lower, row_upper=upper)) or part
    free = np.flatnonzero(reduced.lower < reduced.upper)
    rows = np.flatnonzero(np.isfinite(reduced.row_lower) | np.isfinite(reduced.row_upper))
    return reduced.restricted(free, rows, start), free


def _holds(program: LinearProgram, point: Floats, first: int) -> bool:
    """Whether `point` is within the bounds, and meets the rows from the `first` on."""
    beyond = np.abs(point - point.clip(program.lower, program.upper))
    return bool(np.append(beyond, program.excess(point)[first:]).max() <= TOLERANCE)


def times_of(mixed: MixedInteger) -> Floats:
    """Each column lies at the time of the nearest one whose time is known, going by the rows."""
    reads = mixed.program.matrix.astype(bool)
    time, cells = mixed.time.copy(), mixed.cells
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
