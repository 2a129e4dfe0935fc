"""From the master's mixture to one schedule for each unit: fix some, price the rest, repeat."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...runtime.compiled import Bools, Floats, Ints
from ..equation_problem import EquationProblem
from ..structure.fleet import Fleet
from .columns import Columns
from .master import Column
from .pricing import UNBOUNDED, Room, least_loads

# After so many overloaded dives a reserve begins, and after twice as many it is one unit's load.
_OVERLOADS = 3


class Pace(NamedTuple):
    """A step of a dive fixes this `share` of the fractional units, and prices for some `rounds`."""

    share: float
    rounds: int


CAREFUL, HASTY = (Pace(0.15, 3), Pace(0.25, 3)), Pace(0.5, 1)


class Diver:
    """It has a master of its own, in which it fixes the units step by step.

    `_fixed` has the schedule of each unit in that master, or -1 while it is undecided. Where
    limits are tight, the last units find only scraps of room that are too small for them. So after
    several overloaded dives, the master keeps a reserve free until the last unit.
    """

    def __init__(self, problem: EquationProblem, fleet: Fleet, root: Columns, pace: Pace) -> None:
        self._problem, self._fleet, self._pace = problem, fleet, pace
        self._columns = columns = root.fork()
        self._master = columns.master
        self._fixed = np.full(len(fleet.members), -1)
        self._least, self._overloads = least_loads(columns.linear, fleet), 0

    @property
    def value(self) -> float:
        return self._master.value

    @property
    def work(self) -> float:
        return self._columns.work

    def choice(self) -> list[Column]:
        return [self._master.column(k) for k in self._fixed.tolist()]

    def adopt(self, choice: list[Column]) -> None:
        self._fixed = np.array([self._master.index(schedule) for schedule in choice])

    def dive(self, is_freed: Bools) -> bool:
        """Decide these units anew. False if the master fails."""
        master, self._fixed = self._master, np.where(is_freed, -1, self._fixed)
        reserve = min(max(self._overloads / _OVERLOADS - 1, 0.0), 1.0)
        while undecided := np.count_nonzero(self._fixed < 0):
            master.hold_back(reserve if undecided > 1 else 0.0)
            if not self._restrict() or not self._generate():
                return False
            units, shares = np.array(master.units), master.shares
            order = np.argsort(-shares, kind="stable")
            order = order[self._fixed[units[order]] < 0]
            leaders = order[np.sort(np.unique(units[order], return_index=True)[1])]
            pure = np.count_nonzero(shares[leaders] > 1 - 1e-6)
            for leader in leaders[: pure + int(np.ceil(self._pace.share * (len(leaders) - pure)))]:
                if leader == leaders[0] or self._fits([leader])[0]:
                    self._fixed[units[leader]] = leader
        master.hold_back(0.0)
        is_solved = self._restrict()
        self._overloads = self._overloads + 1 if master.is_overloaded else self._overloads // 2
        return is_solved

    def _room(self) -> Floats:
        """What each side of a row has left once the undecided units have taken their least."""
        linear, master, fixed = self._columns.linear, self._master, self._fixed
        load = sum((master.loads[k] for k in fixed[fixed >= 0]), np.zeros(len(master.rows)))
        limit = np.append(
            linear.row_upper[master.rows] - load, load - linear.row_lower[master.rows]
        )
        return (limit - self._least[np.append(fixed < 0, True)].sum(axis=0)).clip(0) + 1e-9

    def _fits(self, schedules: Sequence[int]) -> Bools:
        master = self._master
        loads = np.array([master.loads[k] for k in schedules]).reshape(len(schedules), -1)
        least = self._least[[master.units[k] for k in schedules]]
        return np.all(
            (np.hstack([loads, -loads]) - least <= self._room()) | (least <= UNBOUNDED), axis=1
        )

    def _restrict(self) -> bool:
        """Leave the master the schedules that still fit. A unit that has none keeps all."""
        master = self._master
        units = np.array(master.units)
        is_open = self._fixed[units] < 0
        is_allowed = np.zeros(len(units), bool)
        if is_open.any():
            is_allowed[is_open] = self._fits(np.flatnonzero(is_open).tolist())
        is_allowed[self._fixed[self._fixed >= 0]] = True
        stranded = np.setdiff1d(np.arange(len(self._fixed)), units[is_allowed])
        if len(stranded):
            known = len(units)
            self._price(stranded)
            is_allowed |= np.isin(units, np.setdiff1d(stranded, master.units[known:]))
            is_allowed = np.append(is_allowed, np.ones(len(master.units) - known, bool))
        master.allow(is_allowed)
        return self._columns.solve_master()

    def _generate(self) -> bool:
        for _ in range(self._pace.rounds):
            if not self._price(np.flatnonzero(self._fixed < 0)):
                break
            if not self._columns.solve_master():
                return False
        return True

    def _price(self, units: Ints) -> int:
        """How many new schedules `units` propose for the room that is left."""
        left = np.broadcast_to(self._room(), self._least.shape)
        room = Room(left, self._least) if np.any(self._fixed >= 0) else None
        return self._columns.price(self._master.prices, units.tolist(), room)[1]

    def schedule(self) -> Ints:
        schedule = np.empty((self._problem.grid.cells, len(self._problem.controls)), np.int64)
        for members, k in zip(self._fleet.members, self._fixed, strict=True):
            schedule[:, members] = self._master.paths[k]
        return schedule
