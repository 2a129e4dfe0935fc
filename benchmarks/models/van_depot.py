"""A night of electric vans that charge behind one transformer, in quarter hours from 4 pm.

A charger is off, at half or at full power, and only while its van is there. The depot imports what
the vans and the warehouse draw, and pays for its highest import.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_tvint import TVControl

BEST, BOUND, RELAXED = 354.8165, 354.6726, None
ORIGIN = (
    "BEST: tvint_tr; not proved. Without it, 370.7277929, and BOUND: incumbent and dual bound of "
    "HiGHS 1.16 on tvint.mip (one thread, mip_rel_gap 1e-6) after 20 s."
)

STEP, STAGE, EFFICIENCY = 0.25, 5.5, 0.93  # h, kW, -
HOUR = 16 + STEP * np.arange(64)
PRICE = 0.21 + 0.09 * np.cos(np.pi * (HOUR - 16.5) / 10) + 0.015 * np.sin(2.3 * HOUR)  # per kWh
WAREHOUSE = 1.2 + 1.6 * ((HOUR < 20) | (HOUR >= 30))  # kW per van
TRANSFORMER, PEAK_CHARGE = 6.5, 0.3  # kW per van, and per kW


def build(units=24):
    random = np.random.default_rng(16)
    arrives, leaves = random.integers(0, 20, units), random.integers(50, 65, units)
    first, needed = random.uniform(8, 30, units), random.uniform(55, 68, units)  # kWh

    m = pyo.ConcreteModel()
    m.t, m.vans = pyo.RangeSet(0, 63), pyo.RangeSet(0, units - 1)
    m.charger = TVControl(m.vans, time=m.t, levels=[0, 1, 2], beta=0.03, previous=0)
    m.charge = pyo.Var(m.vans, m.t, bounds=(0, 75))
    m.imported = pyo.Var(m.t, bounds=(0, TRANSFORMER * units))
    m.peak = pyo.Var()
    for v in m.vans:
        for t in m.t:
            if not arrives[v] <= t < leaves[v]:
                m.charger[v].u[t].fix(0)

    @m.Constraint(m.vans, m.t)
    def battery(m, v, t):
        before = m.charge[v, t - 1] if t else first[v]
        return m.charge[v, t] == before + STEP * EFFICIENCY * STAGE * m.charger[v].u[t]

    @m.Constraint(m.t)
    def meter(m, t):
        return m.imported[t] == units * WAREHOUSE[t] + sum(
            STAGE * m.charger[v].u[t] for v in m.vans
        )

    m.ready = pyo.Constraint(m.vans, rule=lambda m, v: m.charge[v, 63] >= needed[v])
    m.highest = pyo.Constraint(m.t, rule=lambda m, t: m.peak >= m.imported[t])
    bill = sum(STEP * PRICE[t] * m.imported[t] for t in m.t) + PEAK_CHARGE * m.peak
    m.cost = pyo.Objective(expr=bill + sum(m.charger[v].penalty for v in m.vans))
    return m
