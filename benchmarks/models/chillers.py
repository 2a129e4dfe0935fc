"""A summer day of three chillers and a chilled-water store, in half hours.

A chiller's power is quadratic in its part load, and rises with the condenser's temperature, which
rises with the heat that all of them reject.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_tvint import TVControl

BEST, BOUND, RELAXED = 844.1057, 798.3631, 707.1532
ORIGIN = (
    "BEST: tvint_tr; not proved. Without it, 871.3731932: a simple fixed schedule, with the rest "
    "by IPOPT; feasible, but not near the optimum. BOUND: SCIP 10 on tvint.mip after 15 s, with "
    "the incumbent 880.39. RELAXED: IPOPT, without the switching costs and rules."
)

STEP = 0.5  # h
HOUR = STEP * np.arange(48)
DEMAND = 500 + 2300 * np.exp(-(((HOUR - 14.5) / 4.5) ** 2))  # kW
WET_BULB = 21 - 3.5 * np.cos(np.pi * (HOUR - 4) / 12)
PRICE = 0.11 + 0.06 * ((HOUR >= 8) & (HOUR < 21)) + 0.1 * ((HOUR >= 13) & (HOUR < 18))
SIZE, COP = {"A": 1400, "B": 1000, "C": 600}, {"A": 6.1, "B": 5.6, "C": 4.9}  # kW, at full load
CURVE = {"A": (0.24, 0.22, 0.54), "B": (0.19, 0.33, 0.48), "C": (0.12, 0.58, 0.30)}


def build():
    m = pyo.ConcreteModel()
    m.t, m.units = pyo.RangeSet(0, 47), pyo.Set(initialize=list(SIZE))
    m.on = TVControl(m.units, time=m.t, levels=[0, 1], beta=4, previous=0, min_dwell=3)
    m.part_load = pyo.Var(m.units, m.t, bounds=(0, 1))
    m.condenser = pyo.Var(m.t)  # deg C
    m.store = pyo.Var(range(49), bounds=(0, 4000))  # kWh
    m.store[0].fix(1200)
    m.cooling = pyo.Expression(
        m.t, rule=lambda m, t: sum(SIZE[c] * m.part_load[c, t] for c in SIZE)
    )

    @m.Expression(m.t)
    def power(m, t):
        total = 0
        for c, (idle, linear, square) in CURVE.items():
            load = m.part_load[c, t]
            total += SIZE[c] / COP[c] * (idle * m.on[c].u[t] + linear * load + square * load**2)
        return total * (1 + 0.028 * (m.condenser[t] - 29))

    @m.Constraint(m.t)
    def tower(m, t):
        return m.condenser[t] == WET_BULB[t] + 2 + (m.cooling[t] + m.power[t]) / 550

    @m.Constraint(m.t)
    def balance(m, t):
        return m.store[t + 1] == 0.998 * m.store[t] + STEP * (m.cooling[t] - DEMAND[t])

    m.surge = pyo.Constraint(
        m.units, m.t, rule=lambda m, c, t: m.part_load[c, t] >= 0.3 * m.on[c].u[t]
    )
    m.off = pyo.Constraint(m.units, m.t, rule=lambda m, c, t: m.part_load[c, t] <= m.on[c].u[t])
    m.pipe = pyo.Constraint(m.t, rule=lambda m, t: (-900, m.cooling[t] - DEMAND[t], 900))
    m.refill = pyo.Constraint(expr=m.store[48] >= 1200)
    energy = sum(STEP * PRICE[t] * m.power[t] for t in m.t)
    m.cost = pyo.Objective(expr=energy + sum(m.on[c].penalty for c in m.units))
    return m
