"""Evaluating schedules and their cost tables, and counting the work."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from ..problem.iterate import Iterate
from ..problem.model import LevelCosts, LinearCosts
from ..problem.problem import Problem
from ..runtime.clock import Clock
from ..runtime.compiled import Bools, Floats, Ints
from ..runtime.status import Stop
from .merit import ExactPenalty, Merit
from .meter import Meter
from .starts import random_schedule

# Measured nanoseconds of Python around a call of the model, and around each control in it.
_CALL_WORK, _CONTROL_WORK = 3e4, 8e3
_QUICK_SECONDS = 0.1  # so short a calibration is finished even if the time is over


class Evaluator:
    """`scale` is how far the controls move each family of constraints, and `spread` how far F.

    `has_diverged` says whether a simulation has: a sign of unstable dynamics.
    """

    def __init__(self, problem: Problem, clock: Clock) -> None:
        self.problem = problem
        self.clock = clock
        self.evaluations, self.has_diverged = 0, False
        self.meter = Meter(clock, lambda: problem.model.spent)
        problem.model.begin(clock)
        self.scale, self.spread = np.ones(len(problem.model.constraint_families)), 0.0
        self._costs: tuple[Merit, Iterate, LevelCosts] | None = None
        if problem.is_constrained and not problem.model.has_decisions:
            self._calibrate()

    @property
    def evaluation_work(self) -> float:
        return _CALL_WORK + _CONTROL_WORK * len(self.problem.controls) + self.problem.model.work

    def charge(self, work: float) -> None:
        self.meter.charge(work)

    @cached_property
    def exact_penalty(self) -> ExactPenalty:
        """An elastic model has put prices on its violations already."""
        return ExactPenalty((self.spread or 1.0) / self.scale)

    def _calibrate(self) -> None:
        problem, families = self.problem, self.problem.model.constraint_families
        cells, sizes = problem.grid.cells, [len(control.levels) for control in problem.controls]
        random = np.random.default_rng(0)  # the same scale for every start, so that they compare
        samples = [np.zeros((cells, len(sizes)), int), np.tile(np.array(sizes) - 1, (cells, 1))]
        samples += [random_schedule(cells, sizes, random, switches) for switches in (2, 8, 32)]
        found, began = [], self.clock.elapsed
        with suppress(Stop):  # the run will end at its first look at the clock
            for sample in samples:
                if self.clock.is_over and self.clock.elapsed - began > _QUICK_SECONDS:
                    break
                found.append(problem.model.evaluate(problem.values(sample[None])))
        if not found:
            return
        smooth, constraints = map(np.concatenate, zip(*found, strict=True))
        smooth, constraints = smooth[smooth < np.inf], constraints[smooth < np.inf]
        if len(smooth) > 1:
            ranges = np.zeros(families.max() + 1)
            np.maximum.at(ranges, families, np.ptp(np.nan_to_num(constraints, neginf=0), axis=0))
            self.scale = np.where(ranges > 0, ranges, 1.0)[families]
            self.spread = float(np.ptp(smooth))

    def evaluate_all(self, schedules: Ints) -> tuple[Floats, Floats, Floats]:
        """J, F and the constraints of each schedule. J is inf for one that is not admissible."""
        schedules = self.problem.completed(schedules)
        switching, model = self.problem.switching_cost(schedules), self.problem.model
        count = len(schedules) - _infinite(switching)
        if count == len(schedules):
            smooth, constraints = model.evaluate(self.problem.values(schedules))
        else:
            admissible, smooth = switching < np.inf, np.full(len(schedules), np.inf)
            constraints = np.zeros((len(schedules), len(self.scale)))
            values = self.problem.values(schedules[admissible])
            smooth[admissible], constraints[admissible] = model.evaluate(values)
        self.evaluations += count
        self.charge(
            _CALL_WORK
            + _CONTROL_WORK * schedules.shape[2]
            + count * model.work * (not model.has_decisions)
        )
        if not (self.has_diverged or model.has_cell_constraints or model.has_decisions):
            self.has_diverged = len(smooth) - _infinite(smooth) < count
        return smooth + switching, smooth, constraints

    def measure(self, schedule: Ints) -> Iterate:
        """Evaluate one schedule, whatever the clock says."""
        schedule = self.problem.completed(schedule[None])[0]
        objectives, smooths, rows = self.evaluate_all(schedule[None])
        objective, constraints, model = objectives.item(), rows[0], self.problem.model
        violation = 0.0 if objective < np.inf else np.inf
        if self.problem.is_constrained and objective < np.inf:
            violation = float(self.violations(constraints))
        figures = objective, smooths.item(), constraints, violation, model.precision
        if not model.has_decisions or objective == np.inf:
            return Iterate(schedule, *figures)
        return Iterate(schedule, *figures, *model.solution(self.problem.values(schedule)))

    def evaluate(self, schedule: Ints) -> Iterate:
        self.clock.check()
        return self.measure(schedule)

    def violations(self, constraints: Floats) -> Floats:
        return np.maximum(constraints, 0.0) @ (1.0 / self.scale)

    def cost_table(
        self, merit: Merit, iterate: Iterate, members: Sequence[int], modes: Ints
    ) -> Floats:
        """The change in merit, to first order, if one cell took one mode of `members`."""
        return self.problem.cost_table(
            self._level_costs(merit, iterate), iterate.schedule, members, modes
        )

    def cost_rows(
        self, merit: Merit, iterate: Iterate, modes: Ints, cells: Ints
    ) -> tuple[Floats, Bools | None]:
        """The rows `cells` of all controls' `cost_table`, each up to a constant, and where the
        table is inf, if it can be."""
        problem, costs = self.problem, self._level_costs(merit, iterate)
        if isinstance(costs, LinearCosts) and not problem.has_barred_levels:
            return costs.gradient.take(cells, axis=0) @ problem.values(modes).T, None
        table = problem.cost_table(costs, iterate.schedule, range(len(problem.controls)), modes)
        return np.ascontiguousarray(table[cells]), np.isinf(table)

    def _level_costs(self, merit: Merit, iterate: Iterate) -> LevelCosts:
        if self._costs is None or self._costs[0] is not merit or self._costs[1] is not iterate:
            values, weights = self.problem.values(iterate.schedule), merit.weights(iterate)
            self.charge(
                _CALL_WORK + 2 * self.problem.model.work * (not self.problem.model.has_decisions)
            )
            self._costs = merit, iterate, self.problem.model.level_costs(values, weights)
        return self._costs[2]


def _infinite(values: Floats) -> int:
    """How many are inf or NaN. Most batches hold one schedule, where NumPy's call would show."""
    if len(values) == 1:
        return int(not values.item() < np.inf)
    return len(values) - int(np.count_nonzero(values < np.inf))
