"""Where in time a variable or a constraint lies, from its index or that of its block.

Users index by the control's time set, but also by a list of the same labels, by a set with one
more point for the states, or by pairs of unit and time. Other indices may merely look like times.
"""

from bisect import bisect_left
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.set import SetDifference, SetIntersection
from pyomo.core.expr.visitor import identify_variables
from pyomo.dae import ContinuousSet

from ..modelling.order import indices_of

_LISTS = (pyo.ConstraintList, pyo.VarList)  # their index counts the entries
# The share of the horizon, beyond one step, by which delays may carry a state's set past its ends.
_OVERHANG = 0.1

Series = tuple[tuple[str, tuple[Any, ...]], ...]


class Location(NamedTuple):
    """Components of one `series` differ only in time, and `order` sorts them.

    A series has the name and the other indices of each enclosing block, and then of the component.
    `label` is the time as the user wrote it, or None unless it is certain; `order` may be a guess.
    """

    series: Series
    label: Any
    order: float


def name_of(series: Series) -> str:
    """The component's name without its time, such as ``site[north].level``."""
    return ".".join(
        f"{name}[{','.join(map(str, index))}]" if index else name for name, index in series
    )


class _Axis(NamedTuple):
    """The entries `start` to `stop` of an index are a time label, whose order is in `orders`."""

    start: int
    stop: int
    orders: dict[Any, float]
    is_certain: bool


class _Horizon:
    """The labels of a time set. Increasing numbers are their own order; others are counted."""

    def __init__(self, labels: tuple[Any, ...]) -> None:
        self.labels = labels
        parts = _as_tuple(labels[0])
        self.width = len(parts)
        # A timestamp or a name is that period wherever it stands; a number may count anything.
        self.is_telling = not all(isinstance(part, Real) for part in parts)
        self.is_metric = _are_numbers(labels) and all(a < b for a, b in pairwise(labels))
        orders = labels if self.is_metric else range(1, len(labels) + 1)
        self.orders = dict(zip(labels, map(float, orders), strict=True))

    def orders_of(self, labels: list[Any]) -> dict[Any, float]:
        """Labels of which some are this horizon's. The others take their order from those."""
        if self.is_metric and _are_numbers(labels):
            return {label: float(label) for label in labels}
        places = np.arange(len(labels))
        known = [place for place, label in enumerate(labels) if label in self.orders]
        orders = np.interp(places, known, [self.orders[labels[place]] for place in known])
        orders += places - places.clip(known[0], known[-1])
        return dict(zip(labels, orders.tolist(), strict=True))

    def spans(self, orders: dict[Any, float]) -> bool:
        """Whether these orders keep to the horizon, but for a step or a delay at its ends."""
        first, last = self.orders[self.labels[0]], self.orders[self.labels[-1]]
        margin = (last - first) * (1 / max(1, len(self.labels) - 1) + _OVERHANG)
        return first - margin <= min(orders.values()) and max(orders.values()) <= last + margin


class Locator:
    def __init__(self, time_sets: Sequence[Any]) -> None:
        self._time_sets = list(time_sets)  # held, so that their ids stay theirs
        horizons: dict[tuple[Any, ...], _Horizon] = {}
        self._horizon_of: dict[tuple[int, ...], _Horizon] = {}
        for time in time_sets:
            if (key := tuple(map(id, time.subsets()))) not in self._horizon_of:
                if (labels := tuple(time)) not in horizons:
                    horizons[labels] = _Horizon(labels)
                self._horizon_of[key] = horizons[labels]
        self._horizons = list(horizons.values())
        self._factor_counts = sorted({len(key) for key in self._horizon_of})
        self._known: dict[int, tuple[Location, str, _Axis | None]] = {}
        self._timeless: set[frozenset[Any]] | None = None

    def __call__(self, data: Any) -> Location:
        """The label is None, and the order -inf, for something that has no time."""
        component = data.parent_component()
        if id(component) not in self._known:
            self._known[id(component)] = self._study(component)
        (series, label, order), name, axis = self._known[id(component)]
        index = data.index()
        index = index if type(index) is tuple else () if index is None else (index,)
        if axis is not None:
            start, stop, orders, is_certain = axis
            time = index[start] if stop == start + 1 else index[start:stop]
            if (found := orders.get(time)) is not None:
                label, order = time if is_certain else None, found
                index = index[:start] + index[stop:]
        place = Location((*series, (name, index)), label, order)
        if label is None and component.ctype is pyo.Constraint:
            return self._by_variables(data, place)
        return place

    def orders(self, time: Any) -> list[float]:
        """Of the labels of one of the time sets."""
        return list(self._horizon_of[tuple(map(id, time.subsets()))].orders.values())

    def has_time_index(self, data: Any) -> bool:
        """Whether its time is in its index or its block's, and not only in what it reads."""
        self(data)
        outer, _, axis = self._known[id(data.parent_component())]
        return axis is not None or outer.order > -np.inf

    def step(self, order: float) -> int:
        """The number of an `order` among all the time sets' labels; neighbours differ by one."""
        known = self._all_orders
        return bisect_left(known, order) - (order < known[0])

    @cached_property
    def _all_orders(self) -> list[float]:
        return sorted({order for horizon in self._horizons for order in horizon.orders.values()})

    def _by_variables(self, constraint: Any, place: Location) -> Location:
        """A constraint whose index gives no time has one if all its variables agree on it."""
        times = {self(variable)[1:] for variable in identify_variables(constraint.expr)}
        times = {(label, order) for label, order in times if label is not None}
        return Location(place.series, *times.pop()) if len(times) == 1 else place

    def _study(self, component: Any) -> tuple[Location, str, _Axis | None]:
        block = component.parent_block()
        is_top = block is None or block.parent_block() is None
        outer = Location((), None, -np.inf) if is_top else self(block)
        axis = self._declared_axis(component)
        if axis is None and outer.label is None and component.is_indexed():
            axis = self._similar_axis(component)
        return outer, component.local_name, axis

    def _declared_axis(self, component: Any) -> _Axis | None:
        """A time set among the index sets, or a set that was declared as a part of one."""
        factors = _factors(component)
        keys = [id(self._whole(factor)) for _, factor in factors]
        for first, (start, _) in enumerate(factors):
            for count in self._factor_counts:
                if horizon := self._horizon_of.get(tuple(keys[first : first + count])):
                    return _Axis(start, start + horizon.width, horizon.orders, True)
        return None

    def _whole(self, subset: Any) -> Any:
        """The time set that `subset` was cut from, if any."""
        whole = subset
        while (id(whole),) not in self._horizon_of:
            is_cut = isinstance(whole, SetDifference | SetIntersection)
            outer = whole._sets[0] if is_cut else whole.domain
            if outer is whole or outer is None or not outer.isfinite():
                return subset
            whole = outer
        return whole

    def _similar_axis(self, component: Any) -> _Axis | None:
        """The entries of the index whose values are most like the labels of a time set."""
        index_set = component.index_set()
        keys = indices_of(component) if index_set.isfinite() else component.keys()
        indices = [_as_tuple(key) for key in keys]
        space = [at for at, factor in _factors(component) if isinstance(factor, ContinuousSet)]
        found = []
        for horizon in self._horizons:
            for start in range(min(map(len, indices), default=0) - horizon.width + 1):
                stop = start + horizon.width
                entries = start if horizon.width == 1 else slice(start, stop)
                labels = list(dict.fromkeys(index[entries] for index in indices))
                shared = sum(label in horizon.orders for label in labels)
                needed = 1 if horizon.is_telling else max(1, len(horizon.labels) - 1)
                if shared < needed or start in space:
                    continue
                if horizon.is_telling or frozenset(labels) not in self._timeless_sets(component):
                    orders = horizon.orders_of(labels)
                    is_certain = horizon.is_telling or horizon.spans(orders)
                    found.append(_Axis(start, stop, orders, is_certain))
        if not found:
            return None
        axis = max(found, key=lambda axis: axis.is_certain)
        has_rival = any(other.is_certain and other.start != axis.start for other in found)
        is_doubtful = has_rival or isinstance(component, _LISTS)
        return axis._replace(is_certain=False) if is_doubtful else axis

    def _timeless_sets(self, member: Any) -> set[frozenset[Any]]:
        """The sets that index anything in the model beside a time set: they count other things."""
        if self._timeless is None:
            beside: dict[int, Any] = {}
            for component in member.model().component_objects((pyo.Var, pyo.Constraint)):
                chain = [component]
                while (block := chain[-1].parent_block()) is not None:
                    chain.append(block.parent_component())
                if any(map(self._declared_axis, chain)):
                    beside |= {id(factor): factor for c in chain for _, factor in _factors(c)}
            in_time = {key for keys in self._horizon_of for key in keys}
            self._timeless = {
                frozenset(factor)
                for factor in beside.values()
                if factor.isfinite() and id(self._whole(factor)) not in in_time
            }
        return self._timeless


def _factors(component: Any) -> list[tuple[int, Any]]:
    """The index sets, each with the place in the index at which it starts, as far as is known."""
    factors, start = [], 0
    for factor in component.index_set().subsets() if component.is_indexed() else ():
        factors.append((start, factor))
        if not isinstance(factor.dimen, int):
            break
        start += factor.dimen
    return factors


def _as_tuple(index: Any) -> tuple[Any, ...]:
    return index if type(index) is tuple else (index,)


def _are_numbers(labels: Sequence[Any]) -> bool:
    return all(issubclass(kind, Real) for kind in set(map(type, labels)))
