"""The derivatives of F in the switching times, and a quasi-Newton method on them.

With the jump ``mu_j`` at time ``t_j`` and the gradient ``g`` of F::

    dF/dt_j = -mu_j g(t_j)
    Hessian = diag(-mu_j g'(t_j)) + [mu_j mu_k F''(t_j, t_k)]

The cost table has ``mu_j g`` in every cell, and so the first derivative and the diagonal term. The
second term couples the switches, and is measured by moving one switch by one cell. Every iterate is
rounded to the grid, since a model that is not affine has no meaning at a fractional control.
"""

from contextlib import suppress
from itertools import chain
from typing import NamedTuple

import numpy as np

from ...errors import DivergenceError
from ...problem.iterate import Iterate
from ...problem.segments import Segments
from ...runtime.compiled import Floats, Ints
from ...runtime.lean import in_place
from ...subproblem.rules.forms import Leeway
from ..evaluator import Evaluator
from ..merit import Merit
from .hessian import HUGE, convexified, updated
from .newton_step import Region, best_edges

# A Hessian costs one evaluation per switch, so this many switches move at a time.
WINDOW = 48
# A trial goes on while this multiple of the predicted decrease would reach its goal. Far from
# the optimum the curvature is too high, so the prediction falls short.
_OPTIMISM = 2.0
_STEP_WORK, _CUBIC_WORK = 4e5, 50  # measured nanoseconds of the dense algebra of a step


class Timing:
    """An iterate, seen as a function of the times of the switches ``free``."""

    def __init__(
        self,
        evaluator: Evaluator,
        merit: Merit,
        iterate: Iterate,
        segments: Segments,
        free: range | None = None,
    ) -> None:
        self.evaluator, self.iterate, self.segments = evaluator, iterate, segments
        self.merit = merit
        self.free = range(1, len(segments.rows)) if free is None else free
        self.cells = segments.edges[self.free.start : self.free.stop]
        self._times = evaluator.problem.grid.edges
        rows = segments.rows[self.free.start - 1 : self.free.stop]
        distinct: dict[tuple[int, ...], int] = {}
        self._modes = np.array(
            [distinct.setdefault(tuple(r), len(distinct)) for r in rows.tolist()]
        )
        self._levels = np.array(list(distinct))
        self._differentiate()

    @classmethod
    def of(
        cls, evaluator: Evaluator, merit: Merit, iterate: Iterate, segments: Segments, free: range
    ) -> "Timing | None":
        """The timing, or None if the simulation diverges or its derivatives are too large."""
        with suppress(DivergenceError):
            if abs(merit(iterate)) < HUGE:
                timing = cls(evaluator, merit, iterate, segments, free)
                return timing if timing._is_usable else None
        return None

    def moved(self, cells: Ints) -> "Timing | None":
        """Like `of`, with the free switches at other edges."""
        other = Timing.__new__(Timing)  # much quicker than copy.copy
        vars(other).update(vars(self))
        other.cells, (other.iterate, other.segments) = cells, self.at(cells)
        with suppress(DivergenceError):
            if abs(self.merit(other.iterate)) < HUGE:
                other._differentiate()
                return other if other._is_usable else None
        return None

    def _differentiate(self) -> None:
        cells, last = self.cells, len(self.iterate.schedule) - 1
        sides = np.concatenate([np.maximum(cells - 1, 0), np.minimum(cells, last)])
        costs, self._barred = self.evaluator.cost_rows(
            self.merit, self.iterate, self._levels, sides
        )
        self.slope, self.diagonal = np.empty(len(cells)), np.empty(len(cells))
        self._is_usable = _derivatives(
            self._times, sides, self._modes, costs, self.slope, self.diagonal
        )

    def at(self, cells: Ints) -> tuple[Iterate, Segments]:
        """Evaluate the same segments with the free switches at other edges."""
        edges = self.segments.edges.copy()
        edges[self.free.start : self.free.stop] = cells
        segments = Segments(edges, self.segments.rows)
        return self.evaluator.evaluate(segments.schedule()), segments

    def keys(self) -> list[tuple[int, bytes]]:
        """What identifies each switch in another schedule."""
        edges, rows = self.segments
        return [(int(edges[j]), rows[j - 1 : j + 1].tobytes()) for j in self.free]

    def curvature(self, known: "Curvature | None" = None, direction: int = 1) -> "Curvature":
        """Measure the coupling term, by moving each switch in `direction` where there is room.

        Entries between switches that are `known` are reused.
        """
        keys = self.keys()
        positions = np.array([-1 if known is None else known.row_of.get(key, -1) for key in keys])
        matrix, measured = np.zeros((2, len(keys), len(keys)))
        for switch in np.flatnonzero(positions < 0).tolist():
            column = self._probe(switch, direction)
            if column is not None:
                matrix[:, switch], measured[:, switch] = column, 1.0
        matrix = (matrix + matrix.T) / np.maximum(measured + measured.T, 1.0)
        if known is not None:
            old = np.flatnonzero(positions >= 0)
            matrix[old[:, None], old] = known.matrix[positions[old, None], positions[old]]
        return self.holding(matrix)

    def holding(self, matrix: Floats) -> "Curvature":
        """Label `matrix` as the coupling term of these switches."""
        return Curvature({key: place for place, key in enumerate(self.keys())}, matrix)

    def _probe(self, switch: int, direction: int) -> Floats | None:
        edges, index = self.segments.edges, self.free[switch]
        for edge in (edges[index] + direction, edges[index] - direction):
            if edges[index - 1] <= edge <= edges[index + 1]:
                cells = self.cells.copy()
                cells[switch] = edge
                if moved := self.moved(cells):
                    shift = self._times[edge] - self._times[edges[index]]
                    column = (moved.slope - self.slope) / shift
                    column[switch] -= self.diagonal[switch]
                    return column
        return None

    def region(self, radius: float) -> Region:
        """Where the switches may go: in order, within `radius`, and within the rules."""
        problem, times = self.evaluator.problem, self._times
        (edges, rows), first, stop = self.segments, self.free.start, self.free.stop
        now = times[self.cells]
        low = np.maximum(times.searchsorted(now - radius), edges[first - 1])
        high = np.minimum(times.searchsorted(now + radius, "right") - 1, edges[stop])
        if (barred := self._barred) is not None and barred.any():
            for switch, cell in enumerate(self.cells):
                earlier = barred[low[switch] : cell, self._modes[switch + 1]][::-1]
                later = barred[cell : high[switch], self._modes[switch]]
                low[switch] = cell - np.append(earlier, True).argmax()
                high[switch] = cell + np.append(later, True).argmax()
        leeway = Leeway(times, edges, self.free, low, high)
        for switching, levels in zip(problem.switching, rows.T, strict=True):
            switching.confine(leeway, levels)
        pairs = np.fromiter(chain.from_iterable(leeway.pairs), np.int64).reshape(-1, 2)
        return Region(low, high, pairs, np.array(leeway.gaps))

    def hessian(self, curvature: "Curvature") -> Floats:
        """The Hessian, made positive definite."""
        length = self.evaluator.problem.grid.length
        return convexified(curvature.matrix + np.diag(self.diagonal), self.slope, length)

    def newton_step(self, hessian: Floats, radius: float) -> tuple[Ints, float]:
        self.evaluator.charge(_STEP_WORK + _CUBIC_WORK * len(hessian) ** 3)
        return best_edges(self._times, self.cells, self.slope, hessian, self.region(radius))

    def may_reach(self, goal: float, hessian: Floats) -> bool:
        """Whether retiming could plausibly take the merit below `goal`."""
        _, decrease = self.newton_step(hessian, self.evaluator.problem.grid.length)
        return self.merit(self.iterate) - _OPTIMISM * decrease < goal


class Curvature(NamedTuple):
    """The coupling term of the Hessian. `row_of` gives the row of each switch, by its key."""

    row_of: dict[tuple[int, bytes], int]
    matrix: Floats


def optimize_times(timing: Timing, curvature: Curvature, goal: float = np.inf) -> Timing:
    """Quasi-Newton steps from `timing`. Give up early if the merit will not get below `goal`."""
    grid, merit = timing.evaluator.problem.grid, timing.merit
    hessian, radius = timing.hessian(curvature), grid.length
    best = current = timing
    while True:  # each failure from the best point halves the radius, so the loop ends
        cells, decrease = current.newton_step(hessian, radius)
        if current is best and merit(best.iterate) - _OPTIMISM * decrease >= goal:
            break
        if cells.tolist() in (current.cells.tolist(), best.cells.tolist()):
            if current is best:
                break
            current = best
            continue
        shift = grid.edges[cells] - grid.edges[current.cells]
        if trial := current.moved(cells):
            hessian = updated(hessian, shift, trial.slope - current.slope)
        if trial is not None and merit.improves(trial.iterate, best.iterate):
            best = current = trial
            radius *= 2
        elif current is best:
            radius = np.abs(shift).max() / 2
            # In a curved valley a good step lands on the wall, so it gets one correction.
            current = trial or best
        else:
            current = best
    return best


@in_place
def _derivatives(
    times: Floats, sides: Ints, modes: Ints, costs: Floats, slope: Floats, diagonal: Floats
) -> bool:
    """Fill in `slope` and `diagonal`, and return whether they are of a usable size.

    `sides` has the cell before each switch and then the cell after each, and `costs` their rows.
    """
    count, is_usable = len(slope), True
    for early in range(count):
        late, old, new = early + count, modes[early], modes[early + 1]
        first = times[sides[early] + 1] - times[sides[early]]
        second = times[sides[late] + 1] - times[sides[late]]
        before = (costs[early, old] - costs[early, new]) / first
        after = (costs[late, old] - costs[late, new]) / second
        # Where a switch can move one way only, that side gives its slope.
        if not abs(before) < np.inf:
            before = after if abs(after) < np.inf else 0.0
        if not abs(after) < np.inf:
            after = before
        slope[early] = (before * second + after * first) / (first + second)
        diagonal[early] = 2 * (after - before) / (first + second)
        is_usable &= abs(slope[early]) < HUGE and abs(diagonal[early]) < HUGE
    return is_usable
