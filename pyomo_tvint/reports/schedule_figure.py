"""The figure of a model: its controls, its other variables with their limits, and the gradient."""

from typing import Any

import numpy as np
from pyomo.dae import ContinuousSet, DerivativeVar

from ..modelling.cells import cells_of
from ..reading.instance import has_blocks
from ..runtime.compiled import Floats
from . import control_panels
from .control_panels import Steps
from .limits import Limits
from .panels import column
from .time_axis import TimeAxis
from .traces import Schedule, Trace, traces_of
from .variable_panels import Curve, draw_group, grouped

_PANEL_HEIGHT = 1.7  # inches


def schedule_figure(model: Any) -> Any:
    schedules, others = traces_of(model, lambda time: cells_of(time).acting)
    axis = TimeAxis(schedules[0].time, [schedule.traces[0] for schedule in schedules])
    controls, periods = [], {}
    grids: dict[int, Floats] = {}
    for time, own, table in schedules:
        if id(time) not in grids:
            grids[id(time)] = edges = axis.edges(time, own[0])
            if not isinstance(time, ContinuousSet):
                periods[edges[:-1].tobytes()] = edges
        components = zip(own, table.T, strict=True)
        controls += [Steps(trace, grids[id(time)], levels) for trace, levels in components]

    curves = []
    for trace in filter(_is_shown, others):
        positions = axis.positions(trace)
        curves.append(Curve(trace, positions, periods.get(positions.tobytes())))
    groups, limits = grouped(curves), Limits(model)
    is_chart = control_panels.need_chart(controls)
    gradients = [] if is_chart or not has_blocks(model) else _gradients(model, schedules)

    heights = [control_panels.chart_height(len(controls)) if is_chart else _PANEL_HEIGHT]
    heights += [group.height() for group in groups] + [_PANEL_HEIGHT] * bool(gradients)
    figure, panels = column(heights)
    if is_chart:
        control_panels.draw_chart(panels[0], controls)
    else:
        control_panels.draw_steps(panels[0], controls, limits)
    for panel, group in zip(panels[1:], groups, strict=False):
        draw_group(panel, group, limits)
    if gradients:
        control_panels.draw_gradients(panels[-1], controls, gradients)
    axis.label(panels[-1])
    return figure


def _is_shown(trace: Trace) -> bool:
    is_derivative = isinstance(trace.variables[0].parent_component(), DerivativeVar)
    return not is_derivative and bool(np.isfinite(trace.values).any())


def _gradients(model: Any, schedules: list[Schedule]) -> list[Floats]:
    """One for each control's trace, or none if they would show nothing."""
    by_block = control_panels.gradients_of(model)
    gradients = [part for s in schedules if by_block for part in by_block[s.traces[0].family].T]
    is_finite = all(np.isfinite(gradient).all() for gradient in gradients)
    return gradients if is_finite and any(gradient.any() for gradient in gradients) else []
