"""The recursion on one plant at given costs: backward in blocks of cells, and then forward."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...runtime.compiled import Floats, Ints
from ...subproblem import Limits
from ..structure.graph import ARCS, CASES, NODES, SHIFTS
from ..structure.stages import ROWS, Stages, Unsuited
from ..structure.structure import Structure
from .passes import DEPTH, HANDLED, MERGES, Layers, Scratch, backward, forward, price_arcs
from .pieces import AT_LEFT
from .stage_costs import DONE, ENTANGLED, FULL, StageCosts, Workspace, decide, tabulate

# Measured nanoseconds: for a call, an arc, a piece in one operation, and a row of a case's LP.
_CALL_WORK, _ARC_WORK, _PIECE_WORK, _ROW_WORK = 1e5, 60, 12, 250
_PIECES_PER_ARC = 1.5  # measured: the pieces handled for an arc, per piece allowed in a function
_WORK_BETWEEN_CHECKS = 1e8
_FIRST_DEPTH = 1e-6  # of the usual cost; merging raises it as far as it must
_PIECE_BYTES = 32
FEW_PIECES = 64  # in a function; most plants never need more
_KEPT_SHARE = 0.75  # of the memory, for whole blocks; the rest is for the checkpoints


class Plan(NamedTuple):
    """A proved lower `bound`, which is inf for an infeasible plant, and the recursion's schedule.

    The plan `is_exact`, and so optimal, unless pieces were merged. Only after merging can a
    feasible plant have no `primal`. The `value` includes the `switching` costs.
    """

    bound: float
    work: float
    is_exact: bool = True
    value: float = math.inf
    primal: Floats | None = None
    schedule: Ints | None = None
    switching: float = 0.0


class _Block(NamedTuple):
    """The layers up to the edge `stop`, or only the first layer unless the block `is_complete`.

    `depth` is the merging depth at `stop`, with which the other layers can be computed again.
    """

    layers: Layers
    stop: int
    depth: float
    is_complete: bool


def stage_work(structure: Structure) -> float:
    """The work of setting up a `Recursion`."""
    return _CALL_WORK + _ROW_WORK * float(structure.graph.starts[-2, SHIFTS])


def pass_work(structure: Structure, pieces: int) -> float:
    """The work of `Recursion.solve`, if each function has about so many `pieces`."""
    each_arc = _ARC_WORK + _PIECE_WORK * _PIECES_PER_ARC * pieces * structure.has_store
    return _CALL_WORK + each_arc * float(structure.graph.starts[-2, ARCS])


def most_pieces(structure: Structure, memory: float) -> int:
    """How many pieces a function may have, so that the checkpoints and one block fit."""
    layers = 2 * math.sqrt(len(structure.graph.starts))
    return max(8, int((1 - _KEPT_SHARE) * memory / (layers * structure.states * _PIECE_BYTES)))


class Recursion:
    """Minimizes ``cost @ x + offset`` and the switching costs. Raises `Unsuited`.

    `stages` may have narrower bounds or other limits than those of the `structure`.
    """

    def __init__(
        self,
        structure: Structure,
        cost: Floats,
        offset: float,
        limits: Limits,
        stages: Stages | None = None,
    ) -> None:
        self._structure, self._graph, self._limits = structure, structure.graph, limits
        self._stages = stages = stages or structure.stages
        self._cells, self._unit = len(stages.starts) - 1, structure.usual_cost
        self._cost = cost[stages.origin] * structure.sizes / self._unit
        self._offset = offset + float((cost * structure.fixed).sum())
        self._workspace, self._scratch = Workspace.of(stages), Scratch.of(self._graph)
        self._costs = self._stage_costs()

    def _stage_costs(self) -> StageCosts:
        cells, cases, cell, filled = self._cells, int(self._graph.starts[-2, CASES]), 0, 0
        tables = np.zeros(cells), np.zeros(cases), np.zeros(cases, np.int64)
        costs = StageCosts(*tables, np.zeros((cases, 4), np.int64), np.empty((4096 + 6 * cases, 4)))
        arguments = self._stages, self._graph, self._cost, self._structure.near, self._workspace
        step = 1 + int(cells * _WORK_BETWEEN_CHECKS / stage_work(self._structure))
        while cell < cells:
            self._limits.check()
            stop = min(cells, cell + step)
            status, cell, filled = tabulate(*arguments, costs, cell, stop, filled)
            if status == FULL:
                costs = costs._replace(pieces=np.resize(costs.pieces, (2 * len(costs.pieces), 4)))
            elif status != DONE:
                rows = self._stages.row_origin[self._stages.starts[cell, ROWS] :]
                raise Unsuited(
                    "in the cell of {}, the store's level limits its own change"
                    if status == ENTANGLED
                    else "the LP of the cell of {} is unbounded or ill-conditioned",
                    int(rows[np.argmax(rows >= 0)]),
                )
        return costs

    def solve(self, most: int, only: Ints | None = None) -> Plan:
        """Solve with at `most` so many pieces in a function, for the schedule `only` if given."""
        stages, graph, structure = self._stages, self._graph, self._structure
        levels = np.zeros((self._cells, structure.controls), np.int64)
        only = levels[:0] if only is None else np.ascontiguousarray(only, np.int64)
        self._prices, self._most = np.empty(graph.starts[-2, ARCS]), most
        price_arcs(stages, graph, self._cost, self._unit, only, self._prices)
        state = self._scratch.state
        state[:] = _FIRST_DEPTH, 0, 0
        blocks = list(self._backward())
        (begin, stop), pieces = blocks[-1].layers.spans[0], blocks[-1].layers.pieces
        least = float(pieces[begin:stop, AT_LEFT:].min(initial=np.inf))
        bound = self._offset + self._unit * least if least < np.inf else least
        is_exact = bool(state[MERGES] == 0)
        arcs, values = np.zeros(self._cells, np.int64), np.zeros(len(stages.origin))
        is_found = least < np.inf and self._forward(blocks, arcs, levels, values)
        work = _CALL_WORK + _ARC_WORK * len(self._prices) + _PIECE_WORK * state[HANDLED]
        if not is_found:
            return Plan(bound, work, is_exact and least == np.inf)
        decide(stages, graph, self._cost, structure.near, self._workspace, arcs, values)
        primal, is_own = structure.fixed.copy(), stages.origin >= 0
        primal[stages.origin[is_own]] = (values * structure.sizes)[is_own]
        switching = float(graph.jump[arcs].sum())
        value = self._offset + self._unit * float((self._cost * values).sum()) + switching
        return Plan(bound, work, is_exact, value, primal, levels, switching)

    def _backward(self) -> Iterator[_Block]:
        """The backward pass, in blocks whose length is at least the square root of the horizon.

        Once the memory is used up, a block keeps only its first layer, as a checkpoint.
        """
        later, free, cells = self._last_layer(), _KEPT_SHARE * self._limits.memory, self._cells
        size = self._graph.starts[-1, NODES] * self._most * _PIECE_BYTES
        share = min(_WORK_BETWEEN_CHECKS / pass_work(self._structure, self._most), free / size / 8)
        length = max(math.isqrt(cells), int(share * cells))
        for first in range(cells - length, -length, -length):
            stop, depth = later.first, self._scratch.state[DEPTH]
            later = self._block(max(0, first), later)
            free -= later.pieces.nbytes + later.spans.nbytes
            if not (is_complete := free > 0 or first <= 0):
                later = self._first_layer(later)
            yield _Block(later, stop, depth, is_complete)

    def _forward(self, blocks: list[_Block], arcs: Ints, levels: Ints, values: Floats) -> bool:
        model, near = (self._stages, self._graph, self._costs, self._prices), self._structure.near
        while blocks:
            layers, stop, depth, is_complete = blocks.pop()
            if not is_complete:
                self._scratch.state[DEPTH] = depth
                later = blocks[-1].layers if blocks else self._last_layer()
                layers = self._block(layers.first, later)
            room = self._scratch.functions
            if not forward(*model, layers, stop, near, room, arcs, levels, values):
                return False
        return True

    def _last_layer(self) -> Layers:
        """The store is zero at the end, since no row is open there."""
        starts = self._graph.starts
        spans = np.zeros((starts[-1, NODES] - starts[-2, NODES], 2), np.int64)
        spans[:, 1] = 1
        return Layers(self._cells, spans, np.zeros((1, 4)))

    def _first_layer(self, layers: Layers) -> Layers:
        starts = self._graph.starts[layers.first : layers.first + 2, NODES]
        spans = layers.spans[: starts[1] - starts[0]]
        begin = spans[:, 0].min(initial=len(layers.pieces))
        return Layers(layers.first, spans - begin, layers.pieces[begin:].copy())

    def _block(self, first: int, later: Layers) -> Layers:
        """The layers from the edge `first` to the first of those that come `later`."""
        graph, (edge, last_spans, last_pieces) = self._graph, self._first_layer(later)
        nodes, filled = graph.starts[edge + 1, NODES] - graph.starts[first, NODES], len(last_pieces)
        spans, pieces = np.empty((nodes, 2), np.int64), np.empty((nodes * self._most + filled, 4))
        spans[nodes - len(last_spans) :], pieces[:filled] = last_spans, last_pieces
        model, layers = (graph, self._costs, self._prices), Layers(first, spans, pieces)
        while edge > first:
            self._limits.check()
            near = self._structure.near
            edge, filled = backward(*model, layers, edge, filled, self._most, near, self._scratch)
            if edge > first:
                self._scratch = self._scratch.larger()
        pieces.resize((filled, 4), refcheck=False)
        return layers
