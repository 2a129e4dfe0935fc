"""``interpolant``: a table of measured values as a function of Pyomo expressions."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pyomo.contrib.fbbt import fbbt
from pyomo.contrib.fbbt.expression_bounds_walker import ExpressionBoundsVisitor
from pyomo.core.base.units_container import PintUnitExtractionVisitor
from pyomo.core.expr.numeric_expr import Numeric_NPV_Mixin, NumericExpression
from pyomo.core.expr.numvalue import is_potentially_variable
from pyomo.repn import standard_repn

from ..errors import ModelError
from ..runtime.compiled import Floats
from .quantities import is_pyomo, number

_DEGREES = {"linear": 1, "cubic": 3}
_MOST_DIMENSIONS = 3


def interpolant(points: Any, values: ArrayLike, method: str = "linear") -> "Table":
    """A table in one to three dimensions, to be called on Pyomo expressions or on numbers.

    Outside its grid the table holds its edge values.

    Parameters
    ----------
    points
        The grid: for each dimension a sequence that strictly rises or strictly falls, as for
        SciPy's ``RegularGridInterpolator``. In one dimension it may be the sequence itself.
    values
        The value at each point of the grid, with one axis for each dimension. They are copied.
    method
        ``"linear"``, or ``"cubic"`` for the not-a-knot spline through the values.

    Examples
    --------
    >>> fuel = interpolant([0, 10, 30], [0.2, 0.8, 2.2])
    >>> round(fuel(20), 6), round(fuel(50), 6)
    (1.5, 2.2)
    """
    if not isinstance(method, str) or method not in _DEGREES:
        raise ValueError(f"interpolant: method must be 'linear' or 'cubic', not {method!r}.")
    axes, table = _axes(points, method), _numbers(values, "values")
    if table.shape != (shape := tuple(map(len, axes))):
        advice = " Transpose them." if table.shape == shape[::-1] else ""
        raise ValueError(
            f"interpolant: values must have the shape {shape}, with one for each point of the "
            f"grid, but have the shape {table.shape}.{advice}"
        )
    falling = tuple(index for index, axis in enumerate(axes) if axis[0] > axis[1])
    return Table([np.sort(axis) for axis in axes], np.flip(table, falling), method)


def _axes(points: Any, method: str) -> list[Floats]:
    if isinstance(points, str | dict | set) or not np.iterable(points):
        raise ValueError(
            f"interpolant: points must be a sequence of numbers, or one for each dimension, not "
            f"{points!r}."
        )
    given = list(points)
    is_nested = any(np.iterable(entry) and not isinstance(entry, str) for entry in given)
    if is_nested and len(given) > _MOST_DIMENSIONS:
        raise ValueError(
            f"interpolant: a table has one to three dimensions, but points has {len(given)} "
            "sequences. Give the grid's axes, not a list of its points."
        )
    axes, least = [], _DEGREES[method] + 1
    for index, entries in enumerate(given if is_nested else [given]):
        name = f"points[{index}]" if is_nested else "points"
        axis = _numbers(list(entries) if np.iterable(entries) else entries, name)
        if axis.ndim != 1 or len(axis) < least:
            raise ValueError(
                f"interpolant: for the method {method!r}, {name} must be a sequence of at least "
                f"{least} numbers, but has the shape {axis.shape}."
            )
        for place in np.flatnonzero(np.sign(np.diff(axis)) * np.sign(axis[1] - axis[0]) <= 0):
            raise ValueError(
                f"interpolant: {name} must strictly rise or strictly fall, but {axis[place]:g} is "
                f"followed by {axis[place + 1]:g}. Sort the table, and give each point once."
            )
        axes.append(axis)
    return axes


def _numbers(given: Any, name: str) -> Floats:
    try:
        entries = np.asarray(given)
    except ValueError:
        raise ValueError(f"interpolant: the rows of {name} must have the same length.") from None
    if entries.dtype.kind not in "biuf":
        for entry in filter(is_pyomo, entries.flat):
            raise ValueError(
                f"interpolant: {name} must be plain numbers, since the table would not follow a "
                f"change of {entry}. Use pyo.value, or multiply the table's result by a Param."
            )
        flat = [number(entry, f"interpolant: each of {name}") for entry in entries.ravel().tolist()]
        entries = np.reshape(flat, entries.shape)
    for place in np.argwhere(~np.isfinite(entries)).tolist():
        raise ValueError(
            f"interpolant: {name} must be finite, but the entry {place} is "
            f"{entries[tuple(place)]}. Fill the gap in the data."
        )
    return entries.astype(float)


class Table:
    """A polynomial on each *piece* of a rising grid.

    An axis of n points has n + 1 pieces. The first and the last lie outside the grid, and the
    polynomial is constant along the axis there.
    """

    def __init__(self, points: Sequence[Floats], values: Floats, method: str) -> None:
        self.points, self.values, self.method = tuple(points), values, method

    def __reduce__(self) -> Any:
        return Table, (self.points, self.values, self.method)

    def __deepcopy__(self, memo: Any) -> "Table":
        return self

    def __repr__(self) -> str:
        return f"<{self.method} interpolant of {' x '.join(map(str, self.values.shape))} values>"

    @property
    def is_polyline(self) -> bool:
        return self.method == "linear" and len(self.points) == 1

    @cached_property
    def breaks(self) -> list[Floats]:
        """By axis, where each piece but the first begins. Both edges belong to the grid."""
        return [np.append(axis[:-1], np.nextafter(axis[-1], np.inf)) for axis in self.points]

    @cached_property
    def origins(self) -> list[Floats]:
        """By axis, the point from which each piece's polynomial measures its argument."""
        return [np.append(axis[0], axis) for axis in self.points]

    @cached_property
    def coefficients(self) -> Floats:
        """Indexed by the power of each argument, and then by the piece of each axis."""
        found = self.values
        for done, axis in enumerate(self.points):
            along = _polynomials(axis, np.moveaxis(found, 2 * done, 0), self.method)
            found = np.moveaxis(along, (0, 1), (done, 2 * done + 1))
        return np.ascontiguousarray(found)

    def __call__(self, *arguments: Any) -> Any:
        """An expression if any argument is one, and otherwise a number or an array."""
        if len(self.points) > 1 and len(arguments) == 1 and isinstance(arguments[0], tuple | list):
            arguments = tuple(arguments[0])
        if len(arguments) != len(self.points):
            raise TypeError(
                f"{self!r} takes {len(self.points)} argument{'s' * (len(self.points) > 1)}, one "
                f"for each dimension, but got {len(arguments)}."
            )
        for given in arguments:
            if getattr(given, "is_indexed", bool)():
                raise TypeError(f"{self!r} takes one entry of {given.name}, not all. Index it.")
            if is_pyomo(given) and not given.is_numeric_type():
                raise TypeError(f"{self!r} takes numeric expressions, not {given}.")
        if not any(map(is_pyomo, arguments)):
            for given in arguments:
                if np.asarray(given).dtype.kind not in "biuf":
                    raise TypeError(f"{self!r} takes expressions or numbers, not {given!r}.")
            return self.at(arguments)
        what = f"An argument of {self!r}"
        operands = [given if is_pyomo(given) else number(given, what) for given in arguments]
        return (Lookup if any(map(is_potentially_variable, operands)) else DataLookup)(
            operands, self
        )

    def at(self, arguments: Sequence[Any]) -> Any:
        inside = [
            np.clip(given, axis[0], axis[-1])
            for given, axis in zip(np.broadcast_arrays(*arguments), self.points, strict=True)
        ]
        pieces = [at.searchsorted(x, "right") for at, x in zip(self.breaks, inside, strict=True)]
        found = self.coefficients[(..., *pieces)]
        for x, origins, piece in zip(inside, self.origins, pieces, strict=True):
            found = np.polynomial.polynomial.polyval(x - origins[piece], found, tensor=False)
        return found if np.ndim(found) else float(found)


def _polynomials(points: Floats, values: Floats, method: str) -> Floats:
    """The coefficients that interpolate along the first axis of `values`, by power and piece."""
    found = np.zeros((_DEGREES[method] + 1, len(points) + 1, *values.shape[1:]))
    found[0, 0], found[0, 1:] = values[0], values
    if method == "linear":
        found[1, 1:-1] = (np.diff(values, axis=0).T / np.diff(points)).T
    else:
        from scipy.interpolate import CubicSpline

        found[:, 1:-1] = CubicSpline(points, values).c[::-1]
    return found


class Lookup(NumericExpression):
    """The value of a `table` at some expressions."""

    __slots__ = ("_args_", "table")
    PRECEDENCE = None

    def __init__(self, args: Sequence[Any], table: Table) -> None:
        self._args_, self.table = tuple(args), table

    @property
    def args(self) -> tuple[Any, ...]:
        return self._args_

    def nargs(self) -> int:
        return len(self._args_)

    def create_node_with_local_data(self, args: Sequence[Any], classtype: Any = None) -> Any:
        return (classtype or type(self))(args, self.table)

    def getname(self, *args: Any, **kwargs: Any) -> str:
        return "interpolant"

    def _to_string(self, values: Any, verbose: Any, smap: Any) -> str:
        if smap is not None:  # the writers for GAMS and BARON, which would copy the text
            raise _unreadable()
        return f"interpolant({', '.join(values)})"

    def _apply_operation(self, result: Sequence[float]) -> float:
        return self.table.at(result)

    def _compute_polynomial_degree(self, result: Sequence[int | None]) -> int | None:
        return 0 if all(degree == 0 for degree in result) else None


class DataLookup(Numeric_NPV_Mixin, Lookup):
    """At Params alone. It is a datum, which every solver can read."""

    __slots__ = ()


def _unreadable() -> ModelError:
    return ModelError(f"No other solver can read the {Lookup.__name__}.")


def _collect(node: Lookup, factor: Any, ids: Any, compute_values: bool, *_: Any) -> Any:
    if node.is_fixed():
        return standard_repn.Results(constant=factor * (node() if compute_values else node))
    if not compute_values:  # asked by solver interfaces, whose own refusal would give no advice
        raise _unreadable()
    return standard_repn.Results(nonl=factor * node)


def _bounds(visitor: Any, node: Lookup, *_: Any) -> tuple[float, float]:
    """A spline may overshoot its values."""
    values, is_linear = node.table.values, node.table.method == "linear"
    return (float(values.min()), float(values.max())) if is_linear else (-np.inf, np.inf)


def _record_bounds(visitor: Any, node: Lookup, *_: Any) -> None:
    visitor.bnds_dict[node] = _bounds(visitor, node)


# Another solver's writer fails on the node and prints this name, so it carries the advice.
Lookup.__name__ += " in an interpolant: solve with tvint_tr, or apply tvint.mip first"
for _kind in (Lookup, DataLookup):
    standard_repn._repn_collectors[_kind] = _collect
    fbbt._prop_bnds_leaf_to_root_map[_kind] = _record_bounds
    fbbt._prop_bnds_root_to_leaf_map[_kind] = lambda *_: None
    ExpressionBoundsVisitor._operator_dispatcher[_kind] = _bounds
    PintUnitExtractionVisitor.node_type_method_map[_kind] = lambda visitor, *_: (
        visitor._pint_dimensionless
    )
