"""Pricing by the recursion, for a linear fleet in which no unit has more than one store."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...runtime.clock import Clock
from ...runtime.compiled import Floats, Ints
from ...runtime.threads import Mapper
from ...subproblem import Limits
from ..bellman.recursion import Plan, Recursion, most_pieces, pass_work, stage_work
from ..equation_problem import EquationProblem
from ..structure.fleet import SHARED, Fleet
from ..structure.plant import Part, Plant, plant_of, split
from ..structure.scalar import scalar_of
from ..structure.stages import Infeasible, Unsuited, spans_of
from ..structure.structure import Structure
from .master import Column
from .pricing import UNBOUNDED, BatchMapper, Room, in_batches

_LABELS_PER_PIECE = 8  # a piece covers what several labels of a beam do
_BOUND_WORK, _BOUND_PIECES = 1e9, (128, 4096)  # for the bound: in all, and in each function


class _Unit(NamedTuple):
    """It has an open row for each of the `sides` that it can overload, with one of the `slacks`.

    `loads` gives what it puts on the shared rows, and `charges` is the transpose.
    """

    structure: Structure
    cost: Floats
    loads: sparse.csr_matrix
    charges: sparse.csr_matrix
    sides: Ints
    slacks: slice


class _Job(NamedTuple):
    units: list[_Unit]
    memory: float

    def __call__(
        self, batch: Sequence[tuple[int, Floats, Floats | None, int]], clock: Clock
    ) -> list[Column | None]:
        """For each unit, the prices, the most that it may put on its sides, and the pieces."""
        return [self._propose(*task, clock) for task in batch]

    def _propose(
        self, index: int, prices: Floats, most: Floats | None, pieces: int, clock: Clock
    ) -> Column | None:
        unit, plan = self.units[index], self.solve(index, prices, most, pieces, clock)
        if plan.primal is None or plan.schedule is None:
            return None
        load = unit.loads @ plan.primal
        penalty = float(unit.cost[unit.slacks] @ plan.primal[unit.slacks])
        return Column(index, plan.schedule, plan.value - penalty - prices @ load, load)

    def solve(
        self, index: int, prices: Floats, most: Floats | None, pieces: int, clock: Clock
    ) -> Plan:
        unit, limits = self.units[index], Limits(self.memory, clock.check)
        stages = None if most is None else unit.structure.limited(most)
        cost = unit.cost + unit.charges @ prices
        recursion = Recursion(unit.structure, cost, 0.0, limits, stages)
        return recursion.solve(min(pieces, most_pieces(unit.structure, self.memory)))


class ExactPricing:
    """Raises `Unsuited` if some unit is, and `Infeasible` if its own rows conflict.

    A number that spans a unit's horizon, such as a cyclic level, is held where `relaxed` has it.
    The proposals then prove no bound.
    """

    def __init__(
        self,
        problem: EquationProblem,
        fleet: Fleet,
        penalties: Floats,
        relaxed: Callable[[], Floats | None],
        limits: Limits,
        clock: Clock,
    ) -> None:
        full_plant = plant_of(
            problem.transcription, problem.control_columns, problem.controls, problem.switching
        )
        program, rows = full_plant.program, np.flatnonzero(fleet.unit_of_row == SHARED)
        self.offset, self.is_restricted, self._clock = program.offset, False, clock
        self._penalties, self._relaxed, self._limits = penalties, relaxed, limits
        self._is_limited = np.isfinite([program.row_upper[rows], program.row_lower[rows]]).ravel()
        shared, units = program.matrix[rows].tocsc(), []
        assert program.scales is not None
        self._row_scales = program.scales[0][rows]
        for part in split(full_plant, fleet.unit_of_column, fleet.unit_of_row):
            clock.check()
            units.append(self._first_suited(part, shared[:, part.columns].tocsr()))
        self.job = _Job(units, limits.memory / 2)

    def _first_suited(self, part: Part, shared: sparse.csr_matrix) -> _Unit:
        plant = part.plant
        try:
            return self._unit(plant, shared)
        except Unsuited:
            scalar = scalar_of(plant)
            if scalar is None or (relaxed := self._relaxed()) is None:
                raise
        lower, upper = plant.program.lower.copy(), plant.program.upper.copy()
        lower[scalar.column] = upper[scalar.column] = relaxed[part.columns[scalar.column]]
        held = plant._replace(program=plant.program._replace(lower=lower, upper=upper))
        self.is_restricted = True
        try:
            return self._unit(held, shared)
        except Infeasible:
            raise Unsuited("a unit has no schedule at the relaxation's scalar") from None

    def _unit(self, plant: Plant, shared: sparse.csr_matrix) -> _Unit:
        program, (rows, columns) = plant.program, plant.program.matrix.shape
        row = np.repeat(np.arange(shared.shape[0]), np.diff(shared.indptr))
        first, last = spans_of(row, plant.cell_of[shared.indices], shared.shape[0])
        is_own = (first == last) & (np.diff(shared.indptr) > 0)
        sides = np.flatnonzero(np.tile(is_own, 2) & self._is_limited)
        own, count = sides % len(is_own), len(sides)
        loads = shared[own]
        loads.data *= np.where(sides < len(is_own), 1.0, -1.0).repeat(np.diff(loads.indptr))
        matrix = sparse.csr_matrix(
            (
                np.append(program.matrix.data, np.insert(loads.data, loads.indptr[1:], -1.0)),
                np.append(
                    program.matrix.indices,
                    np.insert(loads.indices, loads.indptr[1:], columns + np.arange(count)),
                ),
                np.append(
                    program.matrix.indptr,
                    program.matrix.nnz + loads.indptr[1:] + np.arange(1, count + 1),
                ),
            ),
            (rows + count, columns + count),
        )
        assert program.scales is not None
        scales = self._row_scales[own]
        soft = program._replace(
            cost=np.append(program.cost, self._penalties[own]),
            lower=np.append(program.lower, np.zeros(count)),
            upper=np.append(program.upper, np.full(count, np.inf)),
            is_integer=np.append(program.is_integer, np.zeros(count, bool)),
            matrix=matrix,
            row_lower=np.append(program.row_lower, np.full(count, -np.inf)),
            row_upper=np.append(program.row_upper, np.full(count, np.inf)),
            scales=(np.append(program.scales[0], scales), np.append(program.scales[1], 1 / scales)),
        )
        plant = plant._replace(program=soft, cell_of=np.append(plant.cell_of, last[own]))
        is_repriced = np.bincount(shared.indices, minlength=columns + count) > 0
        structure = Structure(plant, self._limits, is_repriced, np.arange(rows + count) >= rows)
        # So that it is refused now, if at all:
        Recursion(structure, soft.cost, 0.0, self._limits, structure.limited(np.zeros(count)))
        shared.resize(shared.shape[0], columns + count)
        return _Unit(structure, soft.cost, shared, shared.T.tocsr(), sides, slice(columns, None))

    def work(self, unit: int, width: int) -> float:
        structure = self.job.units[unit].structure
        return stage_work(structure) + pass_work(structure, width // _LABELS_PER_PIECE)

    def propose(
        self, prices: Floats, units: Sequence[int], room: Room | None, width: int, map_: BatchMapper
    ) -> list[Column | None]:
        def most(unit: int) -> Floats | None:
            if room is None:
                return None
            sides = self.job.units[unit].sides
            left, least = room.left[unit, sides], room.least[unit, sides]
            return np.where((least > UNBOUNDED) & (left < -UNBOUNDED / 2), left + least, np.inf)

        tasks = [(unit, prices, most(unit), width // _LABELS_PER_PIECE) for unit in units]
        return in_batches(map_, tasks)

    def bound(self, prices: Floats, here: Mapper) -> float:
        if self.is_restricted:
            return -np.inf
        least, most = _BOUND_PIECES
        work = sum(pass_work(unit.structure, least) for unit in self.job.units)
        pieces = int(np.clip(least * _BOUND_WORK / work, least, most))

        def of_unit(unit: int) -> float:
            return self.job.solve(unit, prices, None, pieces, self._clock).bound

        return self.offset + sum(here(of_unit, range(len(self.job.units))))
