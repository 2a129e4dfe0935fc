"""The recursion on one plant: its structure is found once, and it is solved at any costs."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...continuous.linear_program import LinearProgram
from ...runtime.compiled import Bools, Floats, Ints
from ...subproblem import Limits
from ..structure.graph import ARCS, CASES, NODES, SHIFTS, Controls, graph_of
from ..structure.plant import Plant
from ..structure.presolve import presolve
from ..structure.stages import INTEGERS, Infeasible, Stages, Unsuited, stages_of
from .passes import DEPTH, HANDLED, MERGES, Layers, Scratch, backward, forward, price_arcs
from .pieces import AT_LEFT
from .stage_costs import DONE, ENTANGLED, FULL, StageCosts, Workspace, decide, tabulate

# Measured nanoseconds: for a call, an arc, a piece in one operation, and a row of a case's LP.
_CALL_WORK, _ARC_WORK, _PIECE_WORK, _ROW_WORK = 1e5, 60, 15, 250
_PASSES = 1.5  # measured: the pieces handled for an arc, as a share of the most in a function
# Trials of a value in building the graph: for any plant, for each cell, and for each byte allowed.
_TRIALS, _TRIALS_PER_CELL, _TRIALS_PER_BYTE = 2e7, 2e4, 0.25
_NEAR, _ROUNDING = (
    1e-9,
    1e-13,
)  # of the store, which is scaled; and of its size, where that is large
_FIRST_DEPTH = 1e-6  # of the usual cost; merging raises it as far as it must
_BETWEEN_CHECKS = 50_000  # cases, or arcs times pieces in hundreds: about a tenth of a second
_PIECE_BYTES, _SPAN_BYTES = 32, 16


class Plan(NamedTuple):
    """A proved lower `bound`, which is inf for an infeasible plant, and the recursion's choice.

    The plan is optimal unless pieces were merged. Only then can a feasible plant have no `primal`.
    """

    bound: float
    work: float
    is_exact: bool = True
    value: float = math.inf
    primal: Floats | None = None
    schedule: Ints | None = None


class Recursion:
    """Raises `Unsuited` or `Infeasible`. The masks say what `priced` may be asked to change."""

    def __init__(
        self,
        plant: Plant,
        limits: Limits,
        is_repriced: Bools | None = None,
        is_open: Bools | None = None,
    ) -> None:
        most = min(_TRIALS + _TRIALS_PER_CELL * len(plant.places), _TRIALS_PER_BYTE * limits.memory)
        if sum(math.log(len(control.levels)) for control in plant.controls) > math.log(
            most / len(plant.places)
        ):
            raise Unsuited("its controls have too many combinations of levels", is_final=True)
        assert plant.program.scales is not None
        self.scales = row_scale, self.sizes = plant.program.scales
        matrix, (cells, _) = plant.program.matrix.copy(), plant.places.shape
        matrix.data *= row_scale.repeat(np.diff(matrix.indptr)) * self.sizes[matrix.indices]
        program = presolve(self._scaled(plant.program)._replace(matrix=matrix))
        if program is None:
            raise Infeasible
        is_repriced = np.zeros(len(program.cost), bool) if is_repriced is None else is_repriced
        is_open = np.zeros(len(program.row_lower), bool) if is_open is None else is_open
        self.lower, self.upper, self.controls = program.lower, program.upper, len(plant.controls)
        self.stages = stages_of(program, plant.cell_of, plant.places, is_repriced, is_open)
        controls = Controls.of(plant.controls, plant.switching, cells)
        self.graph = graph_of(self.stages, controls, most, limits.check)
        self.fixed = np.where(self.lower == self.upper, self.lower, 0.0)
        self.fixed[plant.places] = 0.0
        self._held = matrix @ np.where(self.lower == self.upper, self.lower, 0.0)
        self._open = np.flatnonzero(np.append(is_open, False)[self.stages.row_origin])
        stores = self.stages.starts[:, INTEGERS] - 1
        largest = max(-self.stages.lower[stores].min(), self.stages.upper[stores].max())
        self.near, self.has_store = max(_NEAR, _ROUNDING * largest), bool(largest > 0)
        jumps = controls.jumps[np.isfinite(controls.jumps)]
        self.jumps = np.unique(jumps[jumps > 0])
        self.states = int(np.diff(self.graph.starts[:, NODES]).max())

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        """Of the columns, as presolve has narrowed them."""
        return self.lower * self.sizes, self.upper * self.sizes

    def most_work(self, pieces: int) -> float:
        """Of `priced` and of one solve, if every function has about so many `pieces`."""
        arcs, rows = self.graph.starts[-2, [ARCS, SHIFTS]]
        each_arc = _ARC_WORK + _PIECE_WORK * _PASSES * pieces * self.has_store
        return float(2 * _CALL_WORK + _ROW_WORK * rows + each_arc * arcs)

    def _scaled(self, program: LinearProgram) -> LinearProgram:
        """All but the matrix."""
        row, column = self.scales
        return program._replace(
            cost=program.cost * column,
            lower=program.lower / column,
            upper=program.upper / column,
            row_lower=program.row_lower * row,
            row_upper=program.row_upper * row,
        )

    def priced(self, program: LinearProgram, limits: Limits) -> "Priced":
        """With the costs of `program`, within its bounds, and with its limits on the open rows."""
        stages, origin, given, program = (
            self.stages,
            self.stages.origin,
            program,
            self._scaled(program),
        )
        lower, upper = np.maximum(self.lower, program.lower), np.minimum(self.upper, program.upper)
        if np.any(lower > upper + _NEAR):
            raise Infeasible
        row_lower, row_upper = stages.row_lower.copy(), stages.row_upper.copy()
        rows, factor = stages.row_origin[self._open], stages.row_factor[self._open]
        row_lower[self._open] = (program.row_lower[rows] - self._held[rows]) * factor
        row_upper[self._open] = (program.row_upper[rows] - self._held[rows]) * factor
        stages = stages._replace(
            lower=np.where(origin < 0, stages.lower, np.minimum(lower, upper)[origin]),
            upper=np.where(origin < 0, stages.upper, upper[origin]),
            row_lower=row_lower,
            row_upper=row_upper,
        )
        return Priced(self, stages, given, limits)


class Priced:
    """A `Recursion` with its stage costs, which count in the `unit` of a usual cost."""

    def __init__(
        self, recursion: Recursion, stages: Stages, program: LinearProgram, limits: Limits
    ) -> None:
        self._recursion, self._stages, self.program = recursion, stages, program
        self._graph, self._limits = recursion.graph, limits
        cost = np.where(stages.origin < 0, 0.0, (program.cost * recursion.sizes)[stages.origin])
        sizes = np.append(np.abs(cost[cost != 0]), recursion.jumps)
        self._unit = (
            float(np.partition(sizes, len(sizes) // 4)[len(sizes) // 4]) if len(sizes) else 1.0
        )
        self._cost, self._offset = (
            cost / self._unit,
            program.value(recursion.fixed * recursion.sizes),
        )
        self._work, self._scratch = Workspace.of(stages), Scratch.of(self._graph)
        self._costs = self._tabulated()
        self.work = _CALL_WORK + _ROW_WORK * float(self._graph.starts[-2, SHIFTS])

    def _tabulated(self) -> StageCosts:
        graph, cells, cell, filled = self._graph, len(self._stages.starts) - 1, 0, 0
        cases = int(graph.starts[cells, CASES])
        tables = np.zeros(cells), np.zeros(cases), np.zeros(cases, np.int64)
        costs = StageCosts(*tables, np.zeros((cases, 4), np.int64), np.empty((4096 + 6 * cases, 4)))
        arguments = self._stages, graph, self._cost, self._recursion.near, self._work
        while cell < cells:
            self._limits.check()
            stop = min(cells, cell + 1 + cells * _BETWEEN_CHECKS // (cases + 1))
            ending, cell, filled = tabulate(*arguments, costs, cell, stop, filled)
            if ending == FULL:
                costs = costs._replace(pieces=_doubled(costs.pieces, filled))
            elif ending != DONE:
                rows = self._stages.row_origin[self._stages.starts[cell, -1] :]
                raise Unsuited(
                    "near {}, the store's level limits its own change"
                    if ending == ENTANGLED
                    else "the LP of the cell of {} is unbounded or ill-conditioned",
                    int(rows[np.argmax(rows >= 0)]),
                )
        return costs

    @property
    def most_pieces(self) -> int:
        """In each function, if the layers between checkpoints and the checkpoints are to fit."""
        nodes = np.diff(self._graph.starts[:, NODES])
        return int(self._limits.memory / (4 * math.sqrt(len(nodes)) * nodes.max() * _PIECE_BYTES))

    def solve(self, most: int, only: Ints | None = None) -> Plan:
        """With at `most` so many pieces in a function; for the schedule `only`, if one is given."""
        stages, graph, recursion = self._stages, self._graph, self._recursion
        cells = len(stages.starts) - 1
        levels = np.zeros((cells, recursion.controls), np.int64)
        prices = np.empty(graph.starts[cells, ARCS])
        only = levels[:0] if only is None else np.ascontiguousarray(only, np.int64)
        price_arcs(stages, graph, self._cost, self._unit, only, prices)
        self._scratch.state[:] = _FIRST_DEPTH, 0, 0
        blocks = list(self._backward(prices, most))
        (begin, stop), pieces = blocks[-1].layers.spans[0], blocks[-1].layers.pieces
        least = pieces[begin:stop, AT_LEFT:].min(initial=np.inf)
        bound, is_exact = self._offset + self._unit * least, self._scratch.state[MERGES] == 0
        arcs, values = np.zeros(cells, np.int64), np.zeros(len(stages.origin))
        is_found = least < np.inf
        while is_found and blocks:
            block = blocks.pop()
            layers = block.layers
            if not block.is_whole:
                self._scratch.state[DEPTH] = block.depth
                later = blocks[-1].layers if blocks else self._last_layer()
                layers = self._block(prices, layers.first, later, most)
            room = self._scratch.functions
            is_found = forward(
                stages,
                graph,
                self._costs,
                prices,
                layers,
                block.stop,
                recursion.near,
                room,
                arcs,
                levels,
                values,
            )
        work = _CALL_WORK + _ARC_WORK * len(prices) + _PIECE_WORK * self._scratch.state[HANDLED]
        if not is_found:
            return Plan(bound, work, is_exact and least == np.inf)
        decide(stages, graph, self._cost, recursion.near, self._work, arcs, values)
        primal = np.append(recursion.fixed, 0.0)
        primal[stages.origin] = values
        primal = primal[:-1] * recursion.sizes
        value = self.program.value(primal) + float(graph.jump[arcs].sum())
        return Plan(bound, work, is_exact, value, primal, levels)

    def _backward(self, prices: Floats, most: int) -> Iterator["_Block"]:
        """From the end, in blocks of about the root of the horizon.

        Once the memory is used up, a block keeps its first edge alone, and is computed again.
        """
        later, free = self._last_layer(), self._limits.memory / 2
        cells, arcs = later.first, len(prices) + 1
        length = max(math.isqrt(cells), cells * _BETWEEN_CHECKS * 100 // (arcs * most))
        for first in range(cells - length, -length, -length):
            stop, depth = later.first, self._scratch.state[DEPTH]
            later = self._block(prices, max(0, first), later, most)
            free -= _PIECE_BYTES * len(later.pieces) + _SPAN_BYTES * len(later.spans)
            if not (is_whole := free > 0 or first <= 0):
                later = self._first_layer(later)
            yield _Block(later, stop, depth, is_whole)

    def _last_layer(self) -> Layers:
        """The store is zero at the end, since no row is open there."""
        edge = len(self._stages.starts) - 1
        nodes = self._graph.starts[edge + 1, NODES] - self._graph.starts[edge, NODES]
        return Layers(edge, np.tile([0, 1], (nodes, 1)), np.zeros((1, 4)))

    def _first_layer(self, layers: Layers) -> Layers:
        starts = self._graph.starts[layers.first : layers.first + 2, NODES]
        spans = layers.spans[: starts[1] - starts[0]]
        begin = spans[:, 0].min(initial=len(layers.pieces))
        return Layers(layers.first, spans - begin, layers.pieces[begin:].copy())

    def _block(self, prices: Floats, first: int, later: Layers, most: int) -> Layers:
        graph, (edge, last_spans, last_pieces) = self._graph, self._first_layer(later)
        nodes, filled = graph.starts[edge + 1, NODES] - graph.starts[first, NODES], len(last_pieces)
        spans = np.empty((nodes, 2), np.int64)
        spans[nodes - len(last_spans) :] = last_spans
        pieces = np.empty((nodes * (8 + 5 * filled // (4 * len(last_spans) + 1)) + filled, 4))
        pieces[:filled] = last_pieces
        while edge > first:
            self._limits.check()
            layers, near = Layers(first, spans, pieces), self._recursion.near
            edge, filled, is_full = backward(
                graph, self._costs, prices, layers, edge, filled, most, near, self._scratch
            )
            if is_full:
                pieces = _doubled(pieces, filled)
            elif edge > first:
                self._scratch = self._scratch.larger()
        return Layers(first, spans, pieces[:filled])


class _Block(NamedTuple):
    """The layers up to the edge `stop`, or the first of them; and the `depth` at `stop`."""

    layers: Layers
    stop: int
    depth: float
    is_whole: bool


def _doubled(pieces: Floats, filled: int) -> Floats:
    larger = np.empty((2 * len(pieces), 4))
    larger[:filled] = pieces[:filled]
    return larger
