"""The subproblem as a mixed-integer linear program, solved by HiGHS."""

import highspy
import numpy as np
from scipy import sparse

from ...runtime.compiled import Ints
from ...runtime.highs import set_options, solve_mip
from ..problem import Limits, Subproblem
from .formulation import formulate

# HiGHS works with absolute tolerances near 1e-7, so the largest cost is scaled to this.
_LARGEST_COST = 1e5


class Milp:
    """One binary per cell and mode. The matrix is built once for all budgets."""

    def __init__(self, problem: Subproblem, limits: Limits) -> None:
        self._limits = limits
        self._shape = cells, modes = problem.cost.shape
        moves = problem.transitions
        each_cell = sparse.identity(cells)
        on_modes = [sparse.kron(each_cell, np.ones((1, modes)))]
        on_flows = [sparse.csr_matrix((cells, 0))]
        lower, upper = [np.ones(cells)], [np.ones(cells)]
        cost = [problem.cost.ravel()]
        for control, levels in zip(moves.controls, moves.modes.T, strict=True):
            rows = formulate(control, cells, exact_flow=False)
            has_level = sparse.csr_matrix(np.arange(len(control.jump))[:, None] == levels)
            on_modes.append(rows.on_chosen @ sparse.kron(each_cell, has_level))
            on_flows.append(rows.on_flow)
            lower.append(rows.lower)
            upper.append(rows.upper)
            cost.append(rows.cost)
        on_modes.append(sparse.csr_matrix(problem.usage.reshape(1, -1)))
        on_flows.append(sparse.csr_matrix((1, 0)))

        self._matrix = sparse.hstack(
            [sparse.vstack(on_modes), sparse.block_diag(on_flows)], "csc", float
        )
        self._matrix.eliminate_zeros()
        self._lower = np.concatenate([*lower, [-np.inf]])
        self._upper = np.concatenate([*upper, [np.inf]])
        all_costs = np.concatenate(cost)
        self._allowed = np.isfinite(all_costs)
        scale = _LARGEST_COST / (problem.magnitude() or 1.0)
        self._cost = np.where(self._allowed, all_costs, 0.0) * scale

    def solve(self, budget: int | None) -> Ints | None:
        cells, modes = self._shape
        matrix = self._matrix
        rows, columns = matrix.shape
        self._upper[-1] = np.inf if budget is None else budget
        highs = highspy.Highs()
        set_options(highs, output_flag=False, mip_rel_gap=0.0, mip_abs_gap=0.0)
        # At the default of 1e-6, a binary with a large usage could round past the budget.
        set_options(highs, mip_feasibility_tolerance=1e-8)
        reply = highs.passModel(
            columns,
            rows,
            matrix.nnz,
            int(highspy.MatrixFormat.kColwise),
            int(highspy.ObjSense.kMinimize),
            0.0,
            self._cost,
            np.zeros(columns),
            self._allowed.astype(float),
            self._lower,
            self._upper,
            matrix.indptr.astype(np.int32),
            matrix.indices.astype(np.int32),
            matrix.data,
            (np.arange(columns) < cells * modes).astype(np.int32),
        )
        if reply == highspy.HighsStatus.kError:
            raise RuntimeError("HiGHS refuses a subproblem. Use the option subproblem='dp'.")
        status, values, *_ = solve_mip(highs, self._limits.check)
        self._limits.check()
        if status == highspy.HighsModelStatus.kInfeasible:
            return None
        if status != highspy.HighsModelStatus.kOptimal or values is None:
            raise RuntimeError(
                f"HiGHS ended a subproblem with the status '{highs.modelStatusToString(status)}'. "
                "Use the option subproblem='dp'."
            )
        chosen = values[: cells * modes]
        return chosen.reshape(cells, modes).argmax(axis=1)
