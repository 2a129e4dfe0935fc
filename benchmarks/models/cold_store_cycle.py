"""A typical summer week of a frozen-food store with three compressor stages, in hours.

The week repeats: it ends at the temperature at which it began, and that temperature is free.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_tvint import TVControl

BEST, BOUND, RELAXED = 2019.764707, 2019.663, None
ORIGIN = "The schedule and the bound of tvint_tr's recursion. HiGHS 1.16 has 2025.6 after 60 s."

HOUR = 24 * 7 * 26 + np.arange(168)  # a week in July
NOISE = np.random.default_rng(8).normal(size=(2, 168))
OUTSIDE = (
    11 - 10 * np.cos(np.pi * (HOUR - 400) / 4380) - 5 * np.cos(np.pi * (HOUR - 3) / 12) + NOISE[0]
)
DAY = (HOUR // 24 % 7 < 5) & (HOUR % 24 >= 7) & (HOUR % 24 < 20)
PRICE = 0.14 + 0.08 * DAY + 0.01 * NOISE[1]  # per kWh
COP = 2.6 - 0.045 * OUTSIDE
GOODS = 25 + 35 * DAY  # kW of heat from doors and fresh goods
STAGE, WALLS, CAPACITY = 90, 2.2, 320  # kW, kW/K, kWh/K
LOW, HIGH, BETA = -24, -20, 1.5


def build():
    m = pyo.ConcreteModel()
    m.t, m.points = pyo.RangeSet(0, 167), pyo.RangeSet(0, 168)
    m.stages = TVControl(time=m.t, levels=[0, 1, 2, 3], beta=BETA)
    m.temperature = pyo.Var(m.points, bounds=(LOW, HIGH))
    m.cycle = pyo.Constraint(expr=m.temperature[168] == m.temperature[0])

    @m.Constraint(m.t)
    def balance(m, t):
        heat = WALLS * (OUTSIDE[t] - m.temperature[t]) + GOODS[t] - STAGE * m.stages.u[t]
        return m.temperature[t + 1] == m.temperature[t] + heat / CAPACITY

    energy = sum(PRICE[t] * STAGE / COP[t] * m.stages.u[t] for t in m.t)
    m.cost = pyo.Objective(expr=energy + m.stages.penalty)
    return m
