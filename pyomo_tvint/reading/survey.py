"""Finding the components of a model that the reduction reads, and refusing those it cannot."""

import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr.relational_expr import RangedExpression
from pyomo.dae import DerivativeVar, Integral

from ..errors import ModelError
from ..modelling.cells import is_discretized
from ..modelling.order import active_members
from ..modelling.terms import BreaksRules
from ..runtime.compiled import Floats, Ints
from ..tape import opcodes as op
from .nodes import Operation

_UNDERSTOOD = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix, pyo.SOSConstraint)
_NAMES_SHOWN = 8  # about two lines of a message
_WEIGHT = operator.itemgetter(1)


class Port(NamedTuple):
    """Where one control meets the model: a TVControl, or a unit that was found and has a `label`.

    `variables` has `width` entries for each time point, and point p belongs to cell ``cells[p]``.
    Each series of integers in `further` is one more column of the control, by cell.
    """

    block: Any
    time: Any
    variables: list[Any]
    width: int
    cells: Ints
    edges: Floats
    further: tuple[dict[int, Any], ...] = ()
    label: str = ""

    @property
    def name(self) -> str:
        return self.label or self.block.name

    @property
    def members(self) -> list[Any]:
        """The `variables`, and then those of the `further` series."""
        return self.variables + [each for series in self.further for each in series.values()]


class Row(NamedTuple):
    """``residual == 0`` or ``residual <= 0``, from `constraint`."""

    constraint: Any
    residual: Operation
    is_equality: bool


@dataclass
class Survey:
    """The active objective and constraints, and each special ordered set's kind and members.

    The `rules` are the constraints that the graphs of the controls stand for.
    """

    ports: list[Port]
    objective: Any
    constraints: list[Any]
    ordered_sets: list[tuple[Any, int, list[Any]]]
    rules: Sequence[Any] = ()
    curves: Sequence[Any] = ()  # the Piecewise blocks that are read as tables
    linearized: Any = None  # a `Linearized`, if tables are read as Piecewise blocks

    def __post_init__(self) -> None:
        self.sign = 1.0 if self.objective.is_minimizing() else -1.0
        self.relations = [constraint.expr for constraint in self.constraints]
        self._parts = [self.objective, self.objective.args[0], *self.constraints, *self.relations]
        for port in self.ports:
            self._parts += [port.block, *port.members]
        for _, _, members in self.ordered_sets:
            self._parts += members
        # Discretizing on the same points changes no object, but the cell that each point is in.
        self._cells = [
            (port.cells.tobytes(), port.edges.tobytes(), list(map(list, port.further)))
            for port in self.ports
        ]

    def is_same(self, other: "Survey") -> bool:
        """Pyomo's expressions are immutable, so the same objects mean the same equations."""
        return (self.sign, self._cells) == (other.sign, other._cells) and are_identical(
            self._parts, other._parts
        )

    def minimand(self) -> Operation:
        signed = Operation(op.COPY if self.sign > 0 else op.NEG, self.objective.args)
        members = [member for _, _, members in self.ordered_sets for member in members]
        if not members:
            return signed
        # With no weight, so that a member that appears nowhere else gets a slot too.
        return Operation(op.ADD, [signed, Operation(op.MUL, [0, Operation(op.ADD, members)])])


def rows_of(constraints: Iterable[Any]) -> list[Row]:
    rows = []
    for constraint in constraints:
        sides = constraint.expr.args
        if type(constraint.expr) is not RangedExpression or constraint.equality:
            if not isinstance(sides[0], BreaksRules):
                rows.append(Row(constraint, Operation(op.SUB, sides[:2]), constraint.equality))
            continue
        for pair in (sides[:2], sides[1:]):
            if pair[0] is not None and pair[1] is not None:
                rows.append(Row(constraint, Operation(op.SUB, pair), False))
    return rows


def are_identical(first: list[Any], second: list[Any]) -> bool:
    return len(first) == len(second) and all(map(operator.is_, first, second))


def survey(model: Any, ports: list[Port]) -> Survey:
    for component in model.component_objects(active=True):
        if _awaits_discretization(component):
            raise ModelError(
                f"{component.name} is not discretized. Apply TransformationFactory("
                "'dae.finite_difference') or 'dae.collocation' to every ContinuousSet first."
            )
        acts = isinstance(component, ActiveComponent) or component.ctype.__name__ == "Arc"
        if acts and component.ctype not in _UNDERSTOOD and len(component):
            raise ModelError(
                f"{component.name} is a {component.ctype.__name__}, which the solver cannot "
                "enforce. Turn it into constraints first, by gdp.bigm, core.logical_to_linear or "
                "network.expand_arcs, or deactivate it."
            )
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if not objectives and not ports:  # to a MILP solver, any feasible point is then optimal
        objectives = [pyo.Objective(expr=0, name="objective")]
        objectives[0].construct()
    if not objectives:
        raise ModelError(
            "The model has no active objective. Add one that includes "
            f"{ports[0].block.name}.penalty."
        )
    if len(objectives) > 1:
        raise ModelError(
            f"The model has several active objectives: {names(objectives)}. "
            "Deactivate all but one, or add them up."
        )
    constraints = active_members(model, pyo.Constraint)
    ordered_sets = [
        (ordered, ordered.level, [member for member, _ in sorted(ordered.get_items(), key=_WEIGHT)])
        for ordered in active_members(model, pyo.SOSConstraint)
    ]
    return Survey(ports, objectives[0], constraints, ordered_sets)


def _awaits_discretization(component: Any) -> bool:
    """An Integral is a sum over the points that its set had when it was built."""
    if component.ctype is Integral:
        return not is_discretized(component.get_continuousset())
    return component.ctype is DerivativeVar


def names(components: Iterable[Any]) -> str:
    """A list for a message: a few names, with at least one from each family, and a count."""
    every = list(components)
    leaders = list({id(c.parent_component()): c for c in reversed(every)}.values())[::-1]
    shown = list({id(c): c for c in [*leaders, *every[:_NAMES_SHOWN]]}.values())
    shown = shown[: max(_NAMES_SHOWN, min(len(leaders), 3 * _NAMES_SHOWN))]
    rest = f" and {len(every) - len(shown)} more" if len(every) > len(shown) else ""
    return ", ".join(component.name for component in shown) + rest
