"""The figure of a model: its controls, its balances, its other variables, and the user's data."""

import re
from collections import Counter
from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from pyomo.dae import ContinuousSet, DerivativeVar

from ..modelling.cells import cells_of
from ..reading.instance import has_blocks
from ..runtime.compiled import Floats
from . import control_panels
from .balance_panels import balance_height, draw_balance, is_itemized
from .balances import Balance, Balances, Flow
from .control_panels import Steps
from .days import Days, days_of
from .inputs import input_curves
from .limits import Limits
from .panels import column
from .time_axis import TimeAxis
from .traces import Schedule, Trace, stamps_of, traces_of
from .variable_panels import Curve, Group, by_size, draw_group, grouped
from .violations import Violations

_PANEL_HEIGHT, _INPUT_HEIGHT = 1.7, 1.2  # inches
_CARPETS = 6
_SEPARATE_INPUTS = 4
_FLEET = 10  # units; of fewer, the chart shows the total at a glance

Panel = tuple[float, Callable[[Any], None]]  # its height, and what draws it


def schedule_figure(model: Any, start: Any, end: Any, data: Any) -> Any:
    schedules, others = traces_of(model, lambda time: cells_of(time).acting)
    axis = TimeAxis(schedules[0].time, [schedule.traces[0] for schedule in schedules])
    whole, periods = _steps(schedules, axis)
    stamps = stamps_of(model, schedules[0].time)
    start, end = (stamps.get(at, at) if isinstance(at, Integral) else at for at in (start, end))
    window = axis.window(whole[0].edges, start, end)
    shown = whole if has_blocks(model) else control_panels.without_starts(whole)
    controls = [steps.within(*window) for steps in shown]
    controls = [steps for steps in controls if len(steps.trace.values)]
    first, limits = controls[0], Limits(model)
    rows = [steps.trace.values for steps in controls if len(steps.edges) == len(first.edges)]
    days = days_of(first.trace.labels, first.edges, rows, axis.is_dated)

    found = Balances(model, schedules[0].time, [s.trace for s in whole] + others, len(whole))
    balances = found.at(first.trace.labels)
    if len(rows) >= _FLEET and not any(len(each.flows) >= _FLEET for each in balances):
        balances.insert(0, _total(controls))
    stacked = {flow.trace.name for each in balances for flow in _stacked(each, limits)}
    curves = []
    for trace in others:
        if _is_shown(trace) and trace.name not in stacked:
            positions = axis.positions(trace)
            curves.append(Curve(trace, positions, periods.get(positions.tobytes())))
    curves, inputs = (
        [part for curve in each if np.isfinite((part := curve.within(*window)).trace.values).any()]
        for each in (curves, input_curves(data, axis, whole[0].edges))
    )

    shorten = _shortener([steps.trace for steps in whole] + others)
    controls = [steps._replace(trace=steps.trace.renamed(shorten)) for steps in controls]
    curves = [curve._replace(trace=curve.trace.renamed(shorten)) for curve in curves]
    is_chart = control_panels.need_chart(controls, len(schedules))
    panels = _control_panels(controls, is_chart, limits, days) + _input_panels(inputs, limits, days)
    for balance in balances:
        context: dict[str, Any] = {
            "edges": first.edges,
            "limits": limits,
            "days": days,
            "shorten": shorten,
        }
        panels.append((balance_height(balance), partial(draw_balance, balance=balance, **context)))
    for group in grouped(curves, set(map(shorten, found.stores))):
        panels.append((group.height(), partial(draw_group, group=group, limits=limits, days=days)))
    if days is None and not is_chart and has_blocks(model):
        panels += _gradient_panels(model, schedules, whole, window)

    figure, axes = column([height for height, _ in panels])
    for panel, (_, draw) in zip(axes, panels, strict=True):
        draw(panel)
    position_of = {
        id(variable): position
        for trace, positions in [(s.trace, s.edges) for s in whole]
        + [(trace, axis.positions(trace)) for trace in others]
        for variable, position in zip(trace.variables, positions, strict=False)
    }
    Violations.of(model, position_of, *window).mark(axes)
    axis.label(axes[-1], first.trace)
    if start is not None or end is not None:
        axes[-1].set_xlim(max(window[0], first.edges[0]), min(window[1], first.edges[-1]))
    return figure


def _steps(schedules: list[Schedule], axis: TimeAxis) -> tuple[list[Steps], dict[bytes, Floats]]:
    """Also the edges of each set of periods, by the positions of its labels."""
    controls, periods = [], {}
    grids: dict[int, Floats] = {}
    for time, own, table in schedules:
        if id(time) not in grids:
            grids[id(time)] = edges = axis.edges(time, own[0])
            if not isinstance(time, ContinuousSet):
                periods[edges[:-1].tobytes()] = edges
        components = zip(own, table.T, strict=True)
        controls += [Steps(trace, grids[id(time)], levels) for trace, levels in components]
    return controls, periods


def _control_panels(
    controls: list[Steps], is_chart: bool, limits: Limits, days: Days | None
) -> list[Panel]:
    if days is not None and len(controls) <= _CARPETS:
        draw = partial(control_panels.draw_carpet, days=days)
        return [(_PANEL_HEIGHT, partial(draw, steps=steps)) for steps in controls]
    if days is not None or is_chart:
        height = control_panels.chart_height(len(controls))
        return [(height, partial(control_panels.draw_chart, controls=controls, days=days))]
    return [(_PANEL_HEIGHT, partial(control_panels.draw_steps, controls=controls, limits=limits))]


def _input_panels(inputs: list[Curve], limits: Limits, days: Days | None) -> list[Panel]:
    families = [[curve] for curve in inputs]
    if len(inputs) > _SEPARATE_INPUTS:
        groups = [Group("", alike) for alike in by_size(families)]
    elif days is None:
        groups = [Group("", [family]) for family in families]
    else:
        draw = partial(control_panels.draw_carpet, days=days)
        carpets = [Steps(curve.trace, curve.spans, np.zeros(0)) for curve in inputs]
        return [(_PANEL_HEIGHT, partial(draw, steps=steps)) for steps in carpets]
    return [
        (
            group.height() if group.families[1:] else _INPUT_HEIGHT,
            partial(draw_group, group=group, limits=limits, days=days),
        )
        for group in groups
    ]


def _total(controls: list[Steps]) -> Balance:
    """Of units that no constraint adds up."""
    cells, labels = len(controls[0].trace.values), controls[0].trace.labels
    traces = [steps.trace for steps in controls if len(steps.trace.values) == cells]
    flows = [Flow(trace, np.nan_to_num(trace.values), 1.0, False) for trace in traces]
    return Balance("sum of levels", labels, flows, np.full(cells, np.nan), False, None)


def _stacked(balance: Balance, limits: Limits) -> list[Flow]:
    """The flows that need no curve: the stack shows their values, and they keep their limits."""
    flows = balance.flows if is_itemized(balance) else []
    return [f for f in flows if np.isclose(abs(f.factor), 1) and not limits.are_broken(f.trace)]


def _is_shown(trace: Trace) -> bool:
    return not isinstance(trace.variables[0].parent_component(), DerivativeVar)


def _shortener(traces: list[Trace]) -> Callable[[str], str]:
    """Drops the names of plain blocks, such as a framework's, unless they tell variables apart."""

    def bare(name: str) -> str:
        return re.sub(r"^(\w+\.)+", "", name)

    counts = Counter(map(bare, {trace.family for trace in traces}))
    return lambda name: name if counts[bare(re.sub(r"\[.*?\]", "", name))] > 1 else bare(name)


def _gradient_panels(
    model: Any, schedules: list[Schedule], whole: list[Steps], window: tuple[float, float]
) -> list[Panel]:
    """One, or none if it would show nothing."""
    by_block = control_panels.gradients_of(model)
    gradients = [part for s in schedules if by_block for part in by_block[s.traces[0].family].T]
    pairs = [
        (s.within(*window), g[s.cells(*window)]) for s, g in zip(whole, gradients, strict=False)
    ]
    if not all(len(g) and np.isfinite(g).all() for _, g in pairs) or not any(
        g.any() for _, g in pairs
    ):
        return []
    return [(_PANEL_HEIGHT, partial(control_panels.draw_gradients, pairs=pairs))]
