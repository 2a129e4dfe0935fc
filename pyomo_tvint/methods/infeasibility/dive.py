"""Where the LP relaxation is tight, a few more LPs give the optimum sooner than HiGHS's search."""

import numpy as np

from ...continuous.highs import Effort, Highs
from ...continuous.linear_program import LinearProgram
from ...continuous.transcription import Optimum, TerminationStatus
from ...runtime.clock import Clock
from ..settings import relative_gap
from .subsystem import MISSED


def dive(program: LinearProgram, effort: Effort, clock: Clock) -> Optimum:
    """Round up the largest fractions and solve again; fewer of them if that leaves the gap."""
    lp = Highs(program.relaxed(), clock)
    lp.prefer_presolve()
    found = root = lp.solve()
    if root.termination is TerminationStatus.INFEASIBLE:
        return root
    work = root.work
    while (point := found.primal) is not None and work <= effort.work:
        (columns,) = (program.is_integer & (np.abs(point - np.rint(point)) > MISSED)).nonzero()
        if len(columns) == 0:
            return found._replace(work=work)
        columns = columns[np.argsort(-(point[columns] % 1), kind="stable")][
            : 1 + len(columns) // 10
        ]
        lower, upper, values = program.lower[columns], program.upper[columns], point[columns]
        is_first = np.arange(len(columns)) == 0
        for bounds in (
            (np.ceil(values), upper),
            (np.where(is_first, np.ceil(values), lower), upper),
            (lower, np.where(is_first, np.floor(values), upper)),
        ):
            lp.set_bounds(columns, *bounds)
            found = lp.solve()
            work += found.work
            if found.primal is not None and relative_gap(found.objective, root.bound) <= effort.gap:
                break
        else:
            break
    return Optimum(TerminationStatus.UNFINISHED, None, None, np.inf, work)
