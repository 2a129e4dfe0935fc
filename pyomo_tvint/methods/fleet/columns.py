"""Column generation: the master's prices go to the units, and their schedules come back."""

import copy
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from ...continuous.highs import Highs
from ...continuous.linear_program import LinearProgram
from ...continuous.transcription import Ending
from ...runtime.compiled import Floats
from ...runtime.threads import Mapper
from ..run import Run
from ..through_time.course import Course
from ..through_time.interval_bound import least_cost, sample
from .master import Master, Schedule
from .pricing import Pricing, Proposal
from .structure import SHARED, Fleet

_FIRST_WIDTH, _WIDENING = 128, 4  # labels in a unit's beam; the first suits one state
_ROUND_WORK = 6e8  # the most for pricing all units in a wider beam
_UNIT_WORK = 3e5  # measured nanoseconds of Python around the beam of one unit
_BATCHES = 16  # tasks in a round: enough to balance the workers, and few enough for their overhead
_SMOOTHING = 0.6  # Wentges's: the weight of the best prices so far in those that are tried
_ROUNDS, _GAP = 80, 1e-3  # the dives lose ten times that gap, and it takes about twenty rounds
_PRICE = 0.1  # times the model's, since the multipliers of shared rows gather no later cells
_FARKAS_SCALE = 1e3  # times the prices of an overloaded master; the costs then hardly count
_BOUND_SHARE = 0.01  # of the work for a single model, for each unit
_PART = 2000  # columns in one LP of the bound; the simplex method is superlinear


class Columns:
    """The `master`, and the means to add schedules to it. Unit u has the columns `places[u]`.

    `map_` prices batches of units, and `here` does the other heavy work within the solve's cores.
    """

    def __init__(
        self,
        run: Run,
        fleet: Fleet,
        linear: LinearProgram,
        pricing: Pricing,
        map_: Callable[..., Iterable[list[Proposal | None]]],
        here: Mapper,
    ) -> None:
        self._run, self._fleet, self.courses, self._map = run, fleet, pricing.courses, map_
        self._problem = problem = run.equations
        whole, self._is_owned = problem.whole, fleet.unit_of_column != SHARED
        self.linear, self.places = linear, pricing.places
        self.master = Master(self.linear, fleet, _PRICE * whole.prices, whole.steepness, run.clock)
        self.shared = self.linear.matrix[self.master.rows]
        self._reference = self._simulated(pricing.reference)
        self._reference_loads = self._loads(self._reference)
        self._label_work = [course.label_work for course in self.courses]
        self._here, self._width, self.work = here, _FIRST_WIDTH, 0.0
        self.fines = _PRICE * whole.prices[self.master.rows]

    def fork(self) -> "Columns":
        """One that can work beside this one."""
        other = copy.copy(self)
        other.master, other.work = self.master.fork(), 0.0
        return other

    def converge(self) -> bool:
        """Solve the master, with wider beams for as long as they find notably better schedules."""
        round_work, before = sum(self._label_work), np.inf
        while self._generate():
            if before - self.master.value <= 2 * _GAP * self._size:
                self._width //= _WIDENING
                return True
            if _WIDENING * self._width * round_work > _ROUND_WORK:
                return True
            before, self._width = self.master.value, _WIDENING * self._width
        return False

    def _generate(self) -> bool:
        """Add schedules until the master's value is near the best Lagrangian value seen."""
        master, units = self.master, np.arange(len(self.courses))
        prices = centre = master.prices
        lagrangian, smoothing = -np.inf, _SMOOTHING
        for _ in range(_ROUNDS):
            values, added = self.price(prices, dict.fromkeys(units.tolist()))
            if (estimate := values.sum() + master.shared_term(prices)) > lagrangian:
                centre, lagrangian = prices, estimate
            if len(set(master.units)) < len(units) or not self.solve_master():
                return False
            if master.value - lagrangian <= _GAP * self._size or not (added or smoothing):
                break
            smoothing = _SMOOTHING if added else 0.0
            prices = smoothing * centre + (1 - smoothing) * master.prices
        return True

    def solve_master(self) -> bool:
        (work,) = self._here(Master.solve, [self.master])
        self.work += work or 0.0
        return work is not None

    @property
    def _size(self) -> float:
        """About that of J."""
        return abs(self.master.value + self._offset)

    @cached_property
    def _offset(self) -> float:
        """The master's costs count from the reference."""
        whole = self._problem.whole
        owned = np.where(self._is_owned | (not whole.is_linear), self._reference, 0.0)
        return float(whole.rows_at(owned)[-1])

    def _tables(self, prices: Floats, units: Iterable[int]) -> Iterator[Floats]:
        """What each mode costs at `prices` in each cell, counted from the reference."""
        slopes = self.shared.T @ prices + self.linear.cost * self._problem.whole.is_linear
        slopes = self._problem.causal.sensitivity(self._reference, slopes * self._is_owned)
        for unit in units:
            places, levels = self.places[unit], self.courses[unit].levels
            yield np.einsum("ic,ikc->ik", slopes[places], levels - self._reference[places][:, None])

    def price(self, prices: Floats, units: dict[int, Floats | None]) -> tuple[Floats, int]:
        """Each unit's least cost at `prices`, and how many of the schedules are new.

        A unit may come with a table of fines, which steer it and are no part of its cost.
        """
        problem, master = self._problem, self.master
        tasks = [
            (unit, table if fines is None else table + fines, self._width)
            for (unit, fines), table in zip(units.items(), self._tables(prices, units), strict=True)
        ]
        batches = [tasks[first::_BATCHES] for first in range(min(_BATCHES, len(tasks)))]
        proposals = {
            unit: proposal
            for batch, answers in zip(batches, self._map(batches), strict=True)
            for (unit, _, _), proposal in zip(batch, answers, strict=True)
            if proposal is not None
        }
        self.work += sum(_UNIT_WORK + self._width * self._label_work[unit] for unit in units)
        primal = self._reference.copy()
        for unit, proposal in proposals.items():
            primal[self.places[unit]] = self.courses[unit].levels_along(proposal.path)
        loads, values, added = self._loads(self._simulated(primal)), np.zeros(len(units)), 0
        fine = _PRICE * problem.whole.prices.max(initial=0.0)
        for place, (unit, fines) in enumerate(units.items()):
            if unit in proposals:
                path, value, violation = proposals[unit]
                value -= 0.0 if fines is None else fines[np.arange(len(path)), path].sum()
                cost = (
                    value + fine * violation - prices @ (loads[unit] - self._reference_loads[unit])
                )
                values[place] = cost + prices @ loads[unit]
                added += master.add(Schedule(unit, path, cost, loads[unit].copy()))
        return values, added

    def _simulated(self, primal: Floats) -> Floats:
        return self._problem.causal.workspace_at(primal).values[1 : len(primal) + 1].copy()

    def _loads(self, primal: Floats) -> Floats:
        owned = np.flatnonzero(self._is_owned)
        entries = primal[owned], (self._fleet.unit_of_column[owned], owned)
        by_unit = sparse.csr_matrix(entries, (len(self._fleet.members), len(primal)))
        return (by_unit @ self.shared.T).toarray()

    def proves_infeasibility(self) -> bool:
        """Whether some prices give a bound above the most that any schedule could cost."""
        if not self.master.is_overloaded:
            return False
        program, prices = self._run.mixed_integer.program, _FARKAS_SCALE * self.master.prices
        (lower, upper), counts = program.implied_bounds(), program.cost != 0
        most = (
            program.offset + program.cost[counts] @ np.where(program.cost > 0, upper, lower)[counts]
        )
        tolerated = np.abs(prices) @ self._problem.whole.tolerance[self.master.rows]
        return bool(self.bound(prices) - tolerated > most + 1e-6 * abs(most))

    def bound(self, prices: Floats) -> float:
        """The Lagrangian bound of a linear model at `prices`. A beam proves nothing."""
        bound = self._bound_by_intervals(prices)
        if bound > -np.inf and not any(course.has_memory for course in self.courses):
            return bound
        return max(bound, self._bound_by_lps(prices))

    def _bound_by_intervals(self, prices: Floats) -> float:
        """The Lagrangian bound, if each unit has one state and no decisions of its own."""
        problem, courses = self._problem, self.courses
        if problem.causal is not problem.model and self._is_owned[problem.causal.free].any():
            return -np.inf
        samples = sample(problem, max(places.shape[1] for places in self.places), self._run.random)
        bound = (
            self._offset
            + self.master.shared_term(prices)
            + self._reference_loads.sum(axis=0) @ prices
        )

        def least(priced: tuple[Course, Floats]) -> float:
            course, table = priced
            self._run.clock.check()
            return least_cost(course._replace(table=course.table + table), samples, _BOUND_SHARE)

        tables = self._tables(prices, range(len(courses)))
        for cost in self._here(least, zip(courses, tables, strict=True)):
            if cost == -np.inf:
                return cost
            bound += cost
        return float(bound)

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
            found = Highs(part, run.clock, self._problem.whole.steepness).solve()
            bound += np.inf if found.ending is Ending.INFEASIBLE else found.bound
        return -np.inf if np.isnan(bound) else bound
