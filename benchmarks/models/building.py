"""Two winter days of a house with a three-stage heat pump and floor heating, in quarter hours.

The states are the temperatures of floor, air and walls. Leaving the comfort band is paid for by
slacks.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_tvint import TVControl

BEST, BOUND, RELAXED = 20.90435, 20.76082, None
ORIGIN = (
    "BEST: tvint_tr; not proved. Without it, 20.94300784, and BOUND: incumbent and dual bound of "
    "HiGHS 1.16 on tvint.mip (one thread, mip_rel_gap 1e-6) after 60 s."
)

STEP = 0.25  # h
HOUR = STEP * np.arange(193)
CLOCK = HOUR % 24
OUTSIDE = 1 - 4 * np.cos(np.pi * (HOUR - 3) / 12) - HOUR / 20
SUN = 1.5 * np.maximum(0, -np.cos(np.pi * HOUR / 12)) ** 2  # kW
PRICE = 0.22 + 0.10 * ((CLOCK >= 6) & (CLOCK < 22)) + 0.14 * ((CLOCK >= 17) & (CLOCK < 20))
COP = 3.1 + 0.08 * OUTSIDE
LOWEST = np.where((CLOCK >= 6) & (CLOCK < 23), 20.5, 18.5)


def build():
    m = pyo.ConcreteModel()
    m.t, m.points = pyo.RangeSet(0, 191), pyo.RangeSet(0, 192)
    m.pump = TVControl(time=m.t, levels=[0, 1, 2, 3], beta=0.08, previous=1, min_dwell=2)
    m.floor, m.air, m.wall = pyo.Var(m.points), pyo.Var(m.points), pyo.Var(m.points)
    m.too_cold = pyo.Var(m.points, within=pyo.NonNegativeReals)
    m.too_warm = pyo.Var(m.points, within=pyo.NonNegativeReals)
    m.floor[0].fix(24)
    m.air[0].fix(20.5)
    m.wall[0].fix(18)
    m.from_floor = pyo.Expression(m.t, rule=lambda m, t: 1.1 * (m.floor[t] - m.air[t]))  # kW
    m.to_wall = pyo.Expression(m.t, rule=lambda m, t: 1.0 * (m.air[t] - m.wall[t]))

    @m.Constraint(m.t)
    def floor_balance(m, t):
        return 4 * (m.floor[t + 1] - m.floor[t]) == STEP * (3 * m.pump.u[t] - m.from_floor[t])

    @m.Constraint(m.t)
    def air_balance(m, t):
        gain = m.from_floor[t] + SUN[t] - m.to_wall[t] - 0.11 * (m.air[t] - OUTSIDE[t])
        return 1.2 * (m.air[t + 1] - m.air[t]) == STEP * gain

    @m.Constraint(m.t)
    def wall_balance(m, t):
        return 12 * (m.wall[t + 1] - m.wall[t]) == STEP * (
            m.to_wall[t] - 0.14 * (m.wall[t] - OUTSIDE[t])
        )

    m.lower = pyo.Constraint(m.points, rule=lambda m, t: m.air[t] + m.too_cold[t] >= LOWEST[t])
    m.upper = pyo.Constraint(m.points, rule=lambda m, t: m.air[t] - m.too_warm[t] <= 22.5)
    energy = sum(STEP * PRICE[t] * 3 * m.pump.u[t] / COP[t] for t in m.t)
    discomfort = sum(STEP * (1.5 * m.too_cold[t] + 0.5 * m.too_warm[t]) for t in m.points)
    m.cost = pyo.Objective(expr=energy + discomfort + m.pump.penalty)
    return m
