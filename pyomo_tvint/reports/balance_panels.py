"""A balance in a figure: what supplies it above zero, what draws on it below, and its target."""

from collections import defaultdict
from collections.abc import Callable
from itertools import cycle
from typing import Any

import numpy as np

from ..runtime.compiled import Floats
from .balances import Balance, Flow
from .days import Days
from .limits import Limits
from .panels import LINE_HEIGHT, legend

_NAMED_FLOWS = 9  # as many as can be told apart by colour; more are added up by family
_STORE_COLOUR = "0.7"


def is_itemized(balance: Balance) -> bool:
    return len(balance.flows) <= _NAMED_FLOWS


def balance_height(balance: Balance) -> float:
    return max(1.9, LINE_HEIGHT * (len(_bands(balance, str)) + 3))


def draw_balance(
    panel: Any,
    balance: Balance,
    edges: Floats,
    limits: Limits,
    days: Days | None,
    shorten: Callable[[str], str],
) -> None:
    """On a long horizon the flows are means by day, and a total has its daily peak too."""
    cells = edges
    edges = cells if days is None else days.edges

    def shown(values: Floats) -> Floats:
        return values if days is None else days.mean(values, cells)

    colours = cycle(f"C{index}" for index in range(10) if index != 7)  # grey is for stores
    above, below = np.zeros((2, len(edges) - 1))
    for name, values, is_store in _bands(balance, shorten):
        colour = _STORE_COLOUR if is_store else next(colours)
        for base, part in ((above, values.clip(min=0)), (below, values.clip(max=0))):
            if part.any():
                top = base + np.nan_to_num(shown(part))
                style = {"color": colour, "label": name, "linewidth": 0, "alpha": 0.85}
                panel.stairs(top, edges, baseline=base.copy(), fill=True, **style)
                base[:], name = top, f"_{name}"
    line = {"baseline": None, "color": "black", "linewidth": 1.2}
    targets = [("limit" if balance.is_limit else "demand", balance.target)]
    if (sink := balance.sink) is not None:
        upper = dict(zip(sink.labels, limits.of(sink.variables)[1], strict=True))
        at_cells = np.array([upper.get(label, np.nan) for label in balance.labels])
        targets = [(shorten(sink.name), balance.target), ("limit", at_cells)]
    for name, values in targets:
        if np.isfinite(values).any():
            dashes = "--" if name == "limit" else "-"
            panel.stairs(shown(values), edges, label=name, linestyle=dashes, **line)
    if days is not None and any(name == "limit" for name, _ in targets):
        peak = days.extremes(sum((flow.values for flow in balance.flows), np.zeros(1)), cells)[1]
        panel.stairs(peak, edges, baseline=None, label="daily peak", color="C3", linewidth=0.8)
    if below.any():
        panel.axhline(0, color="0.3", linewidth=0.6)
    panel.set_ylabel(shorten(balance.name) + "\n(daily mean)" * (days is not None))
    legend(panel)


def _bands(balance: Balance, shorten: Callable[[str], str]) -> list[tuple[str, Floats, bool]]:
    """Stores come last, so that they lie between the other flows and the target."""
    flows = sorted(balance.flows, key=lambda flow: flow.is_store)
    if is_itemized(balance):
        return [(_label(flow, shorten), flow.values, flow.is_store) for flow in flows]
    families = defaultdict(list)
    for flow in flows:
        families[flow.trace.family.partition("[")[0], flow.is_store].append(flow)
    return [
        (
            f"{shorten(family)}, total of {len(own)}" if own[1:] else _label(own[0], shorten),
            np.sum([flow.values for flow in own], axis=0),
            is_store,
        )
        for (family, is_store), own in families.items()
    ]


def _label(flow: Flow, shorten: Callable[[str], str]) -> str:
    name, size = shorten(flow.trace.name), abs(flow.factor)
    if flow.is_store:
        return f"from and to {name}"
    return name if np.isnan(size) or np.isclose(size, 1) else f"{size:.3g} {name}"
