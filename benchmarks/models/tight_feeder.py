"""Forty on/off heat pumps of different sizes, on a feeder that can barely keep their houses warm.

In most half hours the pumps must fill the feeder to within a fraction of one pump.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_tvint import TVControl

BEST, BOUND, RELAXED = 290.0, 285.28, None
ORIGIN = (
    "BEST: tvint_tr; not proved. BOUND: its decomposition. HiGHS 1.16 on tvint.mip has no feasible "
    "schedule after 25 s."
)


def build(houses=40, cells=48):
    random, angle = np.random.default_rng(3), 2 * np.pi * np.arange(cells) / 48
    price = 0.28 + 0.1 * np.sin(angle - 2 * np.pi * 22 / 48) + random.normal(0, 0.02, cells)
    outside = 2 + 4 * np.sin(angle - 2 * np.pi * 18 / 48)
    power, loss = random.uniform(2, 4, houses).round(1), random.uniform(0.012, 0.02, houses)
    warming, first = loss * random.uniform(45, 55, houses), random.uniform(20.3, 21.7, houses)

    m = pyo.ConcreteModel()
    m.i, m.t = pyo.RangeSet(0, houses - 1), pyo.RangeSet(0, cells - 1)
    rules = {"previous": 0, "switch_cost": {(0, 1): 0.05}, "min_dwell": 2}
    m.pump = TVControl(m.i, time=m.t, levels=[0, 1], **rules)
    m.room = pyo.Var(m.i, range(cells + 1), bounds=(19.5, 22.5))
    for i in m.i:
        m.room[i, 0].fix(first[i])

    @m.Constraint(m.i, m.t)
    def heat(m, i, t):
        gain = loss[i] * (outside[t] - m.room[i, t]) + warming[i] * m.pump[i].u[t]
        return m.room[i, t + 1] == m.room[i, t] + gain

    load = [sum(power[i] * m.pump[i].u[t] for i in m.i) for t in m.t]
    m.warm_end = pyo.Constraint(m.i, rule=lambda m, i: m.room[i, cells] >= 20.3)
    m.feeder = pyo.Constraint(m.t, rule=lambda m, t: load[t] <= 0.42 * power.sum())
    energy = sum(0.5 * price[t] * load[t] for t in m.t)
    m.cost = pyo.Objective(expr=energy + sum(m.pump[:].penalty))
    return m
