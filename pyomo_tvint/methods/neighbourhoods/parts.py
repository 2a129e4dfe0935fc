"""The parts of a MILP that HiGHS solves, while the other columns keep their values.

A part is a window of time. Its own LP relaxation picks the units that may change: those in which it
differs from the best schedule, as in RINS (Danna, Rothberg and Le Pape, 2005). Rows that the point
violates are elastic, so the same sweep repairs and improves.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ...continuous.highs import Effort, Highs
from ...continuous.linear_program import LinearProgram
from ...continuous.transcription import Optimum, TerminationStatus
from ...runtime.compiled import Floats, Ints
from ...runtime.threads import Mapper
from ..base_run import BaseRun
from ..board import NOTABLE_GAIN
from ..mixed_integer import TOLERANCE, MixedInteger
from ..structure.presolve import presolve

_SPAN = 0.25  # a row or a column that spreads over this share of the horizon belongs to no time
# The first windows: fewer cells cannot move a unit's run, and fewer choices are not worth a call.
_FIRST_CELLS, _FIRST_CHOICES = 12, 24
_MOST_UNITS = 24  # that one part frees
_GROWTH = 1.6
_PART_WORK = 5e5  # for each row and column: the root node's cuts, and the heuristics after them


class Parts:
    """The windows grow while HiGHS solves most of them to the end, and otherwise shrink."""

    def __init__(self, run: BaseRun) -> None:
        mixed = run.mixed_integer
        self._run, self._program, self._unit = run, mixed.program, mixed.unit
        self._rank = partial(mixed.rank, model=run.transcription)
        self._by_column = mixed.program.matrix.tocsc()
        time = times_of(mixed)
        self._timeless = np.flatnonzero(np.isnan(time))
        self._order = np.argsort(time, kind="stable")[: len(time) - len(self._timeless)]
        self._times = time[self._order]
        self._length = max(_FIRST_CHOICES / mixed.choices, _FIRST_CELLS / mixed.cells)

    def sweep(self, point: Floats, map_: Mapper, goes_on: Callable[[Floats], bool]) -> Floats:
        """Improve `point` on parts that cover the horizon, two at a time whatever the cores."""
        parts, solved = list(self._cover()), []
        half = math.ceil(len(parts) / 2)
        for first in range(half):
            pair = parts[first::half]
            priority = self._run.random.permutation(self._unit.max() + 1)
            results = list(map_(partial(self._solve, point, priority), pair))
            point = self._merged(point, pair, results)
            solved += [found.termination is TerminationStatus.OPTIMAL for found in results]
            self._run.charge(sum(found.work for found in results))
            if not goes_on(point):
                break
        self._length = min(1.0, self._length * _GROWTH ** np.clip(3 * np.mean(solved) - 1, -1, 1))
        return point

    def _cover(self) -> Iterator[Ints]:
        """The columns of windows that overlap by half."""
        length = min(1.0, self._length)
        starts = np.linspace(0, 1 - length, math.ceil(2 * (1 - length) / length - 1e-9) + 1)
        starts[1:-1] += self._run.random.uniform(-0.25, 0.25) * length
        for start in starts:
            # The continuous columns beside the window may follow it.
            around = self._between(start - length / 2, start + 2 * length)
            around = around[~self._program.is_integer[around]]
            inside = self._between(start, start + length)
            yield np.unique(np.hstack([inside, around, self._timeless]))

    def _between(self, start: float, stop: float) -> Ints:
        return self._order[slice(*np.searchsorted(self._times, [start, stop]))]

    def _solve(self, point: Floats, priority: Ints, columns: Ints) -> Optimum:
        """The optimum's `primal` has the values of the `columns`."""
        run, size, start = self._run, self._run.transcription.steepness, point[columns]
        part, free = self._part(point, columns)
        relaxed = Highs(part.relaxed(), run.clock, size).solve()
        if (
            relaxed.termination is not TerminationStatus.OPTIMAL
            or relaxed.primal is None
            or not len(free)
        ):
            return relaxed._replace(primal=None)
        is_apart = np.abs(relaxed.primal[: len(free)] - start[free]) > TOLERANCE
        units = np.setdiff1d(self._unit[columns[free]][is_apart & part.is_integer[: len(free)]], -1)
        units = units[np.argsort(priority[units])[:_MOST_UNITS]]
        (kept,) = np.isin(self._unit[columns], np.append(units, -1)).nonzero()
        part, free = self._part(point, columns[kept])
        effort = effort_for(part, NOTABLE_GAIN)
        known = start[kept[free]] if len(part.cost) == len(free) else None  # unless it is elastic
        found = Highs(part, run.clock, size).branch(effort, known)
        found = found._replace(work=found.work + relaxed.work)
        if found.primal is None or found.objective == -np.inf:
            return found._replace(primal=None)
        start[kept[free]] = found.primal[: len(free)]
        return found._replace(primal=start)

    def _part(self, point: Floats, columns: Ints) -> tuple[LinearProgram, Ints]:
        """The program of these `columns`, and the places of those that it still has."""
        model, start = self._run.transcription, point[columns]
        rows = np.unique(self._by_column[:, columns].indices)
        part, own = self._program.restricted(columns, rows, point), rows[rows < len(model.prices)]
        if np.any(part.excess(start)[: len(own)] > model.tolerance[own]) and self._rank(point)[0]:
            return part.elastic(model.prices[own]), np.arange(len(columns))
        activity = part.matrix @ start  # which may miss a limit by a tolerance
        lower, upper = np.minimum(part.row_lower, activity), np.maximum(part.row_upper, activity)
        part, free, _ = reduced(part._replace(row_lower=lower, row_upper=upper))
        return part._replace(offset=0.0), free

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


def reduced(part: LinearProgram) -> tuple[LinearProgram, Ints, Floats]:
    """The program that presolve leaves, its columns, and a point with the values of the others.

    HiGHS would presolve too, but its work is counted by the size of what it gets.
    """
    part = presolve(part) or part
    is_free = part.lower < part.upper
    free, held = np.flatnonzero(is_free), np.where(is_free, 0.0, part.lower)
    rows = np.flatnonzero(np.isfinite(part.row_lower) | np.isfinite(part.row_upper))
    return part.restricted(free, rows, held)._replace(offset=part.value(held)), free, held


def branch_within(
    run: BaseRun, lower: Floats, upper: Floats, gap: float, start: Floats | None = None
) -> Floats | None:
    """HiGHS's best point of the MILP within narrower bounds, which a `start` has to meet."""
    part, free, point = reduced(run.mixed_integer.program._replace(lower=lower, upper=upper))
    highs = Highs(part, run.clock, run.transcription.steepness)
    found = highs.branch(effort_for(part, gap), None if start is None else start[free])
    run.charge(found.work)
    if found.primal is None:
        return None
    point[free] = found.primal
    return point


def effort_for(part: LinearProgram, gap: float) -> Effort:
    return Effort(gap, _PART_WORK * sum(part.matrix.shape))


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
