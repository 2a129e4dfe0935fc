"""Small plants with continuous decisions, and their optima by enumeration."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
from rule_support import obeys, paid
from scipy.optimize import linprog

from pyomo_tvint import TVControl

DEMAND = [1.0, 3.5, 0.5, 0.2, 3.0, 2.5]
PRICE = [1.0, 4.0, 2.5, 0.6, 5.0, 1.5]


def boiler(curvature=0, **control):
    """A boiler with a least load feeds a store; heat can also be bought. Linear by default."""
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(len(DEMAND))
    m.c = TVControl(**{"time": m.t, "levels": [0, 1], "beta": 0.3} | control)
    m.demand = pyo.Param(m.t, initialize=dict(enumerate(DEMAND, 1)), mutable=True)
    m.price = pyo.Param(m.t, initialize=dict(enumerate(PRICE, 1)), mutable=True)
    m.load_ = pyo.Var(m.t, bounds=(0, None))
    m.bought = pyo.Var(m.t, bounds=(0, 10))
    m.level = pyo.Var(range(len(DEMAND) + 1), bounds=(0, 2))
    m.level[0].fix(0.4)
    m.least = pyo.Constraint(m.t, rule=lambda m, t: m.load_[t] >= 1.5 * m.c.u[t])
    m.most = pyo.Constraint(m.t, rule=lambda m, t: m.load_[t] <= 3 * m.c.u[t])

    @m.Constraint(m.t)
    def balance(m, t):
        return m.level[t] == 0.9 * m.level[t - 1] + m.load_[t] + m.bought[t] - m.demand[t]

    fuel = sum(m.price[t] * m.load_[t] + 3.7 * m.bought[t] + 0.8 * m.c.u[t] for t in m.t)
    if curvature:
        fuel += curvature * sum(load**2 for load in m.load_.values())
    m.fuel = pyo.Expression(expr=fuel)
    m.cost = pyo.Objective(expr=m.fuel + m.c.penalty)
    return m


def boiler_optimum(cyclic=False, retention=0.9, beta=0.3, **rules):
    """Of the linear `boiler`: one LP in loads, purchases and levels for each schedule."""
    cells = len(DEMAND)
    store = np.eye(cells, cells + 1, 1) - retention * np.eye(cells, cells + 1)
    start = np.zeros(3 * cells + 1)
    start[2 * cells], start[-1] = 1, -cyclic
    rows = np.vstack([np.hstack([np.eye(cells), np.eye(cells), -store]), start])
    sides, cost = [*DEMAND, 0 if cyclic else 0.4], PRICE + [3.7] * cells + [0] * (cells + 1)
    best = math.inf
    for u in itertools.product([0, 1], repeat=cells):
        if obeys(u, [1] * cells, **rules):
            bounds = [(1.5 * on, 3 * on) for on in u] + [(0, 10)] * cells + [(0, 2)] * (cells + 1)
            found = linprog(cost, A_eq=rows, b_eq=sides, bounds=bounds)
            if found.success:
                best = min(best, found.fun + 0.8 * sum(u) + paid(u, beta, **rules))
    return best


def maximizing(model):
    model.cost.set_value(-model.cost.expr)
    model.cost.set_sense(pyo.maximize)
    return model


def random_rules(random, levels):
    """On periods; each rule a third of the time."""
    pairs = list(itertools.permutations(levels, 2))
    rules = {
        "previous": levels[random.integers(len(levels))],
        "held_for": int(random.integers(3)),
        "min_dwell": int(random.integers(2, 4)),
        "max_dwell": {levels[-1]: int(random.integers(2, 5))},
        "max_switches": int(random.integers(1, 4)),
        "switch_window": 3,
        "forbidden": [pairs[random.integers(len(pairs))]],
        "switch_cost": {pair: float(random.choice([0, 0.1, 1])) for pair in pairs},
    }
    rules = {name: rule for name, rule in rules.items() if random.random() < 0.35}
    needs = {"held_for": "previous", "switch_window": "max_switches"}
    return {name: rule for name, rule in rules.items() if needs.get(name, name) in rules}


def random_store(seed, decisions, cells=8, grids=1, curvature=0):
    """Pumps under random rules fill a store within limits, which are sometimes too tight."""
    random = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.t, m.shifts = pyo.RangeSet(cells), pyo.RangeSet(cells // 2)
    levels = [[0, 1], [0, 1, 2], [-1, 0, 2]][random.integers(3)]
    m.c = TVControl(time=m.t, levels=levels, beta=random.random(), **random_rules(random, levels))
    inflow, cost = {t: 1.0 * m.c.u[t] for t in m.t}, m.c.penalty + random.choice([0.1, 50, -7])
    if grids > 1 or random.random() < 0.4:
        time = m.t if grids == 1 else m.shifts
        m.d = TVControl(time=time, levels=[0, 1], beta=0.2, **random_rules(random, [0, 1]))
        cost += m.d.penalty + sum(random.normal() * u for u in m.d.u.values())
        inflow = {t: inflow[t] + 0.6 * m.d.u[t if grids == 1 else (t + 1) // 2] for t in m.t}
    if decisions:
        m.valve = pyo.Var(m.t, bounds=(0, 0.5))
        m.opening = pyo.Constraint(m.t, rule=lambda m, t: m.valve[t] <= 0.3 + 0.2 * m.c.u[t])
        cost += sum(random.normal() * valve for valve in m.valve.values())
        inflow = {t: inflow[t] - m.valve[t] for t in m.t}
    m.x = pyo.Var(range(cells + 1), bounds=(0, random.choice([1.2, 2, 3, 30])))
    m.x[0].fix(1)
    m.draw = pyo.Param(m.t, initialize=lambda m, t: random.uniform(0, 0.9), mutable=True)
    m.balance = pyo.Constraint(
        m.t, rule=lambda m, t: m.x[t] == 0.95 * m.x[t - 1] + inflow[t] - m.draw[t]
    )
    if random.random() < 0.4:
        m.end = pyo.Constraint(expr=m.x[cells] >= 0.8)
    cost += sum(random.normal(0.5) * m.c.u[t] + 0.2 * random.normal() * m.x[t] for t in m.t)
    if curvature:
        cost += curvature * sum((m.x[t] - 1) ** 2 for t in m.t)
    m.cost = pyo.Objective(expr=cost * random.choice([1, 1, 1e-3, 1e4]))
    return maximizing(m) if random.random() < 0.4 else m


def fleet(style, seed=0, units=5, cells=8, limit=3):
    """Heated rooms on one feeder, as "flat" variables, "indexed" blocks or "nested" blocks."""
    random = np.random.default_rng(seed)
    price, loss = random.uniform(0.5, 2, cells + 1), random.uniform(0.3, 0.5, units)
    m = pyo.ConcreteModel()
    m.t, m.units = pyo.RangeSet(cells), pyo.RangeSet(0, units - 1)
    control = {"time": m.t, "levels": [0, 1], "beta": 0.2, "min_dwell": 2}
    if style == "flat":
        m.on, m.x = TVControl(m.units, **control), pyo.Var(m.units, range(cells + 1))
        parts = [(m.on[i], [m.x[i, t] for t in range(cells + 1)], m) for i in m.units]
    else:
        m.house, parts = pyo.Block(m.units), []
        for house in m.house.values():
            room = house
            if style == "nested":
                house.room, house.plant = pyo.Block(), pyo.Block()
                room, house = house.room, house.plant
            house.on, room.x = TVControl(**control), pyo.Var(range(cells + 1))
            parts.append((house.on, list(room.x.values()), room))
    for unit, (on, x, owner) in enumerate(parts):
        if owner.component("heat") is None:
            owner.heat = pyo.ConstraintList()
        x[0].fix(0.8 + 0.15 * unit)
        for t in m.t:
            x[t].bounds = 0, 2.5
            owner.heat.add(x[t] == x[t - 1] + on.u[t] - loss[unit])
    m.feeder = pyo.Constraint(m.t, rule=lambda m, t: sum(on.u[t] for on, _, _ in parts) <= limit)
    energy = sum(price[t] * on.u[t] for on, _, _ in parts for t in m.t)
    m.cost = pyo.Objective(expr=energy + sum(on.penalty for on, _, _ in parts) - 3)
    return m


def modulating_fleet(seed, lag, battery=False, units=4, cells=8):
    """Boilers with a least load. Power of cell t fills the store of the index ``t + lag``."""
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    price, most = random.uniform(1, 3, cells), random.uniform(2, 4, units)
    m.t, m.units = pyo.RangeSet(0, cells - 1), pyo.RangeSet(0, units - 1)
    m.on = TVControl(m.units, time=m.t, levels=[0, 1], beta=0.2, previous=0, min_dwell=2)
    m.store = pyo.Var(m.units, range(lag, cells + lag), bounds=(0, 4))
    m.power, m.rows = pyo.Var(m.units, m.t, bounds=(0, None)), pyo.ConstraintList()
    m.backup = pyo.Var(m.units, m.t, bounds=(0, 0.5 * battery))
    for h, t in m.units * m.t:
        m.rows.add(m.power[h, t] <= most[h] * m.on[h].u[t])
        m.rows.add(m.power[h, t] >= 0.4 * most[h] * m.on[h].u[t])
        before, extra = m.store[h, t + lag - 1] if t else 2, m.backup[h, t] if battery else 0
        m.rows.add(m.store[h, t + lag] == 0.95 * before + m.power[h, t] + extra - 1)
    m.feeder = pyo.Constraint(m.t, rule=lambda m, t: sum(m.power[:, t]) <= 0.5 * most.sum())
    energy = sum(
        price[t] * m.power[h, t] + 2.5 * battery * m.backup[h, t] for h, t in m.units * m.t
    )
    m.cost = pyo.Objective(expr=energy + sum(m.on[:].penalty))
    return m
