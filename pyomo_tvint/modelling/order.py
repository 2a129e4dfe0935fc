"""An order for a model's members that is the same in every process.

Pyomo takes a pandas index or a Python set as an unordered set, whose order changes with the hash
seed. Its labels are sorted here, which puts timestamps in the order of time. Pyomo's own `sort`
would not do: it also sorts a product of two lists, and so puts "t10" before "t2".
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import product
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.indexed_component import normalize_index
from pyomo.core.base.set import SetOperator


def is_unordered(component: Any) -> bool:
    return component.is_indexed() and _is_unordered(component.index_set())


def _is_unordered(labels: Any) -> bool:
    if isinstance(labels, SetOperator):
        return labels.isfinite() and any(map(_is_unordered, labels._sets))
    return labels.isfinite() and not labels.isordered()


def indices_of(component: Any) -> Iterable[Any]:
    """All of its finite index set."""
    if not is_unordered(component):
        return component.index_set()
    factors = component.index_set().subsets()
    ordered = (each.sorted_iter() if _is_unordered(each) else each for each in factors)
    return map(normalize_index, product(*ordered))


def in_order(members: Iterable[Any]) -> list[Any]:
    """Those of an unordered component are sorted within the places that they take."""
    ordered, places = list(members), defaultdict(list)
    for place, member in enumerate(ordered):
        places[id(member.parent_component())].append(place)
    for own in places.values():
        if is_unordered(component := ordered[own[0]].parent_component()):
            rank = {index: place for place, index in enumerate(indices_of(component))}
            alike = [ordered[place] for place in own]
            alike.sort(key=lambda member: rank.get(member.index(), 0))
            for place, member in zip(own, alike, strict=True):
                ordered[place] = member
    return ordered


def active_blocks(model: Any) -> list[Any]:
    """The model itself is the first."""
    if not any(map(is_unordered, model.component_objects(pyo.Block, active=True))):
        return list(model.block_data_objects(active=True))
    return list({id(block): block for block in _descent(model)}.values())


def _descent(block: Any) -> Iterator[Any]:
    yield block
    for inner in in_order(block.component_data_objects(pyo.Block, active=True, descend_into=False)):
        yield from _descent(inner)


def active_members(model: Any, kind: Any) -> list[Any]:
    if not any(map(is_unordered, model.component_objects((kind, pyo.Block), active=True))):
        return list(model.component_data_objects(kind, active=True))
    members = (
        member
        for block in active_blocks(model)
        for member in block.component_data_objects(kind, active=True, descend_into=False)
    )
    return in_order({id(member): member for member in members}.values())  # a Reference repeats them
