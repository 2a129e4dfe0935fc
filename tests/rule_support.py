"""Random operating rules, and what they mean."""

import itertools
import math
from collections import Counter

import numpy as np
import support

from pyomo_tvint.modelling.declaration import Declaration
from pyomo_tvint.subproblem import Limits, Transitions
from pyomo_tvint.subproblem.dp import rule_graph
from pyomo_tvint.subproblem.rules.automaton import initial_state, next_state
from pyomo_tvint.subproblem.rules.forms import BROKEN


def random_rules(random, levels):
    """Each rule half of the time. The dwell times are, nearly are, or are not cell multiples."""
    dwell = [0.1, 0.1 + 0.2, 0.25, 0.4, 0.6, 5.0]
    pairs = list(itertools.permutations(levels, 2))
    rules = {
        "previous": levels[random.integers(len(levels))],
        "held_for": random.choice([0, 0.1, 0.15, 0.3]),
        "min_dwell": random.choice(dwell)
        if random.random() < 0.5
        else {level: random.choice(dwell) for level in levels[1:]},
        "max_switches": int(random.integers(4)),
        "forbidden": [pairs[index] for index in random.integers(len(pairs), size=2)],
    }
    rules["max_dwell"] = (
        random.choice(dwell[1:])
        if random.random() < 0.5
        else {level: random.choice(dwell) for level in levels[1:]}
    )
    rules["switch_window"] = random.choice(dwell[:-1])
    # Costs so uneven break the triangle inequality.
    rules["switch_cost"] = {pair: random.choice([0, 0.05, 0.3, 2]) for pair in pairs[1:]}
    rules = {name: rule for name, rule in rules.items() if random.random() < 0.55}
    needs = {"held_for": "previous", "switch_window": "max_switches"}
    return {name: rule for name, rule in rules.items() if needs.get(name, name) in rules}


def random_widths(random, cells):
    return random.choice([0.1, 0.2, 0.3], cells) if random.random() < 0.5 else np.full(cells, 0.1)


def as_control(count, rules):
    return Declaration(np.arange(count), 0.2, **rules).control("c")


def obeys(schedule, widths, max_dwell=math.inf, switch_window=None, switch_cost=None, **rules):
    """All operating rules, from their wording."""
    most = None if switch_window is None else rules.pop("max_switches")
    last, age, now, switches = rules.get("previous"), rules.get("held_for", 0), 0, Counter()
    for level, width in zip(schedule, widths, strict=True):
        if last not in (None, level) and most is not None:
            switches[math.floor(now / switch_window + 1e-9)] += 1
        last, age, now = level, width + (age if level == last else 0), now + width
        longest = max_dwell.get(level, math.inf) if isinstance(max_dwell, dict) else max_dwell
        if age > longest + 1e-9:
            return False
    return all(n <= most for n in switches.values()) and support.obeys(schedule, widths, **rules)


def paid(schedule, beta=0, previous=None, switch_cost=None, **rules):
    """What the switches cost."""
    moves = itertools.pairwise([previous, *schedule])
    costs = sum((switch_cost or {}).get(move, 0) for move in moves)
    return beta * support.variation(schedule, 1, previous) + costs


def least_cost(slopes, widths, levels, beta=0, **rules):
    """The optimum of a linear cost by enumeration; None if the rules admit no schedule."""
    schedules = itertools.product(levels, repeat=len(slopes))
    admitted = (u for u in schedules if obeys(u, widths, **rules))
    return min((np.dot(slopes, u) + paid(u, beta, **rules) for u in admitted), default=None)


def alone(switching):
    return Transitions([switching], np.arange(len(switching.jump))[:, None])


def by_check(switching, paths):
    return paths[switching.charge(paths) < np.inf]


def by_automaton(switching, paths):
    rules = alone(switching).rules
    reached = {(): initial_state(rules, 0)}
    for cell in range(paths.shape[1]):
        reached = {
            (*path, level): following
            for path, state in reached.items()
            for level in range(len(switching.jump))
            if (following := next_state(rules, 0, cell, state, level)) != BROKEN
        }
        assert max(reached.values(), default=0) < len(switching.jump) * rules.memories()[0]
    return reached


def by_graph(switching, paths):
    cell, mode, first, head = rule_graph.build(alone(switching), paths.shape[1], Limits())

    def onward(node):
        if cell[node] == paths.shape[1]:
            yield ()
        assert np.all(head[first[node] : first[node + 1]] > node)
        for to in head[first[node] : first[node + 1]]:
            yield from ((mode[to],) * (cell[to] - cell[node]) + rest for rest in onward(to))

    return onward(0)
