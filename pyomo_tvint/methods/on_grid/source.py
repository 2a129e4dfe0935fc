"""Reading a problem as the `Plant` that the recursion on a grid runs on."""

import math
from functools import cached_property

import numpy as np

from ...runtime.compiled import Floats
from ..cell_equations.cells import Cells
from ..cell_equations.cutting import Chain, cut_into_cells
from ..cell_equations.placement import HELD, place
from ..equation_problem import EquationProblem
from ..groups import Group
from ..method import Declined
from ..structure.fleet import SHARED, Fleet
from .actions import sampled
from .cost_to_go import JOINT_AXES
from .forward import Path
from .plant import Plant, plant_of

_MOST_COMBINATIONS, _MOST_MODES = 2**14, 1024  # of levels: in all, and that a cell's rows allow
_BYTES_PER_LINE, _BYTES_PER_ARC = 30, 12  # of the tape in each mode, and between two modes


class Source:
    """Builds the plant in which all controls act together, within so many bytes of `memory`.

    Given a `fleet`, the plant is one `unit` of it, and the other units' variables are held.
    """

    def __init__(
        self, problem: EquationProblem, memory: float, fleet: Fleet | None = None, unit: int = 0
    ) -> None:
        self._problem, self._memory, model = problem, memory, problem.transcription
        self._plant: Plant | None = None
        self._members = fleet.members[unit] if fleet else list(range(len(problem.controls)))
        self._is_held = model.lower == model.upper
        if fleet:
            self._is_held |= ~np.isin(fleet.unit_of_column, (unit, SHARED))
        # Only a whole model with decisions is worth a table for each state.
        self._has_one_table = bool(fleet) or not problem.model.has_decisions
        self.reference = model.guess

    @cached_property
    def _chain(self) -> Chain:
        problem, reads = self._problem, self._problem.transcription.pattern[:-1]
        own = np.concatenate([problem.columns[member] for member in self._members])
        controls = problem.control_columns[:, own]
        cell, is_sum = place(reads, problem.times, controls, self._is_held)
        return Chain(problem.grid.cells, cell, controls, is_sum, np.zeros(0, int))

    @cached_property
    def group(self) -> Group:
        problem, lines = self._problem, len(self._problem.transcription.tape.code)
        if math.prod(len(problem.controls[m].levels) for m in self._members) <= _MOST_COMBINATIONS:
            group = Group(problem, self._members)
            modes, cells = len(group.modes), problem.grid.cells
            size = modes * (_BYTES_PER_LINE * lines + _BYTES_PER_ARC * modes * cells)
            if 0 < modes <= _MOST_MODES and size <= self._memory:
                return group
        raise Declined("the controls have too many combinations of levels")

    @cached_property
    def holds_decisions(self) -> bool:
        """Whether a decision spans the horizon, and so keeps its value in the `reference`."""
        transcription = self._problem.transcription
        return bool(
            np.any((self._chain.stage == HELD) & (transcription.lower < transcription.upper))
        )

    @cached_property
    def is_first_choice(self) -> bool:
        """Whether the levels switch equations or decisions, or there is one state, with bounds."""
        problem, transcription = self._problem, self._problem.transcription
        is_state = problem.times.is_carried
        is_one_store = len(np.unique(problem.times.series[is_state])) == 1
        is_one_store &= bool(np.isfinite(transcription.upper - transcription.lower)[is_state].all())
        return (problem.has_cell_problems or is_one_store) and not self.holds_decisions

    def plant(self, reference: Floats) -> Plant:
        """The plant whose decisions that span the horizon have their values in `reference`.

        It is built anew only if those have changed. Raises `Declined`.
        """
        problem, chain, group = self._problem, self._chain, self.group
        is_held = chain.stage == HELD
        if self._plant is not None and np.allclose(reference[is_held], self.reference[is_held]):
            return self._plant
        cut = cut_into_cells(problem.transcription, problem.times, chain, reference)
        if cut.outgoing.shape[1] > JOINT_AXES and self._has_one_table:
            raise Declined("the model has too many states for a grid")
        levels = problem.values(group.modes, group.members)[:, None].repeat(chain.cells, axis=1)
        is_barred = ~problem.within_bounds(group.members, group.modes)
        cells = Cells(cut, levels, is_barred, problem.transcription.handle)
        stages = np.arange(chain.cells)
        actions, states = sampled(cells.decisions), cells.states_at(reference)
        self._plant = plant_of(cells, stages, group.transitions, actions, states)
        self.reference = reference
        return self._plant

    def objective(self, plant: Plant, path: Path) -> float:
        """J along the path, with the constants that no cell has."""
        return float(path.cost + plant.cells.cut.offsets[-1] + self._problem.constant)
