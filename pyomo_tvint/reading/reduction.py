"""The model as a simulation: which equality determines which variable, and what is left over."""

from functools import cached_property
from typing import Any

import numpy as np
from pyomo.dae import DerivativeVar
from scipy import sparse

from ..continuous.cell_problems import Roles
from ..modelling.cells import cells_of
from ..problem.column_times import ColumnTimes
from ..runtime.compiled import Bools, Ints
from ..simulation import structure
from ..simulation.program import GENERAL, KIND, PREDECESSOR, UNKNOWN, assemble
from ..tape.level_costs import SecantCosts
from .equations import Equations

_MOST_TEARS = 16  # one for each cyclic state or terminal equality


class Reduction:
    """The rows in `ordering` determine the states, and the `free` variables have no equation.

    The `side` rows are the rest: inequalities, equalities that no variable is left for, and the
    `torn` ones, which are kept from determining any. The `dependent` rows are side rows too: with
    today's data they follow from the others, or contradict them.
    """

    def __init__(
        self, equations: Equations, torn: tuple[int, ...] = (), dependent: tuple[int, ...] = ()
    ) -> None:
        self.dependent = dependent
        self.equations, self.torn = equations, torn
        layout, incidence = equations.layout, equations.incidence
        has_unknown = np.diff(incidence.indptr) > 0
        equalities = np.setdiff1d(
            np.flatnonzero(equations.is_equality & has_unknown),
            np.array(torn + dependent, int),
            True,
        )
        matched, columns = structure.match(
            incidence[equalities], lambda: (self.row_order(equalities), self._column_order())
        )
        self.ordering = structure.order_blocks(incidence, equalities[matched], columns)
        self.outputs = _complement(self.ordering.rows, len(has_unknown))
        self.side = self.outputs[:-1]
        self.surplus = np.intersect1d(self.side, equalities)
        self.free = _complement(columns, len(layout.variables))

        unknowns = layout.unknowns.start + self.ordering.columns
        self.program, self.slots, implicit = assemble(
            equations.tape, self.ordering, unknowns, self.outputs, slice(1, layout.unknowns.stop)
        )
        self.implicit_rows = self.ordering.rows[implicit]
        self._link_predecessors()
        self._classify_side_rows(has_unknown)
        self.secants = [
            SecantCosts(self.program.code, self.slots, layout.size, timeline.slots)
            for timeline in layout.timelines
        ]

    @cached_property
    def causal(self) -> "Reduction":
        """One that advances through time: no end condition reaches back to the beginning."""
        starts, cells = self.ordering.starts, len(self.equations.layout.timelines[0].slots)
        large = np.flatnonzero(np.diff(starts) > max(2, cells / 2))
        if cells <= 2 or len(large) == 0 or len(self.torn) >= _MOST_TEARS:
            return self
        times = self._times[self.ordering.columns]
        timed, torn = times[np.isfinite(times)], self.torn
        for block in large if len(timed) else ():
            places = slice(starts[block], starts[block + 1])
            if times[places].max() - max(times[places].min(), timed.min()) > np.ptp(timed) / 2:
                rows = self.ordering.rows[places]
                torn += (int(rows[self.row_order(rows)[-1]]),)
        return self if torn == self.torn else Reduction(self.equations, torn, self.dependent).causal

    @cached_property
    def roles(self) -> Roles:
        series, repeats = self._series
        is_state = self._is_carried | np.array(
            [
                isinstance(v.parent_component(), DerivativeVar)
                for v in self.equations.layout.variables
            ],
            bool,
        )
        is_linking = repeats.getnnz(axis=1) > 0
        is_linking[self.ordering.rows[is_state[self.ordering.columns]]] = True
        controls = self.equations.layout.controls.stop - 1, 0
        return Roles(
            np.pad(series, controls, constant_values=-1), np.pad(is_state, controls), is_linking
        )

    def column_times(self, index: int) -> ColumnTimes:
        """For the cells of one timeline. Each component of a control is a series of its own."""
        equations, layout = self.equations, self.equations.layout
        timeline, series, is_carried = layout.timelines[index], self._series[0], self._is_carried
        time = equations.survey.ports[timeline.ports[0]].time
        order_of = dict(zip(time, equations.locate.orders(time), strict=True))
        starts = np.array([order_of[label] for label in cells_of(time).starts])
        numbers: dict[Any, int] = {}
        places = zip(equations.locations, is_carried.tolist(), strict=False)
        names = ((*(name for name, _ in place.series), role) for place, role in places)
        family = np.array([numbers.setdefault(name, len(numbers)) for name in names], int)
        controls = layout.controls.stop - 1, 0
        order, series = np.pad(self._times[: len(series)], controls), np.pad(series, controls)
        order[timeline.slots - 1] = starts[:, None]
        series[timeline.slots - 1] = series.max() + 1 + np.arange(timeline.slots.shape[1])
        return ColumnTimes(
            order, starts, series, np.pad(family, controls), np.pad(is_carried, controls)
        )

    @cached_property
    def _series(self) -> tuple[Ints, Any]:
        """Each unknown's series in time, or -1; and those that each row reads at several times."""
        equations, numbers = self.equations, dict[Any, int]()
        places = equations.locations[: len(equations.layout.variables)]
        series = np.array(
            [
                numbers.setdefault(p.series, len(numbers)) if p.order > -np.inf else -1
                for p in places
            ],
            int,
        )
        rows, columns = equations.incidence[:-1].nonzero()
        pairs = rows[series[columns] >= 0], series[columns][series[columns] >= 0]
        counts = sparse.csr_matrix(
            (np.ones(len(pairs[0])), pairs), (len(equations.rows), len(numbers))
        )
        return series, counts > 1

    @property
    def _is_carried(self) -> Bools:
        """An equality carries a state on from one time to the next; a ramp only limits a load."""
        series, repeats = self._series
        return np.isin(series, repeats[self.equations.is_equality[:-1]].indices)

    @cached_property
    def _times(self) -> Any:
        return np.array([place.order for place in self.equations.locations], float)

    def row_order(self, rows: Ints) -> Ints:
        """Late equations are left over, so that a terminal condition becomes a constraint."""
        equations, layout = self.equations, self.equations.layout
        time_of_slot = np.full(layout.size, -np.inf)
        time_of_slot[equations.variable_slots()] = self._times
        readers, slots = equations.tape.uses(layout.unknowns.start, layout.inputs.stop)
        time = np.full(len(equations.results), -np.inf)
        np.maximum.at(time, readers, time_of_slot[slots])
        family = [-len(equations.rows[row].constraint.parent_component()) for row in rows.tolist()]
        reads = np.diff(equations.incidence.indptr)[rows]
        return np.lexsort(np.array([-reads, family, time[rows]]))

    def _column_order(self) -> Ints:
        """Early variables are left over, and at one time those that are not states."""
        parents = [variable.parent_component() for variable in self.equations.layout.variables]
        states = {id(p.get_state_var()) for p in parents if isinstance(p, DerivativeVar)}
        role = [0 if isinstance(p, DerivativeVar) else 1 if id(p) in states else 2 for p in parents]
        if not states:
            role = np.where(self._is_carried, 1, role).tolist()
        sizes = [-len(parent) for parent in parents]
        return np.lexsort(np.array([sizes, role, -self._times[: len(parents)]]))

    @cached_property
    def _needs(self) -> Any:
        """Entry (v, w) is set if the equation of the unknown v reads the unknown w."""
        reader, read = self.equations.incidence[self.ordering.rows].nonzero()
        shape = (len(self.equations.layout.variables),) * 2
        return structure.pattern(self.ordering.columns[reader], read, shape)

    @cached_property
    def is_adrift(self) -> Bools:
        """Which unknowns are free, or follow from one that is."""
        is_free = np.zeros(len(self.equations.layout.variables), bool)
        is_free[self.free] = True
        return structure.reachable(self._needs.T, is_free) if len(self.free) else is_free

    def decisions(self, is_bounded: Bools) -> Ints:
        """The free variables that the objective, a side row or a bound of another depends on.

        At an end of the horizon only the bound of a state counts, because that point may be spare.
        """
        if len(self.free) == 0:
            return self.free
        times = self._times[: len(is_bounded)]
        timed = times[np.isfinite(times)]
        is_inner = (times != timed.min(initial=np.inf)) & (times != timed.max(initial=-np.inf))
        needed = is_bounded & (is_inner | self._is_carried)
        needed[self.free] = False
        needed[self.equations.incidence[self.outputs].indices] = True
        return self.behind(needed)

    def behind(self, unknowns: Bools) -> Ints:
        """The free variables that `unknowns` depend on."""
        return self.free[structure.reachable(self._needs, unknowns)[self.free]]

    def _link_predecessors(self) -> None:
        """For each unknown of a nonlinear block, the latest known value of its series."""
        blocks, rows = self.program.blocks, self.program.rows
        if not np.any(blocks[:, KIND] == GENERAL):
            return
        starts = self.ordering.starts
        stage = np.full(
            len(self.equations.locations), -1
        )  # the block that solves it; fixed ones come first
        stage[self.free] = len(starts)
        stage[self.ordering.columns] = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        stages, slots = stage.tolist(), self.equations.variable_slots().tolist()
        predecessor = np.full(self.equations.layout.size, -1)
        latest: dict[Any, tuple[int, int]] = {}
        for index in np.argsort(self._times, kind="stable").tolist():
            series = self.equations.locations[index].series
            earlier = next(
                (i for i in latest.get(series, ()) if i >= 0 and stages[i] < stages[index]), -1
            )
            predecessor[slots[index]] = slots[earlier] if earlier >= 0 else -1
            latest[series] = index, earlier
        rows[:-1, PREDECESSOR] = predecessor[rows[:-1, UNKNOWN]]

    def _classify_side_rows(self, has_unknown: Bools) -> None:
        """Find what the controls can steer, and the rows that read one cell's controls alone."""
        layout, ordering = self.equations.layout, self.ordering
        rows, slots = self.equations.tape.uses(layout.controls.start, layout.controls.stop)
        reads_control = np.zeros(len(has_unknown), bool)
        reads_control[rows] = True
        self.is_steered = np.zeros(len(layout.variables), bool)
        self.is_steered[ordering.columns] = structure.reachable(
            ordering.needs.T, reads_control[ordering.rows]
        )
        self.side_is_steered = (reads_control | self.equations.incidence @ self.is_steered)[
            self.side
        ]

        # A cell is known by its first slot.
        cell_of = np.zeros(layout.controls.stop, np.int64)
        for timeline in layout.timelines:
            cell_of[timeline.slots] = timeline.slots[:, :1]
        earliest, latest = np.full(len(has_unknown), layout.size), np.zeros(len(has_unknown), int)
        np.minimum.at(earliest, rows, cell_of[slots])
        np.maximum.at(latest, rows, cell_of[slots])
        self.side_cell = np.where((earliest == latest) & ~has_unknown, latest, 0)[self.side]


def _mask(indices: Ints, size: int) -> Bools:
    mask = np.zeros(size, bool)
    mask[indices] = True
    return mask


def _complement(indices: Ints, size: int) -> Ints:
    return np.flatnonzero(~_mask(indices, size))
