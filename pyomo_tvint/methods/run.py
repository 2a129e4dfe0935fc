"""One search's shared state: the facts about the model, its evaluation, and the board."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from ..continuous.highs import Highs
from ..continuous.linear_program import LinearProgram
from ..continuous.transcription import Optimum
from ..problem.iterate import Iterate
from ..problem.problem import Problem
from ..runtime.clock import Clock
from ..runtime.compiled import Ints
from ..runtime.status import Status, Stop
from ..subproblem.problem import Limits, Solver, Subproblem
from .board import Board, beats, is_notable
from .equation_problem import EquationProblem
from .evaluator import Evaluator
from .groups import Group, plan_groups
from .mixed_integer import MixedInteger
from .settings import Iteration, MethodRecord, Outcome, Progress, Settings, is_refuted
from .starts import repair
from .structure.fleet import Fleet, fleet_of

Observer = Callable[[Iteration | Progress], None]

_SUBPROBLEM_WORK, _ENTRY_WORK = 3e5, 200  # measured nanoseconds, for all its budgets
_CLOSED_GAP = 1e-9  # rounding
SMALL_MILP = 100  # integer choices; HiGHS closes such a model's gap in a moment
LARGE_MILP = 6000  # binaries; beyond that HiGHS's root node alone takes a minute


class Run(Evaluator):
    """An evaluator that keeps the best of its trials on the `board`.

    `resources` holds the threads and workers that a method keeps between its calls.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        clock: Clock,
        random: np.random.Generator,
        observer: Observer | None = None,
        executor: Any = None,
    ) -> None:
        super().__init__(problem, clock)
        self.settings, self.random, self._observer = settings, random, observer
        self.executor = executor
        self.limits = Limits(settings.memory_limit * 1e6, clock.check)
        self.subproblems = 0
        self.history: list[Iteration] = []
        self.board = Board(self._rejected(np.empty(0, np.int64)), bound=settings.bound)
        self.resources = ExitStack()
        self.has_decisions = problem.model.is_elastic
        self.has_equations = isinstance(problem, EquationProblem)
        self.is_linear = self.has_equations and self.equations.whole.is_linear
        self.is_plain = not (settings.refine or settings.polish or self.has_decisions)
        self.loss_to_the_grid: float | None = None
        self._detour: str | None = None

    @property
    def best(self) -> Iterate:
        return self.board.best

    def post(self, **news: Any) -> None:
        self.board = self.board._replace(**news)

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
    def is_small_milp(self) -> bool:
        if not self.is_linear:
            return False
        problem = self.equations
        choices = problem.binaries - len(problem.controls) * problem.grid.cells
        return bool(choices + problem.whole.is_integer.sum() <= SMALL_MILP)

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
        return MixedInteger.of(LinearProgram.of(self.equations.whole), [self.equations])

    @cached_property
    def relaxation_solver(self) -> Highs:
        program, size = self.mixed_integer.program.relaxed(), self.equations.whole.steepness
        highs = Highs(program, self.clock, size)
        if self.fleet:
            highs.prefer_presolve()
        return highs

    @cached_property
    def linear_relaxation(self) -> Optimum:
        found = self.relaxation_solver.solve()
        self.charge(found.work)
        return found

    def begin(self, schedule: Ints) -> None:
        """Even with no time left there should be a schedule, so the clock is not asked."""
        self.post(best=self._rejected(schedule))
        limits = self.limits._replace(check=lambda: None)
        try:
            start = self.measure(self._repaired(schedule, limits))
        except Stop as stop:
            if stop.status is not Status.LOCALLY_INFEASIBLE:
                raise
            self.post(detail=stop.detail)
            return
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

    def check(self) -> None:
        self.meter.check()

    def prove(self, bound: float) -> None:
        if self.equations.is_alone:  # else it holds only while the other grids keep their schedules
            self.post(bound=max(self.board.bound, bound))
            self._check_bound()
            self._stop_if_proved()

    def _check_bound(self) -> None:
        """A bound that a schedule has refuted must not end the search. The outcome reports it."""
        best, bound = self.best, self.board.bound
        if best.violation or bound <= best.objective:
            return
        if is_refuted(bound, best.objective, self.equations.whole.steepness):
            self.post(refuted=max(self.board.refuted, bound), bound=-np.inf)

    def _stop_if_proved(self) -> None:
        if self.board.gap <= max(self.settings.rel_gap or 0.0, _CLOSED_GAP):
            raise Stop(Status.CONVERGED)

    def announce(self, method: str) -> None:
        if self._observer:
            best = self.best
            self._observer(Progress(method, best.objective, best.violation == 0, self.board.gap))

    def solver(self, subproblem: Subproblem) -> Solver:
        self.charge(_SUBPROBLEM_WORK + _ENTRY_WORK * subproblem.cost.size)
        return self.settings.backend(subproblem, self.limits)

    def solve(self, solver: Solver, budget: int | None) -> Ints | None:
        self.subproblems += 1
        self.check()
        return solver.solve(budget)

    def accept(
        self, iterate: Iterate, move: str, cells: int | None = None, radius: float | None = None
    ) -> Iterate:
        """Take a step to `iterate`."""
        if self._detour:
            return iterate
        if self.settings.max_iter is not None and len(self.history) > self.settings.max_iter:
            raise Stop(Status.ITERATION_LIMIT)
        self._remember(iterate)
        record = Iteration(
            iteration=len(self.history),
            move=move,
            cells=cells or self.problem.grid.cells,
            radius=radius,
            J=iterate.objective,
            F=iterate.smooth,
            TV=self.problem.variation(iterate.schedule),
            violation=self.problem.model.worst_violation(iterate),
            time=self.clock.elapsed,
        )
        self.history.append(record)
        if self._observer:
            self._observer(record)
        self._stop_if_proved()
        return iterate

    @contextmanager
    def off_the_record(self, move: str) -> Iterator[None]:
        """The steps within the block enter the history as one `move`, and only if they gain."""
        before, self._detour = self.best, move
        try:
            yield
        finally:
            self._detour = None
            if self.best is not before:
                self.accept(self.best, move)

    def offer(self, iterate: Iterate, move: str) -> None:
        """Accept `iterate` if none is better."""
        if iterate.objective < np.inf and (iterate is self.best or iterate.rank < self.best.rank):
            self.accept(iterate, move)

    def outcome(self, status: Status, detail: str, methods: list[MethodRecord]) -> Outcome:
        board, claimed = self.board, max(self.board.bound, self.board.refuted)
        return Outcome(
            iterate=board.best if board.best.objective < np.inf else None,
            status=status,
            history=self.history,
            evaluations=self.evaluations,
            subproblems=self.subproblems,
            detail=detail,
            bound=claimed if claimed > -np.inf else None,
            relaxed=board.relaxed,
            methods=methods,
            is_stationary=not board.has_improved_on(board.stationary),
        )

    def _remember(self, iterate: Iterate) -> None:
        if iterate.rank < self.best.rank:
            if is_notable(iterate, self.best):
                self.meter.note_gain()
            self.post(best=iterate)
            self._check_bound()
