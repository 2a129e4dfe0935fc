"""Each use of a linear table in one dimension as a ``Piecewise``."""

import math
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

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


def write_polylines(block: Any, polylines: list[Polyline]) -> dict[int, Any]:
    """Give `block` a `Piecewise` for each. Return the variable for each lookup, by its id.

    The rows `block.link` have the arguments as they stand, with any lookups in them.
    """
    uses = {f"use{number}": line for number, line in enumerate(polylines)}  # no set of times
    points = {use: line.points for use, line in uses.items()}
    values = {use: line.values for use, line in uses.items()}
    block.uses = pyo.Set(initialize=list(uses))
    block.argument = pyo.Var(block.uses, bounds={use: (x[0], x[-1]) for use, x in points.items()})
    block.result = pyo.Var(block.uses, bounds={use: (min(y), max(y)) for use, y in values.items()})
    links = {use: block.argument[use] == line.lookup.args[0] for use, line in uses.items()}
    block.link = pyo.Constraint(block.uses, rule=links)
    block.curve = pyo.Piecewise(
        block.uses,
        block.result,
        block.argument,
        pw_pts=points,
        f_rule=values,
        pw_constr_type="EQ",
        pw_repn="INC",  # tight, and it needs no special ordered sets, which HiGHS lacks
        warning_tol=-1.0,
    )
    return {id(line.lookup): block.result[use] for use, line in uses.items()}
