"""Checking that a model is unbounded, when so far only its elastic problem is."""

import numpy as np

from ...continuous.conflict import describe_widest
from ...continuous.highs import Effort, Highs
from ...continuous.transcription import TerminationStatus
from ...runtime.status import Status, Stop
from ..run import Run

_ANY_SCHEDULE = Effort(work=6e10)


def judge_unbounded(run: Run, stop: Stop) -> Stop:
    """A linear model is unbounded if it has a schedule, and its relaxation is unbounded."""
    problem = run.equations
    if not problem.transcription.is_linear:
        return stop
    program = run.mixed_integer.program
    try:
        free = program._replace(cost=np.zeros(len(program.cost)))
        found = Highs(free, run.clock).branch(_ANY_SCHEDULE)
        if found.termination is TerminationStatus.INFEASIBLE and problem.is_alone:
            return Stop(Status.INFEASIBLE)
        run.clock.check()
        if found.primal is None:
            return Stop(
                Status.LOCALLY_INFEASIBLE, f"If there is one, it is unbounded. {stop.detail}"
            )
        if run.linear_relaxation.termination is TerminationStatus.UNBOUNDED:
            return stop
    except Stop as limit:
        return limit
    detail = describe_widest(problem.transcription) or "Bring the costs to similar sizes."
    return Stop(Status.LOCALLY_INFEASIBLE, f"The numbers are too wide for a verdict. {detail}")
