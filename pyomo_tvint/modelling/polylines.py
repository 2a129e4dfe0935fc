"""For ``tvint.mip``: each use of a linear table in one dimension as a ``Piecewise``."""

import math
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core.expr.visitor import replace_expressions

from ..errors import ModelError
from .interpolant import Lookup


class Polyline(NamedTuple):
    """The corners of a `lookup`'s table, between the bounds of its argument."""

    lookup: Lookup
    points: list[float]
    values: list[float]


def polyline_of(lookup: Lookup, owner: Any) -> Polyline:
    """`owner` is the constraint or the objective that has the `lookup`."""
    table = lookup.table
    if not table.is_polyline:
        raise ModelError(
            f"{owner.name} uses {table!r}, and only a linear table in one dimension has a form "
            "for other solvers. Solve with tvint_tr, or replace the table by a formula."
        )
    (argument,), (grid,) = lookup.args, table.points
    lower, upper = compute_bounds_on_expr(argument, ignore_fixed=True)
    if lower is None or upper is None or not math.isfinite(upper - lower):
        raise ModelError(
            f"{owner.name} uses an interpolant of {argument}, which has no bounds. A Piecewise "
            "needs them: give its variables a lower and an upper bound."
        )
    upper = upper if upper > lower else lower + 1  # a Piecewise needs two points
    points = np.array([lower, *grid[(grid > lower) & (grid < upper)], upper], float)
    return Polyline(lookup, points.tolist(), table.at([points]).tolist())


def write_polylines(model: Any, polylines: list[Polyline], forms: dict[int, Any]) -> None:
    """Add a block with a `Piecewise` for each, and to `forms` the variable that replaces it."""
    if not polylines:
        return
    block, uses = pyo.Block(), range(len(polylines))
    model.add_component(unique_component_name(model, "interpolants"), block)
    lookups, points, values = zip(*polylines, strict=True)
    block.argument = pyo.Var(uses, bounds=lambda _, use: (points[use][0], points[use][-1]))
    block.result = pyo.Var(uses, bounds=lambda _, use: (min(values[use]), max(values[use])))
    forms.update(zip(map(id, lookups), block.result.values(), strict=True))
    arguments = [
        replace_expressions(lookup.args[0], forms, remove_named_expressions=False)
        for lookup in lookups
    ]
    block.link = pyo.Constraint(uses, rule=lambda _, use: block.argument[use] == arguments[use])
    block.curve = pyo.Piecewise(
        uses,
        block.result,
        block.argument,
        pw_pts=dict(enumerate(points)),
        f_rule=dict(enumerate(values)),
        pw_constr_type="EQ",
        pw_repn="INC",  # tight, and it needs no special ordered sets, which HiGHS lacks
        warning_tol=-1.0,
    )
