"""The backward pass.

Up to three states share one grid. With more, each gets a grid of its own, on which the others stay
on a reference trajectory and are charged their costates. The cost to go is then the sum of those
tables, less what they count more than once.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...runtime.compiled import Floats, Ints
from ..cell_equations.cells import COST
from ..cell_equations.lanes import VIOLATION
from .actions import Actions
from .plant import Box, Plant
from .table import Table, add_interpolated, lattice, refined, step_back

JOINT_AXES = 3
_FEWEST_POINTS, _LONGEST_SIDE = 64, 2000
_CHUNK = 2e5  # pairs of an action and a point that are worked on at once
# Measured nanoseconds at a point: for an action, each corner in it, and an arc of the rules.
_ACTION_WORK, _CORNER_WORK, _ARC_WORK = 20, 6, 1.0


class Prices(NamedTuple):
    """A trajectory and its costates, by edge and axis."""

    states: Floats
    costates: Floats


class CostToGo(NamedTuple):
    """A weighted sum of tables, each for some axes. `work` is what they took, trials apart."""

    parts: list[tuple[list[int], float, Table]]
    work: float

    def at(self, edge: int, states: Floats, nodes: Ints) -> Floats:
        sums = np.zeros((len(nodes), 1))
        for axes, weight, table in self.parts:
            add_interpolated(
                table, table.values[edge], edge, states[axes], nodes[:, None], weight, sums
            )
        return sums[:, 0]

    def add_arrivals(self, cell: int, states: Floats, nodes: Ints, sums: Floats) -> None:
        """From each state before the cell, by way of each of its `nodes` after it."""
        for axes, weight, table in self.parts:
            add_interpolated(table, table.arrivals[cell], cell, states[axes], nodes, weight, sums)


def sides_for(plant: Plant, actions: Actions, work: float, memory: float) -> tuple[int, int]:
    """The points on an axis: of the grid on which the cells are solved, and of the tables."""
    axes, (cells, nodes, _) = plant.cells.axes, plant.rules.follow.shape
    joint, tables = (axes, 1) if axes <= JOINT_AXES else (1, axes)
    points = min(work / 2 / point_work(plant, actions, joint), memory / 32 / nodes) / cells / tables
    side = int(np.clip(points ** (1 / joint), _FEWEST_POINTS ** (1 / joint), _LONGEST_SIDE))
    trials = work / 2 / plant.cells.trial_work / len(actions.mode) / cells / tables
    return int(np.clip(trials ** (1 / joint), 3, side)), side


def point_work(plant: Plant, actions: Actions, axes: int) -> float:
    _, nodes, modes = plant.rules.follow.shape
    corners = 2**axes * (1 + nodes / modes / 4)
    return len(actions.mode) * (_ACTION_WORK + _CORNER_WORK * corners) + _ARC_WORK * nodes * modes


def cost_to_go(
    plant: Plant,
    actions: Actions,
    box: Box,
    sides: tuple[int, int],
    prices: Prices | None,
    check: Callable[[], None],
) -> CostToGo:
    """Tabulate it over the `box`. More than `JOINT_AXES` states need `prices`."""
    everything = list(range(plant.cells.axes))
    groups = [(everything, 1.0)]
    if prices is not None:
        groups = [([axis], 1.0) for axis in everything] + [([], 1.0 - len(everything))]
    prices = prices or Prices(*np.zeros((2, *box.low.shape)))
    parts = [(axes, weight, empty_table(plant, box, axes, sides[1])) for axes, weight in groups]
    length = max(1, int(_CHUNK / len(actions.mode) / parts[0][2].values.shape[1]))
    for stop in range(len(plant.stages), 0, -length):
        check()
        cells = np.arange(max(0, stop - length), stop)
        grids = [points(box, axes, sides[0], cells, prices.states) for axes, _ in groups]
        results = responses(plant, actions, cells, np.concatenate(grids, axis=2))
        ends = np.cumsum([grid.shape[2] for grid in grids])
        for (axes, _, table), own in zip(parts, np.split(results, ends, axis=3), strict=False):
            costs = own[COST] + plant.penalty * own[VIOLATION]
            following = np.moveaxis(own[-len(everything) :], 0, 2)
            for other in set(everything) - set(axes):
                costate, centre = (each[cells + 1, other, None, None] for each in prices[::-1])
                costs += costate * (following[:, :, other] - centre)
            fine = (refined(each, *sides, len(axes)) for each in (costs, following[:, :, axes]))
            step_back(table, plant.rules, cells[0], actions.mode, *fine)
    work = sum(
        t.values[..., 0].size * point_work(plant, actions, len(axes)) for axes, _, t in parts
    )
    return CostToGo(parts, work)


def empty_table(plant: Plant, box: Box, axes: list[int], side: int) -> Table:
    penalty = plant.penalty / plant.by_edge(plant.cells.scale).clip(1e-300)
    penalty[0] = 0.0
    return Table.of(
        side, box.low[:, axes], box.high[:, axes], penalty[:, axes], plant.rules.mode.shape[1]
    )


def points(box: Box, axes: list[int], side: int, cells: Ints, others: Floats) -> Floats:
    """A grid of some axes before each of the `cells`, by cell, axis and point."""
    states = others[cells, :, None].repeat(side ** len(axes), axis=2)
    low, high = box.low[cells][:, axes, None], box.high[cells][:, axes, None]
    states[:, axes] = low + (high - low) * lattice(side, len(axes))
    return states


def responses(plant: Plant, actions: Actions, cells: Ints, states: Floats) -> Floats:
    """The results of all actions from the `states`, by row, cell, action and point."""
    trials = actions.trials(plant.stages[cells], states)
    results = plant.cells.solve_within_limits(trials, bounds_count=False)
    results[VIOLATION] = results[VIOLATION].clip(max=1.0)
    return results.reshape(len(results), len(cells), len(actions.mode), -1)
