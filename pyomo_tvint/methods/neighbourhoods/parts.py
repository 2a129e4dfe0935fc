"""Large neighbourhood search on a MILP: HiGHS solves a part, and the rest keeps its values.

A part is a rectangle, of some controls in a window of time. Its cost does not depend on the size of
the model. Rows that the point violates are elastic, so the same search repairs and improves.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ...continuous.highs import Effort, Highs
from ...continuous.linear_program import LinearProgram
from ...continuous.transcription import Ending, Optimum, Transcription
from ...runtime.clock import Clock
from ...runtime.compiled import Floats, Ints
from ...runtime.threads import Mapper
from ..mixed_integer import MixedInteger

_SPAN = 0.25  # a row or a column that spreads over this share of the horizon belongs to no time
_FIRST_CHOICES, _FIRST_CELLS = 24, 8  # the least in a part; fewer cells cannot move a unit's run
_MOST_CONTROLS = 100  # in a part
_STRETCH = 4  # the second shape is so many times as long, and has as many times fewer controls
_GROWTH = 1.6
_TOLERANCE = 1e-5  # in a scaled row; rounding the integers of HiGHS's point moves it so far
_EFFORT = Effort(1e-3, work=1.5e9, patience=3e8)  # for a part of the first size


def completed(
    mixed: MixedInteger, schedules: Sequence[Ints], primal: Floats, clock: Clock
) -> Floats | None:
    """The MILP's point for `schedules`, at which the model's own columns are `primal`."""
    program, point = mixed.program, mixed.start(schedules, None)
    point[: len(primal)] = primal.clip(program.lower[: len(primal)], program.upper[: len(primal)])
    unknown = np.flatnonzero(np.isnan(point))
    point[unknown] = 0.0
    rows = np.flatnonzero(program.matrix[:, unknown].getnnz(axis=1))
    found = Highs(program.restricted(unknown, rows, point), clock).branch(_EFFORT)
    if found.primal is None:
        return None
    point[unknown] = found.primal
    return point


class Parts:
    """The parts grow while HiGHS solves most of them to the end, and shrink while it solves few."""

    def __init__(self, mixed: MixedInteger, whole: Transcription, clock: Clock) -> None:
        self._program, self._whole, self._clock = mixed.program, whole, clock
        self._by_column = mixed.program.matrix.tocsc()
        time = times_of(mixed)
        self._timeless = np.flatnonzero(np.isnan(time))
        self._order = np.argsort(time, kind="stable")[: len(time) - len(self._timeless)]
        self._times = time[self._order]
        chosen = [own for of_problem in mixed.chosen for own in of_problem]
        # The columns of a control's switching follow each other. The model's own have the owner -1.
        self._owner = np.searchsorted([own[0, 0] for own in chosen], range(len(time)), "right") - 1
        self._controls, cells = len(chosen), max(map(len, chosen))
        self._groups = math.ceil(self._controls / _MOST_CONTROLS)
        self._first_length = max(_FIRST_CHOICES / mixed.choices, _FIRST_CELLS / cells)
        self._scale = self._first_length * mixed.choices / self._groups / _FIRST_CHOICES
        self._size, self._sweeps = 1.0, 0

    def sweep(
        self,
        point: Floats,
        random: np.random.Generator,
        map_: Mapper,
        goes_on: Callable[[Floats, float], bool],
    ) -> Floats:
        """Improve `point` on parts that cover the model, two at a time whatever the cores.

        `goes_on` is told the point after each pair of parts, and the work of that pair.
        """
        parts, solved = list(self._cover(random)), []
        half, scale = math.ceil(len(parts) / 2), math.sqrt(self._scale * self._size)
        effort = Effort(
            _EFFORT.gap, scale * _EFFORT.work, scale * _EFFORT.patience, self._sweeps > 0
        )
        for first in range(half):
            pair = parts[first::half]
            results = list(map_(partial(self._solve, point, effort), pair))
            point = self._merged(point, pair, results)
            solved += [found.ending is Ending.OPTIMAL for found in results]
            if not goes_on(point, sum(found.work for found in results)):
                break
        self._sweeps += 1
        self._size *= _GROWTH ** np.clip(3 * np.mean(solved) - 1, -1, 1)
        return point

    def _cover(self, random: np.random.Generator) -> Iterator[Ints]:
        """Windows that overlap by half. Every other sweep frees fewer controls for longer."""
        stretch = _STRETCH if self._controls >= 2 * _STRETCH and self._sweeps % 2 else 1
        length = min(1.0, self._first_length * self._size * stretch)
        members = math.ceil(
            self._controls * self._first_length * self._size / length / self._groups
        )
        steps = math.ceil(2 * (1 - length) / length - 1e-9)
        starts = np.linspace(0, 1 - length, steps + 1)
        starts[1:-1] += random.uniform(-0.25, 0.25) * length
        for start in starts:
            inside = self._between(start, start + length)
            # The continuous columns beside the window may follow it.
            around = np.append(
                self._between(start - length / 2, start + 2 * length), self._timeless
            )
            around = around[~self._program.is_integer[around]]
            near = np.union1d(np.append(inside, self._timeless), around)
            order = random.permutation(self._controls)
            for group in np.array_split(order, math.ceil(self._controls / members)):
                yield near[np.isin(self._owner[near], np.append(group, -1))]

    def _between(self, start: float, stop: float) -> Ints:
        return self._order[slice(*np.searchsorted(self._times, [start, stop]))]

    def _solve(self, point: Floats, effort: Effort, columns: Ints) -> Optimum:
        self._clock.check()
        whole, rows = self._whole, np.unique(self._by_column[:, columns].indices)
        part, own = self._program.restricted(columns, rows, point), rows[rows < len(whole.prices)]
        start: Floats | None = point[columns]
        if np.any(part.excess(point[columns])[: len(own)] > whole.tolerance[own]):
            part, start = part.elastic(whole.prices[own]), None
        return Highs(part, self._clock, whole.steepness).branch(effort, start)

    def _merged(self, point: Floats, pair: list[Ints], results: list[Optimum]) -> Floats:
        """The best of `point`, of each result alone, and of both together."""
        points, both = [point], point.copy()
        for columns, found in zip(pair, results, strict=True):
            if found.primal is not None and found.objective > -np.inf:
                values, alone = found.primal[: len(columns)], point.copy()
                alone[columns] = np.where(self._program.is_integer[columns], values.round(), values)
                if self.rank(alone) < self.rank(point):
                    both += alone - point
                    points.append(alone)
        if len(points) > 2 and _holds(self._program, both, len(self._whole.prices)):
            points.append(both)
        return min(points, key=self.rank)

    def rank(self, point: Floats) -> tuple[float, float]:
        """The penalty for the rows that `point` violates, and its cost."""
        whole = self._whole
        excess = self._program.excess(point)[: len(whole.prices)]
        is_violated = excess > np.maximum(whole.tolerance, _TOLERANCE / self._row_scales)
        return float(whole.prices @ (excess * is_violated)), self._program.value(point)

    @property
    def _row_scales(self) -> Floats:
        assert self._program.scales
        return self._program.scales[0][: len(self._whole.prices)]


def _holds(program: LinearProgram, point: Floats, first: int) -> bool:
    """Whether `point` is within the bounds, and meets the rows from the `first` on."""
    beyond = np.abs(point - point.clip(program.lower, program.upper))
    return bool(np.append(beyond, program.excess(point)[first:]).max() <= _TOLERANCE)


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
