"""Any rule on one control, as a layered graph: a decision diagram over its levels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ...errors import MemoryLimitError
from ...runtime.compiled import Bools, Ints, kernel
from .forms import BROKEN, Leeway, LinearRule, Rows, Run

_MOST_ENTRIES = 3e7  # in all distinct layers, and in the states of one step: 240 MB

Step = Callable[[Ints, Ints], tuple[Ints, Bools]]
"""``step(data, states)`` takes a cell's data and one state per row. By state and level, it returns
the next state, and whether the level may be taken."""


@dataclass(frozen=True, eq=False)
class LevelGraph:
    """The schedules that lead from node 0 before the first cell to node 0 after the last.

    ``layers[layer_of[i]][node, level]`` is the node after cell i, or `BROKEN`. The graph is the
    smallest for its schedules, so every node lies on one of them. Equal layers are stored once.

    Attributes
    ----------
    names
        What the user calls the rules that the graph stands for.
    wording
        Rules whose rows admit the same schedules. If it is None, a MILP gets a flow on the graph.
    """

    layers: tuple[Ints, ...]
    layer_of: Ints
    names: tuple[str, ...]
    wording: "tuple[LinearRule | LevelGraph, ...] | None" = None

    @classmethod
    def of(cls, layers: Sequence[Ints], names: Sequence[str]) -> "LevelGraph":
        """From a table for each cell. In the last, every entry but `BROKEN` ends a schedule."""
        distinct = {id(layer): layer for layer in layers}
        place = {key: index for index, key in enumerate(distinct)}
        tables = list(distinct.values())

        def step(data: Ints, nodes: Ints) -> tuple[Ints, Bools]:
            following = tables[data[0]][nodes[:, 0]]
            return following[:, :, None], following != BROKEN

        data = np.array([[place[id(layer)]] for layer in layers])
        return cls.explore(data, [0], step, tables[0].shape[1], names)

    @classmethod
    def explore(
        cls,
        data: Ints,
        initial: Sequence[int],
        step: Step,
        levels: int,
        names: Sequence[str],
        may_end: Callable[[Ints], Bools] | None = None,
    ) -> "LevelGraph":
        """The graph of a machine whose state is a row of integers. `data` has a row per cell.

        `step` runs once for cells with equal data and equal sets of states.
        """
        frontiers, raw = _Distinct(), list[Ints]()
        frontier, entries = frontiers.index(np.array([initial], np.int64)), 0
        known: dict[tuple[bytes, int], tuple[int, int]] = {}
        raw_of = []
        for row in data:
            if (key := (row.tobytes(), frontier)) not in known:
                states = frontiers.arrays[frontier]
                entries += len(states) * levels
                if max(entries, states.size * levels) > _MOST_ENTRIES:
                    raise MemoryLimitError(
                        f"The rules {', '.join(names)} have too many states to follow. Use longer "
                        "cells, shorter times or fewer levels."
                    )
                following, is_allowed = step(row, states)
                reached, node = distinct_rows(following[is_allowed])
                layer = np.full(is_allowed.shape, BROKEN)
                layer[is_allowed] = node
                known[key] = len(raw), frontiers.index(reached)
                raw.append(layer)
            index, frontier = known[key]
            raw_of.append(index)
        last = frontiers.arrays[frontier]
        ends = np.ones(len(last), bool) if may_end is None else may_end(last)
        return cls(*_reduced(raw, raw_of, np.where(ends, 0, BROKEN)), tuple(names))

    @property
    def levels(self) -> int:
        return self.layers[0].shape[1]

    @property
    def width(self) -> int:
        """The most nodes before a cell."""
        return max(map(len, self.layers))

    @cached_property
    def table(self) -> Ints:
        """All layers in one flat array."""
        return np.concatenate(self.layers, axis=None)

    @cached_property
    def ends(self) -> Ints:
        """Where the layer of each cell begins in `table`, in the shape of other rules' tables."""
        starts = np.cumsum([0, *(layer.size for layer in self.layers)])
        return np.append(starts[self.layer_of], 0)[:, None]

    def describe(self) -> str:
        return ", ".join(self.names)

    def confine(self, leeway: Leeway, run: Run) -> None:
        """A graph sets no limits in advance. A move that breaks it is rejected on evaluation."""

    def __and__(self, other: "LevelGraph") -> "LevelGraph":
        """The schedules that both admit."""

        def step(data: Ints, nodes: Ints) -> tuple[Ints, Bools]:
            parts = self.layers[data[0]][nodes[:, 0]], other.layers[data[1]][nodes[:, 1]]
            return np.stack(parts, axis=2), np.minimum(*parts) != BROKEN

        data = np.column_stack([self.layer_of, other.layer_of])
        names = list(dict.fromkeys(self.names + other.names))
        both = self.explore(data, [0, 0], step, self.levels, names)
        return replace(both, wording=(*self.linear_rules(), *other.linear_rules()))

    def linear_rules(self) -> "tuple[LinearRule | LevelGraph, ...]":
        return (self,) if self.wording is None else self.wording

    def on_levels(self, former: Ints) -> "LevelGraph":
        """The graph in which level l does what the level ``former[l]`` does in this one."""
        layers = tuple(layer.take(former, axis=1) for layer in self.layers)
        return LevelGraph(layers, self.layer_of, self.names)

    def on_cells(self, origin: Ints) -> "LevelGraph":
        """The graph whose cell j holds a level through the cells ``origin[j]:origin[j + 1]``."""
        counts = np.diff(origin)
        spans = _Distinct()
        data = [
            [spans.index(self.layer_of[first : first + count])]
            for first, count in zip(origin.tolist(), counts.tolist(), strict=False)
        ]
        each = np.arange(self.levels)

        def step(data: Ints, nodes: Ints) -> tuple[Ints, Bools]:
            nodes = nodes.repeat(self.levels, axis=1)
            for layer in spans.arrays[data[0]].tolist():
                nodes = np.where(nodes == BROKEN, BROKEN, self.layers[layer][nodes, each])
            return nodes[:, :, None], nodes != BROKEN

        return self.explore(np.array(data), [0], step, self.levels, self.names)

    def used_levels(self) -> Bools:
        return np.any([(layer != BROKEN).any(axis=0) for layer in self.layers], axis=0)

    def complete(self, paths: Ints, own: Ints) -> None:
        """Change each path into one of the graph with the same `own` levels, if there is one."""
        order = np.argsort(own, kind="stable")
        bounds = np.searchsorted(own[order], np.arange(own.max() + 2))
        _complete(self.table, self.ends, self.width, own, order, bounds, paths)

    def flow_rows(self) -> tuple[Rows, Ints]:
        """A unit flow on the arcs, which `chosen` follows, and the cell of each arc."""
        cells, levels = len(self.layer_of), self.levels
        found = [np.nonzero(layer != BROKEN) for layer in self.layers]
        arcs = [np.array([*at, layer[at]]) for at, layer in zip(found, self.layers, strict=True)]
        tail, level, head = np.hstack([arcs[index] for index in self.layer_of])
        cell = np.arange(cells).repeat([arcs[index].shape[1] for index in self.layer_of])
        first = np.cumsum([0, *(len(self.layers[index]) for index in self.layer_of)])

        def incidence(rows: Ints, count: int) -> sparse.csr_matrix:
            entries = np.ones(len(rows)), (rows, np.arange(len(rows)))
            return sparse.csr_matrix(entries, (count, len(rows)))

        nodes = first[-1] + 1
        balance = incidence(first[cell] + tail, nodes) - incidence(first[cell + 1] + head, nodes)
        on_arcs = sparse.vstack([incidence(cell * levels + level, cells * levels), balance[1:-1]])
        on_chosen = -sparse.eye(on_arcs.shape[0], cells * levels)
        return Rows(on_chosen, on_arcs, np.zeros(on_arcs.shape[0]), is_equality=True), cell


class _Distinct:
    """Numbers arrays by their content."""

    def __init__(self) -> None:
        self.arrays: list[Ints] = []
        self._index_of: dict[bytes, int] = {}

    def index(self, array: Ints) -> int:
        index = self._index_of.setdefault(array.tobytes(), len(self.arrays))
        if index == len(self.arrays):
            self.arrays.append(array)
        return index


def distinct_rows(rows: Ints) -> tuple[Ints, Ints]:
    """The distinct rows in sorted order, and the place of each row among them."""
    order = np.lexsort(rows.T[::-1])  # several times quicker than np.unique on an axis
    ordered, is_new = rows[order], np.ones(len(rows), bool)
    is_new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    place = np.empty(len(rows), np.int64)
    place[order] = np.cumsum(is_new) - 1
    return ordered[is_new], place


def numbered_in_order(rows: Ints) -> tuple[Ints, Ints]:
    """The first of each set of equal rows, and for each row the number of its set."""
    place = distinct_rows(rows)[1]
    return np.unique(np.unique(place, return_index=True)[1][place], return_inverse=True)


def _reduced(raw: list[Ints], raw_of: list[int], last: Ints) -> tuple[tuple[Ints, ...], Ints]:
    """From the end backward, drop the nodes with no future and merge those with the same one."""
    layers, numberings = _Distinct(), _Distinct()
    numbering, layer_of = numberings.index(last), []
    known: dict[tuple[int, int], tuple[int, int]] = {}
    for index in reversed(raw_of):
        if (key := (index, numbering)) not in known:
            futures = np.append(numberings.arrays[numbering], BROKEN)[raw[index]]
            is_alive = (futures != BROKEN).any(axis=1)
            if not is_alive.any():
                return (np.full((1, raw[0].shape[1]), BROKEN),), np.zeros(len(raw_of), np.int64)
            numbers, futures = np.full(len(futures), BROKEN), futures[is_alive]
            firsts, numbers[is_alive] = numbered_in_order(futures)
            known[key] = layers.index(futures[firsts]), numberings.index(numbers)
        layer, numbering = known[key]
        layer_of.append(layer)
    return tuple(layers.arrays), np.array(layer_of[::-1])


@kernel
def _complete(
    table: Ints, starts: Ints, width: int, own: Ints, order: Ints, bounds: Ints, paths: Ints
) -> None:
    """A depth-first search that tries the given level first, and then the others in `order`."""
    cells, levels = paths.shape[1], len(own)
    node, tried = np.zeros(cells + 1, np.int64), np.zeros(cells + 1, np.int64)
    taken = np.empty(cells, np.int64)
    is_dead = np.zeros((cells + 1, width), np.bool_)
    for row in range(len(paths)):
        cell, tried[0], has_failed = 0, 0, False
        while 0 <= cell < cells:
            level = paths[row, cell]
            place = bounds[own[level]] + tried[cell] - 1
            if place == bounds[own[level] + 1]:
                is_dead[cell, node[cell]] = has_failed = True
                cell -= 1
                continue
            level = order[place] if tried[cell] else level
            tried[cell] += 1
            following = table[starts[cell, 0] + node[cell] * levels + level]
            if following != BROKEN and not is_dead[cell + 1, following]:
                taken[cell], node[cell + 1], tried[cell + 1] = level, following, 0
                cell += 1
        for index in range(cell):
            paths[row, index] = taken[index]
        if has_failed:
            is_dead.fill(False)
