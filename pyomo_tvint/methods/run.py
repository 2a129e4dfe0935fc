"""The state of one run, which all methods share: evaluation, bookkeeping and limits."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..continuous.highs import Highs
from ..continuous.linear_program import LinearProgram
from ..continuous.transcription import Optimum
from ..problem.iterate import Iterate
from ..problem.problem import Problem
from ..runtime.clock import Clock
from ..runtime.compiled import Floats, Ints
from ..runtime.status import Status, Stop
from ..subproblem.problem import Limits, Solver, Subproblem
from .equation_problem import EquationProblem
from .evaluator import Evaluator
from .fleet.structure import Fleet, fleet_of
from .mixed_integer import MixedInteger
from .settings import GOOD_GAP, Iteration, Outcome, Progress, Settings, is_refuted, relative_gap
from .starts import repair
from .steps.groups import Group, plan_groups

Observer = Callable[[Iteration | Progress], None]

# Work is renewed by a relative gain in J that a user would see, or by cutting the violation.
_NOTABLE_GAIN, _NOTABLE_SHARE = 2e-4, 0.9
_SUBPROBLEM_WORK, _ENTRY_WORK = 3e5, 200  # measured nanoseconds, for all its budgets

_WIDE_LP = 6000  # binaries in a fleet; below that the simplex method takes a second or two


class Guide(NamedTuple):
    """A point of the transcription, with multipliers if they are known: where the optimum of a
    relaxation lies, and what the constraints are worth there."""

    primal: Floats
    dual: Floats | None


class _Spent(Exception):
    """Ends a piece of work that no longer pays."""


class Run(Evaluator):
    """An evaluator that also keeps what the phases hand on to each other.

    Attributes
    ----------
    best
        The best iterate. Its J is inf until there is one.
    candidates, polished
        Other iterates that a descent may start from, and the last one that needs none.
    is_binding
        Whether the constraints must be reckoned with.
    has_rounded, has_searched
        Whether a relaxation has been tried, and a search through time has found a feasible
        schedule.
    bound, relaxed
        A proved lower bound on J, and the value of the continuous relaxation.
    detail
        Why there is no feasible iterate, if that is known.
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
        self.best = self._rejected(np.empty(0, np.int64))
        self.candidates: list[Iterate] = []
        self.guide: Guide | None = None
        self.is_binding = problem.model.is_elastic
        self.has_rounded = self.has_searched = False
        self.polished: Iterate | None = None
        self.bound, self.detail = settings.bound, ""
        self._refuted = -np.inf
        self.relaxed: float | None = None
        self._gained_at, self._patience, self._deadline = 0.0, np.inf, np.inf

    @cached_property
    def groups(self) -> list[Group]:
        return plan_groups(self.problem)

    @property
    def equations(self) -> EquationProblem:
        assert isinstance(self.problem, EquationProblem), "the plan has seen to that"
        return self.problem

    @cached_property
    def fleet(self) -> Fleet | None:
        return fleet_of(self.problem) if isinstance(self.problem, EquationProblem) else None

    @cached_property
    def mixed_integer(self) -> MixedInteger:
        return MixedInteger.of(LinearProgram.of(self.equations.whole), [self.equations])

    @cached_property
    def linear_relaxation(self) -> Optimum:
        program, size = self.mixed_integer.program.relaxed(), self.equations.whole.steepness
        highs = Highs(program, self.clock, size)
        if self.fleet and self.equations.binaries > _WIDE_LP:
            highs.prefer_interior_point()
        return highs.solve()

    def begin(self, schedule: Ints) -> None:
        """Even with no time left there should be a schedule, so the clock is not asked."""
        self.best = self._rejected(schedule)
        limits = self.limits._replace(check=lambda: None)
        try:
            start = self.measure(self._repaired(schedule, limits))
        except Stop as stop:
            if stop.status is not Status.LOCALLY_INFEASIBLE:
                raise
            self.detail, self.is_binding = stop.detail, True
            return
        self.best = start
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
        if self.is_binding:  # a trial that the merit function rejects may be the best feasible one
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
        self.clock.check()
        if self.spent > min(self._deadline, self._gained_at + self._patience):
            raise _Spent

    @contextmanager
    def allowing(self, patience: float, most: float) -> Iterator[None]:
        """Leave the block after `patience` of work without a notable gain, or after the `most`."""
        outer = self._patience, self._deadline
        self._gained_at, self._patience = self.spent, patience
        self._deadline = min(self._deadline, self.spent + most)
        try:
            with suppress(_Spent):
                yield
        finally:
            self._patience, self._deadline = outer

    def prove(self, bound: float) -> None:
        if not self.equations.is_alone:  # it holds only while the other grids keep their schedules
            return
        self.bound = max(self.bound, bound)
        self._check_bound()

    def _check_bound(self) -> None:
        """A bound that a schedule has refuted must not end the search. The outcome reports it."""
        if self.best.violation or self.bound <= self.best.objective:
            return
        if is_refuted(self.bound, self.best.objective, self.equations.whole.steepness):
            self._refuted, self.bound = max(self._refuted, self.bound), -np.inf

    def gap(self) -> float:
        return np.inf if self.best.violation else relative_gap(self.best.objective, self.bound)

    def is_good_enough(self) -> bool:
        return self.gap() <= GOOD_GAP

    def announce(self, phase: str) -> None:
        if self._observer:
            self._observer(
                Progress(phase, self.best.objective, self.best.violation == 0, self.gap())
            )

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
        return iterate

    def offer(self, iterate: Iterate, move: str) -> None:
        """Accept `iterate` if none is better."""
        if iterate.objective < np.inf and (iterate is self.best or iterate.rank < self.best.rank):
            self.accept(iterate, move)

    def outcome(self, status: Status, detail: str = "") -> Outcome:
        best = self.best if self.best.objective < np.inf else None
        claimed = max(self.bound, self._refuted)
        bound = claimed if claimed > -np.inf else None
        counts = self.evaluations, self.subproblems
        return Outcome(best, status, self.history, *counts, detail, bound, self.relaxed)

    def _remember(self, iterate: Iterate) -> None:
        if iterate.rank < self.best.rank:
            if is_notable(iterate, self.best):
                self._gained_at = self.spent
            self.best = iterate
            self._check_bound()


def is_notable(iterate: Iterate, before: Iterate) -> bool:
    if before.violation:
        return iterate.violation < _NOTABLE_SHARE * before.violation
    return iterate.objective < before.objective - _NOTABLE_GAIN * abs(before.objective)
