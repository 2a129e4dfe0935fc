"""HiGHS on a `LinearProgram`, with counted work."""

import math
from typing import Any, NamedTuple

import highspy
import numpy as np

from ..runtime.clock import Clock
from ..runtime.compiled import Floats, Ints
from ..runtime.highs import run_highs, solve_mip
from .linear_program import LinearProgram
from .transcription import Ending, Optimum

_Status = highspy.HighsModelStatus
_ENDINGS = {
    _Status.kOptimal: Ending.OPTIMAL,
    _Status.kModelEmpty: Ending.OPTIMAL,
    _Status.kInfeasible: Ending.INFEASIBLE,
    _Status.kUnbounded: Ending.UNBOUNDED,
    _Status.kUnboundedOrInfeasible: Ending.UNBOUNDED,
}
_LARGEST_COST = 1e3  # HiGHS's tolerances are absolute, and suit costs of about this size
# Measured nanoseconds: for a run, for each row and column in it, and for a simplex iteration.
_RUN_WORK, _ENTRY_WORK, _ITERATION_WORK = 3e5, 150, 2e4
# The same for each row and column, between two calls of branch and bound: at the root, and later.
_ROOT_WORK, _NODE_WORK = 1.2e4, 6e2
_BLIND_NODE_WORK = 2.5e3  # without a solution, no bound cuts a node's LP short
_NOTABLE = 1e-4  # a smaller relative gain does not renew the patience


class Effort(NamedTuple):
    """Branch and bound ends at the relative `gap`, or after `work`.

    It also ends once `patience` of work has not improved the solution, if it has one.
    """

    gap: float = 0.0
    work: float = math.inf
    patience: float = math.inf
    solves_sub_mips: bool = True


class Highs:
    """Keeps its basis, so that it solves again quickly after a change."""

    def __init__(self, program: LinearProgram, clock: Clock, size: float | None = None) -> None:
        """`size` is that of the costs that matter; by default, the largest."""
        self._clock, self._is_mixed = clock, bool(program.is_integer.any())
        self._scale = _LARGEST_COST / (size or np.abs(program.cost).max(initial=0.0) or 1.0)
        highs: Any = highspy.Highs()
        self._highs = highs
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("primal_feasibility_tolerance", 1e-7 if self._is_mixed else 1e-9)
        # On chains in time, presolving an LP takes longer than it saves.
        highs.setOptionValue("presolve", "choose" if self._is_mixed else "off")
        matrix = program.matrix
        highs.setOptionValue("small_matrix_value", 1e-12)  # the least; it drops smaller entries
        passed = highs.passModel(
            *matrix.shape[::-1],
            matrix.nnz,
            int(highspy.MatrixFormat.kRowwise),
            int(highspy.ObjSense.kMinimize),
            program.offset * self._scale,
            program.cost * self._scale,
            program.lower,
            program.upper,
            program.row_lower,
            program.row_upper,
            matrix.indptr.astype(np.int32),
            matrix.indices.astype(np.int32),
            matrix.data,
            program.is_integer.astype(np.int32),
        )
        self._is_refused = passed == highspy.HighsStatus.kError  # it then holds an empty model

    def prefer_primal(self, is_wanted: bool) -> None:
        """The primal simplex method suits an LP that has gained columns, not one that lost some."""
        self._highs.setOptionValue("simplex_strategy", 4 if is_wanted else 1)

    def delete_columns(self, columns: Ints) -> None:
        self._highs.deleteCols(len(columns), columns.astype(np.int32))

    def prefer_interior_point(self) -> None:
        """It suits many chains side by side, on which the simplex method takes thrice as long."""
        self._highs.setOptionValue("presolve", "on")
        self._highs.setOptionValue("solver", "ipm")

    def set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        self._highs.changeColsBounds(len(columns), columns.astype(np.int32), lower, upper)

    def set_costs(self, columns: Ints, cost: Floats) -> None:
        self._highs.changeColsCost(len(columns), columns.astype(np.int32), cost * self._scale)

    def add_column(self, cost: float, rows: Ints, entries: Floats) -> None:
        """One that is at least 0."""
        self._highs.addCol(cost * self._scale, 0, np.inf, len(rows), rows.astype(np.int32), entries)

    def solve(self) -> Optimum:
        """As an LP. Its work grows with the simplex iterations."""
        if self._is_refused:
            return Optimum(Ending.UNFINISHED, None, None, np.inf, _RUN_WORK)
        highs = self._highs
        run_highs(highs, self._clock.check)
        if highs.getModelStatus() not in _ENDINGS:  # an old basis can be too ill-conditioned
            highs.clearSolver()
            run_highs(highs, self._clock.check)
        ending = _ENDINGS.get(highs.getModelStatus(), Ending.UNFINISHED)
        size, info = highs.getNumRow() + highs.getNumCol(), highs.getInfo()
        work = (
            _RUN_WORK
            + _ENTRY_WORK * size
            + (_ITERATION_WORK + size / 10) * info.simplex_iteration_count
        )
        if ending is Ending.UNBOUNDED:
            return Optimum(ending, np.array(highs.getPrimalRay()[2]), None, -np.inf, work)
        if ending is not Ending.OPTIMAL:
            return Optimum(ending, None, None, np.inf, work)
        solution, value = highs.getSolution(), info.objective_function_value / self._scale
        dual = np.append(solution.row_dual, solution.col_dual) / -self._scale
        return Optimum(ending, np.array(solution.col_value), dual, value, work, value)

    def farkas_weights(self) -> Floats:
        """The combination of the rows that proves an LP infeasible, or else zeros."""
        if self.solve().ending is Ending.INFEASIBLE:
            _, exists, ray = self._highs.getDualRay()
            if exists:
                return np.array(ray)
        return np.zeros(self._highs.getNumRow())

    def branch(self, effort: Effort, start: Floats | None = None) -> Optimum:
        """As a MILP. After a time limit or Ctrl-C the answer is the best so far.

        HiGHS reports no iterations while it runs, so its calls to ask whether to go on are counted.
        """
        if self._is_refused or not self._is_mixed:
            return self.solve()
        highs, size = self._highs, self._highs.getNumRow() + self._highs.getNumCol()
        highs.setOptionValue("mip_rel_gap", effort.gap)
        highs.setOptionValue("mip_abs_gap", 0.0)
        for heuristic in ("rins", "rens", "root_reduced_cost"):
            highs.setOptionValue(f"mip_heuristic_run_{heuristic}", effort.solves_sub_mips)
        if start is not None:  # this one only looks for a first solution
            highs.setOptionValue("mip_heuristic_run_feasibility_jump", False)
            solution = highspy.HighsSolution()
            solution.col_value = start
            highs.setSolution(solution)
        work, improved_at, best = 0.0, 0.0, np.inf

        def count(event: Any) -> None:
            nonlocal work, improved_at, best
            state = event.data_out
            node_work = _NODE_WORK if best < np.inf else _BLIND_NODE_WORK
            work += size * (node_work if state.mip_node_count else _ROOT_WORK)
            if state.mip_primal_bound < best - _NOTABLE * abs(state.mip_primal_bound):
                best, improved_at = state.mip_primal_bound, work
            if work > effort.work or (best < np.inf and work - improved_at > effort.patience):
                event.interrupt()

        highs.cbMipInterrupt.subscribe(count)
        status, primal, value, bound, _ = solve_mip(highs, self._clock.check)
        is_sound = status in (_Status.kOptimal, _Status.kInterrupt)
        return Optimum(
            ending=_ENDINGS.get(status, Ending.UNFINISHED),
            primal=primal,
            dual=None,
            objective=np.inf if value is None else value / self._scale,
            work=work + _RUN_WORK + _ROOT_WORK * size,
            bound=bound / self._scale if is_sound and bound is not None else -np.inf,
        )
