"""The problem that the methods solve: minimize F(u) + sum of beta * TV(u) over the controls.

A *schedule* is an integer array with one row per cell and one column per control, holding level
indices. The model sees it as *values*: one row per cell, one column per component of a control.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from ..compiled import Bools, Floats, Ints
from .control import Control
from .grid import Grid

Prices = Callable[[slice | Ints, Floats], Floats]
"""``prices(columns, options)[i, k]`` is the change of the Lagrangian when, in cell i alone, the
`columns` of the values become ``options[k]``."""


class Stages(Protocol):
    """A model that can be simulated one cell at a time."""

    @property
    def work(self) -> float:
        """About how many operations one row takes over all cells, going by those so far."""

    def advance(self, cell: int, states: Floats, values: Floats) -> tuple[Floats, Floats, Floats]:
        """For each row: the state after `cell`, and what it adds to F and to the violation.

        The state before cell 0 has no entries. The violation is inf after a divergence.
        """


class Model(Protocol):
    """F and the constraints as functions of the values, which may be fractional.

    `constraint_families` has an entry per constraint ``c <= 0``; one family shares its units.
    """

    constraint_families: Ints

    @property
    def work(self) -> float:
        """About how many operations each member of the last batch took to evaluate."""

    @property
    def has_cell_constraints(self) -> bool:
        """Whether `breach` can be positive."""

    def evaluate(self, batch: Floats) -> tuple[Floats, Floats]:
        """F and c for each of several values. F is inf after a divergence or a breach."""

    def prices(self, values: Floats, weights: Floats | None) -> Prices:
        """The local model of ``F + weights @ c``."""

    def breach(self, values: Floats, columns: slice | Ints, options: Floats) -> Floats:
        """Like `Prices`, but by how much the constraints on the controls of one cell are broken."""

    def stages(self, values: Floats, scale: Floats, multipliers: Floats) -> Stages | None:
        """The model by cells, if it has such a form, with the constraints divided by `scale`.

        Until a constraint is due, what is known of it counts toward F, times its multiplier.
        """

    def explain_failure(self, values: Floats) -> str:
        """Why F is not finite there."""


def linear_prices(values: Floats, gradient: Floats) -> Prices:
    """The prices of a model that is known only by its gradient."""

    def prices(columns: slice | Ints, options: Floats) -> Floats:
        slopes, centre = gradient[:, columns], values[:, columns]
        table = np.zeros((len(options), len(values)))
        for slope, value, option in zip(slopes.T, centre.T, options.T, strict=True):
            table += slope * (option[:, None] - value)
        return table.T

    return prices


class Problem:
    """A model with its controls, which share one grid."""

    def __init__(self, model: Model, controls: Sequence[Control], grid: Grid) -> None:
        self.model = model
        self.controls = tuple(controls)
        self.grid = grid
        self.switching = tuple(control.switching(grid) for control in controls)
        self._levels = [control.levels.astype(float) for control in controls]
        stops = np.cumsum([levels.shape[1] for levels in self._levels])
        self.columns = np.split(np.arange(stops[-1]), stops[:-1])

    @cached_property
    def is_constrained(self) -> bool:
        return len(self.model.constraint_families) > 0

    def values(self, schedules: Ints, members: Sequence[int] | None = None) -> Floats:
        """Turn level indices, of all controls or of `members`, into values."""
        levels = self._levels if members is None else [self._levels[c] for c in members]
        parts = [table.take(schedules[..., c], axis=0) for c, table in enumerate(levels)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

    def switching_cost(self, schedules: Ints) -> Floats:
        """The sum of beta * TV for each schedule; inf if it breaks a rule or a bound."""
        total = np.zeros(len(schedules))
        for index, control in enumerate(self.controls):
            paths = schedules[:, :, index]
            total += self.switching[index].charge(paths)
            if control.allowed is not None:
                total[~control.allowed[np.arange(paths.shape[1]), paths].all(axis=1)] = np.inf
        return total

    def variation(self, schedule: Ints) -> float:
        return sum(c.variation(path) for c, path in zip(self.controls, schedule.T, strict=True))

    def within_bounds(self, members: Sequence[int], options: Ints) -> Bools:
        """Whether, by cell and option, fixed entries and bounds allow the levels of `members`."""
        allowed = np.ones((self.grid.cells, len(options)), bool)
        for member, levels in zip(members, options.T, strict=True):
            mask = self.controls[member].allowed
            if mask is not None:
                allowed &= mask[:, levels]
        return allowed

    def breach(self, schedule: Ints, members: Sequence[int], options: Ints) -> Floats:
        """`Model.breach` for options of `members`, the other controls keeping to `schedule`."""
        if not self.model.has_cell_constraints:
            return np.zeros((self.grid.cells, len(options)))
        return self.model.breach(self.values(schedule), *self._as_values(members, options))

    def price_table(
        self, prices: Prices, schedule: Ints, members: Sequence[int], options: Ints
    ) -> Floats:
        """`prices` for options of `members`, with inf where a cell may not take an option."""
        table = prices(*self._as_values(members, options))
        if any(self.controls[member].allowed is not None for member in members):
            table[~self.within_bounds(members, options)] = np.inf
        if self.model.has_cell_constraints:
            table[self.breach(schedule, members, options) > 0] = np.inf
        return table

    def _as_values(self, members: Sequence[int], options: Ints) -> tuple[slice | Ints, Floats]:
        values = self.values(options, members)
        if len(members) == len(self.controls):
            return slice(None), values
        return np.concatenate([self.columns[member] for member in members]), values
