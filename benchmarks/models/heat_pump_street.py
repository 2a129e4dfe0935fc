"""A cold day of twelve houses with two-stage heat pumps on one cable, in half hours.

A pump's COP falls with the lift from the outside air to its floor, which makes the model nonlinear.
The cable cannot keep all houses warm in the evening unless they preheat; slacks pay for the cold.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_tvint import TVControl

BEST, BOUND, RELAXED = 117.5261, 80.25253, 110.8412
ORIGIN = (
    "BEST: tvint_tr; not proved. Without it, 172.4906934: the cable shared out greedily, with the "
    "slacks by IPOPT; feasible, but not near the optimum. BOUND: SCIP 10 on tvint.mip after 15 s, "
    "without any feasible schedule. RELAXED: IPOPT, without the switching costs and rules."
)

STEP = 0.5  # h
HOUR = STEP * np.arange(48)
OUTSIDE = -4 - 4 * np.cos(np.pi * (HOUR - 4) / 12)
PRICE = 0.28 - 0.05 * np.cos(np.pi * (HOUR - 3) / 12) - 0.06 * np.cos(np.pi * (HOUR - 2) / 6)
CABLE = 2.5 - 1.6 * np.exp(-(((HOUR - 18.5) / 2) ** 2))  # kW per house, beside the households
COMFORT = np.where((HOUR >= 6) & (HOUR < 22), 20.5, 18.5)


def build(units=12):
    random = np.random.default_rng(18)
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(0, 47)

    @m.Block(range(units))
    def house(b, _):
        loss = random.uniform(0.16, 0.26)  # kW/K
        stage, slab = round(7 * loss, 1), random.uniform(3.5, 6)  # kW, kWh/K
        b.pump = TVControl(time=m.t, levels=[0, 1, 2], beta=0.04, previous=1)
        b.floor, b.room = pyo.Var(range(49), bounds=(15, 33)), pyo.Var(range(49))
        b.cold = pyo.Var(m.t, within=pyo.NonNegativeReals)
        b.floor[0].fix(25)
        b.room[0].fix(random.uniform(20, 21))
        b.draw = pyo.Expression(m.t, rule=lambda b, t: stage * b.pump.u[t])
        b.rows = pyo.ConstraintList()
        for t in m.t:
            cop = 0.42 * (b.floor[t] + 281) / (b.floor[t] + 13 - OUTSIDE[t])
            rising, lost = 1.1 * (b.floor[t] - b.room[t]), loss * (b.room[t] - OUTSIDE[t])
            b.rows.add(slab * (b.floor[t + 1] - b.floor[t]) == STEP * (cop * b.draw[t] - rising))
            b.rows.add(3 * (b.room[t + 1] - b.room[t]) == STEP * (rising - lost + 0.3))
            b.rows.add(b.room[t + 1] + b.cold[t] >= COMFORT[t])
        b.rows.add(b.floor[48] >= 24)
        running = sum(STEP * (PRICE[t] * b.draw[t] + 0.6 * b.cold[t]) for t in m.t)
        b.cost = pyo.Expression(expr=running + b.pump.penalty)

    m.cable = pyo.Constraint(m.t, rule=lambda m, t: sum(m.house[:].draw[t]) <= units * CABLE[t])
    m.cost = pyo.Objective(expr=sum(m.house[:].cost))
    return m
