"""The units of a model: series of integers that belong together, and their rows as rules.

A status with its starts and stops is one unit, and so is a block with the binaries beside it. The
rows that read one unit alone become its graph. All other rows stay constraints.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..continuous.linear_program import LinearProgram
from ..continuous.transcription import Transcription
from ..methods.structure.graph import TooWide
from ..methods.structure.implied_integers import implied_integers
from ..methods.structure.plant import grouped
from ..methods.structure.rules import Compiled, StatedRows, compile_rows
from ..methods.structure.stages import spans_of
from ..problem.control import Control
from ..runtime.compiled import Bools, Floats, Ints
from ..subproblem.rules.forms import BROKEN
from ..subproblem.rules.graph import LevelGraph, distinct_rows
from ..tape import opcodes as op
from .data import Data
from .diagnosis import Neutral
from .equations import Equations
from .horizon import series_of
from .locator import name_of
from .survey import Port

_NONE = -1
_MOST_SERIES = 12  # in one unit: a status, a start, a stop, kinds of start, modes and counters
_RECURRENT = 0.25  # rows or runs in this share of the cells are the rule, and no matter of the ends


class Unit(NamedTuple):
    """A control for a block's port, if `place` names one, or else for a new port.

    Its graph stands for the `rows`, and its further columns for the series of its `port`.
    """

    place: int | None
    port: Port
    control: Control
    rows: Ints


def may_have_rules(data: Data) -> bool:
    """A quick test, which spares most models that have keywords only all other work."""
    equations = data.equations
    return bool(data.is_integer.any()) or equations.kept.get_or_build(
        "ties cells", lambda: _ties_cells(equations)
    )


def _ties_cells(equations: Equations) -> bool:
    """Whether a row reads controls in several cells, other than as the inputs of a state."""
    layout, count = equations.layout, len(equations.results)
    cell_of = np.zeros(layout.controls.stop, np.int64)
    for timeline in layout.timelines:
        cell_of[timeline.slots] = np.arange(len(timeline.slots))[:, None]
    rows, slots = equations.tape.uses(layout.controls.start, layout.controls.stop)
    first, last = spans_of(rows, cell_of[slots], count)
    is_balance = equations.is_equality & (np.diff(equations.incidence.indptr) > 0)
    is_tie = (last > first) & ~(is_balance & (last > first + 1))
    is_tie[equations.nonlinear_rows] = False
    return bool(is_tie[:-1].any())


class _Series(NamedTuple):
    """The `columns` by cell of a block's port, or one column of variables with `_NONE` in gaps.

    `held` is the value in each gap: that of a fixed variable, or else 0. A block has a `place`
    among the ports.
    """

    name: str
    frame: Port
    columns: Ints
    held: Floats
    place: int | None = None


class Units:
    """`frames` has a port on each time grid. `controls` are those of the blocks."""

    def __init__(
        self,
        data: Data,
        transcription: Transcription,
        controls: Sequence[Control],
        frames: list[Port],
    ) -> None:
        self._data, self._transcription, self._controls = data, transcription, controls
        equations = data.equations
        silent = replace(transcription, callbacks=[Neutral() for _ in transcription.callbacks])
        program = LinearProgram.as_written(silent)
        (calls,) = (transcription.tape.code[:, op.OPCODE] >= op.CALL).nonzero()
        is_linear = np.append(np.isfinite(program.row_upper), False)
        is_linear[equations.nonlinear_rows] = False
        is_linear[np.searchsorted(transcription.tape.starts, calls, "right") - 1] = False
        # A negative cost bars a column from being lowered, as a nonlinear term must.
        is_entangled = equations.is_nonlinear_in_objective()
        is_entangled[transcription.pattern[np.flatnonzero(~is_linear[:-1])].indices] = True
        for ordered in transcription.ordered_sets:
            is_entangled[ordered.slots[ordered.slots <= len(is_entangled)] - 1] = True
        self._is_entangled, self._origin = is_entangled, np.flatnonzero(is_linear)
        self._program = program._replace(
            cost=np.where(is_entangled, -1.0, program.cost),
            is_integer=program.is_integer | (np.arange(len(program.cost)) < transcription.controls),
        ).without_rows(np.flatnonzero(~is_linear[:-1]))
        is_integral = self._program.is_integer | implied_integers(self._program)
        self._series = [
            *self._blocks(),
            *self._variables(is_integral[transcription.controls :], frames),
        ]
        self._series_of, self._cell_of = np.full((2, len(program.cost) + 1), _NONE)
        for number, series in enumerate(self._series):
            self._series_of[series.columns] = number
            self._cell_of[series.columns] = np.arange(len(series.columns))[:, None]
        self._series_of[_NONE] = _NONE
        self._describe_rows()

    def __iter__(self) -> Iterator[Unit]:
        return self._units(list(range(len(self._series))), np.flatnonzero(self._is_pure))

    def _blocks(self) -> Iterator[_Series]:
        equations = self._data.equations
        for timeline in equations.layout.timelines:
            stops = np.cumsum([self._controls[port].levels.shape[1] for port in timeline.ports])
            parts = np.split(timeline.slots - 1, stops[:-1], axis=1)
            for index, columns in zip(timeline.ports, parts, strict=True):
                port = equations.survey.ports[index]
                yield _Series(port.name, port, columns, np.zeros(len(columns)), index)

    def _variables(self, is_integral: Bools, frames: list[Port]) -> Iterator[_Series]:
        """Each on the grid that fits it best. A second variable in a cell begins another series."""
        data, first = self._data, self._transcription.controls
        fixed = [v.is_integer() for v in data.equations.layout.fixed]
        (places,) = np.append(is_integral, np.array(fixed, bool)).nonzero()
        variables = [data.variables[place] for place in places.tolist()]
        located = [series_of(variables, frame.time, data.equations.locate) for frame in frames]
        names, numbers, _ = located[0]
        for name, own in zip(names, grouped(numbers, len(names)), strict=True):
            best = np.argmin([abs(len(frame.edges) - 1 - len(own)) for frame in frames])
            frame, points = frames[best], located[best][2][own]
            cells = frame.cells[points.clip(0, len(frame.cells) - 1)]
            is_free, held = places[own] < len(is_integral), np.zeros(len(frame.edges) - 1)
            is_inside = (points >= 0) & (points < len(frame.cells))
            is_held = ~is_free & is_inside
            held[cells[is_held]] = np.rint([variables[each].value for each in own[is_held]])
            left = np.flatnonzero(is_free)[np.argsort(~is_inside[is_free], kind="stable")]
            while len(left):
                taken, firsts = np.unique(cells[left], return_index=True)
                columns = np.full((len(held), 1), _NONE)
                columns[taken, 0] = first + places[own[left[firsts]]]
                yield _Series(name_of(name), frame, columns, held)
                left, held = np.delete(left, firsts), np.zeros(len(held))

    def _describe_rows(self) -> None:
        """Which series each row reads, its span in cells, and whether it reads nothing else."""
        matrix, count = self._program.matrix.tocoo(), len(self._origin)
        series = self._series_of[matrix.col]
        self._is_pure = np.bincount(matrix.row, series == _NONE, count) == 0
        self._is_pure &= np.bincount(matrix.row, minlength=count) > 0
        kept = self._is_pure[matrix.row]
        self._reads = sparse.csr_matrix(
            (np.ones(kept.sum()), (matrix.row[kept], series[kept])), (count, len(self._series))
        )
        first, last = spans_of(matrix.row[kept], self._cell_of[matrix.col[kept]], count)
        self._span = last - first
        codes = np.random.default_rng(0).integers(1 << 48, size=len(self._series))
        self._signature = self._reads.astype(bool).astype(np.int64) @ codes
        acting = np.append(matrix.col[~kept], np.flatnonzero(self._is_entangled))
        self._acting = set(self._series_of[acting].tolist())

    def _units(self, members: list[int], rows: Ints) -> Iterator[Unit]:
        for own, own_rows in self._grouped(members, rows):
            has_block = self._series[own[0]].place is not None
            has_integers = not all(map(self._is_implied, own[has_block:]))
            spans_cells = bool(self._span[own_rows].any())
            if self._transcription.is_linear:  # its other integers are in good hands with HiGHS
                is_wanted = has_block and spans_cells
            else:
                is_wanted = has_integers or (has_block and spans_cells)
            try:
                if is_wanted:
                    yield self._unit(own, own_rows)
            except TooWide as error:
                for culprit in error.rows:
                    yield from self._units(own, self._unlike(own_rows, own_rows[culprit]))

    def _is_implied(self, number: int) -> bool:
        columns = self._series[number].columns
        return not self._program.is_integer[columns[columns != _NONE]].any()

    def _unlike(self, rows: Ints, culprit: int) -> Ints:
        """Without the rows that read the same series as the culprit, over about as many cells."""
        is_alike = self._signature[rows] == self._signature[culprit]
        for size in (self._span, np.diff(self._program.matrix.indptr)):
            is_alike &= 2 * size[rows] >= size[culprit]
        return rows[~is_alike]

    def _grouped(self, members: list[int], rows: Ints) -> Iterator[tuple[list[int], Ints]]:
        """Join the series that rows tie together, unless the rows tie units that stand alone.

        A group stands alone if it acts on the plant, or if it has rules through time of its own.
        Rows through time and equalities join two groups unless each has both of these marks.
        """
        group_of = {member: [member] for member in members}
        kinds, kind_of = np.unique(self._signature[rows], return_inverse=True)
        ties, ruled = [], set[int]()
        for alike in (rows[places] for places in grouped(kind_of, len(kinds))):
            reads = self._reads[alike[0]].indices.tolist()
            often = _RECURRENT * len(self._series[reads[0]].columns)
            is_rule = np.count_nonzero(self._span[alike]) >= often
            is_equality = np.isfinite(self._program.row_lower[alike]).sum() >= often
            ties.append((not is_rule, len(reads), int(alike[0]), is_equality, reads))
        for is_local, _, _, is_equality, reads in sorted(ties):
            groups = list({id(group_of[member]): group_of[member] for member in reads}.values())
            joint = sorted(member for group in groups for member in group)
            marks = [(bool(self._acting & set(g)), bool(ruled & set(g))) for g in groups]
            alone = sum(map(any if is_local and not is_equality else all, marks))
            series = [self._series[member] for member in joint]
            if (
                alone <= 1
                and len(joint) <= _MOST_SERIES
                and sum(each.place is not None for each in series) <= 1
                and len({each.frame.edges.tobytes() for each in series}) == 1
            ):
                group_of.update(dict.fromkeys(joint, joint))
                ruled.update(() if is_local else joint)
        leader = np.zeros(len(self._series), np.int64)
        leader[members] = [group_of[member][0] for member in members]
        reads = self._reads[rows].tocoo()
        lowest, highest = spans_of(reads.row, leader[reads.col], len(rows))
        by_leader = grouped(np.where(lowest == highest, lowest, _NONE), len(leader))
        for member in members:
            if group_of[member][0] == member:
                yield group_of[member], rows[by_leader[member]]

    @cached_property
    def _holding(self) -> Any:
        """By column, the rows that lowering it may break."""
        matrix = self._program.matrix.tocoo()
        holds = (matrix.data < 0) | np.isfinite(self._program.row_lower)[matrix.row]
        return sparse.csc_matrix(
            (holds[holds], (matrix.row[holds], matrix.col[holds])), matrix.shape
        )

    def _unit(self, members: list[int], rows: Ints) -> Unit:
        equations, lead = self._data.equations, self._series[members[0]]
        # A block comes first, and last come the series that only follow the others.
        members = sorted(
            members, key=lambda m: (self._series[m].place is None, m not in self._acting)
        )
        series = [self._series[member] for member in members]
        given = None if lead.place is None else self._controls[lead.place]
        columns = np.hstack([each.columns for each in series])
        program = self._own_program(series, columns, rows)
        parents = (equations.component(row).parent_component() for row in self._origin[rows])
        names = [parent.name for parent in {id(parent): parent for parent in parents}.values()]
        width = 0 if given is None else given.levels.shape[1]
        is_optional = [False] * width + [*map(self._is_implied, members[given is not None :])]
        compiled = compile_rows(program, given, np.array(is_optional), names or [lead.name])

        costs = np.append(self._program.cost, 0.0)[columns]
        by_column = [series[0]] * width + series[given is not None :]
        order: Ints = np.arange(len(compiled.shown))
        if given is None:
            given, compiled, order = _own_control(
                [by_column[c].name for c in compiled.shown], compiled
            )
        shown = compiled.shown[order]
        control, graph = _widened(given, compiled, costs[:, shown].mean(axis=0))
        kept = np.append(np.arange(width), shown)
        is_left_out = ~np.isin(np.arange(columns.shape[1]), kept)
        reads_left_out = program.matrix[:, np.tile(is_left_out, len(columns))].getnnz(axis=1) > 0
        if graph is not None and not reads_left_out.any():
            places = (np.arange(len(columns))[:, None] * columns.shape[1] + kept).ravel()
            matrix, is_equality = program.matrix[:, places], np.isfinite(program.row_lower)
            sides = sparse.vstack([matrix, -matrix[is_equality]], "csr")
            limits = np.append(program.row_upper, -program.row_lower[is_equality])
            stated = StatedRows(sides, limits, control.levels)
            graph = replace(graph, wording=(stated,))
        further = tuple(self._by_cell(columns[:, column]) for column in shown)
        port = lead.frame._replace(further=further)
        if lead.place is None:
            port = port._replace(block=None, variables=[], width=0, label=given.name)
        control = control if graph is None else control.obeying(graph)
        return Unit(lead.place, port, control, self._origin[rows[~reads_left_out]])

    def _own_program(self, series: list[_Series], columns: Ints, rows: Ints) -> LinearProgram:
        """The `rows` on the `columns` of the `series`. What other rows hold up costs -1."""
        program, flat = self._program, columns.ravel()
        held = np.hstack(
            [np.broadcast_to(s.held[:, None], s.columns.shape) for s in series]
        ).ravel()
        is_gap, cost = flat == _NONE, program.cost[flat]
        matrix = program.matrix[rows][:, flat] @ sparse.diags(1.0 * ~is_gap)
        matrix.eliminate_zeros()
        holders = self._holding[:, flat].tocoo()
        cost[holders.col[~np.isin(holders.row, rows)]] = -1.0
        return LinearProgram(
            cost=cost,
            offset=0.0,
            lower=np.where(is_gap, held, program.lower[flat]),
            upper=np.where(is_gap, held, program.upper[flat]),
            is_integer=np.ones(len(flat), bool),
            matrix=matrix.sorted_indices(),
            row_lower=program.row_lower[rows],
            row_upper=program.row_upper[rows],
        )

    def _by_cell(self, columns: Ints) -> dict[int, Any]:
        variables, first = self._data.variables, self._transcription.controls
        places = enumerate(columns.tolist())
        return {cell: variables[column - first] for cell, column in places if column != _NONE}


def _own_control(names: list[str], compiled: Compiled) -> tuple[Control, Compiled, Ints]:
    """A control of the series that can stay above their least value, unlike a start.

    Return it, the labels in terms of its levels and the other series, and the order of the series.
    """
    values, graph = compiled.labels[:, 1:], compiled.graph
    if len(values) == 0:
        nothing = compiled._replace(labels=np.zeros((0, 1), np.int64))
        levels = np.repeat([[0], [1]], len(names), axis=1)
        return Control(names[0], levels, 0.0), nothing, np.arange(len(names))
    is_raised, stays = values > values.min(axis=0), np.zeros(len(names))
    steps = np.column_stack([graph.layer_of[:-1], graph.layer_of[1:]])
    for (before, after), count in zip(*np.unique(steps, axis=0, return_counts=True), strict=True):
        tail, level = (graph.layers[before] != BROKEN).nonzero()
        goes_on = (graph.layers[after] != BROKEN) @ is_raised
        stays += count * (is_raised[level] & goes_on[graph.layers[before][tail, level]]).any(axis=0)
    is_own = stays >= max(1, _RECURRENT * len(steps))
    is_own[0] |= not is_own.any()
    levels, own = distinct_rows(values[:, is_own])
    name = ", ".join(dict.fromkeys(name for name, keep in zip(names, is_own, strict=True) if keep))
    labels = np.column_stack([own, values[:, ~is_own]])
    order = np.argsort(~is_own, kind="stable")
    return Control(name, levels, 0.0), compiled._replace(labels=labels), order


def _widened(
    control: Control, compiled: Compiled, costs: Floats
) -> tuple[Control, LevelGraph | None]:
    """The control with a level for each label, and the graph on those; None if no cell recalls.

    Of two labels that a schedule could take, a completion tries the cheaper first.
    """
    labels, graph, count = compiled.labels, compiled.graph, len(control.levels)
    further = labels.shape[1] - 1
    raised = np.flatnonzero(labels[:, 1:].any(axis=1))
    raised = raised[np.argsort(labels[raised, 1:] @ costs[len(costs) - further :], kind="stable")]
    level = labels[:, 0].copy()
    level[raised] = count + np.arange(len(raised))
    if further:
        former = np.append(np.arange(count), labels[raised, 0])
        columns = np.vstack([np.zeros((count, further), np.int64), labels[raised, 1:]])
        control = control.widened(former, columns)
    layers = [np.full((len(layer), len(control.levels)), BROKEN) for layer in graph.layers]
    for layer, compact in zip(layers, graph.layers, strict=True):
        layer[:, level] = compact
    if len(labels):
        allowed = np.array([(layer != BROKEN).any(axis=0) for layer in layers])[graph.layer_of]
        control = replace(control, allowed=None if allowed.all() else allowed)
        if graph.width == 1 and not further:
            return control, None
    return control, replace(graph, layers=tuple(layers))
