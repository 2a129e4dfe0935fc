"""The `data` of `plot`: prices, demands and the like, placed on a schedule's axis."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pyomo.environ as pyo

from ..modelling.labels import is_pandas
from ..modelling.quantities import is_pyomo, number
from ..runtime.compiled import Floats
from .time_axis import TimeAxis
from .traces import Trace
from .variable_panels import Curve


def input_curves(data: Any, axis: TimeAxis, edges: Floats) -> list[Curve]:
    """`edges` are those of the first control's cells."""
    if data is None:
        return []
    if is_pandas(data, "DataFrame"):
        columns = list(data.select_dtypes(["number", "bool"]).items()) or list(data.items())
    elif is_pandas(data, "Series") or isinstance(data, pyo.Param | pyo.Expression):
        columns = [("data" if data.name is None else data.name, data)]
    elif isinstance(data, Mapping):
        is_one = all(isinstance(entry, Real) for entry in data.values()) and bool(
            np.isfinite(axis.places(list(data))).any()
        )
        columns = [("data", data)] if is_one else list(data.items())
    else:
        raise TypeError(
            f"data must be a DataFrame, a Series or a dict of inputs, not a {type(data).__name__}."
        )
    return [_curve(str(name), column, axis, edges) for name, column in columns]


def _curve(name: str, column: Any, axis: TimeAxis, edges: Floats) -> Curve:
    cells = len(edges) - 1
    column = [column] * cells if isinstance(column, Real) else column
    has_labels = hasattr(column, "items")
    labels = list(column.keys()) if has_labels else []
    entries = [entry for _, entry in column.items()] if has_labels else list(column)
    values = np.array([_number(entry, f"data[{name!r}]") for entry in entries])
    places = axis.places(labels)
    if not np.any((places >= edges[0]) & (places <= edges[-1])):
        # Timestamps beside a model that numbers its periods go by position, as plain arrays do.
        if len(values) not in (cells, cells + 1) or np.isfinite(places).any():
            raise ValueError(
                f"data[{name!r}] has no label within the horizon. Index it by the time set, or "
                f"give one value for each of the {cells} cells."
            )
        places = edges[: len(values)]
    order = np.argsort(places)[: np.count_nonzero(np.isfinite(places))]
    places, values = places[order], values[order]
    last = places[-1] + (places[-1] - places[-2] if len(places) > 1 else edges[1] - edges[0])
    held = None if axis.is_continuous and len(places) != cells else np.append(places, last)
    return Curve(Trace(name, name, [], places, [], values), places, held)


def _number(entry: Any, what: str) -> float:
    if is_pyomo(entry):
        entry = pyo.value(entry, exception=False)
    is_missing = entry is None or type(entry).__name__ == "NAType"
    return np.nan if is_missing else number(entry, what)
