"""Giving every leaf of the expression graph a slot in the array of values."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import ModelError
from ..modelling.order import in_order
from ..modelling.signals import signals_of
from ..problem.lowering import Signal
from ..runtime.compiled import Floats, Ints
from ..tape.tables import LinearTable
from .reader import Graph, Leaves
from .survey import Port

PARTS = 2  # of a penalty: the total variation, and the sum of the switch costs


class Timeline(NamedTuple):
    """The ports that share a grid; `slots` has a row per cell and a column per component.

    The components of a port are those of its `u`, its signals, and then its further series.
    """

    ports: list[int]
    edges: Floats
    slots: Ints


class Layout:
    """The slots, in order: zero, controls, unknowns, parts of the penalties, inputs, numbers.

    `inputs` are the fixed variables and the parameters, whose values each solve reads anew.
    The `numbers` begin with the arrays of the tables.
    `signals` has, for each port, the kinds of start and stop that the model uses.
    """

    def __init__(self, graph: Graph, ports: list[Port], kept: Sequence[list[Signal]]) -> None:
        """The first ports have the signals `kept` even if no row reads them any longer."""
        self.slot_of_node = np.zeros(len(graph.opcode), np.int64)
        self.timelines: list[Timeline] = []
        self.port_slots: list[Ints] = [np.empty(0, int)] * len(ports)
        self.size = 1
        self.linear_tables: dict[int, LinearTable] = {}
        port_of = {id(port.block): index for index, port in enumerate(ports)}
        self._switched = graph.signals.objects
        self._meanings = signals_of(self._switched)
        used = [set(signals) for signals in kept] + [set() for _ in ports[len(kept) :]]
        for term, signal in zip(self._switched, self._meanings, strict=True):
            if id(term.block) not in port_of:
                raise ModelError(
                    f"{term} is used, but {term.block.name} is not an active part of the model "
                    "being solved. Activate it, or remove the term."
                )
            used[port_of[id(term.block)]].add(signal)
        self.signals = [sorted(signals) for signals in used]
        self.signal_slots: list[Ints] = [np.empty(0, int)] * len(ports)
        self._place_controls(ports)
        for node, term, signal in zip(*graph.signals, self._meanings, strict=True):
            if (cell := term.cell()) is not None:
                port = port_of[id(term.block)]
                self.slot_of_node[node] = self.signal_slots[port][
                    cell, self.signals[port].index(signal)
                ]
        self.controls = slice(1, self.size)

        slot_of = {
            id(variable): slot
            for port, slots in zip(ports, self.port_slots, strict=True)
            for variable, slot in zip(port.members, slots.tolist(), strict=True)
        }
        others = in_order(v for v in _distinct(graph.variables) if id(v) not in slot_of)
        self.variables = [variable for variable in others if not variable.fixed]
        self.fixed = [variable for variable in others if variable.fixed]
        self.unknowns = self._place(self.variables, slot_of)
        self.variations = slice(self.size, self.size + PARTS * len(ports))
        self.size = self.variations.stop
        self.parameters = _distinct(graph.parameters)
        self.inputs = self._place(self.fixed + self.parameters, slot_of)
        for leaves in (graph.variables, graph.parameters):
            self.slot_of_node[leaves.nodes] = [slot_of[id(leaf)] for leaf in leaves.objects]
        for node, term in zip(*graph.variations, strict=True):
            if id(term.block) not in port_of or term.is_substituted:
                raise ModelError(
                    f"{term.block.name}.tv is used, but {term.block.name} is not an active part of "
                    "the model being solved. Activate it, or remove its penalty."
                )
            place = PARTS * port_of[id(term.block)] + term.part
            self.slot_of_node[node] = self.variations.start + place

        arrays = self._place_arrays(graph.arrays)
        numbers = np.array([2.0, *graph.numbers.objects], float)
        numbers, index = np.unique(numbers, return_inverse=True)
        self.two = self.size + int(index[0])
        self.slot_of_node[graph.numbers.nodes] = self.size + index[1:]
        self.size += len(numbers)
        self.numbers = np.concatenate([*arrays, numbers])

    def has_same_signals(self) -> bool:
        """Whether each `after` that is a Param still has its value."""
        return signals_of(self._switched) == self._meanings

    def _place_controls(self, ports: list[Port]) -> None:
        by_grid: dict[bytes, list[int]] = {}
        for index, port in enumerate(ports):
            by_grid.setdefault(port.edges.tobytes(), []).append(index)
        for members in by_grid.values():
            edges = ports[members[0]].edges
            widths = [
                [ports[m].width, len(self.signals[m]), len(ports[m].further)] for m in members
            ]
            stops = np.cumsum(widths)
            slots = self.size + np.arange((len(edges) - 1) * stops[-1]).reshape(-1, stops[-1])
            parts = np.split(slots, stops[:-1], axis=1)
            for place, member in enumerate(members):
                own, self.signal_slots[member], further = parts[3 * place : 3 * place + 3]
                series = zip(further.T, ports[member].further, strict=True)
                self.port_slots[member] = np.concatenate(
                    [own[ports[member].cells].ravel(), *(at[list(cells)] for at, cells in series)]
                )
            self.timelines.append(Timeline(members, edges, slots))
            self.size += slots.size

    def _place_arrays(self, leaves: Leaves) -> list[Floats]:
        """An array's own slot says where its entries begin. Its length and the entries follow."""
        slot_of, contents = {}, []
        for array in _distinct(leaves):
            slot_of[id(array)] = self.size
            if array.table is not None:
                self.linear_tables[self.size] = array.table
            contents.append(np.append([self.size + 2, len(array.entries)], array.entries))
            self.size += len(contents[-1])
        self.slot_of_node[leaves.nodes] = [slot_of[id(array)] for array in leaves.objects]
        return contents

    def _place(self, objects: list[Any], slot_of: dict[int, int]) -> slice:
        start, self.size = self.size, self.size + len(objects)
        slot_of.update(zip(map(id, objects), range(start, self.size), strict=True))
        return slice(start, self.size)


def _distinct(leaves: Leaves) -> list[Any]:
    return list(dict(zip(map(id, leaves.objects), leaves.objects, strict=True)).values())
