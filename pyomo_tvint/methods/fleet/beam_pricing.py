"""Pricing by a beam search, for nonlinear units and those with several states.

A beam sets the controls alone. All other decisions stay at a reference point.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...continuous.linear_program import LinearProgram
from ...runtime.clock import Clock, one_by_one
from ...runtime.compiled import Bools, Floats, Ints
from ...runtime.threads import Mapper
from ...simulation.implicit_lanes import Implicit
from ...simulation.newton import Workspace
from ...simulation.simulator import Simulator
from ...simulation.stages import Part, cut_each_into_stages
from ..equation_problem import EquationProblem
from ..groups import Group
from ..structure.fleet import SHARED, Fleet
from ..structure.plant import grouped
from ..through_time.beam import run_beam
from ..through_time.slacks import Slacks
from ..through_time.stage_model import StageModel
from .master import Column
from .pricing import UNBOUNDED, BatchMapper, Room, in_batches

_UNIT_WORK = 3e5  # measured nanoseconds of Python around the beam of one unit


class _Proposal(NamedTuple):
    """A unit's mode in each cell, what that costs by its table, and its own violation."""

    path: Ints
    value: float
    violation: float


class _Job:
    def __init__(self, causal: Simulator, models: list[StageModel], reference: Floats) -> None:
        self.models, self._causal, self._reference = models, causal, reference

    def __call__(
        self, batch: Sequence[tuple[int, Floats, int]], clock: Clock
    ) -> list[_Proposal | None]:
        """For each unit, table and width. None if the table bars every schedule."""
        return [self._propose(*task, clock) for task in batch]

    @cached_property
    def _workspace(self) -> Workspace:
        return self._causal.workspace_at(self._reference)

    def _propose(self, unit: int, table: Floats, width: int, clock: Clock) -> _Proposal | None:
        model = self.models[unit]
        implicit = Implicit.of(model.stages, self._causal.program, self._workspace)
        model = model._replace(table=model.table + table)
        cost, violation, _, path = run_beam(model, implicit, width, 1.0, clock.check)
        if len(cost) == 0 or violation.min() == np.inf:
            return None
        best = int(np.where(violation == violation.min(), cost, np.inf).argmin())
        return _Proposal(path(best), float(cost[best]), float(violation[best]))


def stage_models_of(
    problem: EquationProblem, fleet: Fleet, slacks: Slacks, reference: Floats
) -> list[StageModel] | None:
    """None unless every unit has stages. A linear objective is left to the tables."""
    causal = problem.causal
    unit_of = np.append(fleet.unit_of_row, fleet.unit_of_column)[causal.origins]
    groups = [Group(problem, members) for members in fleet.members]
    columns = [np.concatenate([problem.columns[m] for m in group.members]) for group in groups]
    levels = [problem.values(group.modes, group.members) for group in groups]
    parts = [
        Part(
            problem.control_columns[:, own] + 1, causal.constraints.take(rows), slacks.prices[rows]
        )
        for own, rows in zip(columns, one_by_one(grouped(unit_of, len(groups))), strict=True)
    ]
    is_broken = _breaks_own_rows(problem, fleet, reference, columns, levels)
    values, models = causal.workspace_at(reference).values, []
    objective = None if problem.transcription.is_linear else causal.objective
    each = cut_each_into_stages(causal.program, values, objective, parts)
    for unit, stages in enumerate(one_by_one(each)):
        if stages is None:
            return None
        group = groups[unit]
        is_barred = ~problem.within_bounds(group.members, group.modes)
        is_barred |= is_broken[unit, :, : len(group.modes)]
        table = np.where(is_barred, np.inf, 0.0)
        models.append(StageModel.of(stages, group.transitions, levels[unit][None], table))
    return models


class BeamPricing:
    """Its schedules' costs count from the `reference`, where `linear` is the linearization."""

    def __init__(
        self,
        problem: EquationProblem,
        fleet: Fleet,
        linear: LinearProgram,
        models: list[StageModel],
        reference: Floats,
        penalties: Floats,
    ) -> None:
        self.job, transcription = _Job(problem.causal, models, reference), problem.transcription
        self._problem, self._fleet, self._linear = problem, fleet, linear
        self._is_owned, rows = fleet.unit_of_column != SHARED, fleet.unit_of_row == SHARED
        self._penalties, self._own_penalty = np.tile(penalties[rows], 2), penalties.max(initial=0.0)
        self._shared = linear.matrix[rows]
        self._control_columns = [
            problem.control_columns[:, np.concatenate([problem.columns[m] for m in members])]
            for members in fleet.members
        ]
        self._reference = self._simulated(reference)
        self._reference_loads = self._loads(self._reference)
        self._label_work = [model.label_work for model in models]
        owned = np.where(self._is_owned | (not transcription.is_linear), self._reference, 0.0)
        self.offset = float(transcription.rows_at(owned)[-1])
        sides = sparse.vstack([self._shared, -self._shared], "csc")
        self._added = [self._added_loads(sides, unit) for unit in one_by_one(range(len(models)))]

    def work(self, unit: int, width: int) -> float:
        return _UNIT_WORK + width * self._label_work[unit]

    def bound(self, prices: Floats, here: Mapper) -> float:
        return -np.inf

    def propose(
        self, prices: Floats, units: Sequence[int], room: Room | None, width: int, map_: BatchMapper
    ) -> list[Column | None]:
        problem, models, primal = self._problem, self.job.models, self._reference.copy()
        slopes = self._shared.T @ prices + self._linear.cost * problem.transcription.is_linear
        slopes = problem.causal.sensitivity(self._reference, slopes * self._is_owned)
        overloads = [self._overloads(unit, room) for unit in units]
        tasks = [
            (unit, self._table(unit, slopes) + overload, width)
            for unit, overload in zip(units, overloads, strict=True)
        ]
        proposals = in_batches(map_, tasks)
        for unit, proposal in zip(units, proposals, strict=True):
            if proposal is not None:
                primal[self._control_columns[unit]] = models[unit].levels_along(proposal.path)
        loads = self._loads(self._simulated(primal))

        def schedule(unit: int, overload: Floats, proposal: _Proposal | None) -> Column | None:
            if proposal is None:
                return None
            path, value, violation = proposal
            value += self._own_penalty * violation - overload[np.arange(len(path)), path].sum()
            cost = value - prices @ (loads[unit] - self._reference_loads[unit])
            return Column(unit, models[unit].modes[path], cost, loads[unit].copy())

        return list(map(schedule, units, overloads, proposals))

    def _table(self, unit: int, slopes: Floats) -> Floats:
        """What each mode costs in each cell."""
        control_columns, levels = self._control_columns[unit], self.job.models[unit].levels
        return np.einsum(
            "ic,ikc->ik",
            slopes[control_columns],
            levels - self._reference[control_columns][:, None],
        )

    def _overloads(self, unit: int, room: Room | None) -> Floats:
        """A penalty on each mode in each cell that would overload a row all by itself."""
        table, (cell, side, added) = np.zeros_like(self.job.models[unit].table), self._added[unit]
        if room is not None:
            excess = (added - room.left[unit, side, None]).clip(0)
            np.add.at(table, cell, excess * self._penalties[side, None])
        return table

    def _added_loads(self, sides: sparse.csc_matrix, unit: int) -> tuple[Ints, Ints, Floats]:
        """Cells and sides of rows, and what each mode there puts on the side beyond the least."""
        control_columns, (levels,) = self._control_columns[unit], self.job.models[unit].levels
        transcription = self._problem.transcription
        entries = sides[:, control_columns.ravel()].tocoo()
        cell, component = np.divmod(entries.col, control_columns.shape[1])
        columns = control_columns[cell, component]
        least = np.minimum(
            entries.data * transcription.lower[columns], entries.data * transcription.upper[columns]
        )
        loads = entries.data[:, None] * levels[:, component].T
        return cell, entries.row, loads - np.where(least > UNBOUNDED, least, np.inf)[:, None]

    def _simulated(self, primal: Floats) -> Floats:
        return self._problem.causal.workspace_at(primal).values[1 : len(primal) + 1].copy()

    def _loads(self, primal: Floats) -> Floats:
        owned = np.flatnonzero(self._is_owned)
        entries = primal[owned], (self._fleet.unit_of_column[owned], owned)
        by_unit = sparse.csr_matrix(entries, (len(self._fleet.members), len(primal)))
        return (by_unit @ self._shared.T).toarray()


def _breaks_own_rows(
    problem: EquationProblem,
    fleet: Fleet,
    reference: Floats,
    columns: list[Ints],
    levels: list[Floats],
) -> Bools:
    """By unit, cell and mode. Such a row reads one unit only, so all try their modes at once."""
    rows, modes = problem.causal.cell_constraints, max(map(len, levels))
    is_broken = np.zeros((len(levels), problem.grid.cells, modes), bool)
    unit_of, trial = fleet.unit_of_row[rows.origins], reference[problem.control_columns]
    for mode in range(modes if np.any(unit_of != SHARED) else 0):
        for own, values in zip(columns, levels, strict=True):
            trial[:, own] = values[min(mode, len(values) - 1)]
        broken = (problem.causal.cell_excess(trial) > 0) & (unit_of != SHARED)
        is_broken[unit_of[broken], rows.cells[broken], mode] = True
    return is_broken
