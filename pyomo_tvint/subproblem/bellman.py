"""The exact solver: Bellman's recursion, run only where a bound leaves room for the optimum.

With a multiplier m >= 0 the budget moves into the objective, and one pass of the plain recursion
gives the lower bound ``min(cost + m * usage) - m * budget``. Cutting planes find a good m. A path
whose value is within `gap` of that bound stays inside a corridor of nearly optimal arcs, so the
budget recursion runs on the corridor alone, for a growing gap. Where the corridor is not narrow,
the dense recursion takes over.
"""

import math
from functools import cached_property

from ..compiled import Ints
from .automaton import Automaton
from .corridor import LABEL_BYTES, Network, Relaxed, best_in_corridor
from .dense import DenseTable
from .problem import Limits, Subproblem
from .trellis import Trellis

_ROUNDING = 1e-14
_MAX_PASSES = 60
# The search for the multiplier ends when it could close no more than this share of the gap.
_DUAL_ACCURACY = 0.1
_FIRST_GAP = 1 / 64
_GAP_GROWTH = 4.0
# Measured: a label or an arc of the corridor costs about as much as this many dense states.
_STATES_PER_LABEL = 30
_DENSE_SHARE = 0.4


class Bellman:
    """Solves one subproblem for any number of budgets, sharing the work between them."""

    def __init__(self, problem: Subproblem, limits: Limits) -> None:
        self._problem = problem
        self._limits = limits
        # Counting switches multiplies the states, so it waits until a path has too many.
        self._search = _Search(problem._replace(transitions=problem.transitions.uncounted), limits)

    def solve(self, budget: int | None) -> Ints | None:
        path = self._search.solve(budget)
        if path is None or self._problem.transitions.within_switch_limits(path):
            return path
        return self._counting_search.solve(budget)

    @cached_property
    def _counting_search(self) -> "_Search":
        return _Search(self._problem, self._limits)


class _Search:
    def __init__(self, problem: Subproblem, limits: Limits) -> None:
        self._problem = problem
        self._limits = limits
        self._has_memory = any(control.has_memory for control in problem.transitions.controls)
        self._network: Network = (
            Automaton(problem, limits) if self._has_memory else Trellis(problem, limits)
        )
        self._known = [self._network.relax(0.0)]
        self._dense: DenseTable | None = None

    def solve(self, budget: int | None) -> Ints | None:
        unlimited = self._known[0]
        if math.isinf(unlimited.cost):
            return None
        if budget is None or unlimited.usage <= budget:
            return unlimited.path
        if len(self._known) == 1:
            self._known.append(self._network.measure(self._problem.current))
        if self._dense is None or self._dense.budget < budget:
            path = self._solve_by_bounds(budget)
            if path is not None:
                return path
            self._dense = DenseTable(self._problem, budget, self._limits)
        return self._dense.path(budget)

    def _solve_by_bounds(self, budget: int) -> Ints | None:
        """The optimal path, or None if the dense recursion will be quicker."""
        multiplier, bound, best = self._find_multiplier(budget)
        tolerance = _ROUNDING * (abs(best.cost) + abs(bound) + multiplier * budget)
        allowance = self._allowance(budget)
        gap = (best.cost - bound) * _FIRST_GAP
        while best.cost - bound > tolerance:
            self._limits.check()
            capacity = int(min(allowance, self._limits.memory / LABEL_BYTES))
            corridor = self._network.corridor(multiplier, gap + tolerance, budget, capacity)
            path, work = best_in_corridor(corridor, multiplier, gap + tolerance, budget, capacity)
            if work > capacity:
                if self._has_memory:
                    self._limits.require(work * LABEL_BYTES)
                return None
            allowance -= work
            if path is not None:
                best = min(best, self._network.measure(path), key=lambda known: known.cost)
            if best.cost - bound <= gap + tolerance:
                break
            gap = min(gap * _GAP_GROWTH, best.cost - bound)
        return best.path

    def _find_multiplier(self, budget: int) -> tuple[float, float, Relaxed]:
        """A multiplier, its lower bound, and the best path seen that keeps to the budget."""
        known = self._known
        over = min((path for path in known if path.usage > budget), key=lambda p: p.usage)
        under = min((path for path in known if path.usage <= budget), key=lambda p: p.cost)
        for _ in range(_MAX_PASSES):
            self._limits.check()
            multiplier = max(0.0, (under.cost - over.cost) / (over.usage - under.usage))
            hoped_for = under.cost + multiplier * (under.usage - budget)
            latest = self._network.relax(multiplier)
            known.append(latest)
            bound = latest.cost + multiplier * (latest.usage - budget)
            if latest.usage > budget:
                stalled, over = latest.usage >= over.usage, latest
            else:
                stalled = latest.cost >= under.cost
                under = under if stalled else latest
            if stalled or hoped_for - bound <= _DUAL_ACCURACY * (under.cost - bound):
                break
        return multiplier, bound, under

    def _allowance(self, budget: int) -> float:
        """How many labels may be spent before the dense recursion would have been cheaper."""
        if self._has_memory or DenseTable.size(self._problem, budget) > self._limits.memory:
            return math.inf
        return _DENSE_SHARE * DenseTable.states(self._problem, budget) / _STATES_PER_LABEL
