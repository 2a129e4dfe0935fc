"""States and continuous decisions in a figure, with their limits: a panel for each unit."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps, colors

from ..runtime.compiled import Floats
from .days import Days
from .limits import Limits
from .panels import LINE_HEIGHT, legend, overlapping
from .traces import Trace

# Chosen by eye: what can still be told apart.
_NAMED_CURVES = 10  # in one panel; also the length of Matplotlib's cycle of colours
_SIMILAR_SIZE = 5.0  # variables without units share a panel if their sizes are within this factor
_UNITLESS_PANELS = 4
_LIMIT_REACH = 8.0  # a limit with more slack than this many ranges of the curves is out of view
_REACHED = 0.02  # of the range of the curves
_OPAQUE_CURVES = 30  # more are drawn fainter, so that their density shows


class Curve(NamedTuple):
    """A variable's values at `positions`. If they hold for a period each, those have `edges`."""

    trace: Trace
    positions: Floats
    edges: Floats | None

    @property
    def spans(self) -> Floats:
        """The `edges`, or such as let each point's value hold until the next."""
        return np.append(self.positions, self.positions[-1]) if self.edges is None else self.edges

    def within(self, low: float, high: float) -> "Curve":
        if self.edges is None:
            points = slice(
                np.searchsorted(self.positions, low), np.searchsorted(self.positions, high, "right")
            )
            return Curve(self.trace.part(points), self.positions[points], None)
        cells = overlapping(self.edges, low, high)
        edges = self.edges[cells.start : cells.stop + 1]
        return Curve(self.trace.part(cells), self.positions[cells], edges)


class Group(NamedTuple):
    """The families of one panel."""

    unit: str
    families: list[list[Curve]]

    def is_bundled(self, family: list[Curve]) -> bool:
        """Whether the family has one colour, in shades, and only its ends are named."""
        return len(family) > 2 and sum(map(len, self.families)) > _NAMED_CURVES

    def height(self) -> float:
        entries = sum(2 if self.is_bundled(family) else len(family) for family in self.families)
        return max(1.7, LINE_HEIGHT * (entries + 2))


def grouped(curves: list[Curve], stores: set[str]) -> list[Group]:
    """Without units, neither a large family nor the `stores` share a panel with other variables."""
    by_unit: dict[str, dict[str, list[Curve]]] = defaultdict(lambda: defaultdict(list))
    for curve in curves:
        by_unit[_unit(curve.trace.variables[0])][curve.trace.family].append(curve)
    unitless = by_unit.pop("", {}).values()
    groups = [Group(unit, list(families.values())) for unit, families in by_unit.items()]
    kinds: dict[str | bool, list[list[Curve]]] = defaultdict(list)
    for family in unitless:
        name = family[0].trace.family
        kinds[name if len(family) > _NAMED_CURVES else name in stores].append(family)
    if len(kinds) > _UNITLESS_PANELS:
        kinds = defaultdict(list, {False: list(unitless)})
    ordered = sorted(kinds.values(), key=lambda kind: kind[0][0].trace.family not in stores)
    return groups + [Group("", families) for kind in ordered for families in by_size(kind)]


def _unit(variable: Any) -> str:
    unit = str(variable.get_units())
    return "" if unit in ("None", "dimensionless") else unit


def by_size(families: list[list[Curve]]) -> list[list[list[Curve]]]:
    sizes = [max(np.nanmax(np.abs(c.trace.values)) for c in family) for family in families]
    panels: list[list[list[Curve]]] = []
    smallest = 0.0
    for index in np.argsort(sizes, kind="stable"):
        is_larger = sizes[index] > _SIMILAR_SIZE * smallest > 0
        if not panels or (is_larger and len(panels) < _UNITLESS_PANELS):
            panels.append([])
            smallest = 0.0
        smallest = smallest or sizes[index]
        panels[-1].append(families[index])
    return panels


def draw_group(panel: Any, group: Group, limits: Limits, days: Days | None) -> None:
    drawn = _draw_curves(panel, group, days)
    in_view = [panel.dataLim.intervaly.copy()]
    low, high = in_view[0]
    reach = _LIMIT_REACH * (high - low or abs(high) or 1.0)
    seen = set()
    for (trace, positions, edges), colour in drawn:
        if not trace.variables:  # an input
            continue
        lower, upper = limits.of(trace.variables)
        if len(drawn) > _NAMED_CURVES:  # among so many, only a limit that is reached tells anything
            near = _REACHED * (high - low)
            lower[:] = lower if np.any(trace.values <= lower + near) else np.nan
            upper[:] = upper if np.any(trace.values >= upper - near) else np.nan
        in_view += [lower[lower >= low - reach], upper[upper <= high + reach]]
        for side in (lower, upper):
            if (key := (positions.tobytes(), side.tobytes())) not in seen:
                seen.add(key)
                draw_limit(panel, positions if edges is None else edges, side, colour)
    shown = np.concatenate(in_view)
    panel.dataLim.intervaly = shown.min(), shown.max()
    panel.autoscale_view()
    names = [family[0].trace.family for family in group.families]
    lines = names if len(names) <= 2 else [] if group.unit else ["variables"]
    notes = [f"({group.unit})"] * bool(group.unit) + ["(daily mean, range)"] * (days is not None)
    panel.set_ylabel("\n".join(lines + notes))
    legend(panel)


def _draw_curves(panel: Any, group: Group, days: Days | None) -> list[tuple[Curve, Any]]:
    palette = [*colormaps["tab10"](np.arange(10)), *colormaps["tab20b"](np.arange(0, 20, 2))]
    drawn, used = [], 0
    for family in group.families:
        is_bundled = group.is_bundled(family)
        for index, curve in enumerate(family):
            trace, positions, edges = curve
            colour = palette[(used if is_bundled else used + index) % len(palette)]
            style = {"color": colour, "linewidth": 0.6 if len(positions) > 1000 else 1.5}
            style |= {"label": trace.name, "marker": "o" if len(positions) == 1 else ""}
            if is_bundled:
                style |= {"color": _shade(colour, index / (len(family) - 1)), "linewidth": 0.8}
                if index == len(family) - 1:
                    style["label"] = f"to {trace.name} ({len(family)} curves)"
                elif index:
                    style["label"] = f"_{trace.name}"  # keeps it out of the legend
                    style["alpha"] = min(1.0, _OPAQUE_CURVES / len(family))
            drawn.append((curve, colour))
            if days is not None:
                middles, style["linewidth"] = (days.edges[:-1] + days.edges[1:]) / 2, 1.0
                panel.plot(middles, days.mean(trace.values, curve.spans), **style)
                band = {"color": style["color"], "alpha": 0.25 / len(family), "linewidth": 0}
                panel.fill_between(middles, *days.extremes(trace.values, curve.spans), **band)
                continue
            if edges is not None:
                style["drawstyle"] = "steps-post"
                pen = {key: style.get(key) for key in ("color", "linewidth", "alpha")}
                panel.hlines(trace.values[-1], *edges[-2:], **pen)  # the last period
            panel.plot(positions, trace.values, **style)
        used += 1 if is_bundled else len(family)
    return drawn


def _shade(colour: Any, depth: float) -> tuple[float, ...]:
    """From a pale tint at depth 0 to a dark one at depth 1."""
    base = np.array(colors.to_rgb(colour))
    return tuple((1 - depth) * (0.4 * base + 0.6) + depth * 0.6 * base)


def draw_limit(panel: Any, places: Floats, limit: Floats, colour: Any) -> None:
    """A dashed line. `places` are the limit's positions, or the edges of its periods."""
    if np.isnan(limit).all():
        return
    style = {"color": colour, "linestyle": "--", "linewidth": 0.9, "zorder": 1.5}
    style["label"] = "_limit" if "limit" in panel.get_legend_handles_labels()[1] else "limit"
    if len(places) > len(limit):
        panel.plot(np.repeat(places, 2)[1:-1], np.repeat(limit, 2), **style)
    else:
        is_set = np.r_[False, np.isfinite(limit), False]
        is_alone = is_set[1:-1] & ~is_set[:-2] & ~is_set[2:]
        marks = {"marker": "x", "markevery": is_alone} if is_alone.any() else {}
        panel.plot(places, limit, drawstyle="steps-mid", **style, **marks)
