"""The pricing problem: each unit's best schedule under given prices, by a search through time."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...continuous.linear_program import LinearProgram
from ...runtime.clock import Clock
from ...runtime.compiled import Floats, Ints
from ...simulation.implicit_lanes import Implicit
from ...simulation.newton import Workspace
from ...simulation.stages import cut_into_stages
from ...subproblem import Transitions
from ..equation_problem import EquationProblem
from ..steps.groups import Group
from ..through_time.beam import run_beam
from ..through_time.course import Course
from ..through_time.slacks import Slacks
from .setpoints import setpoints_of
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
        causal, courses, all_places = problem.causal, [], []
        values = causal.workspace_at(reference).values
        unit_of = np.append(fleet.unit_of_row, fleet.unit_of_column)[causal.origins]
        objective = None if problem.whole.is_linear else causal.objective
        in_cells = problem.values(problem.nearest(reference[problem.places]))
        is_decided = problem.whole.is_linear and problem.model.is_elastic
        decisions = np.setdiff1d(causal.free, slacks.columns) if is_decided else causal.free[:0]
        for unit, members in enumerate(fleet.members):
            group, own = Group(problem, members), np.flatnonzero(unit_of == unit)
            columns = np.concatenate([problem.columns[member] for member in members])
            levels = problem.values(group.modes, members)
            places, origin, setpoints = setpoints_of(
                linear,
                problem.places[:, columns],
                levels,
                decisions[fleet.unit_of_column[decisions] == unit],
            )
            constraints = causal.constraints.take(own)
            stages = cut_into_stages(
                causal.program, values, places + 1, objective, constraints, slacks.prices[own]
            )
            if stages is None:
                return None
            is_barred = ~problem.within_bounds(members, group.modes)
            if np.any(is_own := fleet.unit_of_row[causal.cell_constraints.origins] == unit):
                is_barred |= causal.cell_violation(in_cells, columns, levels, is_own) > 0
            moves = Transitions(group.transitions.controls, group.modes[origin])
            table = np.where(is_barred, np.inf, 0.0).take(origin, axis=1)
            courses.append(Course.of(stages, moves, setpoints, table))
            all_places.append(places)
        return cls(
            problem,
            courses,
            all_places,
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
