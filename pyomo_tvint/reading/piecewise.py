"""A ``Piecewise`` and a linear table in one dimension, each read as the other where that suits.

A nonlinear model cannot have the integers of a Piecewise, and a linear one gets proofs from them.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.piecewise import Bound, PiecewiseData
from pyomo.core.expr.visitor import identify_variables

from ..modelling.interpolant import Lookup, Table
from ..modelling.polylines import polyline_of, write_polylines
from .survey import Survey


class _Place(NamedTuple):
    """The argument `x` lies a `share` of the way along the `piece`, from 1, of so many `pieces`."""

    x: float
    piece: int
    share: float
    pieces: int

    def weight(self, corner: int) -> float:
        return {self.piece: 1 - self.share, self.piece + 1: self.share}.get(corner, 0.0)

    def bit(self, code: int, digit: int) -> int:
        """Of a piece's binary code. The highest digit is the first."""
        return code >> (self.pieces.bit_length() - 1 - digit) & 1


# The value of each variable that one of Pyomo's representations adds, by its name and its index.
_INTERNAL: dict[str, Callable[[_Place, Any], float]] = {
    "SOS2_y": lambda at, i: at.weight(i + 1),
    **dict.fromkeys(["CC_lambda", "LOG_lambda"], _Place.weight),
    **dict.fromkeys(
        ["DCC_lambda", "DLOG_lambda"], lambda at, i: (i[0] == at.piece) * at.weight(i[1])
    ),
    **dict.fromkeys(["CC_bin_y", "DCC_bin_y", "MC_bin_y"], lambda at, i: int(i == at.piece)),
    "LOG_bin_y": lambda at, i: at.bit((at.piece - 1) ^ ((at.piece - 1) >> 1), i),
    "DLOG_bin_y": lambda at, i: 1 - at.bit(at.piece - 1, i),
    "MC_poly_x": lambda at, i: at.x if i == at.piece else 0.0,
    "INC_delta": lambda at, i: at.share if i == at.piece else float(i < at.piece),
    "INC_bin_y": lambda at, i: int(i < at.piece),
}
_PREFIXES = tuple({name.split("_")[0] + "_" for name in _INTERNAL})


class TableRow:
    """Stands in for a constraint. It goes by the name and the time of its `Piecewise`."""

    def __init__(self, block: Any, expr: Any, equality: bool = False) -> None:
        self._block, self.expr, self.equality = block, expr, equality

    @property
    def name(self) -> str:
        return self._block.name

    def parent_component(self) -> Any:
        return self._block.parent_component()

    def parent_block(self) -> Any:
        return self._block

    def index(self) -> Any:
        return self._block.index()


class Curve:
    """One entry of a `Piecewise`, and the rows that replace its own."""

    def __init__(self, block: Any, table: Table) -> None:
        self.block, (self.x, y), (self._points,) = block, block.referenced_variables(), table.points
        if block._bound_type is Bound.Equal:
            self._relation = TableRow(block, y == table(self.x), equality=True)
        else:
            is_upper = block._bound_type is Bound.Upper
            self._relation = TableRow(block, y <= table(self.x) if is_upper else y >= table(self.x))
        self._from_first = TableRow(block, self.x >= float(self._points[0]))
        self._up_to_last = TableRow(block, self.x <= float(self._points[-1]))

    def rows(self) -> Iterator[TableRow]:
        """A Piecewise keeps its argument between its ends, where a table would not."""
        yield self._relation
        lower, upper = self.x.bounds
        if lower is None or lower < self._points[0]:
            yield self._from_first
        if upper is None or upper > self._points[-1]:
            yield self._up_to_last

    def internal_values(self, x: float) -> Iterator[tuple[Any, float]]:
        """The block's own variables, with values that meet its own constraints."""
        points, pieces = self._points, len(self._points) - 1
        piece = int(points[1:-1].searchsorted(x)) + 1
        share = float(np.clip((x - points[piece - 1]) / (points[piece] - points[piece - 1]), 0, 1))
        place = _Place(x, piece, share, pieces)
        for family in self.block.component_objects(pyo.Var):
            value = _INTERNAL[family.local_name]
            yield from ((variable, value(place, index)) for index, variable in family.items())


def with_tables(found: Survey, known: Sequence[Curve] = ()) -> Survey:
    """With a `Curve` for each Piecewise that can be one: a `known` one, if there is one."""
    if found.curves:
        return found
    blocks = {id(row.parent_block()): row.parent_block() for row in found.constraints}
    earlier = {id(curve.block): curve for curve in known}
    curves: dict[int, Curve] = {}
    tables: dict[Any, Table] = {}
    for key, block in blocks.items():
        if isinstance(block, PiecewiseData) and _is_table(block):
            points, values = np.array([block._domain_pts, block._range_pts], float)
            table = Table([points], values, "linear")
            table = tables.setdefault((points.tobytes(), values.tobytes()), table)
            curves[key] = earlier.get(key) or Curve(block, table)
    if not curves:
        return found
    rows = [row for row in found.constraints if id(row.parent_block()) not in curves]
    return replace(
        found,
        constraints=rows + [row for curve in curves.values() for row in curve.rows()],
        ordered_sets=[s for s in found.ordered_sets if id(s[0].parent_block()) not in curves],
        curves=list(curves.values()),
    )


def _is_table(block: Any) -> bool:
    """Whether the block is as Pyomo built it, and has no jump. One without variables is linear."""
    variables = list(block.component_objects(pyo.Var))
    rows = list(block.component_objects((pyo.Constraint, pyo.SOSConstraint)))
    return (
        len(variables) > 0
        and all(family.local_name in _INTERNAL for family in variables)
        and not any(variable.fixed for family in variables for variable in family.values())
        and all(family.local_name.startswith(_PREFIXES) for family in rows)
        and all(row.active for family in rows for row in family.values())
        and bool(np.all(np.diff(np.array(block._domain_pts, float)) > 0))
    )


class Linearized(NamedTuple):
    """A `model` of our own with Piecewise blocks, and its variable for each lookup's id."""

    model: Any
    stand_ins: dict[int, Any]


def with_piecewise(found: Survey, lookups: list[Lookup]) -> Survey:
    """Raises `ModelError` unless each of the `lookups` has that form."""
    own = pyo.ConcreteModel()
    own.interpolants = pyo.Block()
    polylines = [polyline_of(lookup, found.objective) for lookup in lookups]
    linearized = Linearized(own, write_polylines(own.interpolants, polylines))
    rows = [*found.constraints, *own.component_data_objects(pyo.Constraint)]
    return replace(found, constraints=rows, linearized=linearized)


def as_declared(variables: list[Any], found: Survey) -> list[Any]:
    """In place of the inner variables of a Piecewise or a table, those of its argument."""
    declared: dict[int, Any] = {}
    waiting, seen = variables[::-1], set[int]()
    while waiting:
        if id(variable := waiting.pop()) in seen:
            continue
        seen.add(id(variable))
        if isinstance(block := variable.parent_block(), PiecewiseData):
            waiting.append(block.referenced_variables()[0])
        elif is_users(variable, found):
            declared[id(variable)] = variable
        else:
            waiting += identify_variables(block.link[variable.index()].expr, include_fixed=False)
    for port in found.ports:
        for member in port.members:
            declared.pop(id(member), None)
    return list(declared.values())


def owner_of(component: Any) -> Any:
    """The Piecewise that has written a row, an ordered set or a variable; or else that itself."""
    block = component.parent_block()
    return block if isinstance(block, PiecewiseData) else component


def is_users(component: Any, found: Survey) -> bool:
    """Whether a row or a variable is the model's own, and none that stands in for a part of it."""
    if isinstance(component, TableRow):
        return False
    return found.linearized is None or component.model() is not found.linearized.model
