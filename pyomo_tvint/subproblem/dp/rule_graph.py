"""The graph of all schedules that obey the rules.

A node is a cell boundary with the state of each control's automaton. An arc holds a mode until the
first control may switch again. A control on its own is therefore never locked at a node: its dwell
time lengthens the arcs and adds no states. `run_graph` does the same for a longest dwell time.
"""

import math
from typing import NamedTuple

import numpy as np

from ...runtime.compiled import Ints
from ...runtime.hash_tables import HASH_MULTIPLIER
from ...runtime.lean import in_place
from ..problem import Limits, Switching, Transitions
from ..rules.automaton import Rules, hold, next_state, release
from ..rules.forms import BROKEN
from . import run_graph

# Per node and arc: the graph, its costs, and the core cut from it.
_NODE_BYTES, _ARC_BYTES = 90, 48
_LATEST, _COUNT = range(2)  # of the arcs that wait for a cell


class RuleGraph(NamedTuple):
    """Nodes in the order of their `cell`; the arcs of node v are ``first[v]:first[v + 1]``."""

    cell: Ints
    mode: Ints
    first: Ints
    head: Ints


def arc_bound(moves: Transitions, cells: int) -> float:
    """An upper bound on the number of arcs, cheap to compute; an estimate under a `LevelGraph`."""
    return _size_bound(moves, cells)[1]


def build(moves: Transitions, cells: int, limits: Limits) -> RuleGraph:
    nodes, arcs = _size_bound(moves, cells)
    if _goes_by_runs(moves):
        limits.require(nodes * _NODE_BYTES + arcs * _ARC_BYTES)
        return RuleGraph(*run_graph.build(moves.controls[0], cells))
    memories = moves.rules.memories()
    if math.prod(memories.tolist()) * len(moves.modes) >= 2**63:  # a state is one integer
        limits.require(math.inf)
    if not any(control.graph for control in moves.controls):
        limits.require(nodes * _NODE_BYTES + arcs * _ARC_BYTES)
    most = min(limits.memory / _ARC_BYTES, 2**30)
    room = int(min(arcs, most)) + len(moves.modes)
    while (graph := _explored(moves, memories, cells, room)) is None:
        limits.require(max(room * _ARC_BYTES, limits.memory + 1) if room >= most else 0)
        limits.check()
        room = int(min(4 * room, most + 1))
    limits.require(len(graph.cell) * _NODE_BYTES + len(graph.head) * _ARC_BYTES)
    return graph


def _goes_by_runs(moves: Transitions) -> bool:
    first = moves.controls[0]
    is_plain = first.graph is None and first.own is None
    return is_plain and first.max_dwell is not None and moves.modes.shape == (len(first.jump), 1)


def _size_bound(moves: Transitions, cells: int) -> tuple[float, float]:
    if _goes_by_runs(moves):
        return run_graph.size_bound(moves.controls[0], cells)
    memories = moves.rules.memories(unlocked=len(moves.controls) == 1)
    nodes = float(cells) * len(moves.modes) * math.prod(memories.tolist())
    # The estimate suits the signals of a widened control. Counters of several controls defy it.
    counted = [c for c in moves.controls if c.own is not None or len(moves.controls) == 1]
    shares = math.prod(map(_open_share, counted))
    return nodes * shares, nodes * len(moves.modes) * shares**2


def _open_share(control: Switching) -> float:
    """The share of the pairs of a node and a level that the control's `LevelGraph` allows."""
    if (graph := control.graph) is None:
        return 1.0
    arcs = np.array([np.count_nonzero(layer != BROKEN) for layer in graph.layers])
    return float(arcs[graph.layer_of].mean()) / (graph.width * graph.levels)


def _explored(moves: Transitions, memories: Ints, cells: int, room: int) -> RuleGraph | None:
    """None if there are more arcs than `room`. Only the part of an array in use takes memory."""
    graph = RuleGraph(*(np.empty(room + 2, np.int64) for _ in RuleGraph._fields))
    keys, table = np.empty(room + 1, np.int64), np.empty(2 * room + 2, np.int32)
    waiting, earlier = np.zeros((cells + 1, 2), np.int64), np.empty(room, np.int32)
    steps = np.empty((2, len(memories), moves.rules.moves.shape[1]), np.int64)
    nodes, arcs = _explore(
        moves.modes, moves.rules, memories, graph, keys, waiting, earlier, table, steps
    )
    cell, mode, first, head = graph
    return RuleGraph(cell[:nodes], mode[:nodes], first[: nodes + 1], head[:arcs]) if nodes else None


@in_place
def _explore(
    modes: Ints,
    rules: Rules,
    memories: Ints,
    graph: RuleGraph,
    keys: Ints,
    waiting: Ints,
    earlier: Ints,
    table: Ints,
    steps: Ints,
) -> tuple[int, int]:
    """Fill in `graph`, and return the numbers of its nodes and arcs, or zeros if it is too small.

    A node's key holds its mode and the memory of each control. Until the cell of an arc's head has
    its turn, `head` holds that key, and the arc is in a list: from `waiting`, through `earlier`.
    """
    cell_of, mode_of, first, head = graph
    (choices, controls), cells = modes.shape, len(waiting) - 1
    # By control and level: the state one cell later, and the cell in which it may switch again.
    after, free_at = steps[0], steps[1]
    keys[0], done, nodes, arcs = 0, 0, 1, 0
    for cell in range(cells + 1):
        arc, count, bits = waiting[cell, _LATEST], waiting[cell, _COUNT], 1
        while 1 << bits <= count:
            bits += 1
        for place in range(1 << bits):
            table[place] = -1
        for _ in range(count):
            # Keys that fit in the table, as most do, never collide.
            place = (
                head[arc] + ((head[arc] >> bits) * HASH_MULTIPLIER >> (64 - bits)) & (1 << bits) - 1
            )
            while table[place] >= 0 and keys[table[place]] != head[arc]:
                place = (place + 1) & (1 << bits) - 1
            if table[place] < 0:
                table[place], keys[nodes] = nodes, head[arc]
                nodes += 1
            head[arc], arc = table[place], earlier[arc]

        for node in range(done, nodes):
            state, last = divmod(keys[node], choices)
            cell_of[node], mode_of[node], first[node] = cell, last, arcs
            if cell == cells:
                continue
            for control in range(controls - 1, -1, -1):
                levels = rules.controls[control].levels
                state, memory = divmod(state, memories[control])
                before = memory * levels + modes[last, control]
                for level in range(levels):
                    own = after[control, level] = next_state(rules, control, cell, before, level)
                    free_at[control, level] = (
                        own if own < 0 else release(rules, control, cell + 1, own)
                    )
            for mode in range(choices):
                until, state = cells, 0
                for control in range(controls):
                    until = min(until, free_at[control, modes[mode, control]])
                if until == BROKEN:
                    continue
                for control in range(controls):
                    level = modes[mode, control]
                    own = after[control, level]
                    if until > cell + 1:
                        own = hold(rules, control, cell + 1, own, level, until)
                    if own == BROKEN:
                        break
                    state = state * memories[control] + own // rules.controls[control].levels
                else:
                    if arcs == len(earlier):
                        return 0, 0
                    head[arcs], earlier[arcs] = state * choices + mode, waiting[until, _LATEST]
                    waiting[until, _LATEST] = arcs
                    waiting[until, _COUNT] += 1
                    arcs += 1
        done = nodes
    first[nodes] = arcs
    return nodes, arcs
