"""The time set of a model that has no block, and the series of integers along it.

Any position of an index may be time. What tells time from units, places or products is that rows
tie each label to the next: a balance, a ramp or a start reads one variable at neighbouring labels.
A wrong guess costs speed, and never changes what the rows mean.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from ..methods.structure.time import NO_CELL
from ..modelling.order import in_order, is_unordered
from ..runtime.compiled import Ints
from .equations import Equations
from .locator import Locator, Series

_OVERHANG = 0.1  # the share of their labels in which two indices over the same time may differ


class Horizon(NamedTuple):
    """`time` is an ordered Pyomo set. It `is_chained` if rows tie most labels to the next."""

    time: Any
    is_chained: bool


class _Family(NamedTuple):
    """Variables of one name. `keys` are their indices, after those of their blocks.

    `columns` has -1 for a variable that is no unknown.
    """

    keys: list[tuple[Any, ...]]
    variables: list[Any]
    columns: list[int]


class _Axis(NamedTuple):
    """The `labels` at some positions of a family's keys, and how many are tied to the next."""

    labels: list[Any]
    links: int
    family: _Family


def find_horizon(equations: Equations) -> Horizon | None:
    """That of the integer variables, if any of them has an index."""
    reads = equations.incidence[:-1].tocsc()
    families = _families(equations.layout.variables, equations.layout.fixed)
    axes = [axis for family in families for axis in _axes(family, reads)]
    candidates = [axis for axis in axes if _is_integer(axis.family)]
    if not candidates:
        return None
    most_links: dict[frozenset[Any], int] = defaultdict(int)
    for axis in axes:
        labels = frozenset(axis.labels)
        most_links[labels] = max(most_links[labels], axis.links)

    def evidence(axis: _Axis) -> tuple[int, int, int]:
        own = frozenset(axis.labels)
        links = max(links for labels, links in most_links.items() if _are_alike(own, labels))
        # Without links, two positions side by side are more likely a unit and a time.
        is_plain = type(axis.labels[0]) is not tuple
        return links, axis.links, len(axis.labels) * is_plain

    best = max(reversed(candidates), key=evidence)
    return Horizon(_time_set(best), 2 * evidence(best)[0] >= len(best.labels) - 1)


def series_of(
    variables: Sequence[Any], time: Any, locate: Locator
) -> tuple[list[Series], Ints, Ints]:
    """The series among `variables`, and each variable's series and point of `time`.

    The points just outside the horizon are -1 and ``len(time)``. No time is the series `NO_CELL`.
    """
    number_of: dict[Series, int] = {}
    numbers, orders = np.full(len(variables), NO_CELL), np.zeros(len(variables))
    for index, (series, _, order) in enumerate(map(locate, variables)):
        if order > -np.inf:
            numbers[index], orders[index] = number_of.setdefault(series, len(number_of)), order
    known = locate.orders(time)
    return list(number_of), numbers, np.searchsorted(known, orders) - (orders < known[0])


def _families(unknowns: list[Any], fixed: list[Any]) -> list[_Family]:
    column_of = dict(zip(map(id, unknowns), range(len(unknowns)), strict=True))
    components = {id(parent := v.parent_component()): parent for v in unknowns + fixed}
    families: dict[tuple[Any, ...], _Family] = defaultdict(lambda: _Family([], [], []))
    for component in components.values():
        names: tuple[str, ...] = (component.local_name,)
        outer, block = (), component.parent_block()
        while block is not None and block.parent_block() is not None:
            names += (block.parent_component().local_name,)
            outer, block = _as_key(block.index()) + outer, block.parent_block()
        members = component._data.items()
        if is_unordered(component):
            members = [(variable.index(), variable) for variable in in_order(component.values())]
        for index, variable in members:
            key = outer + _as_key(index)
            keys, variables, columns = families[names, len(key)]
            keys.append(key)
            variables.append(variable)
            columns.append(column_of.get(id(variable), -1))
    return list(families.values())


def _as_key(index: Any) -> tuple[Any, ...]:
    return index if type(index) is tuple else () if index is None else (index,)


def _is_integer(family: _Family) -> bool:
    return not (family.variables[0].is_continuous() and family.variables[-1].is_continuous())


def _axes(family: _Family, reads: sparse.csc_matrix) -> Iterator[_Axis]:
    """Each position of the keys, and each pair of neighbours that may be a day and an hour."""
    columns = np.array(family.columns)
    (members,) = (columns >= 0).nonzero()
    entries = reads[:, columns[members]].tocoo()
    rows, members = entries.row.astype(np.int64), members[entries.col]
    ranked = [_ranked(entries) for entries in zip(*family.keys, strict=True)]

    def tied(start: int, stop: int, rank: Ints, count: int) -> Ints:
        """The labels that a row reads together with the next one, in one series."""
        series = np.zeros(len(rank), np.int64)
        for labels, other in ranked[:start] + ranked[stop:]:
            series = np.unique(series * len(labels) + other, return_inverse=True)[1]
        readings = (rows * (series.max() + 1) + series[members]) * (count + 1) + rank[members]
        readings.sort()
        lengths = np.unique(readings // (count + 1), return_counts=True)[1]
        # A sum over most labels, such as that of all units but the fixed ones, knows no neighbours.
        is_local = lengths.repeat(lengths) < min(count, max(3, count / 2))
        return np.unique(readings[:-1][(np.diff(readings) == 1) & is_local[:-1]] % (count + 1))

    for position, (labels, rank) in enumerate(ranked):
        if len(labels) < 2:
            continue
        links = len(tied(position, position + 1, rank, len(labels)))
        yield _Axis(labels, links, family)
        if links or position + 1 == len(ranked):
            continue
        hours, hour = ranked[position + 1]
        codes, joint = np.unique(rank * len(hours) + hour, return_inverse=True)
        both = tied(position, position + 2, joint, len(codes))
        midnights = np.flatnonzero(np.diff(codes // len(hours)))
        pairs = [(labels[code // len(hours)], hours[code % len(hours)]) for code in codes.tolist()]
        yield _Axis(pairs, len(both) if np.isin(midnights, both).all() else 0, family)


def _ranked(entries: Sequence[Any]) -> tuple[list[Any], Ints]:
    """The distinct labels in order, and the place of each entry among them."""
    # By identity first: a framework's nodes may take long to hash, and each stands in many keys.
    objects = dict(zip(map(id, entries), entries, strict=True))
    labels = list(dict.fromkeys(objects.values()))
    if not isinstance(labels[0], str):
        with suppress(TypeError):  # labels that cannot be compared keep the order of their set
            labels = sorted(labels)
    place = dict(zip(labels, range(len(labels)), strict=True))
    place = {key: place[label] for key, label in objects.items()}
    return labels, np.fromiter(map(place.__getitem__, map(id, entries)), np.int64, len(entries))


def _are_alike(one: frozenset[Any], other: frozenset[Any]) -> bool:
    longer = max(len(one), len(other))
    least = longer - max(1, _OVERHANG * longer)
    return min(len(one), len(other)) >= least and len(one & other) >= least


def _time_set(axis: _Axis) -> Any:
    """The user's own set if one has just these labels, so that its name and its subsets count."""
    member = axis.family.variables[0]
    while member is not None:
        component = member.parent_component()
        for factor in reversed([*component.index_set().subsets()] * component.is_indexed()):
            if factor.isfinite() and factor.isordered() and list(factor) == axis.labels:
                return factor
        member = member.parent_block()
    time = pyo.Set(initialize=axis.labels, name="time")
    time.construct()
    return time
