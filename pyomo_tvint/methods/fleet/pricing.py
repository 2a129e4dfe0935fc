"""The pricing problem: each unit's best schedule under given prices, by a search through time."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...continuous.linear_program import LinearProgram
from ...runtime.clock import Clock, one_by_one
from ...runtime.compiled import Bools, Floats, Ints
from ...simulation.implicit_lanes import Implicit
from ...simulation.newton import Workspace
from ...simulation.stages import Part, cut_each_into_stages
from ...subproblem import Transitions
from ..equation_problem import EquationProblem
from ..steps.groups import Group
from ..through_time.beam import run_beam
from ..through_time.course import Course
from ..through_time.slacks import Slacks
from .setpoints import Setpoints, setpoints_of
from .structure import SHARED, Fleet


class Proposal(NamedTuple):
    """A unit's mode in each cell, what that costs at the prices, and its own violation."""

    path: Ints
    value: float
    violation: float


class Pricing:
    """The job of the workers. For a linear model the tables hold all of the objective.

    The beam of unit u sets the columns ``places[u]``, and all else stays at the `reference`.
    """

    def __init__(
        self,
        problem: EquationProblem,
        courses: list[Course],
        places: list[Ints],
        reference: Floats,
        decisions: Ints,
    ) -> None:
        self.courses, self.places = courses, places
        self._causal, self.reference = problem.causal, reference
        self.holds_decisions = not np.isin(decisions, np.concatenate(places, axis=None)).all()

    @classmethod
    def of(
        cls,
        problem: EquationProblem,
        fleet: Fleet,
        linear: LinearProgram,
        slacks: Slacks,
        reference: Floats,
    ) -> "Pricing | None":
        """None unless every unit has stages."""
        causal, units = problem.causal, len(fleet.members)
        unit_of = np.append(fleet.unit_of_row, fleet.unit_of_column)[causal.origins]
        is_decided = problem.whole.is_linear and problem.model.is_elastic
        decisions = np.setdiff1d(causal.free, slacks.columns) if is_decided else causal.free[:0]
        groups = [Group(problem, members) for members in fleet.members]
        columns = [np.concatenate([problem.columns[m] for m in group.members]) for group in groups]
        levels = [problem.values(group.modes, group.members) for group in groups]
        chosen, parts = [], []
        own_decisions = _by_unit(fleet.unit_of_column[decisions], units)
        for unit, own in enumerate(one_by_one(_by_unit(unit_of, units))):
            places = problem.places[:, columns[unit]]
            setpoints = Setpoints(places, np.arange(len(levels[unit])), levels[unit][None])
            if len(own_decisions[unit]):
                setpoints = setpoints_of(
                    linear, places, levels[unit], decisions[own_decisions[unit]]
                )
            chosen.append(setpoints)
            parts.append(
                Part(setpoints.places + 1, causal.constraints.take(own), slacks.prices[own])
            )

        is_broken = _breaks_own_rows(problem, fleet, reference, columns, levels)
        values, courses = causal.workspace_at(reference).values, []
        objective = None if problem.whole.is_linear else causal.objective
        each = cut_each_into_stages(causal.program, values, objective, parts)
        for unit, stages in enumerate(one_by_one(each)):
            if stages is None:
                return None
            group, (_, origin, setpoint_values) = groups[unit], chosen[unit]
            is_barred = ~problem.within_bounds(group.members, group.modes)
            is_barred |= is_broken[unit, :, : len(group.modes)]
            moves = Transitions(group.transitions.controls, group.modes[origin])
            table = np.where(is_barred, np.inf, 0.0).take(origin, axis=1)
            courses.append(Course.of(stages, moves, setpoint_values, table))
        return cls(
            problem,
            courses,
            [setpoints.places for setpoints in chosen],
            reference,
            decisions[fleet.unit_of_column[decisions] != SHARED],
        )

    def __call__(
        self, batch: Sequence[tuple[int, Floats, int]], clock: Clock
    ) -> list[Proposal | None]:
        """For each unit, table and width. None if the table bars every schedule."""
        return [self._propose(*task, clock) for task in batch]

    @cached_property
    def _workspace(self) -> Workspace:
        return self._causal.workspace_at(self.reference)

    def _propose(self, unit: int, table: Floats, width: int, clock: Clock) -> Proposal | None:
        course = self.courses[unit]
        implicit = Implicit.of(course.stages, self._causal.program, self._workspace)
        course = course._replace(table=course.table + table)
        cost, violation, _, path = run_beam(course, implicit, width, 1.0, clock.check)
        if len(cost) == 0 or violation.min() == np.inf:
            return None
        best = int(np.where(violation == violation.min(), cost, np.inf).argmin())
        return Proposal(path(best), float(cost[best]), float(violation[best]))


def _by_unit(unit_of: Ints, units: int) -> list[Ints]:
    """The places in `unit_of` of each unit."""
    order = np.argsort(unit_of, kind="stable")
    return np.split(order, np.searchsorted(unit_of[order], np.arange(units)))[1:]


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
    unit_of, trial = fleet.unit_of_row[rows.origins], reference[problem.places]
    for mode in range(modes if np.any(unit_of != SHARED) else 0):
        for own, values in zip(columns, levels, strict=True):
            trial[:, own] = values[min(mode, len(values) - 1)]
        broken = (problem.causal.cell_excess(trial) > 0) & (unit_of != SHARED)
        is_broken[unit_of[broken], rows.cells[broken], mode] = True
    return is_broken
