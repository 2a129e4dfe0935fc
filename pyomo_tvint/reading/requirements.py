"""All that a model asks for, as members that can be dropped one by one, and their names.

A member is a row, a bound, a fixed value, an ordered set, one entry of a Piecewise with all that
it has written, or one keyword of one control.
"""

import enum
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..continuous.linear_program import LinearProgram, with_ordered_sets
from ..continuous.transcription import Transcription
from ..methods.infeasibility.closest import Miss
from ..methods.infeasibility.subsystem import GIVEN, Requirements
from ..methods.structure.stages import spans_of
from ..modelling.signals import with_clock
from ..problem.control import Control
from ..problem.grid import Grid
from ..problem.lowering import lowered
from ..runtime.compiled import Bools, Floats, Ints
from ..subproblem.milp.formulation import formulate
from .equations import Equations
from .piecewise import TableRow, is_users, owner_of
from .ports import control_of

# Each keyword, with the field of a `Control` that holds it and that field's value without it.
_RULES: dict[str, tuple[str, Any]] = {
    "min_dwell": ("min_dwell", None),
    "max_dwell": ("max_dwell", None),
    "max_switches": ("max_switches", None),
    "max_starts": ("start_limit", None),
    "forbidden": ("forbidden", ()),
}


class Kind(enum.Enum):
    RULE, ROW, ORDERED_SET, FIXED, LOWER, UPPER, BOUNDS = range(7)


class Member(NamedTuple):
    """`subject` is a constraint, a Piecewise, a variable, or the block with the `keyword`."""

    kind: Kind
    subject: Any
    keyword: str = ""

    @property
    def name(self) -> str:
        name = self.subject.name
        return {
            Kind.RULE: f"{name}'s {self.keyword}",
            Kind.FIXED: f"the fixed value of {name}",
            Kind.LOWER: f"the lower bound of {name}",
            Kind.UPPER: f"the upper bound of {name}",
            Kind.BOUNDS: f"the bounds of {name}",
        }.get(self.kind, name)


class _Rows(NamedTuple):
    """Rows of a control, on the model's columns and on columns of their own between 0 and 1."""

    on_model: sparse.spmatrix
    on_own: sparse.spmatrix
    lower: Floats
    upper: Floats
    member: Ints
    cells: Ints  # of its own columns, of which the first are `binaries`
    binaries: int


def of_the_user(equations: Equations) -> tuple[Bools, Bools]:
    """Which rows and which columns are the user's, and do not stand in for a table."""
    survey, layout = equations.survey, equations.layout
    rows = [is_users(row.constraint, survey) for row in equations.rows]
    columns = [True] * (layout.controls.stop - 1)
    columns += [is_users(v, survey) and owner_of(v) is v for v in layout.variables]
    return np.array(rows, bool), np.array(columns, bool)


class Statement:
    """The `requirements` of a model's linear rows. `cell_of` gives the cell of each column."""

    def __init__(self, equations: Equations, transcription: Transcription, cell_of: Ints) -> None:
        self._equations = equations
        self._transcription = transcription
        self._further = list[Member]()
        rows, columns = len(transcription.row_lower), len(transcription.lower)
        self._first_further = rows + 2 * columns
        with np.errstate(all="ignore"):
            program = LinearProgram.as_written(transcription)
        self._is_stated = is_stated = np.isfinite(transcription.row_upper)
        limits = np.where(is_stated, [program.row_lower, program.row_upper], [[-np.inf], [np.inf]])
        matrix = _on_rows(program.matrix, is_stated)
        matrix.eliminate_zeros()
        program = program._replace(
            cost=np.zeros(columns),
            offset=0.0,
            matrix=matrix,
            row_lower=limits[0],
            row_upper=limits[1],
        )
        program = program._replace(scales=program.scales_with(transcription.controls))
        are_rows, are_columns = of_the_user(equations)
        are_rows |= np.array([isinstance(row.constraint, TableRow) for row in equations.rows], bool)
        self._owners = [owner_of(row.constraint) for row in equations.rows]
        self._first_rows: dict[int, int] = {}
        firsts = [self._first_rows.setdefault(id(o), row) for row, o in enumerate(self._owners)]
        self._of_row: list[Ints] = [np.where(are_rows, np.array(firsts, np.int64), GIVEN)]
        numbers = rows + np.arange(2 * columns).reshape(2, -1)
        self._of_bounds: list[Ints] = [np.where(are_columns, numbers, GIVEN)]
        self._domains = [_domains([None] * transcription.controls + equations.layout.variables)]
        self._cell_of = [cell_of[:columns]]
        program = self._with_fixed(self._with_ordered_sets(program))
        own_rows = len(program.row_lower)
        program = self._with_controls(program)

        of_bounds, domains = np.hstack(self._of_bounds), np.hstack(self._domains)
        bounds = np.array([program.lower, program.upper])
        domains = np.where(of_bounds == GIVEN, bounds, domains)
        of_bounds[bounds == domains] = GIVEN
        entries, count = program.matrix.tocoo(), len(program.row_lower)
        time = spans_of(entries.row, np.concatenate(self._cell_of)[entries.col], count)[1].clip(0)
        is_rule = [False] * self._first_further + [m.kind is Kind.RULE for m in self._further]
        of_row, is_of_control = np.concatenate(self._of_row), np.arange(count) >= own_rows
        self.requirements = Requirements(
            program,
            of_row,
            of_bounds,
            domains,
            time,
            is_of_control,
            self._families(),
            np.array(is_rule, bool),
        )

    def member(self, number: int) -> Member:
        rows, columns = len(self._transcription.row_lower), len(self._transcription.lower)
        if number >= self._first_further:
            return self._further[number - self._first_further]
        if number < rows:
            return Member(Kind.ROW, self._owners[number])
        side, column = divmod(number - rows, columns)
        variable = self._equations.layout.variables[column - self._transcription.controls]
        return Member(Kind.UPPER if side else Kind.LOWER, variable)

    def member_of(self, miss: Miss) -> Member:
        rows, columns = len(self._transcription.row_lower), len(self._transcription.lower)
        return self.member(miss.place + (0 if miss.side is None else rows + miss.side * columns))

    def _add(self, *members: Member) -> Ints:
        self._further += members
        return self._first_further + len(self._further) - len(members) + np.arange(len(members))

    def _families(self) -> Ints:
        keys: list[Any] = [id(owner.parent_component()) for owner in self._owners]
        keys += [
            (side, family) for side in range(2) for family in self._transcription.families.tolist()
        ]
        keys += [
            (kind, id(subject if keyword else subject.parent_component()), keyword)
            for kind, subject, keyword in self._further
        ]
        numbers: dict[Any, int] = {}
        return np.array([numbers.setdefault(key, len(numbers)) for key in keys], np.int64)

    def _given_columns(self, cells: Ints) -> None:
        self._of_bounds.append(np.full((2, len(cells)), GIVEN))
        self._domains.append(np.tile([[0.0], [1.0]], len(cells)))
        self._cell_of.append(cells)

    def _with_ordered_sets(self, program: LinearProgram) -> LinearProgram:
        """The rows of a set keep its variables within their bounds, too."""
        transcription, (rows, columns) = self._transcription, program.matrix.shape
        if not transcription.ordered_sets:
            return program
        program = with_ordered_sets(program, transcription)
        sets = self._equations.survey.ordered_sets
        choices = [max(1, len(members) - kind + 1) for _, kind, members in sets]
        numbers = self._add(*(Member(Kind.ORDERED_SET, ordered) for ordered, _, _ in sets))
        for place, (ordered, _, _) in enumerate(sets):
            numbers[place] = self._first_rows.get(id(owner_of(ordered)), numbers[place])
        last_columns = np.maximum.reduceat(program.matrix.indices, program.matrix.indptr[rows:-1])
        self._of_row.append(numbers.repeat(choices)[last_columns - columns])
        cells = np.append(self._cell_of[0], 0)
        own = [
            cells[(each.slots - 1).clip(max=columns)].max() for each in transcription.ordered_sets
        ]
        self._given_columns(np.repeat(own, choices))
        return program

    def _with_fixed(self, program: LinearProgram) -> LinearProgram:
        """With a column for each fixed variable, unless it multiplies another or itself."""
        transcription, layout = self._transcription, self._equations.layout
        inputs = slice(layout.inputs.start, layout.inputs.start + len(layout.fixed))
        slots = np.r_[inputs]
        random, moved = np.random.default_rng(0), transcription.slots.copy()
        moved[slots] += random.uniform(0.5, 1, len(slots))
        slopes = transcription.slopes_by_inputs(np.zeros(len(transcription.lower)), inputs)
        others = replace(transcription, slots=moved).slopes_by_inputs(
            random.random(len(transcription.lower)), inputs
        )
        slopes, others = (_on_rows(each, self._is_stated) for each in (slopes, others))
        is_curved = ~np.isclose(slopes.data, others.data, atol=0)
        is_own = np.array([is_users(v, self._equations.survey) for v in layout.fixed], bool)
        (plain,) = (is_own & (np.bincount(slopes.indices, is_curved, len(slots)) == 0)).nonzero()
        values, entries = transcription.slots[slots[plain]], slopes[:, plain]
        entries.eliminate_zeros()
        entries.resize(len(program.row_lower), len(plain))
        variables, held = [layout.fixed[place] for place in plain.tolist()], entries @ values
        is_integer = np.array([variable.is_integer() for variable in variables], bool)
        is_integer &= values % 1 == 0
        sizes = np.where(is_integer, 1.0, np.exp2(np.ceil(np.log2(np.abs(values).clip(1)))))
        program = program.with_columns(np.zeros(len(plain)), values, is_integer, entries, sizes)
        program.lower[len(program.cost) - len(plain) :] = values
        numbers = self._add(*(Member(Kind.FIXED, variable) for variable in variables))
        self._of_bounds.append(np.tile(numbers, (2, 1)))
        domains = _domains(variables)
        self._domains.append(np.array([np.fmin(domains[0], values), np.fmax(domains[1], values)]))
        self._cell_of.append(np.zeros(len(plain), np.int64))
        return program._replace(
            row_lower=program.row_lower + held, row_upper=program.row_upper + held
        )

    def _with_controls(self, program: LinearProgram) -> LinearProgram:
        lower = program.lower.copy()
        upper = program.upper.copy()
        is_integer = program.is_integer.copy()
        blocks, layout = list[_Rows](), self._equations.layout
        for timeline in layout.timelines:
            grid, first = Grid.from_edges(timeline.edges), 0
            for index in timeline.ports:
                port, signals = self._equations.survey.ports[index], layout.signals[index]
                control = with_clock(control_of(port), signals)
                control_columns = timeline.slots[:, first : first + port.width + len(signals)] - 1
                first += control_columns.shape[1]
                lower[control_columns], upper[control_columns], is_integer[control_columns] = (
                    0.0,
                    1.0,
                    True,
                )
                own = control_columns[:, : port.width]
                lower[own], upper[own] = control.levels.min(axis=0), control.levels.max(axis=0)
                self._of_bounds[0][:, control_columns] = GIVEN
                blocks += self._rows_of(index, control, grid, control_columns, len(lower))
        program = program._replace(lower=lower, upper=upper, is_integer=is_integer)
        if not blocks:
            return program
        on_own = sparse.block_diag([rows.on_own for rows in blocks])
        matrix = sparse.hstack([sparse.vstack([rows.on_model for rows in blocks]), on_own], "csr")
        matrix.eliminate_zeros()
        is_binary = np.concatenate([np.arange(len(rows.cells)) < rows.binaries for rows in blocks])
        self._given_columns(np.concatenate([rows.cells for rows in blocks]))
        self._of_row += [rows.member for rows in blocks]
        limits = (np.concatenate([rows[side] for rows in blocks]) for side in (2, 3))
        return program.with_columns(np.zeros(len(is_binary)), 1.0, is_binary).with_rows(
            matrix, *limits
        )

    def _rows_of(
        self, index: int, control: Control, grid: Grid, control_columns: Ints, columns: int
    ) -> Iterator[_Rows]:
        """Its levels and signals, its fixed entries, and then each keyword on its own binaries."""
        port, signals = self._equations.survey.ports[index], self._equations.layout.signals[index]
        bare = replace(control, allowed=None, **dict(_RULES.values()))
        own, cells = control_columns[:, : port.width], self._cell_of[0][control_columns[:, 0]]
        is_range = port.width == 1 and np.ptp(control.levels) == len(control.levels) - 1
        if signals:
            yield _formulated(
                lowered(bare, grid, signals), grid, control_columns, cells, columns, GIVEN
            )
        elif not is_range:
            plain = replace(bare, is_cyclic=False)
            yield _formulated(plain, grid, own, cells, columns, GIVEN)
        if control.allowed is not None:
            yield self._allowed(port, control, own, cells, columns)
        for keyword, (field, _) in _RULES.items():
            if (value := getattr(control, field)) is not None and value != ():
                (member,) = self._add(Member(Kind.RULE, port.block, keyword))
                ruled = lowered(replace(bare, **{field: value}), grid)
                yield _formulated(ruled, grid, own, cells, columns, member)

    def _allowed(
        self, port: Any, control: Control, control_columns: Ints, cells: Ints, columns: int
    ) -> _Rows:
        """A member for each cell in which fixed values or bounds bar a level."""
        assert control.allowed is not None
        limited, members = np.flatnonzero(~control.allowed.all(axis=1)), []
        starts = port.width * np.searchsorted(port.cells, [limited, limited + 1])
        for begin, stop in starts.T.tolist():
            variables = port.variables[begin:stop]
            fixed = [variable for variable in variables if variable.fixed]
            members.append(Member(Kind.FIXED if fixed else Kind.BOUNDS, (fixed or variables)[0]))
        on_model, on_own, target = _choice(control.levels, control_columns[limited], columns)
        on_own = on_own @ sparse.diags(1.0 * control.allowed[limited].ravel())
        numbers = self._add(*members).repeat(port.width + 1)
        own = cells[limited].repeat(len(control.levels))
        return _Rows(on_model, on_own, target, target, numbers, own, len(own))


def _on_rows(matrix: sparse.csr_matrix, is_kept: Bools) -> sparse.csr_matrix:
    """With zeros for the entries of the other rows, which need not be finite."""
    entries = np.where(is_kept.repeat(np.diff(matrix.indptr)), matrix.data, 0.0)
    return sparse.csr_matrix((entries, matrix.indices, matrix.indptr), matrix.shape)


def _choice(levels: Ints, control_columns: Ints, columns: int) -> tuple[Any, Any, Floats]:
    """The equations by which one binary in each cell gives the columns at controls their level."""
    cells, width = control_columns.shape
    on_own = sparse.kron(sparse.identity(cells), np.vstack([np.ones(len(levels)), levels.T]))
    is_sum = np.arange(cells * (width + 1)) % (width + 1) == 0
    entries = -np.ones(control_columns.size), (np.flatnonzero(~is_sum), control_columns.ravel())
    return sparse.csr_matrix(entries, (len(is_sum), columns)), on_own, 1.0 * is_sum


def _formulated(
    control: Control, grid: Grid, control_columns: Ints, cells: Ints, columns: int, member: int
) -> _Rows:
    rows = formulate(control.switching(grid), grid.cells, exact_flow=True)
    on_model, on_own, target = _choice(control.levels, control_columns, columns)
    on_own = sparse.bmat([[on_own, None], [rows.on_chosen, rows.on_flow]], "csr", float)
    on_model.resize(on_own.shape[0], columns)
    chosen = cells.repeat(len(control.levels))
    limits = np.append(target, rows.lower), np.append(target, rows.upper)
    members = np.full(on_own.shape[0], member)
    return _Rows(
        on_model, on_own, *limits, members, np.append(chosen, cells[rows.cell]), len(chosen)
    )


def _domains(variables: list[Any]) -> Floats:
    """What is left of each variable's bounds when they are dropped: a binary stays one."""
    is_binary = [variable is not None and variable.is_binary() for variable in variables]
    return np.where(np.array(is_binary, bool), [[0.0], [1.0]], [[-np.inf], [np.inf]])
