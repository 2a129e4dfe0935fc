"""A `Lookup` as instructions: find the piece on each axis, and evaluate its polynomial.

Both steps are ordinary instructions of two operands, so derivatives follow by the chain rule.
"""

from typing import Any, NamedTuple

from ..modelling.interpolant import Lookup, Table
from ..runtime.compiled import Floats
from ..tape import opcodes as op
from ..tape.tables import LinearTable
from .nodes import Array, Operation, Shared


class TableArrays(NamedTuple):
    """The leaves that all uses of one table read. `coefficients` is nested by powers."""

    breaks: list[Array]
    origins: list[Array]
    coefficients: Any

    @classmethod
    def of(cls, table: Table) -> "TableArrays":
        def nested(coefficients: Floats, named: LinearTable | None) -> Any:
            if coefficients.ndim == len(table.points):
                return Array(coefficients.ravel(), named)
            *lower, highest = coefficients
            return [*(nested(each, None) for each in lower), nested(highest, named)]

        breaks, origins = (list(map(Array, each)) for each in (table.breaks, table.origins))
        linear = LinearTable(table.points, table.values) if table.method == "linear" else None
        return cls(breaks, origins, nested(table.coefficients, linear))


def lowered(lookup: Lookup, arrays: TableArrays) -> Operation:
    """`tape.tables.table_uses` relies on the order of the operands."""
    offsets, place = [], None
    for argument, breaks, origins in zip(map(Shared, lookup.args), *arrays[:2], strict=True):
        piece = Shared(Operation(op.PIECE, (argument, breaks)))
        offsets.append(Shared(Operation(op.SUB, (argument, Operation(op.FETCH, (piece, origins))))))
        if place is not None:  # the pieces are numbered row by row
            row = Operation(op.MUL, (place, len(origins.entries)))
            piece = Shared(Operation(op.ADD, (row, piece)))
        place = piece

    def by_horner(coefficients: Any, axis: int) -> Operation:
        if axis == len(offsets):
            return Operation(op.FETCH, (place, coefficients))
        total, *lower = (by_horner(each, axis + 1) for each in reversed(coefficients))
        for term in lower:
            total = Operation(op.ADD, (Operation(op.MUL, (total, offsets[axis])), term))
        return total

    return by_horner(arrays.coefficients, 0)
