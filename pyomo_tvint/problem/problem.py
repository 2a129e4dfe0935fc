"""The problem that the methods solve: minimize F(u) + sum of beta * TV(u) over the controls.

A *schedule* is an integer array with one row per cell and one column per control, holding level
indices. The model sees it as *values*: one row per cell, one column per component of a control.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..runtime.compiled import Bools, Floats, Ints
from .control import Control
from .grid import Grid
from .model import LevelCosts, Model


class Problem:
    """A model with its controls, which share one grid. J includes `constant`."""

    def __init__(
        self, model: Model, controls: Sequence[Control], grid: Grid, constant: float = 0.0
    ) -> None:
        self.model = model
        self.constant = constant
        self.controls = tuple(controls)
        self.grid = grid
        self.switching = tuple(control.switching(grid) for control in controls)
        self._widened = [index for index, c in enumerate(controls) if c.own is not None]
        self._levels = [control.levels.astype(float) for control in controls]
        stops = np.cumsum([levels.shape[1] for levels in self._levels])
        self.columns = np.split(np.arange(stops[-1]), stops[:-1])

    @cached_property
    def is_constrained(self) -> bool:
        return len(self.model.constraint_families) > 0

    @cached_property
    def has_barred_levels(self) -> bool:
        """Whether a cost table can hold inf."""
        return self.model.has_cell_constraints or any(c.allowed is not None for c in self.controls)

    def values(self, schedules: Ints, members: Sequence[int] | None = None) -> Floats:
        """Turn level indices, of all controls or of `members`, into values."""
        levels = self._levels if members is None else [self._levels[c] for c in members]
        if len(levels) == 1:
            return levels[0].take(schedules[..., 0], axis=0)
        parts = [table.take(schedules[..., c], axis=0) for c, table in enumerate(levels)]
        return np.concatenate(parts, axis=-1)

    def own_levels(self, schedule: Ints) -> Ints:
        """`schedule` without what widened controls add to their levels."""
        if not self._widened:
            return schedule
        return np.column_stack(list(map(Control.own_path, self.controls, schedule.T)))

    def completed(self, schedules: Ints) -> Ints:
        """The schedules with the further components of widened controls fitted to their own.

        So a method may move a switch without knowing what else has to move with it.
        """
        if self._widened:
            schedules = schedules.copy()
        for index in self._widened:
            schedules[:, :, index] = self.controls[index].completed(schedules[:, :, index])
        return schedules

    def switching_cost(self, schedules: Ints) -> Floats:
        """The sum of beta * TV for each schedule; inf if it breaks a rule or a bound."""
        total = np.zeros(len(schedules))
        for index, control in enumerate(self.controls):
            paths = schedules[:, :, index]
            total += self.switching[index].charge(paths)
            if control.allowed is not None:
                total[~control.allowed[np.arange(paths.shape[1]), paths].all(axis=1)] = np.inf
        return total + self.constant if self.constant else total

    def is_admissible(self, schedule: Ints) -> bool:
        """Whether it obeys the rules, the bounds and the constraints within cells."""
        nobody = np.empty((1, 0))
        return self.switching_cost(schedule[None])[0] < np.inf and not (
            self.model.has_cell_constraints
            and self.model.cell_violation(self.values(schedule), slice(0), nobody).any()
        )

    def variation(self, schedule: Ints) -> float:
        return sum(c.variation(path) for c, path in zip(self.controls, schedule.T, strict=True))

    def within_bounds(self, members: Sequence[int], modes: Ints) -> Bools:
        """Whether, by cell and mode, fixed entries and bounds allow the levels of `members`."""
        allowed = np.ones((self.grid.cells, len(modes)), bool)
        for member, levels in zip(members, modes.T, strict=True):
            mask = self.controls[member].allowed
            if mask is not None:
                allowed &= mask[:, levels]
        return allowed

    def cell_violation(self, schedule: Ints, members: Sequence[int], modes: Ints) -> Floats:
        """`Model.cell_violation` for modes of `members`; the others keep to `schedule`."""
        if not self.model.has_cell_constraints:
            return np.zeros((self.grid.cells, len(modes)))
        return self.model.cell_violation(self.values(schedule), *self._as_values(members, modes))

    def cost_table(
        self, costs: LevelCosts, schedule: Ints, members: Sequence[int], modes: Ints
    ) -> Floats:
        """`costs` for modes of `members`, with inf where a cell may not take a mode."""
        table = costs(*self._as_values(members, modes))
        if any(self.controls[member].allowed is not None for member in members):
            table[~self.within_bounds(members, modes)] = np.inf
        if self.model.has_cell_constraints:
            table[self.cell_violation(schedule, members, modes) > 0] = np.inf
        return table

    def _as_values(self, members: Sequence[int], modes: Ints) -> tuple[slice | Ints, Floats]:
        values = self.values(modes, members)
        if len(members) == len(self.controls):
            return slice(None), values
        return np.concatenate([self.columns[member] for member in members]), values
