"""The phase for fleets: column generation, and dives that fix one unit after another."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ...continuous.linear_program import LinearProgram
from ...problem.iterate import Iterate
from ...runtime.compiled import Bools, Floats, Ints
from ...runtime.threads import mapping_on
from ...runtime.workers import Workers
from ..run import Run
from ..settings import GOOD_GAP
from ..through_time.slacks import slacks_of
from .columns import Columns
from .pricing import Pricing
from .structure import SHARED, Fleet

_DIVE_ROUNDS = 3  # of pricing after each fixing; the first brings most of the gain
_FIXED_SHARE = 0.15  # of the fractional units in each step, so that a dive has about twenty
_FREED_SHARE = 0.4  # of the units, for the next dive: enough to reach into every crowded cell
_FRUITLESS_DIVES, _MOST_DIVES = 4, 24  # about one dive in three gains
_UNBOUNDED = -1e30  # stands for -inf, which would give NaN in differences


def decompose(run: Run, best: Iterate) -> None:
    problem, fleet, whole = run.equations, run.fleet, run.equations.whole
    assert fleet is not None
    slacks, reference = slacks_of(problem, fleet.unit_of_column != SHARED), whole.guess
    if slacks.leaves_decisions:
        # What a unit's beam cannot decide stays where the relaxation has it.
        relaxed = run.linear_relaxation.primal if whole.is_linear else None
        if relaxed is None:
            return
        reference = relaxed[: len(reference)].copy()
    reference[slacks.columns] = whole.lower[slacks.columns]
    linear = LinearProgram.of(whole, None if whole.is_linear else reference)
    pricing = Pricing.of(problem, fleet, linear, slacks, reference)
    if pricing is None:
        return
    run.is_binding = True
    with _sharing(run, pricing) as price:
        columns = Columns(run, fleet, linear, pricing, price, reference)
        if columns.converge():
            if whole.is_linear:
                run.prove(columns.bound())
            # Setpoints are coarse, and leave the other phases something to gain.
            run.has_searched = _Diving(run, fleet, columns).search() and not slacks.leaves_decisions


@contextmanager
def _sharing(run: Run, pricing: Pricing) -> Iterator[Callable[..., Iterable[Any]]]:
    """What prices a list of batches: the user's executor, or else threads."""
    if run.executor is not None:
        with Workers(pricing, run.clock, run.executor) as workers:
            yield workers.map
    else:
        with mapping_on(run.settings.threads) as map_:
            yield partial(map_, partial(pricing, clock=run.clock))


class _Diving:
    """`_fixed` has the schedule of each unit in the master, or -1 while it is undecided."""

    def __init__(self, run: Run, fleet: Fleet, columns: Columns) -> None:
        self._run, self._fleet, self._columns, self._master = run, fleet, columns, columns.master
        self._fixed, whole = np.full(len(fleet.members), -1), run.equations.whole
        self._sides = sparse.vstack([columns.shared, -columns.shared], "csc")
        entries = self._sides.tocoo()
        ends = np.where(entries.data > 0, whole.lower[entries.col], whole.upper[entries.col])
        places = fleet.unit_of_column[entries.col], entries.row
        # The least that each unit, and last the shared columns, can put on each side of a row.
        self._least = np.zeros((len(fleet.members) + 1, self._sides.shape[0]))
        np.add.at(self._least, places, entries.data * ends)
        self._least = self._least.clip(_UNBOUNDED)
        self._added = [self._added_loads(unit) for unit in range(len(fleet.members))]

    def search(self) -> bool:
        """Dive, free some units and dive again, while that pays. Whether any dive was feasible."""
        run, master, root = self._run, self._master, self._master.value
        kept, value, fruitless, has_found = self._fixed.copy(), np.inf, 0, False
        for _ in range(_MOST_DIVES):
            if not self._dive():
                break
            iterate = run.evaluate(self._schedule())
            run.offer(iterate, "decomposition")
            has_found |= iterate.violation == 0
            fruitless = 0 if master.value < value - 1e-4 * abs(iterate.objective) else fruitless + 1
            if master.value < value:
                kept, value = self._fixed.copy(), master.value
            is_good = value - root <= GOOD_GAP * abs(run.best.objective)
            if run.best.violation == 0 and (is_good or fruitless >= _FRUITLESS_DIVES):
                break
            self._fixed = np.where(run.random.random(len(kept)) < _FREED_SHARE, -1, kept)
        return has_found

    def _dive(self) -> bool:
        master = self._master
        while np.any(self._fixed < 0):
            if not self._restrict() or not self._generate():
                return False
            units, shares = np.array(master.units), master.shares
            order = np.argsort(-shares, kind="stable")
            order = order[self._fixed[units[order]] < 0]
            leaders = order[np.sort(np.unique(units[order], return_index=True)[1])]
            whole = np.count_nonzero(shares[leaders] > 1 - 1e-6)
            for leader in leaders[: whole + int(np.ceil(_FIXED_SHARE * (len(leaders) - whole)))]:
                if leader == leaders[0] or self._fits([leader])[0]:
                    self._fixed[units[leader]] = leader
        return self._restrict()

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
            (np.hstack([loads, -loads]) - least <= self._room()) | (least <= _UNBOUNDED), axis=1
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
        for _ in range(_DIVE_ROUNDS):
            if not self._price(np.flatnonzero(self._fixed < 0)):
                break
            if not self._columns.solve_master():
                return False
        return True

    def _price(self, units: Ints) -> int:
        """How many new schedules `units` propose for the room that is left."""
        room = self._room()
        fines: dict[int, Floats | None] = {
            unit: self._overloads(unit, room) for unit in units.tolist()
        }
        return self._columns.price(self._master.prices, fines)[1]

    def _overloads(self, unit: int, room: Floats) -> Floats:
        """A fine on each mode in each cell that would overload a row all by itself."""
        table, (cell, side, added) = (
            np.zeros_like(self._columns.courses[unit].table),
            self._added[unit],
        )
        if np.any(self._fixed >= 0):
            prices = self._columns.fines[side % len(self._master.rows)]
            np.add.at(table, cell, (added - room[side, None]).clip(0) * prices[:, None])
        return table

    def _added_loads(self, unit: int) -> tuple[Ints, Ints, Floats]:
        """Cells and sides of rows, and what each mode there puts on the side beyond the least."""
        places, levels = self._columns.places[unit], self._columns.courses[unit].levels
        whole, entries = self._run.equations.whole, self._sides[:, places.ravel()].tocoo()
        cell, component = np.divmod(entries.col, places.shape[1])
        columns = places[cell, component]
        least = np.minimum(entries.data * whole.lower[columns], entries.data * whole.upper[columns])
        loads = entries.data[:, None] * levels[cell % len(levels), :, component]
        return cell, entries.row, loads - np.where(least > _UNBOUNDED, least, np.inf)[:, None]

    def _schedule(self) -> Ints:
        schedule = np.empty(
            (self._run.equations.grid.cells, len(self._run.equations.controls)), np.int64
        )
        for members, course, k in zip(
            self._fleet.members, self._columns.courses, self._fixed, strict=True
        ):
            schedule[:, members] = course.modes[self._master.paths[k]]
        return schedule
