"""The keywords of a `TVControl`, which may be rules, dicts, Series or Pyomo components."""

import inspect
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base.component import Component, ComponentData
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.set import SetData

from ..errors import ModelError
from ..problem.sizes import MAX_CELLS
from ..subproblem.arguments import MAX_LEVELS
from .declaration import Declaration, sorted_levels
from .labels import as_dict, is_pandas, is_timestamp, listed
from .quantities import is_pyomo

_BY_LEVEL = ("min_dwell", "max_dwell")
_TABLES = (*_BY_LEVEL, "switch_cost")
_COSTS = ("beta", "switch_cost")
_LISTS = ("levels", "forbidden")


class _Shared(NamedTuple):
    """A table that every member takes whole, although it looks like one by member."""

    table: Any


def reusable(name: str, given: Any) -> Any:
    """An argument in a form that can be read again and again, as a generator cannot."""
    if not isinstance(given, Iterator):
        return given
    return listed(given, MAX_LEVELS if name == "levels" else MAX_CELLS, name)


def stored(name: str, given: Any) -> Any:
    """One control's argument, as its `Declaration` keeps it."""
    if name == "forbidden" and isinstance(given, Iterable) and not isinstance(given, Mapping):
        return list(given)
    if name in _TABLES and is_pandas(given, "Series"):
        return as_dict(given, name)
    return dict(given.items()) if name in _TABLES and _is_indexed(given) else given


def refuse_data_by_time(component: Any) -> None:
    """Periods and members are often both numbered, so a table by time could pass for another."""
    tables = {
        name: given
        for name, given in component._arguments.items()
        if name not in ("time", *_LISTS) and _is_table(given)
    }
    for name, given in list(tables.items()):
        if isinstance(given, Mapping):
            tables |= {f"{name}[{key}]": entry for key, entry in given.items() if _is_table(entry)}
    for name in _COSTS:
        given = component._arguments.get(name)  # a model that was pickled earlier may lack it
        for cost in given.values() if isinstance(given, Mapping) else [given] * (name == "beta"):
            if isinstance(cost, list) or (isinstance(cost, np.ndarray) and cost.ndim):
                raise ValueError(
                    f"{name} has a sequence where it takes one number for the whole horizon. "
                    f"{_advice(name)} For a cost by member, give a dict."
                )
    if not tables:
        return
    members = component.index_set()
    times = {id(time): time for time in (_share(component, index, "time") for index in members)}
    for name, table in tables.items():
        is_by_level = name in _BY_LEVEL and not _is_indexed(table)
        if any(_is_by_time(table, time, members) for time in times.values()) and not (
            is_by_level and _are_levels(component, list(table.keys()))
        ):
            raise ValueError(
                f"{name} is indexed by time, but holds for the whole horizon. {_advice(name)} If "
                "the table is by member, give a rule such as lambda m, i: table[i]."
            )


def _advice(name: str) -> str:
    if name.startswith(_COSTS):
        return "Write a cost by time in the objective, as cost[t] * started(t)."
    return "Write a rule that changes in time as a constraint on u[t], started(t) and stopped(t)."


def _is_by_time(table: Any, time: Any, members: Any) -> bool:
    if is_pandas(table, "Series") and len(table) and is_timestamp(table.index[0]):
        return not any(label in members for label in table.index)
    if _is_indexed(table):
        if any(factor is time for factor in members.subsets()):
            return False
        if any(time is factor or time is factor.domain for factor in table.index_set().subsets()):
            return True
    is_finite = time.isfinite() if isinstance(time, SetData) else isinstance(time, Collection)
    keys = table.index_set() if _is_indexed(table) else table.keys()
    if not is_finite or not isinstance(keys, Collection) or len(keys) != len(time):
        return False
    labels = set(keys)
    is_time = all(isinstance(label, Hashable) and label in labels for label in time)
    return is_time and labels != set(members)


def classify(component: Any) -> None:
    """Decide, once for all members of an indexed block, which tables are by member."""
    arguments = component._arguments
    for name, given in arguments.items():  # `levels` comes before the tables by level
        if is_pandas(given, "Series") and _is_by_member(component, name, given):
            arguments[name] = as_dict(given, name)
        if name == "switch_cost" and (_is_indexed(given) or is_pandas(given, "Series")):
            arguments[name] = stored(name, given)
        if isinstance(arguments[name], Mapping):
            arguments[name] = _classified(component, name, is_pandas(given, "Series"))


def _is_by_member(component: Any, name: str, series: Any) -> bool:
    """A Series of levels, or of forbidden pairs, can also be just a list of them."""
    if name not in _LISTS:
        return True
    holds_lists = all(entry is None or isinstance(entry, Collection) for entry in series)
    return holds_lists and any(key in component.index_set() for key in series.index)


def _classified(component: Any, name: str, was_series: bool) -> Any:
    table, indices = component._arguments[name], component.index_set()
    strangers = [key for key in table if key not in indices]
    is_flat = not any(map(_is_table, table.values()))
    by_pair = name == "switch_cost" and all(isinstance(key, tuple) for key in table)
    if (is_flat or strangers) and (
        by_pair or (name in _BY_LEVEL and _are_levels(component, table))
    ):
        if not is_flat:
            return _transposed(table, indices, name)
        if was_series and table and not strangers and not by_pair:
            raise ValueError(
                f"the labels of the Series {name} are both indices of the block and levels. "
                f"Give a rule instead, such as {name}=lambda m, i: series[i]."
            )
        return _Shared(table)
    if strangers and name not in ("time", "levels", "beta"):
        raise ValueError(
            f"the dict {name} has the key {strangers[0]!r}, which is not one of the block's "
            f"indices{' or levels' if name in _BY_LEVEL else ''}."
        )
    return table


def _transposed(table: Mapping[Any, Any], members: Any, name: str) -> dict[Any, Any]:
    """A table by member, from one such as ``{1: units.min_up, 0: units.min_down}``."""
    shares: dict[Any, Any] = {member: {} for member in members}
    for key, entry in table.items():
        column = stored(name, entry) if _is_table(entry) else dict.fromkeys(shares, entry)
        for member, value in column.items():
            if member not in shares:
                raise ValueError(
                    f"{name}[{key}] has the key {member!r}, which is not an index of the block."
                )
            shares[member][key] = value
    return shares


def _is_table(given: Any) -> bool:
    return isinstance(given, Mapping) or _is_indexed(given) or is_pandas(given, "Series")


def _are_levels(component: Any, keys: Collection[Any]) -> bool:
    """Whether some member has all of `keys` among its levels."""
    return any(
        set(keys) <= set(Declaration(sorted_levels(_share(component, member, "levels"))).labels)
        for member in component.index_set()
    )


def arguments_of(component: Any, index: Any) -> dict[str, Any]:
    """The keywords for the member `index` of a block."""
    given = {name: stored(name, _share(component, index, name)) for name in component._arguments}
    for name in _TABLES:
        if isinstance(table := given.get(name), Mapping) and any(map(_is_rule, table.values())):
            given[name] = {
                key: _applied(entry, component, index, name) if _is_rule(entry) else entry
                for key, entry in table.items()
            }
    return given


def _is_rule(given: Any) -> bool:
    return (
        callable(given) and not is_pyomo(given) and not isinstance(given, Component | ComponentData)
    )


def _applied(rule: Any, component: Any, index: Any, name: str) -> Any:
    indices = () if index is None else index if type(index) is tuple else (index,)
    try:
        return rule(component.parent_block(), *indices)
    except TypeError as error:
        if error.__traceback__.tb_next or not inspect.isfunction(rule):  # type: ignore[union-attr]
            raise  # the fault is within the rule
        advice = "" if name in ("time", *_LISTS) else f" {_advice(name)}"
        raise ValueError(
            f"the rule for {name} takes {inspect.signature(rule)}, but gets the model and the "
            f"block's {len(indices)} indices, and no time.{advice}"
        ) from None


def _share(component: Any, index: Any, name: str) -> Any:
    """One member's share of an argument, which may be a rule, a dict or an indexed component."""
    given = component._arguments[name]
    if isinstance(given, _Shared):
        return given.table
    if _is_rule(given):
        return _applied(given, component, index, name)
    if not component.is_indexed() or not (isinstance(given, Mapping) or _is_indexed(given)):
        return given
    if index in (given if isinstance(given, Mapping) else given.index_set()):
        return given[index]
    is_optional = name not in ("time", "levels", "beta") or (
        name == "beta" and _share(component, index, "switch_cost") is not None
    )
    if not is_optional or _is_indexed(given):
        kind = "dict" if isinstance(given, Mapping) else "component"
        raise ModelError(
            f"{component.name}: the {kind} {name} has no entry for the index {index!r}."
        )
    return 1 if name == "norm" else None


def _is_indexed(given: Any) -> bool:
    return isinstance(given, IndexedComponent) and given.is_indexed()
