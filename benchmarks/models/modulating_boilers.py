"""A day of electric boilers with buffer tanks on one feeder, in half hours.

Each is off, or modulates between a third and all of its power.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_tvint import TVControl

BEST, BOUND, RELAXED = 339.8845, 338.435, None
ORIGIN = (
    "BEST: tvint_tr; not proved. Without it, 340.846, and BOUND: incumbent and dual bound of "
    "HiGHS 1.16 on tvint.mip after 40 s."
)

HOUR = np.arange(48) / 2
PRICE = 0.26 - 0.08 * np.cos(np.pi * (HOUR - 3) / 12) - 0.07 * np.cos(np.pi * (HOUR - 2) / 6)


def build(units=24):
    random, m = np.random.default_rng(5), pyo.ConcreteModel()
    power, tank = random.uniform(6, 12, units), random.uniform(10, 25, units)  # kW, kWh
    peaks = random.uniform(5, 9, units)
    m.t = pyo.RangeSet(0, 47)

    @m.Block(range(units))
    def house(house, h):
        draw = power[h] * (0.25 + 0.15 * np.cos(np.pi * (HOUR - peaks[h]) / 6))
        house.on = TVControl(time=m.t, levels=[0, 1], beta=0.15, previous=0, min_dwell=2)
        house.power = pyo.Var(m.t, bounds=(0, power[h]))
        house.heat = pyo.Var(range(49), bounds=(0, tank[h]))
        house.heat[0].fix(tank[h] / 2)
        house.rows = pyo.ConstraintList()
        house.rows.add(house.heat[48] >= tank[h] / 2)
        for t in m.t:
            house.rows.add(house.power[t] >= power[h] / 3 * house.on.u[t])
            house.rows.add(house.power[t] <= power[h] * house.on.u[t])
            gain = 0.5 * (house.power[t] - draw[t])
            house.rows.add(house.heat[t + 1] == 0.99 * house.heat[t] + gain)

    m.total = pyo.Expression(m.t, rule=lambda m, t: sum(m.house[:].power[t]))
    m.feeder = pyo.Constraint(m.t, rule=lambda m, t: m.total[t] <= 0.42 * power.sum())
    energy = sum(0.5 * PRICE[t] * m.total[t] for t in m.t)
    m.cost = pyo.Objective(expr=energy + sum(m.house[:].on.penalty))
    return m
