"""A cost to go on a grid of some axes of the state, and one step of Bellman's recursion on it."""

from typing import NamedTuple

import numpy as np

from ...runtime.compiled import Floats, Ints
from ...runtime.lean import in_place, inner
from .rule_states import BARRED, RuleStates

DEAD_END = 1e30  # stands for inf, which interpolation would turn into NaN


class Table(NamedTuple):
    """At each edge the grid has `side` points on each axis, from `low` to `high`.

    Attributes
    ----------
    penalty
        By edge and axis, what a unit of distance from the grid costs.
    values
        The cost to go, by edge, point and node of the rules.
    arrivals
        By cell, point before it and node after it: the cost to go, but for the switch.
    corners, weights
        Room for the points around one state.
    """

    side: int
    low: Floats
    high: Floats
    penalty: Floats
    values: Floats
    arrivals: Floats
    corners: Ints
    weights: Floats

    @classmethod
    def of(cls, side: int, low: Floats, high: Floats, penalty: Floats, nodes: int) -> "Table":
        (edges, axes), copies = low.shape, map(np.ascontiguousarray, (low, high, penalty))
        values, arrivals = np.zeros((2, edges, side**axes, nodes))
        room = np.empty(2**axes, np.int64), np.empty(2**axes)
        return cls(side, *copies, values, arrivals, *room)  # type: ignore[call-arg, arg-type]


def lattice(side: int, axes: int) -> Floats:
    """The points of a grid in the unit cube, by axis, in the order of a table's."""
    return np.indices((side,) * axes).reshape(axes, side**axes) / max(1, side - 1)


def refined(values: Floats, coarse: int, side: int, axes: int) -> Floats:
    """`values`, whose last axis is a grid with a `coarse` side, interpolated onto a finer grid."""
    if coarse == side or axes == 0:
        return np.ascontiguousarray(values)
    position = np.linspace(0, coarse - 1, side)
    below = position.astype(int).clip(max=coarse - 2)
    grid = values.reshape(-1, *(coarse,) * axes)
    for axis in range(1, axes + 1):
        share = (position - below).reshape(-1, *(1,) * (axes - axis))
        grid = grid.take(below, axis) + share * np.diff(grid, axis=axis).take(below, axis)
    return np.ascontiguousarray(grid.reshape(*values.shape[:-1], -1))


@inner
def locate(table: Table, edge: int, states: Floats, column: int) -> float:
    """Set the `corners` and `weights` for a column of `states`, and return its penalty."""
    corners, weights, penalty = table.corners, table.weights, 0.0
    corners[0], weights[0] = 0, 1.0
    for axis in range(table.low.shape[1]):
        low, high, state = table.low[edge, axis], table.high[edge, axis], states[axis, column]
        inside = min(max(state, low), high)
        penalty += table.penalty[edge, axis] * abs(state - inside)
        position = (inside - low) * (table.side - 1) / (high - low) if high > low else 0.0
        below = min(int(position), table.side - 2)
        share, known = position - below, 1 << axis
        for corner in range(known):
            corners[corner] = corners[corner] * table.side + below
            corners[known + corner] = corners[corner] + 1
            weights[known + corner] = weights[corner] * share
            weights[corner] *= 1 - share
    return penalty


@in_place
def step_back(
    table: Table, rules: RuleStates, first: int, modes: Ints, costs: Floats, following: Floats
) -> None:
    """Fill in the cells from `first` on, as many as `costs` has, from the values after them.

    `costs` is by cell, action and point, and `following` by cell, action, axis and point.
    """
    corners, weights = table.corners, table.weights
    points, nodes = table.values.shape[1:]
    for index in range(len(costs) - 1, -1, -1):
        cell = first + index
        arrivals = table.arrivals[cell]
        later = table.values[cell + 1]
        arrived_by = rules.mode[cell + 1]
        for point in range(points):
            for node in range(nodes):
                arrivals[point, node] = table.values[cell, point, node] = DEAD_END
        for action in range(len(modes)):
            start, stop, states = nodes, 0, following[index, action]
            for node in range(nodes):
                if arrived_by[node] == modes[action]:
                    start, stop = min(start, node), node + 1
            for point in range(points if stop else 0):
                cost = costs[index, action, point] + locate(table, cell + 1, states, point)
                for node in range(start, stop):
                    if arrived_by[node] == modes[action]:
                        total = cost
                        for corner in range(len(corners)):
                            total += weights[corner] * later[np.uint64(corners[corner]), node]
                        arrivals[point, node] = min(arrivals[point, node], total)
        for node in range(nodes):
            follow, jump = rules.follow[cell, node], rules.jump[rules.mode[cell, node]]
            for point in range(points):
                least = DEAD_END
                for mode in range(len(follow)):
                    if follow[mode] != BARRED:
                        total = jump[mode] + arrivals[point, np.uint64(follow[mode])]
                        least = total if total < least else least
                table.values[cell, point, node] = least


@in_place
def add_interpolated(
    table: Table, layer: Floats, edge: int, states: Floats, nodes: Ints, weight: float, sums: Floats
) -> None:
    """Add `weight` times a `layer` of the table to `sums`, at each state for its row of `nodes`."""
    corners, weights = table.corners, table.weights
    for label in range(len(nodes)):
        penalty = weight * locate(table, edge, states, label)
        for index in range(nodes.shape[1]):
            sums[label, index] += penalty
        for corner in range(len(corners)):
            values, share = layer[corners[corner]], weight * weights[corner]
            for index in range(nodes.shape[1]):
                sums[label, index] += share * values[nodes[label, index]]
