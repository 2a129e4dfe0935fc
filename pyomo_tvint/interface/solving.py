"""A whole solve of a Pyomo model, short of loading the answer."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..compiled import Floats, Ints
from ..errors import DivergenceError
from ..methods import multistart
from ..methods.clock import Clock
from ..methods.problem import Problem
from ..methods.settings import Iteration, Outcome, Settings, Status
from ..reduction.reduced import Violation
from .instance import Instance
from .log import Log, in_users_sense

_MAX_SWEEPS = 20
_VIOLATIONS_SHOWN = 5
_ADVICE = (
    "More starts or a finer grid may help, and for an equality a larger equality_tolerance: "
    "integer levels rarely hit a value exactly."
)


@dataclass
class Solution:
    """`slots` is the simulation of the best schedule, or None if the rules admit no schedule.

    J and F have the sign of the user's objective.
    """

    status: Status
    detail: str = ""
    slots: Floats | None = None
    J: float | None = None
    F: float | None = None
    TV: float | None = None
    violations: list[Violation] = field(default_factory=list)
    history: list[Iteration] = field(default_factory=list)
    iterations: int = 0
    evaluations: int = 0
    subproblems: int = 0

    @property
    def message(self) -> str:
        parts = [self.status.value, self.detail]
        if self.violations:
            parts.append(describe_violations(self.violations))
        if beyond_control := [v.name for v in self.violations if not v.depends_on_controls]:
            parts.append(f"No control affects {beyond_control[0]}; correct the model or its data.")
        elif self.violations and self.status is Status.LOCALLY_INFEASIBLE:
            parts.append(_ADVICE)
        return " ".join(part for part in parts if part)


def describe_violations(violations: list[Violation]) -> str:
    worst = "; ".join(
        f"{name}{'' if time is None else f' at time {time}'} by {amount:.3g}"
        for name, time, amount, _ in violations[:_VIOLATIONS_SHOWN]
    )
    return f"{len(violations)} constraint(s) or bound(s) are violated, worst first: {worst}."


def solve_problem(
    problem: Problem, start: Ints, settings: Settings, clock: Clock, log: Log, executor: Any
) -> Outcome:
    log.begin(problem, settings.starts)
    job = multistart.Job(problem, settings, start)
    return multistart.solve(job, clock, executor, log.iteration, log.start)


def solve_instance(
    instance: Instance, settings: Settings, clock: Clock, log: Log, executor: Any = None
) -> Solution:
    solution = _solve_in_turn(instance, instance.start, settings, clock, log, executor)
    if solution.status is Status.LOCALLY_INFEASIBLE and len(instance.start) > 1:
        # Each grid may be waiting for the other to move first, as a pump waits for its power.
        highest = [
            np.full_like(schedule, [len(instance.controls[port].levels) - 1 for port in line.ports])
            for schedule, line in zip(instance.start, instance.timelines, strict=True)
        ]
        with suppress(DivergenceError):
            second = _solve_in_turn(instance, highest, settings, clock, log, executor)
            if second.slots is not None and not second.violations:
                return second
    return solution


def _solve_in_turn(
    instance: Instance, start: list[Ints], settings: Settings, clock: Clock, log: Log, executor: Any
) -> Solution:
    """Solve for the controls of each grid in turn, until none changes."""
    schedules, count = list(start), len(start)
    solution = Solution(Status.CONVERGED)
    turn = settled = 0
    while settled < count:
        index = turn % count
        problem = instance.problem(index, schedules)
        outcome = solve_problem(problem, schedules[index], settings, clock, log, executor)
        solution.history += [in_users_sense(record, instance.sign) for record in outcome.history]
        solution.iterations += max(0, len(outcome.history) - 1)
        solution.evaluations += outcome.evaluations
        solution.subproblems += outcome.subproblems
        solution.status, solution.detail = outcome.status, outcome.detail
        if outcome.point is None:
            return solution
        settled = settled + 1 if np.array_equal(outcome.point.schedule, schedules[index]) else 1
        schedules[index], objective = outcome.point.schedule, outcome.point.objective
        turn += 1
        if turn == _MAX_SWEEPS * count and settled < count:
            solution.status = Status.ITERATION_LIMIT
        # A run that must end still visits each grid once, so that every start is repaired.
        if turn >= count and solution.status not in (Status.CONVERGED, Status.LOCALLY_INFEASIBLE):
            break

    reduced = instance.reduced
    solution.slots = slots = instance.simulation(schedules)
    reduced.check_initial_conditions(slots)
    solution.violations = reduced.violations(slots)
    if solution.status in (Status.CONVERGED, Status.LOCALLY_INFEASIBLE):
        solution.status = Status.LOCALLY_INFEASIBLE if solution.violations else Status.CONVERGED
    variations = instance.variations(schedules)
    penalty = float(variations @ [control.beta for control in instance.controls])
    solution.J = instance.sign * objective
    solution.F = instance.sign * (objective - penalty)
    solution.TV = float(variations.sum())
    return solution
