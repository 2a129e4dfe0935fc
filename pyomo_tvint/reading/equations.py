"""All that follows from the structure of a model, and so survives a change of its data."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo

from ..continuous.transcription import Kept
from ..errors import ModelError
from ..modelling.cells import cells_of
from ..problem.lowering import Signal
from ..runtime.compiled import Bools, Ints
from ..simulation import structure
from ..tape import opcodes as op
from ..tape.level_costs import SecantCosts
from ..tape.tables import table_uses
from ..tape.tape import (
    DEPENDS,
    NONLINEAR,
    VARIES,
    VARYING_COEFFICIENT,
    Tape,
    emit,
    trace_dependence,
)
from .layout import PARTS, Layout
from .locator import Location, Locator
from .piecewise import with_piecewise, with_tables
from .reader import Graph, Unsupported, read
from .survey import Survey, are_identical, rows_of

_NANS_SHOWN = 5
_MOST_POINTS = 32  # of a table; a Piecewise takes a binary for each, in every cell


class Equations:
    """The tape of a model. Each constraint gives one or two of its `rows`; the objective is last.

    `incidence` says which unknowns each row reads. In a model that is nonlinear anyway, the
    `survey` has tables in place of the integers of its `Piecewise` blocks.
    """

    def __init__(self, survey: Survey, signals: Sequence[list[Signal]] = ()) -> None:
        self._survey = survey
        self.rows = rows_of(survey.constraints)
        self.locate = Locator([port.time for port in survey.ports])
        graph = self._read()
        self.callbacks, self._lookups = graph.callbacks, graph.lookups
        self._named = graph.named
        self._named_bodies = [expression.args[0] for expression in graph.named]
        self.layout = layout = Layout(graph, survey.ports, signals)
        count, constants = len(self.rows) + 1, (layout.inputs.start, layout.size)
        self.tape = Tape(*emit(*graph[:3], layout.slot_of_node, count, constants, layout.two))
        self.results = self.tape.results(np.arange(count))
        self.objective = int(self.results[-1])
        self._check_numbers(graph)
        self._check_penalties()

        row, slot = self.tape.uses(layout.unknowns.start, layout.unknowns.stop)
        shape = count, len(layout.variables)
        self.incidence = structure.pattern(row, slot - layout.unknowns.start, shape)
        self.is_equality = np.array([row.is_equality for row in self.rows] + [False])
        self.kept = Kept()

    @classmethod
    def of(cls, survey: Survey, signals: Sequence[list[Signal]] = ()) -> "Equations":
        """As a linear model if only its tables are not. Otherwise each Piecewise is a table,
        unless the model reads a variable within one."""
        as_written = cls(survey, signals)
        if as_written._wants_piecewise():
            with suppress(ModelError):  # an argument has no bounds
                return cls(with_piecewise(survey, as_written._lookups), signals)
        if len(as_written.nonlinear_rows) == 0 or (tabled := with_tables(survey)) is survey:
            return as_written
        equations = cls(tabled, signals)
        replaced = {id(curve.block) for curve in tabled.curves}
        read = {id(variable.parent_block()) for variable in equations.layout.variables}
        return as_written if replaced & read else equations

    def _wants_piecewise(self) -> bool:
        """Whether the model has decisions, and is linear but for small tables in one dimension.

        A simulation is searched far more quickly as it stands.
        """
        tables, layout = {lookup.table for lookup in self._lookups}, self.layout
        if not tables or self.survey.curves or len(self.nonlinear_rows) == 0:
            return False
        if not all(table.is_polyline and table.values.size <= _MOST_POINTS for table in tables):
            return False
        cells = min((len(timeline.slots) for timeline in layout.timelines), default=-np.inf)
        if len(layout.variables) - self.is_equality.sum() < cells / 2:
            return False
        code = self.tape.code.copy()
        for _, (argument,), result in table_uses(code, layout.linear_tables):
            code[code[:, op.OUT].searchsorted(result)] = op.COPY, argument, op.ZERO, result
        flags = self._trace(code, slice(1, layout.unknowns.stop), slice(0))
        return not np.any(flags[self.results] & NONLINEAR)

    @property
    def survey(self) -> Survey:
        return self._survey

    @survey.setter
    def survey(self, found: Survey) -> None:
        self._survey = self._as_read(found)

    def _as_read(self, found: Survey) -> Survey:
        return with_tables(found, self._survey.curves) if self._survey.curves else found

    def describes(self, survey: Survey) -> bool:
        """Whether the model still has this structure."""
        return (
            self.survey.is_same(self._as_read(survey))
            and are_identical(self._named_bodies, [named.args[0] for named in self._named])
            and self.layout.has_same_signals()
            and all(variable.fixed for variable in self.layout.fixed)
            and not any(variable.fixed for variable in self.layout.variables)
        )

    def component(self, row: int) -> Any:
        return self.rows[row].constraint if row < len(self.rows) else self.survey.objective

    def _read(self) -> Graph:
        roots = [row.residual for row in self.rows] + [self.survey.minimand()]
        try:
            return read(roots, self.survey.linearized and self.survey.linearized.stand_ins)
        except Unsupported:
            for row, root in enumerate(roots):
                try:
                    read([root])
                except Unsupported as error:
                    raise ModelError(
                        f"{self.component(row).name} has an unsupported expression: {error}. "
                        "Write it with smooth functions, abs or Expr_if, or as a Python callback."
                    ) from None
            raise

    def control_name(self, slot: int) -> str:
        """What the user calls the entry of a control, or the start or stop, in `slot`."""
        layout = self.layout
        for index, port in enumerate(self.survey.ports):
            if slot in layout.port_slots[index]:
                return str(port.members[np.argmax(layout.port_slots[index] == slot)].name)
            for cell, column in np.argwhere(layout.signal_slots[index] == slot).tolist():
                kind = "started" if layout.signals[index][column].is_start else "stopped"
                return f"{port.block.name}.{kind}({cells_of(port.time).starts[cell]})"
        return "an entry of a control that the model does not read"

    def _check_numbers(self, graph: Graph) -> None:
        if not np.isnan(self.layout.numbers[-1]):  # the single ones are sorted, and come last
            return
        node = graph.numbers.nodes[np.isnan(np.array(graph.numbers.objects, float)).argmax()]
        neighbour = graph.variable_beside(node)
        while node > len(self.rows):
            node = graph.parent(node)
        entries = [
            f"{param.name}[{index}]" if param.is_indexed() else param.name
            for param in self.survey.objective.model().component_objects(pyo.Param)
            for index, value in param.sparse_items()
            if isinstance(value, float | np.floating) and value != value
        ]
        place = "" if neighbour is None else f", in a term with {neighbour.name}"
        source = f" These Params are NaN: {', '.join(entries[:_NANS_SHOWN])}." if entries else ""
        raise ModelError(
            f"{self.component(node).name} has a number that is NaN{place}. Fill the gap in the "
            f"data that it was built from.{source}"
        )

    def _check_penalties(self) -> None:
        """The DP needs each part of a penalty as a term of the objective with a constant weight."""
        tape, layout, ports = self.tape, self.layout, self.survey.ports
        rows, slots = tape.uses(layout.variations.start, layout.variations.stop)
        parts = slots - layout.variations.start
        if np.any(rows < len(self.rows)):
            name = ports[parts[0] // PARTS].block.name
            raise ModelError(
                f"{self.component(rows[0]).name} uses {name}.tv or {name}.penalty, which "
                "may appear in the objective only. To limit switching, use max_switches."
            )
        self.is_penalized = np.isin(np.arange(PARTS * len(ports)), parts).reshape(-1, PARTS)
        code, varying = tape.code[tape.starts[-2] :], slice(1, layout.variations.stop)
        flags = self._trace(code, layout.variations, varying)
        # The few instructions that the weights of the penalties follow from.
        self.weight_code = code[flags[code[:, op.OUT]] != VARIES]
        if not flags[self.objective] & (NONLINEAR | VARYING_COEFFICIENT):
            return
        for part in parts.tolist():
            flags = self._trace(code, layout.variations.start + part, varying)
            if flags[self.objective] & (NONLINEAR | VARYING_COEFFICIENT):
                raise ModelError(
                    f"{ports[part // PARTS].block.name}.penalty enters the objective "
                    f"{self.survey.objective.name} nonlinearly. Add it as a term of its own, with "
                    "a constant weight."
                )

    def _trace(self, code: Ints, chosen: slice | int | Ints, varying: slice) -> Ints:
        flags = np.zeros(self.tape.slots, np.int64)
        flags[varying] = VARIES
        flags[chosen] = DEPENDS
        trace_dependence(code, 0, len(code), flags)
        return flags

    @cached_property
    def nonlinear_rows(self) -> Ints:
        flags = self._trace(self.tape.code, slice(1, self.layout.unknowns.stop), slice(0))
        return np.flatnonzero(flags[self.results] & NONLINEAR)

    def is_nonlinear_in_objective(self) -> Bools:
        """By column: whether it, or another variable of its name, is in a nonlinear term."""
        layout, code = self.layout, self.tape.code[self.tape.starts[-2] :]
        is_nonlinear = np.zeros(layout.unknowns.stop, bool)
        if len(self.rows) in self.nonlinear_rows:
            names = [variable.parent_component().local_name for variable in layout.variables]
            family = np.unique([""] * (layout.controls.stop - 1) + names, return_inverse=True)[1]
            for each in range(family.max() + 1):
                slots = 1 + np.flatnonzero(family == each)
                flags = self._trace(code, slots, slice(1, layout.unknowns.stop))
                is_nonlinear[slots] = flags[self.objective] & (NONLINEAR | VARYING_COEFFICIENT)
        return is_nonlinear[1:]

    @cached_property
    def secants(self) -> list[SecantCosts]:
        """For each timeline, on the rows as they stand."""
        code, _, slots = self.tape
        return [SecantCosts(code, slots, self.layout.size, t.slots) for t in self.layout.timelines]

    @cached_property
    def locations(self) -> list[Location]:
        """Of the unknowns, and then of the fixed variables."""
        return [self.locate(variable) for variable in self.layout.variables + self.layout.fixed]

    def variable_slots(self) -> Ints:
        layout = self.layout
        return np.r_[layout.unknowns, layout.inputs.start : layout.inputs.start + len(layout.fixed)]

    @cached_property
    def families(self) -> Ints:
        """`Transcription.families`. The controls are one."""
        parents = [id(variable.parent_component()) for variable in self.layout.variables]
        return np.unique([0] * (self.layout.controls.stop - 1) + parents, return_inverse=True)[1]
