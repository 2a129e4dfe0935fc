"""A month of a biogas plant that runs two engines in the dear hours, for the greatest profit.

The digester fills a gas holder at a steady rate. The engines' heat serves a village from a store.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_tvint import TVControl

BEST, BOUND, RELAXED = 56028.39, 56148.05, None
ORIGIN = (
    "BEST: tvint_tr; not proved. Without it, 55747.4727, and BOUND: incumbent and dual bound of "
    "HiGHS 1.16 on tvint.mip (one thread, mip_rel_gap 1e-6) after 20 s."
)

ENGINES = {"small": (0.55, 0.39, 14), "large": (1.5, 0.43, 42)}  # MW, efficiency, cost of a start
DIGESTER = 1.9  # MW of gas


def build(hours=720):
    hour, noise = np.arange(hours), np.random.default_rng(15).normal(size=(2, hours))
    daily = 15 * np.cos(np.pi * (hour - 1) / 12) + 22 * np.cos(np.pi * (hour - 2) / 6)
    price = 92 - daily + 24 * np.sin(hour / 37) - 17 * (hour % 168 >= 120) + 9 * noise[0]
    village = 0.62 + 0.2 * np.cos(np.pi * (hour - 7) / 12) + 0.2 * np.sin(hour / 90)
    village += 0.03 * noise[1]

    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(0, hours - 1)
    m.site = pyo.Block()

    @m.site.Block(list(ENGINES))
    def engine(b, name):
        size, efficiency, start = ENGINES[name]
        b.on = TVControl(
            time=m.t, levels=[0, 1], previous=0, switch_cost={(0, 1): start}, min_dwell={1: 2}
        )
        b.power = pyo.Var(m.t, bounds=(0, size))
        b.gas = pyo.Expression(
            m.t, rule=lambda b, t: (0.1 * size * b.on.u[t] + 0.9 * b.power[t]) / efficiency
        )
        b.least = pyo.Constraint(m.t, rule=lambda b, t: b.power[t] >= 0.5 * size * b.on.u[t])
        b.most = pyo.Constraint(m.t, rule=lambda b, t: b.power[t] <= size * b.on.u[t])

    engines = list(m.site.engine.values())
    m.holder, m.store = pyo.Var(m.t, bounds=(2, 24)), pyo.Var(m.t, bounds=(0, 6))  # MWh
    m.flared, m.dumped, m.oil = (pyo.Var(m.t, within=pyo.NonNegativeReals) for _ in range(3))
    m.burnt = pyo.Expression(m.t, rule=lambda m, t: sum(b.gas[t] for b in engines))

    @m.Constraint(m.t)
    def gas(m, t):
        return m.holder[t] == (m.holder[t - 1] if t else 12) + DIGESTER - m.burnt[t] - m.flared[t]

    @m.Constraint(m.t)
    def heat(m, t):
        gain = 0.42 * m.burnt[t] + m.oil[t] - m.dumped[t] - village[t]
        return m.store[t] == 0.997 * (m.store[t - 1] if t else 3) + gain

    m.refill = pyo.Constraint(expr=m.holder[hours - 1] >= 12)
    sales = sum(price[t] * b.power[t] - 6 * b.on.u[t] for b in engines for t in m.t)
    costs = 105 * sum(m.oil.values()) + sum(b.on.penalty for b in engines)
    m.profit = pyo.Objective(expr=sales - costs, sense=pyo.maximize)
    return m
