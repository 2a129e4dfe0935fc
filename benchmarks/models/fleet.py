"""A day of thirty on/off heat pumps on one feeder, in quarter hours.

Each room must stay within its comfort bounds. All want to heat in the cheap hours, where the feeder
limit binds.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_tvint import TVControl

BEST, BOUND, RELAXED = 175.9326, 170.0818, None
ORIGIN = (
    "BEST: tvint_tr; not proved. Without it, 176.5953609: column generation and repeated dives; "
    "it may not be optimal, as the master LP gives 173.94. BOUND: HiGHS 1.16 on tvint.mip (one "
    "thread, mip_rel_gap 1e-6) after 60 s, without any feasible schedule."
)

HOUR = np.arange(96) / 4
PRICE = (
    0.27 - 0.07 * np.cos(np.pi * (HOUR - 3) / 12) - 0.08 * np.cos(np.pi * (HOUR - 2) / 6)
)  # per kWh
OUTSIDE = 2 - 4 * np.cos(np.pi * (HOUR - 3) / 12)
LOW, HIGH, BETA = 19.5, 22.5, 0.03


def build(units=30):
    random = np.random.default_rng(6)
    power = random.uniform(2, 4, units).round(1)  # kW
    leak = 0.25 / random.uniform(25, 50, units)  # per quarter hour
    gain = leak * random.uniform(40, 55, units)  # K per quarter hour
    first = random.uniform(20.3, 21.7, units)

    m = pyo.ConcreteModel()
    m.t, m.points, m.homes = pyo.RangeSet(0, 95), pyo.RangeSet(0, 96), pyo.RangeSet(0, units - 1)
    m.pump = TVControl(m.homes, time=m.t, levels=[0, 1], beta=BETA, previous=0)
    m.room = pyo.Var(m.homes, m.points, bounds=(LOW, HIGH))
    for h in m.homes:
        m.room[h, 0].fix(first[h])

    @m.Constraint(m.homes, m.t)
    def balance(m, h, t):
        return (
            m.room[h, t + 1]
            == m.room[h, t] + leak[h] * (OUTSIDE[t] - m.room[h, t]) + gain[h] * m.pump[h].u[t]
        )

    m.draw = pyo.Expression(m.t, rule=lambda m, t: sum(power[h] * m.pump[h].u[t] for h in m.homes))
    m.feeder = pyo.Constraint(m.t, rule=lambda m, t: m.draw[t] <= 0.55 * power.sum())
    energy = sum(0.25 * PRICE[t] * m.draw[t] for t in m.t)
    m.cost = pyo.Objective(expr=energy + sum(m.pump[h].penalty for h in m.homes))
    return m
