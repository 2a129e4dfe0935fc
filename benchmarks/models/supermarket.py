"""Cool two display cases of a supermarket for 700 s with the least mean compressor power.

Equations and numbers: "Supermarket refrigeration system" of mintOC (mintoc.de), day scenario, after
Larsen, Izadi-Zamanabadi and Wisniewski (2007). Here the horizon and the first state are given.
"""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_tvint import TVControl

BEST, BOUND, RELAXED = 11719.17, None, 11286.46
ORIGIN = (
    "BEST: tvint_tr; not proved. Without it, 11769.7042: rounding, then annealing for 40 s, "
    "restarted from its own result. RELAXED: IPOPT, without the TV term. Plain sum-up rounding "
    "gives 12577.17, but breaks a limit by 1.6."
)

HORIZON = 700  # s
DISPLACEMENT = 0.5 * 0.81 * 0.08  # m^3/s of one compressor


def build(cells=175):
    m = pyo.ConcreteModel()
    m.t, m.cases = ContinuousSet(bounds=(0, HORIZON)), pyo.RangeSet(2)
    m.compressors = TVControl(time=m.t, levels=[0, 1, 2], beta=10)
    m.valve = TVControl(m.cases, time=m.t, levels=[0, 1], beta=5)
    m.p = pyo.Var(m.t, bounds=(0.5, 1.7), initialize=1.5)  # suction pressure, bar
    m.goods = pyo.Var(m.t, m.cases, initialize=3.5)  # temperatures, deg C
    m.wall = pyo.Var(m.t, m.cases, initialize=-2.5)
    m.air = pyo.Var(m.t, m.cases, bounds=(2, 5), initialize=3.5)
    m.liquid = pyo.Var(m.t, m.cases, bounds=(0, 1), initialize=0.1)  # kg in the evaporator
    m.dp, m.dgoods, m.dwall = (DerivativeVar(x, wrt=m.t) for x in (m.p, m.goods, m.wall))
    m.dair, m.dliquid = (DerivativeVar(x, wrt=m.t) for x in (m.air, m.liquid))
    m.p[0].fix(1.5)
    for state, first in (m.goods, (3, 4)), (m.wall, (-3, -2)), (m.air, (3, 4)), (m.liquid, (0, 0)):
        for c in m.cases:
            state[0, c].fix(first[c - 1])
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=cells, scheme="FORWARD")

    m.balance = pyo.ConstraintList()
    for t in m.t:
        p, vapour = m.p[t], 0.2  # kg/s from the rest of the shop
        boiling = -4.3544 * p**2 + 29.224 * p - 51.2005
        latent = 1e5 * (0.0217 * p**2 - 0.1704 * p + 2.2988)
        for c in m.cases:
            from_goods = 300 * (m.goods[t, c] - m.air[t, c])  # heat flows, W
            to_wall = 500 * (m.air[t, c] - m.wall[t, c])
            to_liquid = 4000 * m.liquid[t, c] * (m.wall[t, c] - boiling)
            is_open, boiled = m.valve[c].u[t], to_liquid / latent
            filling = is_open * (1 - m.liquid[t, c]) / 40 - (1 - is_open) * boiled
            m.balance.add(m.dgoods[t, c] == -from_goods / (200 * 1000))
            m.balance.add(m.dwall[t, c] == (to_wall - to_liquid) / (260 * 385))
            m.balance.add(m.dair[t, c] == (from_goods + 3000 - to_wall) / (50 * 1000))
            m.balance.add(m.dliquid[t, c] == filling)
            vapour += boiled
        pumped = DISPLACEMENT * m.compressors.u[t] * (4.6073 * p + 0.3798)
        capacity = 5 * (-0.0329 * p**3 + 0.2161 * p**2 - 0.4742 * p + 5.4817)
        m.balance.add(m.dp[t] == (vapour - pumped) / capacity)

    def power(t):
        work = 1e5 * (0.0265 * m.p[t] ** 3 - 0.4346 * m.p[t] ** 2 + 2.4923 * m.p[t] + 1.2189)
        return DISPLACEMENT * m.compressors.u[t] * work

    wear = m.compressors.penalty + sum(valve.penalty for valve in m.valve.values())
    m.cost = pyo.Objective(expr=sum(power(t) for t in list(m.t)[:-1]) / cells + wear)
    return m
