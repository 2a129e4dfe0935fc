"""The two passes of the recursion, over some cells at a time.

The cost to go V of a node is a function of the store s. Backward, over the node's arcs::

    V(s) = min of  price + before(s) + change(kept * s - s') + after(s') + V'(s')

where V' is that of the arc's target. Forward, the arc and the s' that attain it are taken.
"""

from typing import NamedTuple

import numpy as np

from ...runtime.compiled import Floats, Ints
from ...runtime.hash_tables import HASH_MULTIPLIER
from ...runtime.lean import in_place, inlined, inner
from ..structure.graph import ARCS, CASES, CHOICES, NODES, Graph
from ..structure.stages import CONTINUOUS, INTEGERS, Stages
from .pieces import (
    AT_LEFT,
    AT_RIGHT,
    LEFT,
    RIGHT,
    add,
    convolve,
    copy,
    lowest,
    merge_downward,
    minimum,
    noise,
    put,
    substitute,
)
from .stage_costs import AFTER, BEFORE, CHANGE, StageCosts

# The entries of `Scratch.state`: the depth of `merge_downward`, its calls, and the pieces handled.
DEPTH, MERGES, HANDLED = range(3)
_NO_ROOM = -1
_LENIENCE = 8  # times `near`: how far the backward pass may have moved the end of a piece


class Layers(NamedTuple):
    """The cost to go from the edge `first` on. Node i of them has the `pieces` in ``spans[i]``.

    Nodes with the same future share their pieces. Those of the first edge come last.
    """

    first: int
    spans: Ints
    pieces: Floats


class Scratch(NamedTuple):
    """Work arrays for one cell.

    A *step* is the cost to go of a target node, taken back through the LP of one case. Arcs with
    the same target and case share a step. `step_spans` locates each step's pieces in `steps`.
    `listed` has the steps of each node in turn, up to the node's entry in `ends`, and `prices` what
    the node pays for each. `place` is where each step was listed last.
    """

    functions: Floats
    steps: Floats
    step_spans: Ints
    listed: Ints
    prices: Floats
    place: Ints
    ends: Ints
    tables: Ints
    state: Floats

    @classmethod
    def of(cls, graph: Graph) -> "Scratch":
        arcs = int(np.diff(graph.starts[:-1, [NODES, ARCS]], axis=0).max()) + 1
        listed, place, ends = np.zeros((3, arcs), np.int64)
        functions, steps = np.empty((3, 2048, 4)), np.empty((2048 + 32 * arcs, 4))
        spans, tables = np.zeros((arcs, 2), np.int64), np.zeros((3, 4 * arcs), np.int64)
        return cls(
            functions, steps, spans, listed, np.zeros(arcs), place, ends, tables, np.zeros(3)
        )

    def larger(self) -> "Scratch":
        functions, steps = np.empty((3, 2 * self.functions.shape[1], 4)), 2 * len(self.steps)
        return self._replace(functions=functions, steps=np.empty((steps, 4)))


@in_place
def price_arcs(
    stages: Stages, graph: Graph, cost: Floats, unit: float, only: Ints, prices: Floats
) -> None:
    """Fill in each arc's cost of switching and of its integers.

    If `only` holds a schedule, the arcs that depart from it cost inf.
    """
    controls = only.shape[1]
    for cell in range(len(stages.starts) - 1):
        first, stop = stages.starts[cell, INTEGERS], stages.starts[cell, CONTINUOUS]
        place = graph.starts[cell, CHOICES]
        for arc in range(graph.starts[cell, ARCS], graph.starts[cell + 1, ARCS]):
            price = graph.jump[arc] / unit
            for control in range(controls if len(only) else 0):
                price += 0.0 if graph.choices[place + control] == only[cell, control] else np.inf
            for column in range(first, stop):
                price += cost[column] * graph.choices[place + controls + column - first]
            prices[arc], place = price, place + controls + stop - first


@in_place
def backward(
    graph: Graph,
    costs: StageCosts,
    prices: Floats,
    layers: Layers,
    edge: int,
    filled: int,
    most: int,
    near: float,
    scratch: Scratch,
) -> tuple[int, int]:
    """Go back from `edge`, keeping at `most` so many pieces in a function.

    Return the edge reached and the number of pieces `filled`. If that edge is not the first of the
    `layers`, the `scratch` was too small.
    """
    base = graph.starts[layers.first, NODES]
    for cell in range(edge - 1, layers.first - 1, -1):
        first, stop = graph.starts[cell, NODES], graph.starts[cell + 1, NODES]
        if not _take_steps(graph, costs, prices, layers, cell, near, scratch):
            return cell + 1, filled
        twins, before = scratch.tables[2, : 2 * (stop - first)], filled
        for slot in range(len(twins)):
            twins[slot] = -1
        for node in range(stop - first):
            twin, own = _twin(scratch, twins, node), layers.spans[first - base + node]
            if twin < node:
                own[0] = layers.spans[first - base + twin, 0]
                own[1] = layers.spans[first - base + twin, 1]
                continue
            side, count = _least_of_steps(scratch, node, near)
            best = scratch.functions[side]
            if count == _NO_ROOM:
                return cell + 1, before
            if count > most:
                count, depth = merge_downward(best[:count], most, scratch.state[DEPTH], near)
                scratch.state[DEPTH] = depth * (0.9 if 4 * count < 3 * most else 1.0)
                scratch.state[MERGES] += 1
            own[0], own[1] = filled, filled + copy(best[:count], 0.0, layers.pieces[filled:])
            filled += count
    return layers.first, filled


@inner
def _take_steps(
    graph: Graph,
    costs: StageCosts,
    prices: Floats,
    layers: Layers,
    cell: int,
    near: float,
    scratch: Scratch,
) -> bool:
    """Compute each step of a cell once, and list those of each node. False if room runs out."""
    first, stop = graph.starts[cell, NODES], graph.starts[cell + 1, NODES]
    following = layers.spans[stop - graph.starts[layers.first, NODES] :]
    size = 2 * (graph.first_arc[stop] - graph.first_arc[first]) + 1
    keys, found, steps, filled, listed = scratch.tables[0], scratch.tables[1], 0, 0, 0
    for slot in range(size):
        keys[slot] = -1
    for node in range(first, stop):
        own = listed
        for arc in range(graph.first_arc[node], graph.first_arc[node + 1]):
            case, target = graph.starts[cell, CASES] + graph.case[arc], following[graph.target[arc]]
            price = prices[arc] + costs.constant[case]
            if price == np.inf or target[0] == target[1]:
                continue
            key = target[0] * len(costs.shape) + costs.shape[case]
            slot = _slot(key, size)
            while keys[slot] != key and keys[slot] >= 0:
                slot = slot + 1 if slot + 1 < size else 0
            if keys[slot] < 0:
                to_go, out = layers.pieces[target[0] : target[1]], scratch.steps[filled:]
                count = _step(costs, cell, costs.shape[case], to_go, near, scratch, out)
                if count == _NO_ROOM:
                    return False
                scratch.step_spans[steps, 0], scratch.step_spans[steps, 1] = filled, filled + count
                keys[slot], found[slot], scratch.place[steps] = key, steps, -1
                steps, filled = steps + 1, filled + count
            step = found[slot]
            place = scratch.place[step]
            if place >= own:
                scratch.prices[place] = min(price, scratch.prices[place])
            elif scratch.step_spans[step, 0] < scratch.step_spans[step, 1]:
                scratch.listed[listed], scratch.prices[listed] = step, price
                scratch.place[step], listed = listed, listed + 1
        scratch.ends[node - first + 1] = listed
    return True


@inlined
def _slot(key: int, size: int) -> int:
    return (((key + 1) * HASH_MULTIPLIER >> 33) & 0x7FFFFFFF) * size >> 31


@inlined
def _part(costs: StageCosts, shape: int, part: int) -> slice:
    return slice(costs.spans[shape, part - 1], costs.spans[shape, part])


@inner
def _step(
    costs: StageCosts,
    cell: int,
    shape: int,
    to_go: Floats,
    near: float,
    scratch: Scratch,
    out: Floats,
) -> int:
    """Write the cost to go before `cell` to `out`, given one case and the cost `to_go` after it."""
    before = costs.pieces[_part(costs, shape, BEFORE)]
    after = costs.pieces[_part(costs, shape, AFTER)]
    change = costs.pieces[_part(costs, shape, CHANGE)]
    kept = costs.kept[cell]
    room = scratch.functions
    needed = (len(to_go) + len(after) + 1) * (len(change) + 2) + len(before)
    if needed > room.shape[1]:
        return _NO_ROOM
    is_idle = len(after) == 1 and after[0, AT_LEFT] == 0 and after[0, AT_RIGHT] == 0
    is_idle = is_idle and after[0, LEFT] <= to_go[0, LEFT] and to_go[-1, RIGHT] <= after[0, RIGHT]
    at_end = to_go if is_idle else room[0, : add(to_go, after, near, room[0])]
    if len(at_end) == 0:
        return 0
    if kept == 0:
        return copy(before, lowest(at_end)[0], out) if len(before) <= len(out) else _NO_ROOM
    if change[-1, RIGHT] - change[0, LEFT] <= near:
        count = substitute(at_end, kept, -change[0, LEFT], change[0, AT_LEFT], room[2])
    else:
        count = convolve(at_end, change, near, room[2], room[1])
        scratch.state[HANDLED] += 2 * count
        count = substitute(room[1, :count], kept, 0.0, 0.0, room[2])
    scratch.state[HANDLED] += 2 * count
    return add(room[2, :count], before, near, out) if count + len(before) < len(out) else _NO_ROOM


@inlined
def _twin(scratch: Scratch, twins: Ints, node: int) -> int:
    """The first node with the same steps at the same prices."""
    begin, stop, key = scratch.ends[node], scratch.ends[node + 1], 0
    for place in range(begin, stop):
        digits = int(scratch.prices[place] % 1 * 2**30)
        key = (key + scratch.listed[place] + 1) * HASH_MULTIPLIER + digits
    slot = _slot(key, len(twins))
    while twins[slot] >= 0:
        other = scratch.ends[twins[slot]]
        is_same = scratch.ends[twins[slot] + 1] - other == stop - begin
        for offset in range(stop - begin if is_same else 0):
            is_same &= scratch.listed[other + offset] == scratch.listed[begin + offset]
            is_same &= scratch.prices[other + offset] == scratch.prices[begin + offset]
        if is_same:
            return twins[slot]
        slot = slot + 1 if slot + 1 < len(twins) else 0
    twins[slot] = node
    return node


@inlined
def _least_of_steps(scratch: Scratch, node: int, near: float) -> tuple[int, int]:
    """The minimum of a node's steps. Return its index in `functions`, and its number of pieces."""
    side, count, room = 0, 0, scratch.functions
    for place in range(scratch.ends[node], scratch.ends[node + 1]):
        span, price = scratch.step_spans[scratch.listed[place]], scratch.prices[place]
        step = scratch.steps[span[0] : span[1]]
        if 4 * (count + len(step)) > room.shape[1]:
            return side, _NO_ROOM
        if count:
            scratch.state[HANDLED] += count + len(step)
            count = minimum(room[side, :count], step, price, near, room[2], room[1 - side])
            side = 1 - side
        else:
            count = copy(step, price, room[side])
    return side, count


@in_place
def forward(
    stages: Stages,
    graph: Graph,
    costs: StageCosts,
    prices: Floats,
    layers: Layers,
    stop: int,
    near: float,
    room: Floats,
    arcs: Ints,
    levels: Ints,
    values: Floats,
) -> bool:
    """Choose the `arcs` up to the edge `stop`, and fill in their `levels`, integers and stores.

    Return False at a dead end, which can occur where merging has bridged infeasible levels of the
    store.
    """
    near, controls, base = _LENIENCE * near, levels.shape[1], graph.starts[layers.first, NODES]
    for cell in range(layers.first, stop):
        node = graph.starts[cell, NODES] + (graph.target[arcs[cell - 1]] if cell else 0)
        following = layers.spans[graph.starts[cell + 1, NODES] - base :]
        first, store = stages.starts[cell, INTEGERS], stages.starts[cell + 1, INTEGERS] - 1
        level, best = values[first - 1], np.inf
        for arc in range(graph.first_arc[node], graph.first_arc[node + 1]):
            case, target = graph.starts[cell, CASES] + graph.case[arc], following[graph.target[arc]]
            price, shape = prices[arc] + costs.constant[case], costs.shape[case]
            if price == np.inf:
                continue
            put(room[0], 0, level, level, price, price)
            count = add(room[0, :1], costs.pieces[_part(costs, shape, BEFORE)], near, room[1])
            price = lowest(room[1, :count])[0]
            at_end = costs.pieces[_part(costs, shape, AFTER)]
            if costs.kept[cell] != 0:
                change = costs.pieces[_part(costs, shape, CHANGE)]
                count = substitute(change, -1.0, costs.kept[cell] * level, 0.0, room[0])
                at_end = room[1, : add(room[0, :count], at_end, near, room[1])]
            if len(at_end):
                count = add(layers.pieces[target[0] : target[1]], at_end, near, room[2])
                rest, place = lowest(room[2, :count])
                if price + rest + noise(price + rest) < best:
                    best, arcs[cell], values[store] = price + rest, arc, place
        if best == np.inf:
            return False
        size = controls + stages.starts[cell, CONTINUOUS] - first
        begin = graph.starts[cell, CHOICES] + (arcs[cell] - graph.starts[cell, ARCS]) * size
        choice = graph.choices[begin:]
        for control in range(controls):
            levels[cell, control] = choice[control]
        for place in range(controls, size):
            values[first + place - controls] = choice[place]
    return True
