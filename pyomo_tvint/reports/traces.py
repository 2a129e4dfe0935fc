"""The values that a model holds, by time. Nothing is simulated, so any model will do."""

from collections import defaultdict
from collections.abc import Callable
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from ..errors import ModelError
from ..modelling.block import TVControlData, controls_of
from ..modelling.declaration import INTEGRALITY
from ..modelling.labels import is_pandas
from ..modelling.order import active_blocks, in_order
from ..reading.data import read_bounds
from ..reading.equations import Equations
from ..reading.horizon import find_horizon
from ..reading.instance import has_blocks, is_concrete
from ..reading.locator import Locator, Series, name_of
from ..reading.survey import survey
from ..runtime.compiled import Floats


class Trace(NamedTuple):
    """Variables that differ only in time, in order. An unset value is NaN.

    The traces of one `family` are the same quantity, of several units or at several places.
    """

    name: str
    family: str
    labels: list[Any]
    orders: Floats
    variables: list[Any]
    values: Floats

    def part(self, points: slice) -> "Trace":
        name, family, labels, orders, variables, values = self
        return Trace(
            name, family, labels[points], orders[points], variables[points], values[points]
        )

    def renamed(self, rename: Callable[[str], str]) -> "Trace":
        return self._replace(name=rename(self.name), family=rename(self.family))


class Schedule(NamedTuple):
    """A block or a series of integers: a trace for each component, and a row for each level."""

    time: Any
    traces: list[Trace]
    levels: Floats


def traces_of(model: Any, points: Callable[[Any], list[Any]]) -> tuple[list[Schedule], list[Trace]]:
    """The schedules at the `points` of their time sets, and the other variables that have a time.

    Blocks count whether or not the solver would accept them.
    """
    if not has_blocks(model):
        return _found_traces(model, points)
    every = active_blocks(model) if is_concrete(model) else ()
    blocks = [block for block in every if isinstance(block, TVControlData)] or controls_of(model)
    locate, schedules = Locator([block.time for block in blocks]), []
    for block in blocks:
        own, is_vector = points(block.time), bool(block._level_shape())
        traces = _control_traces(block.name, is_vector, own, block._variables_at(own), locate)
        schedules.append(Schedule(block.time, traces, np.reshape(block.levels, (-1, len(traces)))))
    return schedules, _variable_traces(model, blocks, locate)


def _found_traces(
    model: Any, points: Callable[[Any], list[Any]]
) -> tuple[list[Schedule], list[Trace]]:
    schedules, others = list[Schedule](), list[Trace]()
    if horizon := find_horizon(Equations(survey(model, []))):
        locate, own = Locator([horizon.time]), points(horizon.time)
        for trace in _variable_traces(model, [], locate):
            at = dict(zip(trace.labels, trace.variables, strict=True))
            if not all(label in at and at[label].is_integer() for label in own):
                others.append(trace)
                continue
            variables = [at[label] for label in own]
            traces = _control_traces(trace.name, False, own, variables, locate)
            bounds = read_bounds(variables)
            levels = np.array([[bounds.min()], [bounds.max()]])
            schedules.append(Schedule(horizon.time, traces, levels))
    if not schedules:
        raise ModelError(
            "The model has no active TVControl, and no integer variable that is indexed by time."
        )
    stamps = stamps_of(model, schedules[0].time)

    def dated(trace: Trace) -> Trace:
        return trace._replace(labels=[stamps.get(label, label) for label in trace.labels])

    return [s._replace(traces=[*map(dated, s.traces)]) for s in schedules], [*map(dated, others)]


def stamps_of(model: Any, time: Any) -> dict[Any, Any]:
    """The timestamp of each step, if the model counts its steps and keeps them as oemof does."""
    index: Any = getattr(getattr(model, "es", None), "timeindex", None)
    if has_blocks(model) or not is_pandas(index, "DatetimeIndex"):
        return {}
    fits = len(index) - len(time) in (0, 1) and list(time) == list(range(len(time)))
    return dict(enumerate(index)) if fits else {}


def _control_traces(
    name: str, is_vector: bool, points: list[Any], variables: list[Any], locate: Locator
) -> list[Trace]:
    """One trace, or one for each component of a vector control."""
    width = len(variables) // len(points)
    orders = np.array([locate(variable).order for variable in variables[::width]])
    values = _values(variables)
    values = np.where(np.abs(values - values.round()) <= INTEGRALITY, values.round() + 0.0, values)
    names = [f"{name}[{i}]" for i in range(width)] if is_vector else [name]
    return [
        Trace(own, name, points, orders, variables[i::width], values[i::width])
        for i, own in enumerate(names)
    ]


def _variable_traces(model: Any, blocks: list[TVControlData], locate: Locator) -> list[Trace]:
    """Of the user's variables that have a time, in the order of their declaration."""
    ours = {id(block.u) for block in blocks} | {id(block.component("mip")) for block in blocks}
    members: dict[Series, list[tuple[float, Any, Any]]] = defaultdict(list)
    own = (block.component_objects(pyo.Var, descend_into=False) for block in active_blocks(model))
    for component in chain.from_iterable(own):
        if component.is_reference() or ours & {id(component), id(component.parent_block())}:
            continue
        for variable in in_order(component.values()):
            series, label, order = locate(variable)
            if label is not None:
                members[series].append((order, label, variable))
    traces = []
    for series, points in members.items():
        orders, labels, variables = map(list, zip(*sorted(points, key=_order), strict=True))
        family = ".".join(name for name, _ in series)
        traces.append(
            Trace(name_of(series), family, labels, np.array(orders), variables, _values(variables))
        )
    return traces


def _order(point: tuple[float, Any, Any]) -> float:
    return point[0]


def _values(variables: list[Any]) -> Floats:
    return np.array([variable.value for variable in variables], float)
