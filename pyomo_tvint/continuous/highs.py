"""HiGHS on a `LinearProgram`, with counted work.

HiGHS's tolerances are absolute, so it gets the rows, the columns and the costs at sizes that suit
them. Arguments and answers are in the program's own units.
"""

import math
from typing import Any, NamedTuple

import highspy
import numpy as np

from ..runtime.clock import Clock
from ..runtime.compiled import Floats, Ints
from ..runtime.highs import MipResult, run_highs, set_options, solve_mip
from ..runtime.tolerances import FEASIBILITY
from .costs import Costs
from .linear_program import LinearProgram
from .scaling import scales_of
from .transcription import Optimum, TerminationStatus

_Status = highspy.HighsModelStatus
_VERDICTS = _Status.kOptimal, _Status.kInfeasible, _Status.kUnbounded
_SIZES = 0.25, 256.0  # rows and columns of a size between these are not scaled, nor are integers
_SMALLEST_ENTRY = 1e-12  # HiGHS drops those that are no larger
_NEGLIGIBLE = 1e-10  # in a scaled row; a tenth of the tolerance
_WIDEST_ENTRY = 1e6  # times its row's size; beyond it, the integrality tolerance voids the row
_RESCALINGS = 3  # of the costs in one solve
# Measured nanoseconds: for a run, for each row and column in it, and for a simplex iteration.
_RUN_WORK, _ENTRY_WORK, _ITERATION_WORK = 3e5, 150, 2e4
# The same for each row and column, between two calls of branch and bound: at the root, and later.
_ROOT_WORK, _NODE_WORK = 1.2e4, 6e2
_BLIND_NODE_WORK = 2.5e3  # without a solution, no bound cuts a node's LP short
_NOTABLE = 1e-4  # a smaller relative gain counts as a stall


class Effort(NamedTuple):
    """Branch and bound ends at the relative `gap`, or after `work`.

    Once there is a solution, the search also ends if `stall_limit` of work has not improved it.
    """

    gap: float = 0.0
    work: float = math.inf
    stall_limit: float = math.inf
    solves_sub_mips: bool = True


class Highs:
    """One LP or MILP in HiGHS. It keeps its basis, and so solves again quickly after a change.

    If the coefficients span too wide a range for HiGHS, the answers have points, but never a bound
    or a claim of infeasibility or unboundedness.
    """

    def __init__(self, program: LinearProgram, clock: Clock, size: float | None = None) -> None:
        """`size` is the size of the costs that matter; by default, that of the largest cost."""
        self._clock, self._is_mixed = clock, bool(program.is_integer.any())
        row, column = scales = program.scales or scales_of(program)
        program, matrix = program._replace(scales=scales), program.matrix
        self._row, self._column = row * (1 / row).clip(*_SIZES), column / column.clip(*_SIZES)
        lower, upper = program.lower / self._column, program.upper / self._column
        size = size or np.abs(program.cost * column).max(initial=0.0) or 1.0
        self._costs = Costs(program.cost * self._column, lower, upper, size)
        self._offset = program.offset
        entries = matrix.data * self._row[program.entry_rows()]
        entries *= self._column[matrix.indices]
        self._is_trusted = not (self._is_mixed and is_too_wide(program))
        self._drop_tiny(entries, matrix.indices, program)
        highs: Any = highspy.Highs()
        self._highs = highs
        set_options(
            self._highs,
            output_flag=False,
            primal_feasibility_tolerance=1e-7 if self._is_mixed else FEASIBILITY,
            # On chains in time, presolving an LP takes longer than it saves.
            presolve="choose" if self._is_mixed else "off",
            small_matrix_value=_SMALLEST_ENTRY,
        )
        self._limits = program.row_lower * self._row, program.row_upper * self._row
        self._is_refused = False
        self._heed(
            highs.passModel(
                *matrix.shape[::-1],
                matrix.nnz,
                int(highspy.MatrixFormat.kRowwise),
                int(highspy.ObjSense.kMinimize),
                self._offset * self._costs.scale,
                self._costs.given(),
                lower,
                upper,
                *self._limits,
                matrix.indptr.astype(np.int32),
                matrix.indices.astype(np.int32),
                entries,
                program.is_integer.astype(np.int32),
            )
        )

    def _drop_tiny(self, entries: Floats, columns: Ints, program: LinearProgram) -> None:
        """Zero the entries that HiGHS would drop. If one may matter, HiGHS's proofs are void."""
        is_lost = (np.abs(entries) <= _SMALLEST_ENTRY) & (entries != 0)
        if is_lost.any():
            reach = (np.abs(program.implied_bounds()).max(axis=0) / self._column)[columns]
            largest_terms = np.abs(entries[is_lost]) * reach[is_lost]
            self._is_trusted &= bool(np.all(largest_terms <= _NEGLIGIBLE))
            entries[is_lost] = 0.0

    def _heed(self, status: Any) -> None:
        """Note an error of HiGHS, after which its model differs from ours and no answer counts.

        Warnings are harmless: they concern tiny entries, which `_drop_tiny` has judged, or crossed
        bounds, which HiGHS reports as infeasible.
        """
        self._is_refused |= status == highspy.HighsStatus.kError

    def prefer_primal(self, is_wanted: bool) -> None:
        """The primal simplex method suits an LP that has gained columns, not one that lost some."""
        set_options(self._highs, simplex_strategy=4 if is_wanted else 1)

    def prefer_presolve(self) -> None:
        """Presolve pays on a large LP, or one of unknown shape, that is solved once."""
        set_options(self._highs, presolve="on")

    def prefer_interior_point(self) -> None:
        """On many units side by side, the simplex method takes three times as long."""
        set_options(self._highs, presolve="on", solver="ipm")

    def delete_columns(self, columns: Ints) -> None:
        self._heed(self._highs.deleteCols(len(columns), columns.astype(np.int32)))
        self._column = np.delete(self._column, columns)
        self._costs.delete(columns)

    def set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        """The new bounds must lie within the program's own."""
        bounds = lower / self._column[columns], upper / self._column[columns]
        self._heed(self._highs.changeColsBounds(len(columns), columns.astype(np.int32), *bounds))

    def set_limits(self, lower: Floats, upper: Floats) -> None:
        """Set the limits of all rows."""
        before, self._limits = self._limits, (lower * self._row, upper * self._row)
        for row in np.flatnonzero(np.not_equal(before, self._limits).any(axis=0)).tolist():
            self._heed(self._highs.changeRowBounds(row, self._limits[0][row], self._limits[1][row]))

    def set_costs(self, columns: Ints, cost: Floats) -> None:
        """Each new cost must have the sign of the old one."""
        self._costs.true[columns] = cost * self._column[columns]
        self._send_costs()

    def add_column(self, cost: float, rows: Ints, entries: Floats) -> None:
        """Add a column that is at least 0, and whose values are at most about 1."""
        self._column, entries = np.append(self._column, 1.0), entries * self._row[rows]
        given = self._costs.append(cost)
        self._heed(self._highs.addCol(given, 0, np.inf, len(rows), rows.astype(np.int32), entries))

    def add_rows(self, program: LinearProgram, first: int) -> None:
        """Add the rows of `program` from `first` on. The program must have its scales."""
        assert program.scales
        scales, matrix = program.scales[0][first:], program.matrix[first:]
        rows = scales * (1 / scales).clip(*_SIZES)
        entries = matrix.data * rows.repeat(np.diff(matrix.indptr)) * self._column[matrix.indices]
        self._drop_tiny(entries, matrix.indices, program)
        self._row = np.append(self._row, rows)
        self._limits = program.row_lower * self._row, program.row_upper * self._row
        limits = self._limits[0][first:], self._limits[1][first:]
        pattern = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32)
        self._heed(self._highs.addRows(len(rows), *limits, matrix.nnz, *pattern, entries))

    def _send_costs(self) -> None:
        costs, columns = self._costs, np.arange(len(self._column), dtype=np.int32)
        self._heed(self._highs.changeColsCost(len(columns), columns, costs.given()))
        self._heed(self._highs.changeObjectiveOffset(self._offset * costs.scale))

    def solve(self) -> Optimum:
        """Solve the program as an LP. The work grows with the simplex iterations."""
        highs, costs, work = self._highs, self._costs, 0.0
        if self._is_refused:
            return _failure(_RUN_WORK)
        if len(self._column) == 0:  # HiGHS calls it empty, whatever the rows ask
            if np.any(self._limits[0] > _NEGLIGIBLE) or np.any(self._limits[1] < -_NEGLIGIBLE):
                return self._verdict(TerminationStatus.INFEASIBLE, work)
            dual = np.zeros(len(self._row))
            return Optimum(
                TerminationStatus.OPTIMAL, np.zeros(0), dual, self._offset, work, self._offset
            )
        for left in range(_RESCALINGS, -1, -1):
            work += self._run(highs)
            if highs.getModelStatus() == _Status.kInfeasible:
                return self._verdict(TerminationStatus.INFEASIBLE, work)
            if highs.getModelStatus() == _Status.kOptimal:
                solution = highs.getSolution()
                primal = costs.settled(np.array(solution.col_value))
                if not (left and costs.fit(primal)):
                    break
            elif not (left and costs.uncap()):
                return self._without_optimum(work)
            self._send_costs()
        if not (solution.value_valid and solution.dual_valid):
            return _failure(work)
        reduced = (np.array(solution.col_dual) - costs.given()) / costs.scale + costs.true
        dual = np.append(solution.row_dual * self._row / costs.scale, reduced / self._column)
        value = float((costs.true * primal).sum()) + self._offset
        bound = self._bound(highs.getInfo().objective_function_value, primal)
        return Optimum(
            TerminationStatus.OPTIMAL, primal * self._column, -dual, value, work, min(value, bound)
        )

    def _run(self, highs: Any) -> float:
        run_highs(highs, self._clock.check)
        if highs.getModelStatus() not in _VERDICTS:  # an old basis can be too ill-conditioned
            highs.clearSolver()
            run_highs(highs, self._clock.check)
        size = highs.getNumRow() + highs.getNumCol()
        iterations = max(0, highs.getInfo().simplex_iteration_count)
        return _RUN_WORK + _ENTRY_WORK * size + (_ITERATION_WORK + size / 10) * iterations

    def _verdict(
        self, termination: TerminationStatus, work: float, ray: Floats | None = None
    ) -> Optimum:
        if not self._is_trusted:
            return _failure(work)
        return Optimum(termination, ray, None, np.inf if ray is None else -np.inf, work)

    def _bound(self, proved: float, primal: Floats | None) -> float:
        error = 0.0 if primal is None else self._costs.error(primal)
        return proved / self._costs.scale - error if self._is_trusted else -np.inf

    def _without_optimum(self, work: float) -> Optimum:
        """Decide by two more LPs whether the LP is infeasible or unbounded, and find a ray."""
        if self._highs.getModelStatus() in (_Status.kUnbounded, _Status.kUnboundedOrInfeasible):
            feasibility, cone = self._highs.getLp(), self._highs.getLp()
            feasibility.col_cost_ = np.zeros(len(self._column))
            cone.col_lower_ = np.where(np.isinf(cone.col_lower_), -1.0, 0.0)
            cone.col_upper_ = np.where(np.isinf(cone.col_upper_), 1.0, 0.0)
            cone.row_lower_ = np.where(np.isinf(cone.row_lower_), -np.inf, 0.0)
            cone.row_upper_ = np.where(np.isinf(cone.row_upper_), np.inf, 0.0)
            other: Any = highspy.Highs()
            set_options(other, output_flag=False, small_matrix_value=_SMALLEST_ENTRY)
            for lp in (feasibility, cone):
                self._heed(other.passModel(lp))
                work += self._run(other)
                if other.getModelStatus() == _Status.kInfeasible:
                    return self._verdict(TerminationStatus.INFEASIBLE, work)
                if other.getModelStatus() != _Status.kOptimal:
                    return _failure(work)
            ray = np.array(other.getSolution().col_value)
            if self._costs.true @ ray < 0:
                return self._verdict(TerminationStatus.UNBOUNDED, work, ray * self._column)
        return _failure(work)

    def farkas_weights(self) -> Floats:
        """After an infeasible LP, the weights that prove it, positive on lower limits; or zeros."""
        if len(self._column):
            status, exists, ray = self._highs.getDualRay()
            if exists and status != highspy.HighsStatus.kError:
                return np.array(ray) * self._row
        return np.zeros(len(self._row))

    def branch(self, effort: Effort, start: Floats | None = None) -> Optimum:
        """Solve the program as a MILP. After a time limit or Ctrl-C, return the best so far."""
        if self._is_refused or not self._is_mixed:
            return self.solve()
        costs, work = self._costs, 0.0
        if start is not None and not np.isfinite(start).all():
            start = None  # HiGHS takes NaN for feasible, and would call it optimal
        primal = None if start is None else costs.settled(start / self._column)
        if primal is not None and costs.fit(primal):
            self._send_costs()
        for left in range(_RESCALINGS, -1, -1):
            found, spent = self._search(effort, primal)
            primal = None if found.values is None else costs.settled(found.values)
            work += spent
            is_finished = found.status == _Status.kOptimal and primal is not None
            if not (left and is_finished and primal is not None and costs.fit(primal)):
                break
            self._send_costs()
        if found.status == _Status.kInfeasible:
            return self._verdict(TerminationStatus.INFEASIBLE, work)
        proved = found.bound if found.status in (_Status.kOptimal, _Status.kInterrupt) else None
        return Optimum(
            termination=TerminationStatus.OPTIMAL if is_finished else TerminationStatus.UNFINISHED,
            primal=None if primal is None else primal * self._column,
            dual=None,
            objective=np.inf if primal is None else (costs.true * primal).sum() + self._offset,
            work=work,
            bound=-np.inf if proved is None else self._bound(proved, primal),
        )

    def _search(self, effort: Effort, start: Floats | None) -> tuple[MipResult, float]:
        """HiGHS reports no iterations while it runs, so work is counted by its callbacks."""
        highs, size = self._highs, self._highs.getNumRow() + self._highs.getNumCol()
        heuristics = (f"mip_heuristic_run_{name}" for name in ("rins", "rens", "root_reduced_cost"))
        set_options(highs, mip_rel_gap=float(effort.gap), mip_abs_gap=0.0)
        set_options(highs, **dict.fromkeys(heuristics, effort.solves_sub_mips))
        if start is not None:  # this one only looks for a first solution
            set_options(highs, mip_heuristic_run_feasibility_jump=False)
            solution = highspy.HighsSolution()
            solution.col_value = start
            highs.setSolution(solution)  # one that it refuses is only a hint lost
        work, improved_at, best = 0.0, 0.0, np.inf

        def count(event: Any) -> None:
            nonlocal work, improved_at, best
            state = event.data_out
            node_work = _NODE_WORK if best < np.inf else _BLIND_NODE_WORK
            work += size * (node_work if state.mip_node_count else _ROOT_WORK)
            if state.mip_primal_bound < best - _NOTABLE * abs(state.mip_primal_bound):
                best, improved_at = state.mip_primal_bound, work
            if work > effort.work or (best < np.inf and work - improved_at > effort.stall_limit):
                event.interrupt()

        highs.cbMipInterrupt.subscribe(count)
        found = solve_mip(highs, self._clock.check)
        highs.cbMipInterrupt.unsubscribe(count)
        return found, work + _RUN_WORK + _ROOT_WORK * size


def _failure(work: float) -> Optimum:
    return Optimum(TerminationStatus.UNFINISHED, None, None, np.inf, work)


def is_too_wide(program: LinearProgram) -> bool:
    """Whether the program has a big M so large that branch and bound proves nothing."""
    return bool(program.scaled_entries().max(initial=0.0) > _WIDEST_ENTRY)
