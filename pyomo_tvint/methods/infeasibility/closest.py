"""The plan that comes closest to a feasible one, and the first cell that no plan gets through.

What may be missed comes in tiers, and a tier is opened only if those before it leave no plan:

0. targets: the limits of stores, and sums over time;
1. the other bounds, and the inequalities on continuous variables;
2. the inequalities on integers alone;
3. the equalities, which are the balances, and the rows of a curve.
"""

import enum
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...continuous.linear_program import LinearProgram
from ...runtime.compiled import Bools, Floats, Ints
from ..structure.divisibility import attainable_limits
from ..structure.stages import spans_of
from .subsystem import MISSED

_TIERS = 4
_PRICE = 1e4  # of missing a row by its size, as a multiple of the largest cost
# Within a tier a demand is missed before a capacity, and that before a flow runs backward.
_CAPACITY, _BACKWARD, _BALANCE = 4.0, 16.0, 64.0
# How far a store may leave its bounds, in its sizes. The recursion needs ends, and is the more
# exact the nearer they are, so each is tried only if the one before it is in the way.
_STORE_REACHES = 64.0, 64.0**2, 64.0**3, 64.0**4


class Aim(enum.Enum):
    """Of a solve. Only in a plan do the model's own costs count."""

    ANY_POINT, LEAST_MISS, PLAN = range(3)


class Answer(NamedTuple):
    """Without a `primal`, a program is infeasible if that `is_proved`. With one, it is optimal."""

    is_proved: bool
    primal: Floats | None = None
    schedules: list[Ints] | None = None


# Solves a program, whose columns have the given cells, under the controls' rules.
Solver = Callable[[LinearProgram, Ints, Aim], Answer]


class Miss(NamedTuple):
    """Of a row, or else of the lower (`side` 0) or the upper (`side` 1) bound of a column."""

    place: int
    side: int | None
    amount: float


class Closest:
    """Of the first rows and columns of `program`, those that are `own` may be missed.

    Of the first rows, `is_curve` marks those of a Piecewise. `cost_size` is the largest cost.
    """

    def __init__(
        self,
        program: LinearProgram,
        own: tuple[Bools, Bools],
        is_curve: Bools,
        cell_of: Ints,
        families: Ints,
        cost_size: float,
        solve: Solver,
    ) -> None:
        self._program, self._cell_of, self._solve = program, cell_of, solve
        self._price, entries = _PRICE * cost_size, program.matrix.tocoo()
        count, row, column = len(program.row_lower), entries.row, entries.col
        first, last = spans_of(row, cell_of[column], count)
        self._time = last.clip(0)

        def counted(is_marked: Bools) -> Ints:
            return np.bincount(row[is_marked], minlength=count)

        is_equality, is_real = np.isfinite(program.row_lower), ~program.is_integer
        is_store = np.zeros(len(cell_of), bool)
        is_store[column[is_equality[row] & (cell_of[column] < last[row])]] = True
        is_carried = np.bincount(families, is_store[: len(families)]) >= 0.4 * np.bincount(families)
        is_store[: len(families)] = is_carried[families]
        self._is_store = is_store = is_store & is_real
        terms, reals = np.diff(program.matrix.indptr), counted(is_real[column])
        is_sum = (last > first + 1) & (counted(entries.data > 0) % terms.clip(1) == 0)
        is_end = ((terms == 1) & (last > 0)) | (2 * (last - first) > cell_of.max(initial=0) + 1)
        is_target = (counted(is_store[column]) == terms) & (~is_equality | is_end)
        self._row_tier = np.select([is_target | is_sum, is_equality, reals == 0], [0, 3, 2], 1)
        self._row_tier[np.flatnonzero(is_curve)] = _TIERS - 1
        self._row_tier[~np.pad(own[0], (0, count - len(own[0])))] = _TIERS
        is_switched = (reals > 0) & (reals < terms) & (self._row_tier == 1)
        self._weights = np.select([self._row_tier == 3, is_switched], [_BALANCE, _CAPACITY], 1.0)
        self._column_tier = np.select([is_store, is_real], [0, 1], _TIERS)
        self._column_tier[~np.pad(own[1], (0, len(cell_of) - len(own[1])))] = _TIERS

    def plan(self, reached: int) -> Answer:
        """It meets all before the cell `reached`, misses as little as it can, and costs least."""
        return self._least_miss(
            self._program, self._time >= reached, self._cell_of >= reached, Aim.PLAN
        )

    def breaks_balance(self, primal: Floats) -> bool:
        rows = [miss.place for miss in self._misses(self._program, primal) if miss.side is None]
        return bool(np.any(self._row_tier[rows] == _TIERS - 1))

    def first_miss(self, primal: Floats) -> int | None:
        cells = [
            self._time[miss.place] if miss.side is None else self._cell_of[miss.place]
            for miss in self._misses(self._program, primal)
        ]
        return int(min(cells)) if cells else None

    def first_failure(self) -> int | None:
        """The first cell such that the rows up to it conflict; -1 if the controls do by themselves.

        None if that is not proved.
        """
        cells = int(self._time.max(initial=0)) + 1
        reached, failed = -1, cells
        while reached < failed:
            cell = (reached + failed) // 2
            answer = self._solve(self._up_to(cell), self._cell_of, Aim.ANY_POINT)
            if answer.primal is not None:
                reached = cell + 1
            elif answer.is_proved:
                failed = cell
            else:
                return None
        return failed if failed < cells else None

    def least_misses(self, cell: int) -> list[Miss]:
        """In `cell`, if all before it holds. Empty unless they are proved to be the least."""
        program = self._up_to(cell)
        answer = self._least_miss(
            program, self._time == cell, self._cell_of == cell, Aim.LEAST_MISS
        )
        is_least = answer.is_proved and answer.primal is not None
        return self._misses(program, answer.primal) if is_least else []

    def _up_to(self, cell: int) -> LinearProgram:
        """Without costs and later rows. The other rows keep their numbers."""
        program, is_kept = self._program, self._time <= cell
        matrix = sparse.csr_matrix(sparse.diags(1.0 * is_kept) @ program.matrix)
        matrix.eliminate_zeros()
        return program._replace(
            cost=np.zeros(len(program.cost)),
            offset=0.0,
            matrix=matrix,
            row_lower=np.where(is_kept, program.row_lower, -np.inf),
            row_upper=np.where(is_kept, program.row_upper, np.inf),
        )

    def _least_miss(self, program: LinearProgram, rows: Bools, columns: Bools, aim: Aim) -> Answer:
        is_sure = True
        for tier in range(_TIERS):
            if tier in self._row_tier[rows] or tier in self._column_tier[columns]:
                soft = rows & (self._row_tier <= tier), columns & (self._column_tier <= tier)
                reaches = _STORE_REACHES if tier < _TIERS - 1 else (np.inf,)
                answer = self._within_reach(program, *soft, reaches, aim)
                if answer.primal is not None:
                    primal = answer.primal[: len(program.cost)]
                    return Answer(is_sure and answer.is_proved, primal, answer.schedules)
                is_sure &= answer.is_proved
        return Answer(is_sure)

    def _within_reach(
        self,
        program: LinearProgram,
        rows: Bools,
        columns: Bools,
        reaches: Sequence[float],
        aim: Aim,
    ) -> Answer:
        """With the first of the `reaches` that does not hold a store back."""
        assert program.scales is not None
        (stores,) = (columns & self._is_store).nonzero()
        best = Answer(False)
        for reach in reaches if len(stores) else reaches[:1]:
            elastic, cells = self._elastic(program, rows, columns, reach)
            answer = self._solve(elastic, cells, aim)
            if answer.primal is None and not answer.is_proved and program.cost.any():
                elastic.cost[: len(program.cost)] = 0.0  # the cost may be unbounded
                answer = self._solve(elastic, cells, aim)
            if answer.primal is not None:
                levels = answer.primal[stores]
                beyond = np.abs(levels - levels.clip(program.lower[stores], program.upper[stores]))
                if np.all(beyond <= reach / 2 * program.scales[1][stores]):
                    return answer
                best = answer._replace(is_proved=False)
            elif best.primal is None:
                best = answer
            if answer.primal is None and not answer.is_proved:
                break
        return best

    def _elastic(
        self, program: LinearProgram, rows: Bools, columns: Bools, store_reach: float
    ) -> tuple[LinearProgram, Ints]:
        """With the bounds of the `columns` as rows, and a slack for those and for the `rows`."""
        assert program.scales is not None
        bounds = np.array([program.lower, program.upper])
        side, column = np.nonzero(np.isfinite(bounds) & columns)
        limits, shape = np.tile([[-np.inf], [np.inf]], len(side)), (len(side), len(columns))
        limits[side, np.arange(len(side))] = bounds[side, column]
        is_store = self._is_store[column]
        weights = np.where(~is_store & (bounds[side, column] == 0), _BACKWARD, _CAPACITY)
        reach = np.where(is_store, store_reach, np.inf)
        bounds[side, column] += (2 * side - 1) * reach * program.scales[1][column]
        singles = sparse.csr_matrix((np.ones(len(side)), (np.arange(len(side)), column)), shape)
        program = program._replace(lower=bounds[0], upper=bounds[1]).with_rows(singles, *limits)

        assert program.scales is not None
        is_soft = np.append(rows, np.ones(len(side), bool))
        below, row = np.nonzero(np.isfinite([program.row_upper, program.row_lower]) & is_soft)
        shape, sizes = (len(is_soft), len(row)), 1 / program.scales[0][row]
        slacks = sparse.csr_matrix((2.0 * below - 1, (row, np.arange(len(row)))), shape)
        prices = self._price * np.append(self._weights, weights)[row] / sizes
        cells = np.append(self._cell_of, np.append(self._time, self._cell_of[column])[row])
        elastic = program.with_columns(prices, np.inf, entries=slacks, sizes=sizes)

        # A row that no integers meet is missed at least as far as its next value on either side.
        # Without this cut the LP misses nothing, and branch and bound is slow to end.
        above, under = attainable_limits(program)
        (own,) = (above > under)[row].nonzero()
        cuts, cut = np.unique(row := row[own], return_inverse=True)
        distances = np.where(
            below[own], program.row_lower[row] - under[row], above[row] - program.row_upper[row]
        )
        entries = 1 / distances, (cut, len(columns) + own)
        matrix, ones = sparse.csr_matrix(entries, (len(cuts), len(cells))), np.ones(len(cuts))
        return elastic.with_rows(matrix, ones, np.inf * ones), cells

    def _misses(self, program: LinearProgram, primal: Floats | None) -> list[Miss]:
        assert program.scales is not None and primal is not None
        excess, (row_scales, sizes) = program.excess(primal), program.scales
        beyond = np.array([program.lower - primal, primal - program.upper])
        rows = np.flatnonzero((excess * row_scales > MISSED) & (self._row_tier < _TIERS))
        bounds = (beyond > MISSED * sizes) & (self._column_tier < _TIERS)
        found = [Miss(row, None, excess[row]) for row in rows.tolist()]
        return found + [Miss(j, side, beyond[side, j]) for side, j in np.argwhere(bounds).tolist()]
