"""The switching of one control as linear constraints.

``chosen[i, l]`` is 1 where cell i has level l. ``flow[i, a]`` is 1 where the control takes arc a
at the start of cell i. Conservation ties the two together. This is a network flow, so the linear
relaxation is tight. Each rule adds its own rows.

The nodes of the network are *classes*: sets of levels that no cost and no rule tells apart.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...runtime.compiled import Floats, Ints
from ..problem import NO_LEVEL, Switching
from ..rules.forms import Flow, LinearRule, Rows
from ..rules.graph import LevelGraph, numbered_in_order


class Formulation(NamedTuple):
    """``lower <= on_chosen @ chosen.ravel() + on_flow @ flow <= upper``, ``flow >= 0``.

    Arc a pays for a switch between the levels ``arcs[a]``. `flow` has all arcs of each cell in
    turn, and then the arcs of any `LevelGraph`. Each of its entries has a `cost` and a `cell`.
    """

    arcs: Ints
    on_chosen: sparse.csr_matrix
    on_flow: sparse.csr_matrix
    lower: Floats
    upper: Floats
    cost: Floats
    cell: Ints


class Network(NamedTuple):
    """The class of each level, the first level of each class, and the arcs.

    Arc a leads from the node ``tail[a]`` to ``head[a]``. The nodes after the classes are hubs.
    """

    class_of: Ints
    firsts: Ints
    tail: Ints
    head: Ints
    arcs: Ints
    is_line: bool = False

    @classmethod
    def line(cls, levels: int) -> "Network":
        """Arcs between neighbours only. The flow is right wherever it is being minimized."""
        each = np.arange(levels)
        arcs = np.argwhere(np.abs(each[:, None] - each) == 1)
        return cls(each, each, arcs[:, 0], arcs[:, 1], arcs, is_line=True)

    @classmethod
    def of(cls, jump: Floats, rules: Sequence[LinearRule]) -> "Network":
        """An arc for each pair of classes, unless hubs need fewer.

        The classes that pay alike for each target share a hub, which has the arcs to the targets.
        """
        levels = len(jump)
        is_single = np.any([rule.singles_out(levels) for rule in rules], axis=0)
        traits = np.column_stack([jump, jump.T, is_single * np.arange(1, levels + 1)])
        firsts, class_of = numbered_in_order(traits)
        jump, count = jump[np.ix_(firsts, firsts)], len(firsts)
        is_pair = ~np.eye(count, dtype=bool)
        pairs = np.argwhere(np.isfinite(jump) & is_pair)
        direct = cls(class_of, firsts, pairs[:, 0], pairs[:, 1], firsts[pairs])
        # A class never switches to itself, so it may be said to pay for that what most others do.
        usual = np.sort(jump, axis=0)[count // 2]
        leaders, hub_of = numbered_in_order(np.where(is_pair, jump, usual))
        source, target = pairs.T
        _, onward = np.unique(hub_of[source] * count + target, return_index=True)
        if 2 * count + len(leaders) + len(onward) >= len(pairs):  # the rows count as well
            return direct
        each = np.arange(count)
        return direct._replace(
            tail=np.append(each, count + hub_of[source[onward]]),
            head=np.append(count + hub_of, target[onward]),
            arcs=firsts[np.vstack([np.column_stack([each, each]), pairs[onward]])],
        )


def formulate(control: Switching, cells: int, exact_flow: bool) -> Formulation:
    """The rows for one control.

    Unless `exact_flow` or a rule needs the true switches, levels on a line get arcs between
    neighbours only, which is far smaller.
    """
    own = np.arange(len(control.jump)) if control.own is None else control.own
    jump = control.jump[: own.max() + 1, : own.max() + 1]
    stated = [*control.keyword_rules, *(control.graph.linear_rules() if control.graph else ())]
    rules = [rule for rule in stated if not isinstance(rule, LevelGraph)]
    is_line = control.additive and not control.has_memory and not exact_flow
    network = Network.line(len(jump)) if is_line else Network.of(jump, rules)
    is_cyclic = control.before is not None
    rows = switching_rows(network, network.class_of[own], control.previous, is_cyclic, rules, cells)
    rows = rows._replace(cost=np.tile(jump[tuple(network.arcs.T)], cells))
    for graph in stated:
        if isinstance(graph, LevelGraph):
            added, cell = graph.flow_rows()
            rows = Formulation(
                rows.arcs,
                sparse.vstack([rows.on_chosen, added.on_chosen], "csr"),
                sparse.block_diag([rows.on_flow, added.on_flow], "csr"),
                np.append(rows.lower, added.upper),
                np.append(rows.upper, added.upper),
                np.append(rows.cost, np.zeros(len(cell))),
                np.append(rows.cell, cell),
            )
    return rows


def switching_rows(
    network: Network,
    class_of_column: Ints,
    previous: int,
    is_cyclic: bool,
    rules: Sequence[LinearRule],
    cells: int,
) -> Formulation:
    """With no costs. A column of `chosen` that stands for no level has the class `NO_LEVEL`."""
    classes, each_cell = len(network.firsts), sparse.identity(cells)
    nodes, hubs = np.arange(classes), np.unique(network.head[network.head >= classes])

    def at(wanted: Ints, given: Ints) -> sparse.csr_matrix:
        return sparse.kron(each_cell, sparse.csr_matrix(wanted[:, None] == given), "csr")

    now = at(nodes, class_of_column)
    leaving, entering = at(nodes, network.tail), at(nodes, network.head)
    is_first = np.arange(cells * classes) < classes
    before = sparse.diags(1.0 * (is_cyclic | ~is_first)) @ now[np.arange(len(is_first)) - classes]
    initial = np.zeros(cells * classes)
    if previous != NO_LEVEL:
        initial[network.class_of[previous]] = 1.0
    is_open = is_first & (previous == NO_LEVEL and not is_cyclic)

    rows = [Rows(now - before, leaving - entering, initial, is_equality=True).take(~is_open)]
    rows.append(Rows(-before, leaving, initial).take(is_open | (not network.is_line)))
    if len(hubs):
        balance = at(hubs, network.head) - at(hubs, network.tail)
        nothing = sparse.csr_matrix((balance.shape[0], now.shape[1]))
        rows.append(Rows(nothing, balance, np.zeros(balance.shape[0]), is_equality=True))
        rows.append(Rows(now, leaving, np.ones(cells * classes)))  # no flow returns to its class
    opening = sparse.diags(1.0 * is_open) @ now
    flow = Flow(
        network.class_of,
        network.firsts,
        previous,
        is_cyclic,
        now,
        before,
        opening,
        entering,
        leaving,
    )
    for rule in rules:
        rows += rule.rows(flow)

    on_chosen, on_flow = (
        sparse.vstack([row[part] for row in rows], "csr", float) for part in (0, 1)
    )
    on_chosen.eliminate_zeros()
    on_flow.eliminate_zeros()
    upper = np.concatenate([row.upper for row in rows]).astype(float)
    is_equality = np.repeat([row.is_equality for row in rows], [len(row.upper) for row in rows])
    cell = np.arange(cells).repeat(len(network.arcs))
    lower = np.where(is_equality, upper, -np.inf)
    return Formulation(network.arcs, on_chosen, on_flow, lower, upper, np.zeros(len(cell)), cell)
