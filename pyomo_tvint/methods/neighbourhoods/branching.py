"""HiGHS on all of a linear model: its LP relaxation, and branch and bound."""

import math

import numpy as np

from ...continuous.highs import Effort, Highs
from ...continuous.transcription import TerminationStatus
from ...problem.iterate import Iterate
from ..board import Reference
from ..method import ONCE, LinearMethod


class LinearRelaxation(LinearMethod):
    """Gives a bound or proves infeasibility, and leaves its optimum as the reference trajectory."""

    name = "LP relaxation"

    def tries(self) -> float:
        return ONCE

    def call(self, gap: float) -> None:
        run, found = self.run, self.run.linear_relaxation
        if found.termination is TerminationStatus.INFEASIBLE:
            run.prove(np.inf)
        elif found.termination is TerminationStatus.OPTIMAL:
            if run.settings.relax is not False:
                _, primal, dual, *_ = run.mixed_integer.of_model(found, run.transcription)
                assert primal is not None
                run.post(reference=Reference(primal, dual), relaxed=found.objective)
            run.prove(found.bound)


class BranchAndBound(LinearMethod):
    """HiGHS on the full MILP, from the best schedule.

    The root node usually finds the gain and most of the bound, so the tree gets little work.
    """

    name = "branch and bound"
    resumes = False
    _exhausted_from: Iterate | None = None  # the start of a call that has searched the whole tree

    def share(self) -> float:
        return 3.0 if self.run.best.violation else 1.0

    def prospect(self) -> float:
        return math.inf if self.run.mixed_integer.is_small else super().prospect()

    def declines(self) -> str | None:
        run, start = self.run, self._exhausted_from
        if run.board.bound == np.inf:
            return "the model is infeasible"
        # The cost of a better schedule tightens a big M further.
        if start and not (run.board.has_improved_on(start) and run.mixed_integer.program.has_big_m):
            return "its tree is exhausted"
        return super().declines()

    def defers(self) -> str | None:
        return "the model is large" if self.run.mixed_integer.is_large else super().defers()

    def call(self, gap: float) -> None:
        run = self.run
        gap = (run.settings.rel_gap or 0.0) if run.mixed_integer.is_small else gap
        self._branch(Effort(gap, run.meter.left, run.meter.stall_limit))

    def _branch(self, effort: Effort) -> None:
        run, best, model = self.run, self.run.best, self.run.transcription
        program, start = run.mixed_integer.program, None
        if not best.violation:
            program, start = program.tightened(model.controls, best.objective), run.point_of(best)
        found = Highs(program, run.clock, model.steepness).branch(effort, start)
        run.charge(found.work)
        if effort.work == math.inf or (
            found.termination is not TerminationStatus.UNFINISHED and effort.gap == 0
        ):
            self._exhausted_from = best
        if found.primal is not None and (best.violation or found.objective < best.objective):
            run.offer_point(found.primal, "branch and bound")
        is_empty = found.termination is TerminationStatus.INFEASIBLE and best.violation
        run.prove(np.inf if is_empty else found.bound)


class LastBranching(BranchAndBound):
    """The last resort: for `rel_gap`, without a limit on its work, or for any feasible schedule."""

    def share(self) -> float:
        return super().share() if self.run.settings.rel_gap is None else math.inf

    def tries(self) -> float:
        return 1 if self.run.settings.rel_gap is None else math.inf

    def prospect(self) -> float:
        return math.inf

    def declines(self) -> str | None:
        run = self.run
        if (reason := super().declines()) or run.settings.rel_gap is not None:
            return reason
        return None if run.best.violation and run.mixed_integer.is_large else "no gap is asked for"

    def defers(self) -> str | None:
        return None

    def call(self, gap: float) -> None:
        wanted = self.run.settings.rel_gap
        if wanted is None:
            super().call(gap)
        else:
            self._branch(Effort(wanted))
