"""The state of one run, which all methods share: evaluation, bookkeeping and limits."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from ..compiled import Floats, Ints
from ..subproblem.problem import Limits, Solver, Subproblem
from .clock import Clock, Stop
from .problem import Prices, Problem
from .settings import Iteration, Outcome, Point, Settings, Status

# A decrease must exceed this share of the objective's size to be more than rounding.
_NOISE = 1e-13

Observer = Callable[[Iteration], None]


class Penalty(Protocol):
    """A term in the merit that stands for the constraints."""

    def value(self, constraints: Floats) -> float: ...

    def gradient(self, constraints: Floats) -> Floats | None: ...


class Evaluator:
    """Evaluates schedules and their prices under the penalty in force."""

    def __init__(self, problem: Problem, clock: Clock) -> None:
        self.problem = problem
        self.clock = clock
        self.evaluations = 0
        self.penalty: Penalty | None = None
        self.scale = np.ones(len(problem.model.constraint_families))
        self._priced: tuple[Point, Prices] | None = None

    def evaluate_all(self, schedules: Ints) -> tuple[Floats, Floats, Floats]:
        """J, F and the constraints of each schedule. J is inf for one that is not admissible."""
        switching = self.problem.switching_cost(schedules)
        admissible = switching < np.inf
        if admissible.all():
            smooth, constraints = self.problem.model.evaluate(self.problem.values(schedules))
        else:
            smooth = np.full(len(schedules), np.inf)
            constraints = np.zeros((len(schedules), len(self.scale)))
            values = self.problem.values(schedules[admissible])
            smooth[admissible], constraints[admissible] = self.problem.model.evaluate(values)
        self.evaluations += int(np.count_nonzero(admissible))
        return smooth + switching, smooth, constraints

    def measure(self, schedule: Ints) -> Point:
        """Evaluate one schedule, whatever the clock says."""
        objectives, smooth, constraints = (part[0] for part in self.evaluate_all(schedule[None]))
        merit = objective = float(objectives)
        violation = 0.0 if objective < np.inf else np.inf
        if self.problem.is_constrained and objective < np.inf:
            violation = float(self.violations(constraints))
            merit += self.penalty.value(constraints) if self.penalty else 0.0
        return Point(schedule, merit, objective, float(smooth), constraints, violation)

    def evaluate(self, schedule: Ints) -> Point:
        self.clock.check()
        return self.measure(schedule)

    def violations(self, constraints: Floats) -> Floats:
        return np.maximum(constraints, 0.0) @ (1.0 / self.scale)

    def price_table(self, point: Point, members: Sequence[int], options: Ints) -> Floats:
        """The change in merit, to first order, if one cell took one option of `members`."""
        if self._priced is None or self._priced[0] is not point:
            weights = self.penalty.gradient(point.constraints) if self.penalty else None
            values = self.problem.values(point.schedule)
            self._priced = point, self.problem.model.prices(values, weights)
        return self.problem.price_table(self._priced[1], point.schedule, members, options)


def noise(point: Point) -> float:
    """The largest change in merit near `point` that could be rounding alone."""
    return _NOISE * (abs(point.smooth) + abs(point.merit - point.smooth))


def improves(trial: Point, point: Point) -> bool:
    return trial.merit < point.merit - noise(point)


class Run(Evaluator):
    """An evaluator that also keeps the history and the best schedule so far."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        clock: Clock,
        random: np.random.Generator,
        observer: Observer | None = None,
    ) -> None:
        super().__init__(problem, clock)
        self.settings = settings
        self.random = random
        self.limits = Limits(settings.memory_limit * 1e6, clock.check)
        self.subproblems = 0
        self.history: list[Iteration] = []
        self.best: Point | None = None
        self._observer = observer

    def evaluate(self, schedule: Ints) -> Point:
        point = super().evaluate(schedule)
        if self.penalty:  # a trial that the penalty rejects may still be the best feasible one
            self._remember(point)
        return point

    def solver(self, subproblem: Subproblem) -> Solver:
        return self.settings.backend(subproblem, self.limits)

    def solve(self, solver: Solver, budget: int | None) -> Ints | None:
        self.subproblems += 1
        return solver.solve(budget)

    def accept(
        self, point: Point, move: str, cells: int | None = None, radius: float | None = None
    ) -> Point:
        """Make `point` the next iterate."""
        if self.settings.max_iter is not None and len(self.history) > self.settings.max_iter:
            raise Stop(Status.ITERATION_LIMIT)
        self._remember(point)
        record = Iteration(
            iteration=len(self.history),
            move=move,
            cells=cells or self.problem.grid.cells,
            radius=radius,
            J=point.objective,
            F=point.smooth,
            TV=self.problem.variation(point.schedule),
            violation=float(point.constraints.max(initial=0.0)),
            time=self.clock.elapsed,
        )
        self.history.append(record)
        if self._observer:
            self._observer(record)
        return point

    def outcome(self, status: Status, detail: str = "") -> Outcome:
        return Outcome(self.best, status, self.history, self.evaluations, self.subproblems, detail)

    def _remember(self, point: Point) -> None:
        if self.best is None or point.rank < self.best.rank:
            self.best = point
