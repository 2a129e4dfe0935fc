"""A linear model without decisions, and without its constraints: one DP for each control."""

import numpy as np

from ..subproblem import Bellman, Subproblem, Transitions
from .board import beats
from .method import HAS_DECISIONS, NO_START, NOT_LINEAR, ONCE, PLAIN, Method


class CostTables(Method):
    """F is linear in the controls, so each has a table of costs by cell and level.

    The cheapest paths through the tables give a bound, and the optimum if they are feasible. Unlike
    the LP and the recursion on the whole model, this DP does not grow with the dwell times.
    """

    name = "cost tables"

    def tries(self) -> float:
        return ONCE

    def declines(self) -> str | None:
        run = self.run
        if not run.is_linear:
            return NOT_LINEAR
        if run.has_decisions:
            return HAS_DECISIONS
        if run.is_plain or not run.settings.recursion:
            return PLAIN
        return NO_START if run.best.objective == np.inf else None

    def call(self, gap: float) -> None:
        run, problem = self.run, self.run.equations
        schedule, bound = run.best.schedule.copy(), run.best.objective
        costs = problem.model.level_costs(problem.values(schedule), None)
        for member, rules in enumerate(problem.switching):
            levels, path = problem.controls[member].levels, schedule[:, member].copy()
            modes = np.arange(len(levels))[:, None]
            table = np.ascontiguousarray(costs(problem.columns[member], levels.astype(float)))
            table[~problem.within_bounds([member], modes)] = np.inf
            transitions = Transitions([rules], modes)
            alone = Subproblem(table, np.zeros(table.shape, np.int64), transitions, path)
            cheapest = Bellman(alone, run.limits).solve(None)
            assert cheapest is not None, "the best schedule is admissible"
            if (gain := alone.value(path) - alone.value(cheapest)) > 0:
                schedule[:, member], bound = cheapest, bound - gain
        found = run.measure(schedule)
        if not found.violation and beats(found, run.best):
            run.offer(found, self.name)
        run.prove(bound)
