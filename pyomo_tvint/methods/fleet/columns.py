"""Column generation: the master's prices go to the units, and their schedules come back."""

import copy
from collections.abc import Sequence

import numpy as np

from ...continuous.highs import Highs
from ...continuous.linear_program import LinearProgram
from ...continuous.transcription import TerminationStatus
from ...runtime.compiled import Floats
from ...runtime.threads import Mapper
from ..run import Run
from ..structure.fleet import Fleet
from .bundles import MOST_BUNDLES
from .master import Master
from .pricing import BatchMapper, Pricing, Room

_FIRST_WIDTH, _WIDENING = 128, 4  # of a unit's pricing; the first suits one state
_ROUND_WORK = 6e8  # the most for pricing all units at a greater width; bundles get more
_ROUNDS = 80  # a guard against a master that crawls
_SMOOTHING = 0.6  # Wentges's: the weight of the best prices so far in those that are tried
MASTER_GAP = 1e-3  # the dives lose ten times as much; it takes about twenty rounds
_FARKAS_SCALE = 1e3  # times the prices of an overloaded master; the costs then hardly count
_PART = 2000  # columns in one LP of the bound; the simplex method is superlinear


class Columns:
    """The `master`, and the means to add schedules to it.

    `map_` prices batches of units, and `here` does the other heavy work within the solve's cores.
    """

    def __init__(
        self,
        run: Run,
        fleet: Fleet,
        linear: LinearProgram,
        penalties: Floats,
        pricing: Pricing,
        map_: BatchMapper,
        here: Mapper,
    ) -> None:
        self._run, self._pricing, self._map, self._here = run, pricing, map_, here
        self._problem, self._units, self.linear = run.equations, range(len(fleet.members)), linear
        self.master = Master(
            linear, fleet, penalties, self._problem.transcription.steepness, run.clock
        )
        self._width, self.work, self.best_prices = _FIRST_WIDTH, 0.0, self.master.prices

    def fork(self) -> "Columns":
        """One that can work beside this one."""
        other = copy.copy(self)
        other.master, other.work = self.master.fork(), 0.0
        return other

    def converge(self) -> bool:
        """Solve the master, with a wider pricing while that finds notably better schedules."""
        before = np.inf
        while self.generate(MASTER_GAP):
            if before - self.master.value <= 2 * MASTER_GAP * self._size:
                self._width //= _WIDENING
                return True
            most = _ROUND_WORK * max(1, len(self._problem.controls) / MOST_BUNDLES)
            if self._work_of(self._units, _WIDENING * self._width) > most:
                return True
            before, self._width = self.master.value, _WIDENING * self._width
        return False

    def generate(self, gap: float) -> bool:
        """Add columns until the master's value is within `gap` of the best Lagrangian value.

        Return False if some unit finds no schedule, or HiGHS fails.
        """
        master, units = self.master, self._units
        prices = master.prices
        lagrangian, smoothing = -np.inf, _SMOOTHING
        for _ in range(_ROUNDS):
            value, added = self.price(prices, units, None)
            if (estimate := value + master.shared_term(prices)) > lagrangian:
                self.best_prices, lagrangian = prices, estimate
            if len(set(master.units)) < len(units) or not self.solve_master():
                return False
            if master.value - lagrangian <= gap * self._size or not (added or smoothing):
                break
            smoothing = _SMOOTHING if added else 0.0
            prices = smoothing * self.best_prices + (1 - smoothing) * master.prices
        return True

    def solve_master(self) -> bool:
        (work,) = self._here(Master.solve, [self.master])
        self.work += work or 0.0
        return work is not None

    @property
    def _size(self) -> float:
        """An estimate of the size of J, which scales the tolerances."""
        return abs(self.master.value + self._pricing.offset)

    def price(self, prices: Floats, units: Sequence[int], room: Room | None) -> tuple[float, int]:
        """What the `units` propose costs this much at `prices`, and so many schedules are new."""
        self.work += self._work_of(units, self._width)
        proposed = self._pricing.propose(prices, units, room, self._width, self._map)
        found = [schedule for schedule in proposed if schedule is not None]
        value = sum(schedule.cost + float(prices @ schedule.load) for schedule in found)
        return value, sum(map(self.master.add, found))

    def _work_of(self, units: Sequence[int], width: int) -> float:
        return sum(self._pricing.work(unit, width) for unit in units)

    def proves_infeasibility(self) -> bool:
        """Whether some prices give a bound above the most that any schedule could cost."""
        if not self.master.is_overloaded:
            return False
        program, prices = self._run.mixed_integer.program, _FARKAS_SCALE * self.master.prices
        (lower, upper), counts = program.implied_bounds(), program.cost != 0
        most = (
            program.offset + program.cost[counts] @ np.where(program.cost > 0, upper, lower)[counts]
        )
        tolerated = np.abs(prices) @ self._problem.transcription.tolerance[self.master.rows]
        return bool(self.bound(prices) - tolerated > most + 1e-6 * abs(most))

    def bound(self, prices: Floats) -> float:
        """The Lagrangian bound of a linear model at `prices`."""
        of_units = self._pricing.bound(prices, self._here)
        bound = of_units if abs(of_units) == np.inf else of_units + self.master.shared_term(prices)
        return bound if bound > -np.inf else self._bound_by_lps(prices)

    def _bound_by_lps(self, prices: Floats) -> float:
        """The Lagrangian bound, with each unit solving its LP relaxation."""
        run, rows = self._run, self.master.rows
        program = run.mixed_integer.program.relaxed()
        prices = np.where(
            np.isinf(np.where(prices > 0, program.row_upper[rows], program.row_lower[rows])),
            0.0,
            prices,
        )
        limits = np.where(
            prices > 0, program.row_upper[rows], np.where(prices < 0, program.row_lower[rows], 0.0)
        )
        program = program._replace(cost=program.cost + program.matrix[rows].T @ prices)
        bound = program.offset - float(prices @ limits)
        for part in program.without_rows(rows).independent_parts(_PART):
            found = Highs(part, run.clock, self._problem.transcription.steepness).solve()
            bound += np.inf if found.termination is TerminationStatus.INFEASIBLE else found.bound
        return -np.inf if np.isnan(bound) else bound
