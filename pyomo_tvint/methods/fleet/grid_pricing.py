"""Pricing by the recursion on a grid, for nonlinear units that have decisions of their own.

Each unit's cells are solved once, on a coarse grid of its state. Every pricing then interpolates
the cost, the loads and the next state there. The NLP over the whole fleet corrects the result.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...continuous.linear_program import LinearProgram
from ...runtime.clock import Clock, one_by_one
from ...runtime.compiled import Floats, Ints, kernel
from ...runtime.lean import inner
from ...runtime.threads import Mapper
from ..cell_equations.cells import COST, Cells
from ..cell_equations.cutting import ABSENT, Chain, cut_into_cells
from ..cell_equations.lanes import VIOLATION
from ..cell_equations.placement import HELD, place
from ..equation_problem import EquationProblem
from ..groups import Group
from ..method import Declined
from ..on_grid.actions import sampled
from ..on_grid.cost_to_go import JOINT_AXES, empty_table, point_work, points, responses
from ..on_grid.plant import plant_of
from ..on_grid.rule_states import BARRED, RuleStates
from ..on_grid.table import Table, locate, refined, step_back
from ..structure.fleet import SHARED, Fleet
from .master import Column
from .pricing import BatchMapper, Room, in_batches

_COARSE_POINTS = 5  # on one axis; more axes have three each
_LABELS_PER_POINT = 2  # turns the width of a beam into the points of a grid
_OVERLOAD = 0.05  # of the unit's own penalty, for a cell in which it takes more than its room
_OUT_OF_BOUNDS = 100.0  # times the penalty that the tables know, once the state is really there
_UNIT_WORK = 5e5  # measured nanoseconds of Python around one pricing


class Tariff(NamedTuple):
    """What a load on each shared row costs, by the augmented Lagrangian with these `slopes`."""

    prices: Floats
    slopes: Floats
    lower: Floats
    upper: Floats

    def marginal(self, load: Floats) -> Floats:
        ends = (self.prices + self.slopes * (load - limit) for limit in (self.upper, self.lower))
        return np.clip(0.0, *ends)

    def charge(self, load: Floats) -> Floats:
        return self.marginal(load) ** 2 / (2 * self.slopes)


class _Unit(NamedTuple):
    """`results` are by row, cell, action and point of the `grid`, whose values are not used.

    `rows` has the shared row of each cell and load, and `modes` the mode of each action.
    """

    rules: RuleStates
    grid: Table
    modes: Ints
    results: Floats
    rows: Ints
    penalty: float

    @property
    def loads(self) -> Floats:
        return self.results[COST + 1 : COST + 1 + self.rows.shape[1]]


class _Job:
    def __init__(self, units: list[_Unit]) -> None:
        self.units = units

    def __call__(
        self, batch: Sequence[tuple[int, Floats, Floats, int]], clock: Clock
    ) -> list[tuple[Ints, Floats] | None]:
        """For each unit, its mode in each cell and the results there.

        A task has a unit, its prices and the limits of its room by load and cell, and a side.
        """
        answers = []
        for number, prices, limits, side in batch:
            clock.check()
            loads, (upper, lower) = self.units[number].loads, limits[..., None, None]
            overloads = np.sum((loads > upper) | (loads < lower), axis=0)
            answers.append(self.answer(number, loads * prices[..., None, None], overloads, side))
        return answers

    def answer(
        self, number: int, charges: Floats, overloads: Ints | int, side: int
    ) -> tuple[Ints, Floats] | None:
        """With the `charges` for the unit's loads, and so many `overloads` of each action."""
        unit, charges = self.units[number], charges.sum(axis=0)
        grid, results, axes = unit.grid, unit.results, unit.grid.low.shape[1]
        penalty = unit.penalty + np.ptp(charges, axis=(1, 2)).sum()
        costs = results[COST] + charges + penalty * (results[VIOLATION] + _OVERLOAD * overloads)
        outside_penalty, nodes = grid.penalty * (penalty / unit.penalty), unit.rules.mode.shape[1]
        table = Table.of(side, grid.low, grid.high, outside_penalty, nodes)
        following = results[-axes:]
        tables = (refined(a, grid.side, side, axes) for a in (costs, np.moveaxis(following, 0, 2)))
        step_back(table, unit.rules, 0, unit.modes, *tables)
        room = grid._replace(corners=table.corners.copy(), weights=table.weights.copy())
        path, along = np.empty(len(costs), np.int64), np.zeros((len(results), len(costs)))
        return (
            (path, along) if _follow(unit._replace(grid=room), table, costs, path, along) else None
        )


@kernel
def _follow(unit: _Unit, table: Table, costs: Floats, path: Ints, along: Floats) -> bool:
    """Take the best action in each cell. Return False at a dead end of the rules."""
    grid, rules, results, node = unit.grid, unit.rules, unit.results, 0
    axes = grid.low.shape[1]
    state, trial, first = np.zeros((axes, 1)), np.zeros((axes, 1)), len(results) - axes
    for cell in range(len(path)):
        locate(grid, cell, state, 0)
        least, best, best_outside_penalty = np.inf, -1, 0.0
        for action, mode in enumerate(unit.modes):
            if mode >= rules.follow.shape[2] or rules.follow[cell, node, mode] == BARRED:
                continue
            for axis in range(axes):
                trial[axis, 0] = _interpolated(grid, results[first + axis, cell, action])
            outside_penalty = locate(table, cell + 1, trial, 0)
            total = _interpolated(grid, costs[cell, action]) + _OUT_OF_BOUNDS * outside_penalty
            total += rules.jump[rules.mode[cell, node], mode]
            for corner in range(len(table.corners)):
                later = table.values[
                    cell + 1, table.corners[corner], rules.follow[cell, node, mode]
                ]
                total += table.weights[corner] * later
            if total < least:
                least, best, best_outside_penalty = total, action, outside_penalty
        if best < 0:
            return False
        path[cell] = unit.modes[best]
        for row in range(len(results)):
            along[row, cell] = _interpolated(grid, results[row, cell, best])
        along[COST, cell] += rules.jump[rules.mode[cell, node], path[cell]] + best_outside_penalty
        for axis in range(axes):
            state[axis, 0] = along[first + axis, cell]
        node = rules.follow[cell, node, path[cell]]
    return True


@inner
def _interpolated(grid: Table, values: Floats) -> float:
    total = 0.0
    for corner in range(len(grid.corners)):
        total += grid.weights[corner] * values[grid.corners[corner]]
    return total


class GridPricing:
    """The master works on `linear`, where each load of a unit is a column, and on its `fleet`."""

    def __init__(self, problem: EquationProblem, fleet: Fleet, reference: Floats) -> None:
        """Raises `Declined`."""
        self._groups = [Group(problem, members) for members in fleet.members]
        self._rows = np.flatnonzero(fleet.unit_of_row == SHARED)
        cells = _cells_of(problem, fleet, self._groups, reference)
        actions, states = sampled(cells.decisions), cells.states_at(reference)
        self._axes, everything = cells.axes, list(range(cells.axes))
        side, each = _COARSE_POINTS if cells.axes == 1 else 3, np.arange(problem.grid.cells)
        units, self._point_work = [], []
        for number, group in enumerate(one_by_one(self._groups)):
            stages = number * len(each) + each
            plant = plant_of(cells, stages, group.transitions, actions, states)
            if not plant.knows_rules:
                raise Declined("the rules of a unit have too many states")
            grid = points(plant.box, everything, side, each, plant.box.low)
            results, rows = responses(plant, actions, each, grid), cells.cut.loaded[stages]
            table = empty_table(plant, plant.box, everything, side)
            units.append(_Unit(plant.rules, table, actions.mode, results, rows, plant.penalty))
            self._point_work.append(len(each) * point_work(plant, actions, cells.axes))
        self.job, self.setup_work = _Job(units), cells.work
        is_shared = fleet.unit_of_column == SHARED
        linear = LinearProgram.of(problem.transcription, reference)
        self.offset = cells.cut.offsets[-1] - linear.cost[is_shared] @ reference[is_shared]
        matrix = linear.matrix @ sparse.diags(is_shared * 1.0)
        constant = np.full(len(linear.row_lower), np.nan)
        constant[self._rows] = cells.cut.offsets[:-1] - matrix[self._rows] @ reference
        self.linear, self.fleet = self._with_loads(
            linear._replace(
                matrix=matrix,
                row_lower=np.nan_to_num(
                    problem.transcription.row_lower - constant, nan=-np.inf, neginf=-np.inf
                ),
                row_upper=np.nan_to_num(
                    problem.transcription.row_upper - constant, nan=np.inf, posinf=np.inf
                ),
            ),
            fleet,
        )

    def _with_loads(self, linear: LinearProgram, fleet: Fleet) -> tuple[LinearProgram, Fleet]:
        parts = []
        for number, unit in enumerate(self.job.units):
            is_load, least = unit.rows.T != ABSENT, unit.results[VIOLATION].min(axis=(1, 2))
            is_usable = unit.results[VIOLATION] <= least[:, None, None]
            low = unit.loads.min(axis=(2, 3), where=is_usable, initial=np.inf)[is_load]
            high = unit.loads.max(axis=(2, 3), where=is_usable, initial=-np.inf)[is_load]
            parts.append([np.full(len(low), number), self._rows[unit.rows.T[is_load]], low, high])
        units, rows, low, high = map(np.concatenate, zip(*parts, strict=True))
        self.usual_load = np.full(len(linear.row_lower), 1e-300)
        np.maximum.at(self.usual_load, rows, high - low)
        self.usual_load = self.usual_load[self._rows]
        usual_cost = np.mean([unit.penalty / len(unit.rows) for unit in self.job.units])
        self.usual_load[self.usual_load <= 1e-300] = 1.0
        self.usual_price = usual_cost / self.usual_load
        count, shape = len(rows), (len(linear.row_lower), len(rows))
        loads = sparse.csr_matrix((np.ones(count), (rows, np.arange(count))), shape)
        assert linear.scales is not None
        linear = linear._replace(
            cost=np.append(linear.cost, np.zeros(count)),
            lower=np.append(linear.lower, low),
            upper=np.append(linear.upper, high),
            is_integer=np.append(linear.is_integer, np.zeros(count, bool)),
            matrix=sparse.hstack([linear.matrix, loads], "csr"),
            scales=(linear.scales[0], np.append(linear.scales[1], 1 / linear.scales[0][rows])),
        )
        return linear, fleet._replace(unit_of_column=np.append(fleet.unit_of_column, units))

    def _side(self, width: int) -> int:
        return max(_COARSE_POINTS, round((width / _LABELS_PER_POINT) ** (1 / self._axes)))

    def work(self, unit: int, width: int) -> float:
        return _UNIT_WORK + self._side(width) ** self._axes * self._point_work[unit]

    def bound(self, prices: Floats, here: Mapper) -> float:
        return -np.inf

    def propose(
        self, prices: Floats, units: Sequence[int], room: Room | None, width: int, map_: BatchMapper
    ) -> list[Column | None]:
        tasks, count = [], len(prices)
        for unit in units:
            limits = np.full((2, count + 1), np.inf)
            if room is not None:
                limits[:, :-1] = (room.left[unit] + room.least[unit]).reshape(2, count)
            rows = self.job.units[unit].rows.T
            own = np.append(prices, 0.0)[rows], limits[:, rows] * [[[1]], [[-1]]]
            tasks.append((unit, *own, self._side(width)))
        return [
            None if found is None else self._column(unit, *found)
            for unit, found in zip(units, in_batches(map_, tasks), strict=True)
        ]

    def answer(self, unit: int, tariff: Tariff, width: int, clock: Clock) -> Column | None:
        """The unit's cheapest schedule under the `tariff`."""
        clock.check()
        own = self.job.units[unit]
        idle = Tariff(*np.array([[0.0], [1.0], [-np.inf], [np.inf]]))
        parts = (
            np.append(*pair)[own.rows.T, None, None] for pair in zip(tariff, idle, strict=True)
        )
        found = self.job.answer(unit, Tariff(*parts).charge(own.loads), 0, self._side(width))
        return found and self._column(unit, *found)

    def _column(self, number: int, path: Ints, along: Floats) -> Column:
        unit, load = self.job.units[number], np.zeros(len(self._rows) + 1)
        np.add.at(load, unit.rows.T, along[COST + 1 : COST + 1 + unit.rows.shape[1]])
        cost = along[COST].sum() + unit.penalty * along[VIOLATION].sum()
        return Column(number, self._groups[number].modes[path], float(cost), load[:-1])


def _cells_of(
    problem: EquationProblem, fleet: Fleet, groups: list[Group], reference: Floats
) -> Cells:
    """The units one after another. One with fewer controls or modes than another repeats some."""
    transcription = problem.transcription
    count = problem.grid.cells
    is_shared = fleet.unit_of_row == SHARED
    reads = sparse.diags(~is_shared * 1.0) @ transcription.pattern[:-1]
    is_held = (transcription.lower == transcription.upper) | (fleet.unit_of_column == SHARED)
    cell, is_sum = place(reads, problem.times, problem.control_columns, is_held)
    columns = [np.concatenate([problem.columns[m] for m in group.members]) for group in groups]
    modes, width = np.arange(max(len(group.modes) for group in groups)), max(map(len, columns))
    controls, levels, is_barred = [], [], []
    for group, own in zip(groups, columns, strict=True):
        component, mode = np.arange(width) % len(own), group.modes[modes % len(group.modes)]
        controls.append(problem.control_columns[:, own[component]])
        levels.append(problem.values(mode, group.members)[:, None, component].repeat(count, axis=1))
        is_barred.append(~problem.within_bounds(group.members, mode) | (modes >= len(group.modes)))
    stage = np.where(cell == HELD, HELD, fleet.unit_of_column * count + cell)
    chain = Chain(count, stage, np.vstack(controls), is_sum, np.flatnonzero(is_shared))
    cut = cut_into_cells(transcription, problem.times, chain, reference)
    if cut.outgoing.shape[1] > JOINT_AXES:
        raise Declined("a unit has too many states for a grid")
    return Cells(cut, np.concatenate(levels, axis=1), np.vstack(is_barred), transcription.handle)
