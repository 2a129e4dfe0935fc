"""The restricted master problem: the cheapest mixture of the units' known schedules."""

import numpy as np
from scipy import sparse

from ...continuous.highs import Highs
from ...continuous.linear_program import LinearProgram
from ...runtime.clock import Clock
from ...runtime.compiled import Bools, Floats, Ints
from .structure import SHARED, Fleet

_KEPT = 8  # schedules of each unit in the LP of a dive; pricing brings back any that it needs


class Master:
    """Its rows are the shared ones, which are elastic, and one for each unit.

    It knows more schedules than its LP holds. Schedule k is the path ``paths[k]`` of the unit
    ``units[k]``, and puts ``loads[k]`` on the rows.
    """

    def __init__(
        self, linear: LinearProgram, fleet: Fleet, prices: Floats, size: float, clock: Clock
    ) -> None:
        self.rows = np.flatnonzero(fleet.unit_of_row == SHARED)
        shared, count = np.flatnonzero(fleet.unit_of_column == SHARED), len(fleet.members)
        program = linear.restricted(shared, self.rows, np.zeros(len(linear.cost)))
        self._shared = program
        program = program.elastic(prices[self.rows])
        self._first = len(program.cost)
        convexity = sparse.csr_matrix((count, self._first))
        self._highs = Highs(program.with_rows(convexity, *np.ones((2, count))), clock, size)
        self._highs.prefer_primal(True)
        self.units: list[int] = []
        self.paths: list[Ints] = []
        self.loads: list[Floats] = []
        self._costs: list[float] = []
        self._known: dict[tuple[int, bytes], int] = {}
        self._in_lp: dict[int, None] = {}
        self._is_allowed = np.zeros(0, bool)
        self.shares, self.prices, self.value = np.empty(0), np.zeros(len(self.rows)), np.inf

    def add(self, unit: int, path: Ints, cost: float, load: Floats) -> bool:
        """Whether the LP lacked the schedule."""
        schedule = self._known.setdefault((unit, path.tobytes()), len(self.units))
        if schedule == len(self.units):
            self.units.append(unit)
            self.paths.append(path)
            self.loads.append(load)
            self._costs.append(cost)
        elif schedule in self._in_lp or not self._is_allowed[schedule]:
            return False
        self._enter(schedule)
        return True

    def _enter(self, schedule: int) -> None:
        load = self.loads[schedule]
        rows, own = np.flatnonzero(load), len(load) + self.units[schedule]
        self._highs.add_column(
            self._costs[schedule], np.append(rows, own), np.append(load[rows], 1)
        )
        self._in_lp[schedule] = None

    def allow(self, is_allowed: Bools) -> None:
        """Most schedules are barred or far too dear, and would only slow the LP down."""
        units, listed = np.array(self.units), np.fromiter(self._in_lp, np.int64)
        priced = np.where(is_allowed, self._costs + np.array(self.loads) @ self.prices, np.inf)
        order = np.lexsort((priced, units))
        rank = np.empty(len(units), np.int64)
        rank[order] = np.arange(len(units)) - np.searchsorted(units[order], units[order])
        is_wanted, is_used = is_allowed & (rank < _KEPT), np.zeros(len(units), bool)
        is_used[: len(self.shares)] = self.shares > 0
        stays = (is_wanted | is_used)[listed]
        self._highs.delete_columns(self._first + np.flatnonzero(~stays))
        self._in_lp, self._is_allowed = dict.fromkeys(listed[stays].tolist()), is_allowed
        for schedule in np.setdiff1d(np.flatnonzero(is_wanted), listed).tolist():
            self._enter(schedule)
        upper = np.where(is_allowed[list(self._in_lp)], np.inf, 0.0)
        self._highs.set_bounds(self._first + np.arange(len(upper)), np.zeros(len(upper)), upper)
        self._highs.prefer_primal(False)

    def shared_term(self, prices: Floats) -> float:
        """What the limits of the rows and the shared columns add to the Lagrangian function."""
        shared = self._shared
        slopes = np.append(shared.cost + shared.matrix.T @ prices, -prices)
        lower, upper = (
            np.append(shared.lower, shared.row_lower),
            np.append(shared.upper, shared.row_upper),
        )
        counts = np.abs(slopes) > 1e-9 * np.abs(slopes).max(initial=0.0)
        return float(slopes[counts] @ np.where(slopes > 0, lower, upper)[counts])

    def solve(self) -> float | None:
        """The work that it took, or None if it failed."""
        found = self._highs.solve()
        if found.primal is None or found.dual is None:
            return None
        self._highs.prefer_primal(True)
        self.shares, self.prices = np.zeros(len(self.units)), found.dual[: len(self.rows)]
        self.shares[list(self._in_lp)] = found.primal[self._first :]
        self.value = found.objective
        return found.work
