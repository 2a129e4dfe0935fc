"""Controls in a figure: a few as steps, many as a chart with a row each, a year as a carpet."""

import re
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps, colors, ticker

from ..errors import ModelError
from ..reading.instance import Instance
from ..runtime.compiled import Floats
from ..solvers.options import Options
from .days import Days
from .limits import Limits
from .panels import LINE_HEIGHT, legend, overlapping
from .traces import Trace
from .variable_panels import draw_limit

# Chosen by eye: what can still be told apart.
_OVERLAID_CONTROLS, _OVERLAID_UNITS = 4, 2
_OVERLAID_SWITCHES = 400
_NAMED_ROWS = 48
_SHADES = 12
_MARKED_SWITCHES = 100


class Steps(NamedTuple):
    """A control's value in each cell, and where the cells lie on the axis."""

    trace: Trace
    edges: Floats
    levels: Floats

    def cells(self, low: float, high: float) -> slice:
        return overlapping(self.edges, low, high)

    def within(self, low: float, high: float) -> "Steps":
        cells = self.cells(low, high)
        return Steps(self.trace.part(cells), self.edges[cells.start : cells.stop + 1], self.levels)


def without_starts(controls: list[Steps]) -> list[Steps]:
    """Of a model without a block: all but the binaries that only mark another's starts or stops."""
    changes = [np.diff(steps.trace.values) for steps in controls]
    marks = {(side * c > 0).tobytes() for c in changes for side in (1, -1) if (side * c > 0).any()}
    marking, others = set[str](), set[str]()
    components = [re.sub(r"\[.*?\]", "", steps.trace.family) for steps in controls]
    for (trace, _, _), component in zip(controls, components, strict=True):
        if (is_set := trace.values[1:] > 0).any():
            (marking if is_set.tobytes() in marks else others).update([trace.family, component])
    # A unit that never starts has marks that are all zero; its component tells what they are.
    kinds = [
        steps.trace.family if steps.trace.values[1:].any() else component
        for steps, component in zip(controls, components, strict=True)
    ]
    shown = [
        steps for steps, kind in zip(controls, kinds, strict=True) if kind not in marking - others
    ]
    return shown or controls


def need_chart(controls: list[Steps], units: int) -> bool:
    """Whether they would hide each other as steps on one axis."""
    switches = sum(len(np.flatnonzero(np.diff(steps.trace.values))) for steps in controls)
    is_dense = len(controls) > 1 and switches > _OVERLAID_SWITCHES
    return is_dense or len(controls) > _OVERLAID_CONTROLS or units > _OVERLAID_UNITS


def draw_steps(panel: Any, controls: list[Steps], limits: Limits) -> None:
    for index, (trace, edges, _) in enumerate(controls):
        # Each line is thinner than the last, so that none hides another on the same level.
        width = (1.5 + 1.2 * (len(controls) - 1 - index)) * (0.4 if len(edges) > 1000 else 1)
        held = np.append(trace.values, trace.values[-1])
        panel.step(edges, held, where="post", label=trace.name, linewidth=width, color=f"C{index}")
    for index, (trace, edges, levels) in enumerate(controls):
        lower, upper = limits.of(trace.variables)
        for side, binds in ((lower, lower > levels.min()), (upper, upper < levels.max())):
            draw_limit(panel, edges, np.where(binds, side, np.nan), f"C{index}")
    panel.set_ylabel("control")
    panel.yaxis.set_major_locator(ticker.MaxNLocator(5, integer=True, min_n_ticks=1))
    legend(panel)


def chart_height(count: int) -> float:
    return 0.4 + LINE_HEIGHT * min(count, _NAMED_ROWS)


def draw_chart(panel: Any, controls: list[Steps], days: Days | None) -> None:
    if days is not None:
        controls = [
            Steps(trace._replace(values=days.mean(trace.values, edges)), days.edges, levels)
            for trace, edges, levels in controls
        ]
    edges = np.unique(np.concatenate([steps.edges for steps in controls]))
    rows = np.array(
        [
            np.r_[np.nan, trace.values, np.nan][np.searchsorted(own, edges[:-1], "right")]
            for trace, own, _ in controls
        ]
    )
    name, height = "level" if days is None else "daily mean", 1.5 / chart_height(len(rows))
    _draw_shades(panel, edges, np.arange(len(rows) + 1.0) - 0.5, rows, name, min(1.0, height))
    named = range(0, len(rows), -(-len(rows) // _NAMED_ROWS))
    panel.set_yticks(named, [controls[row].trace.name for row in named], fontsize="small")
    if len(rows) <= _NAMED_ROWS:
        panel.hlines(np.arange(len(rows) - 1) + 0.5, edges[0], edges[-1], "white", linewidth=2)
    panel.set_ylim(len(rows) - 0.5, -0.5)


def draw_carpet(panel: Any, steps: Steps, days: Days) -> None:
    """Steps without levels are an input."""
    table = days.folded(steps.trace.values, steps.edges)
    times = np.linspace(0, days.height, len(table) + 1)
    _draw_shades(panel, days.edges, times, table, "", 1.0, is_input=len(steps.levels) == 0)
    panel.set_ylim(days.height, 0)
    panel.set_yticks(np.linspace(0, days.height, 5).round())
    panel.set_ylabel(days.name)
    panel.set_title(steps.trace.name, loc="left", fontsize="medium", pad=3)


def _draw_shades(
    panel: Any,
    x: Floats,
    y: Floats,
    table: Floats,
    name: str,
    height: float,
    is_input: bool = False,
) -> None:
    """With a bar of colours that is `height` times as high as the panel."""
    levels = np.unique(table[np.isfinite(table)])
    shades = colormaps["Blues"](np.linspace(0.3, 1, 255))
    palette = colors.ListedColormap([colors.to_rgba("0.93"), *shades])
    norm: Any = None
    ticks = None
    if 1 < len(levels) <= _SHADES:  # one shade for each level, however unevenly they are spaced
        between = np.r_[levels[0] - 1, (levels[:-1] + levels[1:]) / 2, levels[-1] + 1]
        norm, ticks = colors.BoundaryNorm(between, palette.N), (between[:-1] + between[1:]) / 2
    elif len(levels) == 1:
        norm = colors.Normalize(min(0, levels[0]), max(0, levels[0]) or 1)
    image = panel.pcolorfast(x, y, table, cmap="viridis" if is_input else palette, norm=norm)
    bar = panel.figure.colorbar(image, panel.inset_axes((1.02, 1 - height, 0.02, height)))
    bar.set_label(name)
    if ticks is not None:
        bar.set_ticks(ticks, labels=[f"{level:.4g}" for level in levels])
        bar.minorticks_off()


def gradients_of(model: Any) -> dict[str, Floats]:
    """By block name, the objective's derivative per cell and component; empty if it has none."""
    gradients = {}
    try:
        instance = Instance(model, Options().tolerances())
        for index, timeline in enumerate([] if instance.has_decisions else instance.timelines):
            simulator = instance.simulator(index, instance.start)
            values = instance.values(instance.start)[index]
            if not np.isfinite(simulator.evaluate(values[None])[0][0]):
                return {}
            gradient = instance.sign * simulator.gradient(values)
            widths = [instance.controls[port].levels.shape[1] for port in timeline.ports]
            parts = np.split(gradient, np.cumsum(widths)[:-1], axis=1)
            for port, part in zip(timeline.ports, parts, strict=True):
                gradients[instance.blocks[port].name] = part[
                    :, : instance.controls[port].own_columns
                ]
    except ModelError:
        return {}
    return gradients


def draw_gradients(panel: Any, pairs: list[tuple[Steps, Floats]]) -> None:
    """Per unit of time, and scaled to 1. At a locally optimal switch the gradient changes sign."""
    controls, slopes = [s for s, _ in pairs], [g / np.diff(s.edges) for s, g in pairs]
    scale = max(np.abs(slope).max() for slope in slopes)
    for index, ((trace, edges, _), slope) in enumerate(zip(controls, slopes, strict=True)):
        middles = (edges[:-1] + edges[1:]) / 2
        panel.plot(middles, slope / scale, color=f"C{index}", linewidth=1)
        switches = edges[1:-1][np.abs(np.diff(trace.values)) > 0]
        if len(switches) <= _MARKED_SWITCHES:
            marks = np.interp(switches, middles, slope / scale)
            panel.plot(switches, marks, "o", color=f"C{index}", markersize=4)
    panel.axhline(0, color="0.6", linewidth=0.6, zorder=0)
    panel.set_ylabel("scaled gradient\n(dots: switches)")
