"""From the LP's optimum to a schedule: round up the largest fractions, and solve again.

Once few are fractional, HiGHS branches on those alone (RENS; Berthold, 2014).
"""

import math

import numpy as np

from ...runtime.compiled import Floats, Ints
from ..method import ONCE, LinearMethod
from ..settings import BUDGET
from .parts import branch_within

# Shares of the integers that are fractional: the most to begin with, and few enough to branch on.
_MOST_FRACTIONAL, _FEW_FRACTIONAL = 0.25, 0.01
_FIXED_SHARE = 0.1  # of the fractional ones, in each step


class Diving(LinearMethod):
    name = "diving"

    def tries(self) -> float:
        return ONCE

    def share(self) -> float:
        return max(1.0, 10 * self.run.linear_relaxation.work / BUDGET)

    def declines(self) -> str | None:
        if reason := super().declines():
            return reason
        if self.run.board.relaxed is None:
            return "no optimum of the LP is at hand"
        relaxed, integers = self.run.linear_relaxation.primal, self._integers
        assert relaxed is not None
        is_tight = len(self._fractional(relaxed)) <= _MOST_FRACTIONAL * len(integers)
        is_needed = self.run.best.objective == np.inf
        return None if is_tight or is_needed else "the LP's optimum is far from integer"

    @property
    def _integers(self) -> Ints:
        return np.flatnonzero(self.run.mixed_integer.program.is_integer)

    def _fractional(self, point: Floats) -> Ints:
        values = point[self._integers]
        return self._integers[np.abs(values - values.round()) > 1e-6]

    def call(self, gap: float) -> None:
        run, point, few = self.run, self.run.linear_relaxation.primal, _FEW_FRACTIONAL
        bounds = np.array([run.mixed_integer.program.lower, run.mixed_integer.program.upper])
        while point is not None and run.meter.left > 0:
            fractional = self._fractional(point)
            if len(fractional) <= few * len(self._integers):
                del run.relaxation_solver  # branch and bound needs its memory
                if (found := self._branched(point, fractional, gap)) is not None:
                    return run.offer_point(found, "diving")
                few = 0.0
            point = self._rounded_up(point, fractional, bounds)

    def _rounded_up(self, point: Floats, fractional: Ints, bounds: Floats) -> Floats | None:
        """The LP's optimum with the largest fractions rounded up; with fewer if that is infeasible.

        Each level has a binary, so this also rounds a control down. The `bounds` keep the rounding.
        """
        order = fractional[np.argsort(-(point[fractional] % 1), kind="stable")]
        count = math.ceil(_FIXED_SHARE * len(order))
        while count:
            columns, count, lower = order[:count], count // 4, bounds[0].copy()
            lower[columns] = np.ceil(point[columns])
            if (found := self._optimum(lower, bounds[1])) is not None:
                bounds[0] = lower
                return found
        bounds[1, order[0]] = np.floor(point[order[0]])
        return self._optimum(*bounds)

    def _optimum(self, lower: Floats, upper: Floats) -> Floats | None:
        highs, integers = self.run.relaxation_solver, self._integers
        highs.set_bounds(integers, lower[integers], upper[integers])
        found = highs.solve()
        self.run.charge(found.work)
        return found.primal

    def _branched(self, point: Floats, fractional: Ints, gap: float) -> Floats | None:
        run, program = self.run, self.run.mixed_integer.program
        point = np.where(program.is_integer, point.round(), point)
        if not len(fractional):
            return point
        is_held = program.is_integer.copy()
        is_held[fractional] = False
        lower, upper = np.where(is_held, point, (program.lower, program.upper))
        return branch_within(run, lower, upper, gap)
