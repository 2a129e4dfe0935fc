"""What the variables of a TVControl say: the levels that each cell allows, and the start."""

from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Integers

from ..errors import ModelError
from ..modelling.block import TVControlData
from ..modelling.cells import Cells
from ..modelling.declaration import INTEGRALITY
from ..modelling.signals import with_clock
from ..problem.control import Control
from ..problem.grid import Grid
from ..problem.lowering import lowered
from ..runtime.compiled import Bools, Ints
from ..subproblem.problem import NO_LEVEL
from .data import read_bounds
from .equations import Equations
from .survey import Port


def port_of(block: TVControlData, cells: Cells) -> Port:
    if block.component("mip") is not None:
        raise ModelError(
            f"{block.name} was rewritten by tvint.mip, for other solvers. Solve the original "
            "model; create_using() keeps it."
        )
    variables, width = block._variables_at(cells.points), block._declaration.rows.shape[1]
    return Port(block, block.time, variables, width, cells.of_point, cells.edges)


def control_of(port: Port) -> Control:
    control = port.block._control()
    allowed = _allowed(port, control.levels)
    return control if allowed.all() else replace(control, allowed=allowed)


def with_signals(
    equations: Equations, controls: list[Control], paths: list[Ints]
) -> tuple[list[Control], list[Ints]]:
    """The controls as the methods need them, with a column for each signal, and their starts."""
    controls, paths = controls.copy(), paths.copy()
    for timeline in equations.layout.timelines:
        grid = Grid.from_edges(timeline.edges)
        for port in timeline.ports:
            signals = equations.layout.signals[port]
            controls[port] = lowered(with_clock(controls[port], signals), grid, signals)
            paths[port] = controls[port].completed(paths[port][None])[0]
    return controls, paths


def found_port(time: Any) -> Port:
    """The frame for the units of a model without a block: each point of `time` is a cell."""
    return Port(None, time, [], 0, np.arange(len(time)), np.arange(len(time) + 1.0))


def found_start(port: Port, control: Control) -> Ints:
    """The own levels that are nearest to the values of a found unit, or to 0 where it has none."""
    levels = control.own_levels
    values = np.zeros((len(port.edges) - 1, levels.shape[1]))
    for column, series in zip(values.T, port.further, strict=False):
        column[list(series)] = np.array([variable.value for variable in series.values()], float)
    distance = np.abs(np.nan_to_num(values)[:, None] - levels).sum(axis=2)
    if control.allowed is not None:
        is_taken = control.own_path(np.arange(len(control.levels)))[:, None] == range(len(levels))
        distance[~(control.allowed @ is_taken)] = np.inf
    return distance.argmin(axis=1)


def _allowed(port: Port, levels: Ints) -> Bools:
    """What the bounds and the fixed values at a cell's points leave of the levels."""
    lower, upper = read_bounds(port.variables).T
    for index, variable in enumerate(port.variables):
        if variable.fixed:
            if variable.value is None or variable.value != variable.value:
                raise ModelError(f"{variable.name} is fixed to NaN or None. Give it a level.")
            lower[index] = max(lower[index], variable.value)
            upper[index] = min(upper[index], variable.value)
    lower, upper = (bound.reshape(-1, 1, port.width) for bound in (lower, upper))
    at_point = (lower - INTEGRALITY <= levels) & (levels <= upper + INTEGRALITY)
    for index, variable in enumerate(port.variables):
        if variable.domain is not Integers:
            point, component = divmod(index, port.width)
            in_domain = [level in variable.domain for level in levels[:, component].tolist()]
            at_point[point, :, component] &= in_domain
    first_points = np.flatnonzero(np.diff(port.cells, prepend=-1))
    return np.logical_and.reduceat(at_point.all(axis=2), first_points)


def start_of(port: Port, cells: Cells) -> Ints:
    """The level of each cell. A vector with fixed or unset entries is completed to a level."""
    declaration = port.block._declaration
    given = np.array([variable.value for variable in port.variables], float).reshape(-1, port.width)
    values = np.where(np.isnan(given), declaration.rows[declaration.default_level()], given)
    levels = declaration.indices(values)
    for point in np.flatnonzero(levels == NO_LEVEL):
        variables = port.variables[point * port.width : (point + 1) * port.width]
        binding = [variable.fixed for variable in variables]
        if not any(binding):
            binding = ~np.isnan(given[point])
        distance = np.abs(declaration.rows - values[point])
        levels[point] = (distance.sum(axis=1) + 1e9 * distance[:, binding].sum(axis=1)).argmin()
        if distance[levels[point], binding].max(initial=0) > INTEGRALITY:
            shown = ", ".join(f"{v.name} = {v.value}" for v in variables)
            is_fixed = any(variable.fixed for variable in variables)
            raise ModelError(
                f"The {'fixed value' if is_fixed else 'start'} {shown} is not on the levels "
                f"{declaration.labels} of {port.block.name}. Set it to a level, or "
                f"{'unfix it' if is_fixed else 'to None for the default'}."
            )
    place = {point: index for index, point in enumerate(cells.points)}
    return levels[[place[point] for point in cells.acting]]
