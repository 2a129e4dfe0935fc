"""A search on a problem with controls: the facts about its model, and its evaluation."""

from functools import cached_property
from typing import Any

import numpy as np

from ..continuous.linear_program import LinearProgram
from ..continuous.transcription import Transcription
from ..problem.iterate import Iterate
from ..problem.problem import Problem
from ..runtime.clock import Clock
from ..runtime.compiled import Floats, Ints
from ..runtime.status import Status, Stop
from ..subproblem.problem import Limits, Solver, Subproblem
from .base_run import BaseRun, Observer
from .board import beats
from .equation_problem import EquationProblem
from .evaluator import Evaluator
from .groups import Group, plan_groups
from .mixed_integer import LARGE_MILP, MixedInteger
from .settings import Settings
from .starts import repair
from .structure.fleet import Fleet, fleet_of
from .structure.plant import Plant, plant_of

_SUBPROBLEM_WORK, _ENTRY_WORK = 3e5, 200  # measured nanoseconds, for all its budgets
_GRACE_SECONDS = 2.0  # after a stop, for the one LP that makes an iterate of what HiGHS has found


class Run(Evaluator, BaseRun):
    """An evaluator that keeps the best of its trials on the `board`."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        clock: Clock,
        random: np.random.Generator,
        observer: Observer | None = None,
        executor: Any = None,
    ) -> None:
        Evaluator.__init__(self, problem, clock)
        BaseRun.__init__(self, settings, clock, self.meter, random, observer)
        self.executor, self.has_decisions = executor, problem.model.has_decisions
        self.has_equations = isinstance(problem, EquationProblem)
        self.is_linear = self.has_equations and self.transcription.is_linear
        self.is_alone = not self.has_equations or self.equations.is_alone
        self.is_plain = not (settings.refine or settings.polish or self.has_decisions)
        if self.has_equations:
            self.size = len(self.transcription.lower) + len(self.transcription.row_lower)
        self.loss_to_the_grid: float | None = None

    @property
    def is_binding(self) -> bool:
        """Whether the constraints have been seen to matter."""
        board = self.board
        if self.has_decisions or board.detail or 0 < board.best.violation < np.inf:
            return True
        return any(candidate.violation for candidate in board.candidates)

    @property
    def is_hard(self) -> bool:
        """Whether constraints or unstable dynamics stand in the way of the steps."""
        is_unstable = self.has_diverged and not self.is_plain
        return self.is_binding or self.best.objective == np.inf or is_unstable

    @property
    def is_large_fleet(self) -> bool:
        return self.has_equations and self.equations.binaries > LARGE_MILP and bool(self.fleet)

    @cached_property
    def groups(self) -> list[Group]:
        return plan_groups(self.problem)

    @property
    def equations(self) -> EquationProblem:
        assert isinstance(self.problem, EquationProblem), "a method that needs them declines"
        return self.problem

    @cached_property
    def fleet(self) -> Fleet | None:
        return fleet_of(self.problem) if isinstance(self.problem, EquationProblem) else None

    @cached_property
    def mixed_integer(self) -> MixedInteger:
        return MixedInteger.of(LinearProgram.of(self.equations.transcription), [self.equations])

    @property
    def transcription(self) -> Transcription:
        return self.equations.transcription

    @cached_property
    def plant(self) -> Plant:
        problem = self.equations
        return plant_of(
            problem.transcription, problem.control_columns, problem.controls, problem.switching
        )

    def point_of(self, iterate: Iterate) -> Floats | None:
        if iterate.objective == np.inf:
            return None
        primal = self.equations.primal(iterate)
        return self.mixed_integer.completed([iterate.schedule], primal, self.clock)

    def offer_point(self, point: Floats, move: str) -> None:
        self.offer_integers(point, self.mixed_integer.schedules(point)[0], move)

    def offer_integers(self, primal: Floats, schedule: Ints, move: str) -> None:
        if self.clock.is_over:
            self.problem.model.begin(Clock(_GRACE_SECONDS))
        self.problem.model.start_from(primal)
        self.offer(self.measure(schedule), move)

    def _figures(self, iterate: Iterate) -> tuple[int, float, float]:
        problem = self.problem
        violation = problem.model.worst_violation(iterate)
        return problem.grid.cells, problem.variation(iterate.schedule), violation

    def begin(self, schedule: Ints) -> None:
        """Repair and evaluate the start, without asking the clock, so that there is a schedule."""
        self.post(best=self._rejected(schedule))
        limits = self.limits._replace(check=lambda: None)
        try:
            start = self.measure(self._repaired(schedule, limits))
        except Stop as stop:
            if stop.status is not Status.LOCALLY_INFEASIBLE:
                raise
            self.post(detail=stop.detail)
            return
        if self.is_linear and self.equations.binaries > LARGE_MILP:
            self.problem.model.release()  # the LP relaxation comes next, and is as large
        self.post(best=start)
        if start.objective < np.inf:
            self.accept(start, "start")

    def _repaired(self, schedule: Ints, limits: Limits) -> Ints:
        if self.problem.is_admissible(schedule):
            return schedule
        return repair(self.problem, self.groups, schedule, limits)

    def _rejected(self, schedule: Ints) -> Iterate:
        return Iterate(schedule, np.inf, np.inf, np.zeros(len(self.scale)), np.inf, 0.0)

    def evaluate(self, schedule: Ints) -> Iterate:
        self.check()
        iterate = self.measure(schedule)
        # A trial that the merit function rejects may be the best feasible one.
        if (self.problem.is_constrained or self.settings.polish) and beats(iterate, self.best):
            self._remember(iterate)
        return iterate

    def evaluate_repaired(self, schedule: Ints) -> Iterate:
        """The nearest schedule that obeys the rules and the constraints within cells."""
        try:
            return self.evaluate(self._repaired(schedule, self.limits))
        except Stop as stop:
            if stop.status is not Status.LOCALLY_INFEASIBLE:
                raise
            return self._rejected(schedule)

    def solver(self, subproblem: Subproblem) -> Solver:
        self.charge(_SUBPROBLEM_WORK + _ENTRY_WORK * subproblem.cost.size)
        return self.settings.backend(subproblem, self.limits)

    def solve(self, solver: Solver, budget: int | None) -> Ints | None:
        self.subproblems += 1
        self.check()
        return solver.solve(budget)
