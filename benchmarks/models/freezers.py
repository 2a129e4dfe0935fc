"""Twelve hours of the freezers of three shops under one contract for power, in ten minutes.

Each has two temperatures, of its air and its goods, and a compressor with least run and rest times.
The contract is tighter during a call for demand response, and each shop has a fuse of its own.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_tvint import TVControl

BEST, BOUND, RELAXED = 34.54593, 33.60283, None
ORIGIN = (
    "BEST: tvint_tr; not proved. Without it, 34.71061453: a DP for one freezer after the other, "
    "with rising prices on overloads. BOUND: HiGHS 1.16 on tvint.mip (one thread, mip_rel_gap "
    "1e-6) after 20 s, without any feasible schedule."
)

STEP = 1 / 6  # h
HOUR = 10 + STEP * np.arange(72)
PRICE = 0.24 - 0.06 * np.cos(np.pi * (HOUR - 13) / 6)  # per kWh
SHARE = np.where((HOUR >= 17) & (HOUR < 18.5), 0.34, 0.62)  # of the installed power


def add_freezer(b, time, random):
    b.rating = pyo.Param(initialize=round(random.uniform(1.2, 2.6), 1))  # kW
    leak = random.uniform(0.09, 0.12)  # per hour
    pull = leak * random.uniform(90, 110)  # K/h
    b.compressor = TVControl(time=time, levels=[0, 1], beta=0.01, min_dwell={0: 2, 1: 3})
    b.air, b.goods = pyo.Var(range(73), bounds=(-27, -16)), pyo.Var(range(73), bounds=(None, -19))
    b.air[0].fix(random.uniform(-22, -20))
    b.goods[0].fix(-20.5)

    @b.Constraint(time)
    def air_balance(b, t):
        gain = leak * (21 - b.air[t]) + 1.5 * (b.goods[t] - b.air[t])
        return b.air[t + 1] == b.air[t] + STEP * (gain - pull * b.compressor.u[t])

    @b.Constraint(time)
    def goods_balance(b, t):
        return b.goods[t + 1] == b.goods[t] + STEP * 0.4 * (b.air[t] - b.goods[t])

    b.restore = pyo.Constraint(expr=b.goods[72] <= -20)


def build(shops=3):
    random = np.random.default_rng(17)
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(0, 71)

    @m.Block(range(shops))
    def shop(s, _):
        s.freezer = pyo.Block(range(6), rule=lambda b, _: add_freezer(b, m.t, random))
        own = list(s.freezer.values())
        s.installed = pyo.Expression(expr=sum(b.rating for b in own))
        s.draw = pyo.Expression(
            m.t, rule=lambda s, t: sum(b.rating * b.compressor.u[t] for b in own)
        )
        s.fuse = pyo.Constraint(m.t, rule=lambda s, t: s.draw[t] <= 0.8 * s.installed)
        s.wear = pyo.Expression(expr=sum(b.compressor.penalty for b in own))

    @m.Constraint(m.t)
    def contract(m, t):
        return sum(m.shop[:].draw[t]) <= SHARE[t] * sum(m.shop[:].installed)

    energy = sum(STEP * PRICE[t] * s.draw[t] for s in m.shop.values() for t in m.t)
    m.cost = pyo.Objective(expr=energy + sum(m.shop[:].wear))
    return m
