"""A reduction with today's data: the simulators of a model."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial

import numpy as np

from ..errors import ModelError
from ..runtime.compiled import Bools, Floats, Ints
from ..simulation.program import UNKNOWN
from ..simulation.simulator import CellConstraints, Simulator
from ..simulation.sweeps import Inequalities
from .data import Data, Leeway
from .diagnosis import diagnose
from .reduction import Reduction
from .survey import names


class SparePointError(ModelError):
    """A variable that was taken for a spare end point turns out to be a decision."""


class ReducedModel:
    """With `has_decisions`, the free variables matter, and a simulation holds them fixed."""

    def __init__(
        self, reduction: Reduction, data: Data, leeway: Leeway, has_decisions: bool
    ) -> None:
        self.reduction, self.data, self._has_decisions = reduction, data, has_decisions
        self.equations, self.leeway = reduction.equations, leeway
        first = self.equations.layout.unknowns.start
        self._spare = self._guesses(reduction.free, 1.0)
        implicit = reduction.program.rows[:-1, UNKNOWN] - first
        self._hints = np.column_stack([self._guesses(implicit, 0.0), data.bounds[implicit]])

    def _guesses(self, columns: Ints, default: float) -> Floats:
        given = np.array([self.data.variables[column].value for column in columns.tolist()], float)
        return np.where(np.isfinite(given), given, default).clip(*self.data.bounds[columns].T)

    def simulator(self, timeline: int, held: Floats) -> Simulator:
        """The model of one timeline's controls. `held` has the leaves, the other controls too."""
        equations, reduction, layout = self.equations, self.reduction, self.equations.layout
        initial, own = np.zeros(reduction.slots), layout.timelines[timeline]
        initial[: len(held)] = held
        initial[layout.unknowns.start + reduction.free] = self._spare

        sides, origin = self.side_inequalities()
        cell_of = np.full(layout.controls.stop, -1)
        cell_of[own.slots[:, 0]] = np.arange(len(own.slots))
        cells = cell_of[reduction.side_cell]
        in_cell = cells[origin] >= 0
        code = equations.tape.instructions(reduction.side[cells >= 0])

        is_steered, side_is_steered = (
            reduction.is_steered & ~reduction.is_adrift,
            reduction.side_is_steered,
        )
        if self._has_decisions:
            is_steered = reduction.is_steered | reduction.is_adrift
            side_is_steered = side_is_steered | (equations.incidence @ is_steered)[reduction.side]
            is_steered[reduction.free] = False
        general = (side_is_steered & (reduction.side_cell == 0))[origin]
        rows = reduction.side[origin[general]]
        bounds, column = self.bound_inequalities()
        steered = self.of_variables(is_steered)[column]
        owners = [equations.component(row) for row in rows.tolist()]
        owners += [self.data.variables[index] for index in column[steered].tolist()]
        family_of: dict[str, int] = {}
        families = [
            family_of.setdefault(owner.parent_component().local_name, len(family_of))
            for owner in owners
        ]
        first_column = layout.unknowns.start - 1
        return Simulator(
            program=reduction.program,
            callbacks=self.data.fresh_callbacks(),
            initial=initial,
            hints=self._hints,
            controls=own.slots,
            states=layout.unknowns,
            free=first_column + reduction.free,
            objective=equations.objective,
            constraints=sides.take(general).joined(bounds.take(steered)),
            constraint_families=np.array(families, np.int64),
            origins=np.append(rows, len(equations.rows) + first_column + column[steered]),
            cell_constraints=CellConstraints(
                code, sides.take(in_cell), cells[origin[in_cell]], reduction.side[origin[in_cell]]
            ),
            secants=reduction.secants[timeline],
            diagnose=partial(diagnose, reduction),
        )

    def of_variables(self, of_unknowns: Bools) -> Bools:
        return np.append(of_unknowns, np.zeros(len(self.equations.layout.fixed), bool))

    def side_inequalities(self) -> tuple[Inequalities, Ints]:
        """The side rows, an equality as two inequalities, and each one's index among them."""
        equations = self.equations
        is_equality = equations.is_equality[self.reduction.side]
        origin = np.append(np.arange(len(is_equality)), np.flatnonzero(is_equality))
        sign = np.where(np.arange(len(origin)) < len(is_equality), 1.0, -1.0)
        # An equality on the controls of one cell is no target to get near: it holds or it does not.
        is_target = is_equality & (self.reduction.side_cell == 0)
        side = self.reduction.side
        limit = np.where(is_target, self.leeway.equality[side], self.leeway.inequality[side])
        return Inequalities(
            equations.tape.results(self.reduction.side[origin]), sign, limit[origin]
        ), origin

    def bound_inequalities(self) -> tuple[Inequalities, Ints]:
        column, upper = np.nonzero(np.isfinite(self.data.bounds))
        sign = 2.0 * upper - 1.0
        limit = sign * self.data.bounds[column, upper] + self.leeway.bounds[column, upper]
        return Inequalities(self.equations.variable_slots()[column], sign, limit), column

    def settled(self, simulate: Callable[[], Floats]) -> Floats:
        """A simulation in which the free variables at the spare end point break no bound.

        If their guesses do, they take the values of their neighbours in time.
        """
        equations, slots = self.equations, simulate()
        if not self._adrift_out_of_bounds(slots).any():
            return slots
        places, slot_of = equations.locations, equations.variable_slots()
        series = defaultdict(list)
        for column in np.flatnonzero(~self.of_variables(self.reduction.is_adrift)):
            series[places[column].series].append(column)
        for index, column in enumerate(self.reduction.free):
            if others := series[places[column].series]:
                distances = [abs(places[other].order - places[column].order) for other in others]
                value = slots[slot_of[others[np.argmin(distances)]]]
                self._spare[index] = value.clip(*self.data.bounds[column])
        slots = simulate()
        if len(free := self.reduction.behind(self._adrift_out_of_bounds(slots))):
            raise SparePointError(
                f"{names(self.data.variables[column] for column in free)}, at an end of the "
                "horizon, has no equation, and its value puts another variable out of bounds. "
                "Give it a value that does not, or skip the equations at that point."
            )
        return slots

    def _adrift_out_of_bounds(self, slots: Floats) -> Bools:
        bounds, column = self.bound_inequalities()
        is_adrift = self.reduction.is_adrift
        return is_adrift & np.isin(np.arange(len(is_adrift)), column[bounds.excess(slots) > 0])
