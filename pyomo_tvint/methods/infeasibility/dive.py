"""Where the LP relaxation is tight, a few more LPs give the optimum sooner than HiGHS's search."""

import numpy as np

from ...continuous.highs import Effort, Highs
from ...continuous.linear_program import LinearProgram
from ...continuous.transcription import Optimum, TerminationStatus
from ...runtime.clock import Clock
from ..settings import relative_gap
from .subsystem import MISSED


def dive(program: LinearProgram, effort: Effort, clock: Clock) -> Optimum:
    """Round up the largest tenth of the fractions and solve again, while that keeps the gap."""
    lp = Highs(program.relaxed(), clock)
    lp.prefer_presolve()
    found = root = lp.solve()
    if root.termination is TerminationStatus.INFEASIBLE:
        return root
    work = root.work
    while found.primal is not None and relative_gap(found.objective, root.bound) <= effort.gap:
        point = found.primal
        (columns,) = (program.is_integer & (np.abs(point - np.rint(point)) > MISSED)).nonzero()
        if len(columns) == 0:
            return found._replace(work=work)
        if work > effort.work:
            break
        columns = columns[np.argsort(-(point[columns] % 1), kind="stable")]
        columns = columns[: 1 + len(columns) // 10]
        lp.set_bounds(columns, np.ceil(point[columns]), program.upper[columns])
        found = lp.solve()
        work += found.work
    return Optimum(TerminationStatus.UNFINISHED, None, None, np.inf, work)
