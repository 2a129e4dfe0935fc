"""HiGHS on the whole of a linear model: its LP relaxation, and branch and bound."""

import math

import numpy as np

from ...continuous.highs import Effort, Highs
from ...continuous.transcription import Ending
from ...problem.iterate import Iterate
from ...runtime.clock import Clock
from ...runtime.compiled import Floats
from ..board import Reference
from ..method import NOT_LINEAR, PLAIN, Method
from ..run import LARGE_MILP
from .parts import completed

_GRACE_SECONDS = 2.0  # after a stop, for the one LP that makes an iterate of what HiGHS has found


class LinearMethod(Method):
    """A method that needs the model as one MILP."""

    def declines(self) -> str | None:
        run = self.run
        if not run.is_linear:
            return NOT_LINEAR
        if not run.equations.is_alone:
            return "controls on other grids are held"
        return PLAIN if run.is_plain and run.settings.rel_gap is None else None

    def point_of(self, iterate: Iterate) -> Floats | None:
        """`iterate` as a point of the MILP, within its bounds."""
        run = self.run
        if iterate.objective == np.inf:
            return None
        primal = run.equations.primal(iterate)
        return completed(run.mixed_integer, [iterate.schedule], primal, run.clock)

    def offer(self, point: Floats, move: str) -> None:
        run = self.run
        if run.clock.is_over:
            run.problem.model.begin(Clock(_GRACE_SECONDS))
        run.problem.model.start_from(point)
        run.offer(run.measure(run.mixed_integer.schedules(point)[0]), move)


class LinearRelaxation(LinearMethod):
    """Gives a bound or proves infeasibility, and leaves its optimum as the reference trajectory."""

    name = "LP relaxation"

    def call(self, gap: float) -> None:
        run, found = self.run, self.run.linear_relaxation
        if found.ending is Ending.INFEASIBLE:
            run.prove(np.inf)
        elif found.ending is Ending.OPTIMAL:
            if run.settings.relax is not False:
                _, primal, dual, *_ = run.mixed_integer.of_model(found, run.equations.whole)
                assert primal is not None
                run.post(reference=Reference(primal, dual), relaxed=found.objective)
            run.prove(found.bound)


class BranchAndBound(LinearMethod):
    """From the best schedule. The root node usually finds the gain, and the tree only proves it."""

    name = "branch and bound"
    resumes = False
    _is_exhausted = False

    def share(self) -> float:
        return 3.0 if self.run.best.violation else 1.0

    def declines(self) -> str | None:
        if self.run.board.bound == np.inf:
            return "the model is infeasible"
        return "its tree is exhausted" if self._is_exhausted else super().declines()

    def defers(self) -> str | None:
        is_large = self.run.mixed_integer.program.is_integer.sum() > LARGE_MILP
        return "the model is too large" if is_large and not self.run.best.violation else None

    def call(self, gap: float) -> None:
        meter = self.run.meter
        self._branch(Effort(gap, meter.left, meter.stall_limit))

    def _branch(self, effort: Effort) -> None:
        run, best, whole = self.run, self.run.best, self.run.equations.whole
        program, start = run.mixed_integer.program, None
        if not best.violation:
            program, start = program.tightened(whole.controls, best.objective), self.point_of(best)
        found = Highs(program, run.clock, whole.steepness).branch(effort, start)
        run.charge(found.work)
        self._is_exhausted = found.ending is not Ending.UNFINISHED and effort.gap == 0
        if found.primal is not None and (best.violation or found.objective < best.objective):
            self.offer(found.primal, "branch and bound")
        is_empty = found.ending is Ending.INFEASIBLE and best.violation
        run.prove(np.inf if is_empty else found.bound)


class Proof(BranchAndBound):
    """Branch and bound without a limit on its work, until `rel_gap` is proved."""

    _began_at: Iterate | None = None

    def share(self) -> float:
        return math.inf

    def tries(self) -> float:
        return math.inf

    def declines(self) -> str | None:
        run = self.run
        if run.settings.rel_gap is None or run.board.bound == np.inf:
            return "no gap is asked for"
        # The cost of a better schedule tightens a big M further.
        if self._began_at and not (
            run.board.has_improved_on(self._began_at) and run.mixed_integer.program.has_big_m
        ):
            return "its tree is exhausted"
        return LinearMethod.declines(self)

    def defers(self) -> str | None:
        return None

    def call(self, gap: float) -> None:
        self._began_at = self.run.best
        self._branch(Effort(gap))
