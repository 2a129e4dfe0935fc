"""Where the values that a model holds break its constraints or bounds, for a figure to mark."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_variables

from ..runtime.compiled import Floats

_VISIBLE = 1e-4  # of the size of a constraint's variables, or absolute below 1
_NAMED = 3


class Violations(NamedTuple):
    """Their names and their positions on the time axis, in the order of time."""

    names: list[str]
    positions: Floats

    @classmethod
    def of(cls, model: Any, position_of: dict[int, float], low: float, high: float) -> "Violations":
        """`position_of` is by a variable's id. A constraint lies where its latest variable does."""
        found = []
        for name, variables in _violated(model):
            known = [position_of[id(v)] for v in variables if id(v) in position_of]
            if known and low <= max(known) <= high:
                found.append((max(known), name))
        found.sort(key=lambda pair: pair[0])
        return cls([name for _, name in found], np.array([position for position, _ in found]))

    def mark(self, panels: list[Any]) -> None:
        if not self.names:
            return
        style = {"color": "red", "linewidth": 1, "linestyle": ":", "zorder": 3}
        for panel in panels:
            across = panel.get_xaxis_transform()
            panel.vlines(np.unique(self.positions), 0, 1, transform=across, **style)
        more = f" and {len(self.names) - _NAMED} more" * (len(self.names) > _NAMED)
        title = f"Violated at the dotted lines: {', '.join(self.names[:_NAMED])}{more}"
        panels[0].set_title(title, color="red", fontsize="medium", loc="left")


def _violated(model: Any) -> Iterator[tuple[str, list[Any]]]:
    for variable in model.component_data_objects(pyo.Var, active=True):
        if _excess(variable) > _VISIBLE * max(1.0, abs(variable.value or 0.0)):
            yield f"a bound of {variable.name}", [variable]
    for constraint in model.component_data_objects(pyo.Constraint, active=True):
        if (excess := _excess(constraint)) > _VISIBLE:
            variables = list(identify_variables(constraint.expr))
            if excess > _VISIBLE * max((abs(v.value or 0.0) for v in variables), default=0.0):
                yield constraint.name, variables


def _excess(limited: Any) -> float:
    """By how much a variable or a constraint misses its limits; zero if that cannot be computed."""
    try:
        value = pyo.value(getattr(limited, "body", limited), exception=False)
        lower, upper = limited.lb, limited.ub
        below, above = 0 if lower is None else lower - value, 0 if upper is None else value - upper
        return float(max(below, above))
    except Exception:  # a value is missing, or the user's own function refuses the point
        return 0.0
