"""The restricted master problem: the cheapest mixture of the units' known schedules."""

import copy
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...continuous.highs import Highs
from ...continuous.linear_program import LinearProgram
from ...runtime.clock import Clock
from ...runtime.compiled import Bools, Floats, Ints
from ...runtime.tolerances import ROUNDING
from ..structure.fleet import SHARED, Fleet

_KEPT = 8  # schedules of each unit in the LP of a dive; pricing brings back any that it needs


class Column(NamedTuple):
    """A unit's levels in each cell, what that costs, and what it puts on the shared rows."""

    unit: int
    path: Ints
    cost: float
    load: Floats


def _fingerprint(column: Column) -> bytes:
    """A unit that modulates has many loads on one path. Single precision hides their rounding."""
    return column.path.tobytes() + column.load.astype(np.float32).tobytes()


class Master:
    """An LP with the shared rows, which are elastic, and one convexity row for each unit.

    It knows more columns than its LP holds. Column k is the path ``paths[k]`` of the unit
    ``units[k]``, and puts ``loads[k]`` on the rows.
    """

    def __init__(
        self, linear: LinearProgram, fleet: Fleet, prices: Floats, size: float, clock: Clock
    ) -> None:
        self.rows = np.flatnonzero(fleet.unit_of_row == SHARED)
        shared, count = np.flatnonzero(fleet.unit_of_column == SHARED), len(fleet.members)
        program = linear.restricted(shared, self.rows, np.zeros(len(linear.cost)))
        self._shared = program
        # A slope that is zero only up to HiGHS's tolerance needs a finite bound to count against.
        implied = np.array(linear.implied_bounds())[:, shared]
        own = np.array([program.lower, program.upper])
        self._bounds = np.where(np.isinf(own), implied, own)
        program = program.elastic(prices[self.rows])
        self._first = len(program.cost)
        self._overload = 1e-7 * (program.scales[1][len(shared) :] if program.scales else 1.0)
        convexity = sparse.csr_matrix((count, self._first))
        program = program.with_rows(convexity, *np.ones((2, count)))
        self._limits = program.row_lower, program.row_upper
        self._new_lp = partial(Highs, program, clock, size)
        self._highs = self._new_lp()
        self._highs.prefer_primal(True)
        self.units: list[int] = []
        self.paths: list[Ints] = []
        self.loads: list[Floats] = []
        self._costs: list[float] = []
        self._known: dict[tuple[int, bytes], int] = {}
        self._in_lp: dict[int, None] = {}
        self._barred: set[int] = set()
        self.is_overloaded = False
        self.shares, self.prices, self.value = np.empty(0), np.zeros(len(self.rows)), np.inf

    def fork(self) -> "Master":
        """One with the same schedules and prices. Its LP is empty until `allow` fills it."""
        other = copy.copy(self)
        other._highs, other._in_lp, other._known = self._new_lp(), {}, self._known.copy()
        other.units, other.paths = self.units.copy(), self.paths.copy()
        other.loads, other._costs = self.loads.copy(), self._costs.copy()
        return other

    def column(self, index: int) -> Column:
        return Column(self.units[index], self.paths[index], self._costs[index], self.loads[index])

    def index(self, column: Column) -> int:
        """Return the column's index, registering the column if it is new."""
        index = self._known.setdefault((column.unit, _fingerprint(column)), len(self.units))
        if index == len(self.units):
            self.units.append(column.unit)
            self.paths.append(column.path)
            self.loads.append(column.load)
            self._costs.append(column.cost)
        return index

    def add(self, column: Column) -> bool:
        """Add the column to the LP unless it is present or barred. Return whether it was added."""
        index = self.index(column)
        if is_wanted := index not in self._in_lp and index not in self._barred:
            self._enter(index)
        return is_wanted

    def _enter(self, column: int) -> None:
        load = self.loads[column]
        rows, own = np.flatnonzero(load), len(load) + self.units[column]
        self._highs.add_column(self._costs[column], np.append(rows, own), np.append(load[rows], 1))
        self._in_lp[column] = None

    def allow(self, is_allowed: Bools) -> None:
        """Bar the other columns. They and the most expensive ones leave the LP, which they slow."""
        units, listed = np.array(self.units), np.fromiter(self._in_lp, np.int64)
        # Not by BLAS, whose idle threads would go on spinning on the other diver's core.
        charges = np.einsum("kr,r->k", self.loads, self.prices)
        priced = np.where(is_allowed, self._costs + charges, np.inf)
        order = np.lexsort((priced, units))
        rank = np.empty(len(units), np.int64)
        rank[order] = np.arange(len(units)) - np.searchsorted(units[order], units[order])
        is_wanted, is_used = is_allowed & (rank < _KEPT), np.zeros(len(units), bool)
        is_used[: len(self.shares)] = self.shares > 0
        stays = (is_wanted | is_used)[listed]
        self._highs.delete_columns(self._first + np.flatnonzero(~stays))
        self._in_lp = dict.fromkeys(listed[stays].tolist())
        self._barred = set(np.flatnonzero(~is_allowed).tolist())
        missing = np.setdiff1d(np.flatnonzero(is_wanted | (is_used & is_allowed)), listed)
        for column in missing.tolist():
            self._enter(column)
        upper = np.where(is_allowed[list(self._in_lp)], np.inf, 0.0)
        self._highs.set_bounds(self._first + np.arange(len(upper)), np.zeros(len(upper)), upper)
        self._highs.prefer_primal(False)

    def hold_back(self, share: float) -> None:
        """Keep this share of the largest load of a unit free, on each side of each shared row."""
        (lower, upper), reserve = self._limits, np.zeros(len(self._limits[0]))
        reserve[: len(self.rows)] = share * np.ptp(self.loads, axis=0)
        reserve = np.minimum(reserve, (upper - lower) / 2)
        self._highs.set_limits(lower + reserve, upper - reserve)

    def shared_term(self, prices: Floats) -> float:
        """What the limits of the rows and the shared columns add to the Lagrangian function."""
        shared = self._shared
        slopes = shared.cost + shared.matrix.T @ prices
        ends: Floats = np.where(slopes > 0, self._bounds[0], self._bounds[1])
        rounding = ROUNDING * (np.abs(shared.cost) + abs(shared.matrix).T @ np.abs(prices))
        ends[np.isinf(ends) & (np.abs(slopes) <= rounding)] = 0.0
        limits = np.where(prices > 0, shared.row_upper, np.where(prices < 0, shared.row_lower, 0.0))
        return float(slopes @ ends - prices @ limits)

    def solve(self) -> float | None:
        """The work that it took, or None if it failed."""
        found = self._highs.solve()
        if found.primal is None or found.dual is None:
            return None
        self._highs.prefer_primal(True)
        shared, self.shares = self._shared, np.zeros(len(self.units))
        self.prices = found.dual[: len(self.rows)].clip(  # a side without a limit has no price
            np.where(np.isinf(shared.row_lower), 0.0, -np.inf),
            np.where(np.isinf(shared.row_upper), 0.0, np.inf),
        )
        self.shares[list(self._in_lp)] = found.primal[self._first :]
        self.value = found.objective
        self.is_overloaded = bool(
            np.any(found.primal[len(shared.cost) : self._first] > self._overload)
        )
        return found.work
