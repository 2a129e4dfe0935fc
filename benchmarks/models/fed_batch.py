"""Make the most product in four hours of an exothermic reaction A + B -> C, by dosing B.

The feed is continuous, and the cooling water is on or off. Heat speeds the reaction up, and the
decay of the product even more. Unreacted B is limited, as it would run away if the cooling failed.
"""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_tvint import TVControl

BEST, BOUND, RELAXED = 2.683599, None, 2.704292
ORIGIN = (
    "BEST: tvint_tr; not proved. Without it, 2.574785116: a simple fixed schedule, with the rest "
    "by IPOPT; feasible, but not near the optimum. RELAXED: IPOPT, without the switching costs "
    "and rules."
)

FEED = 5  # kmol/m3 of B
HEATING, JACKET, WATER = 28, 1.6, 290  # K m3/kmol, m3/h, K


def build(cells=60):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 4))
    m.cooling = TVControl(time=m.t, levels=[0, 1], beta=0.004, previous=0, min_dwell=0.13)
    m.feed = pyo.Var(m.t, bounds=(0, 0.5), initialize=0.1)  # m3/h
    m.volume = pyo.Var(m.t, bounds=(1, 1.7), initialize=1)  # m3
    m.temperature = pyo.Var(m.t, bounds=(300, 345), initialize=325)
    m.species = pyo.Set(initialize=["A", "B", "C"])
    m.amount = pyo.Var(m.species, m.t, initialize=0.5)  # kmol
    m.dvolume, m.dtemperature = DerivativeVar(m.volume), DerivativeVar(m.temperature)
    m.damount = DerivativeVar(m.amount, wrt=m.t)

    def arrhenius(activation, t):
        return pyo.exp(activation * (1 / 330 - 1 / m.temperature[t]))

    @m.Expression(m.t)
    def reaction(m, t):
        return 2.2 * arrhenius(5500, t) * m.amount["A", t] * m.amount["B", t] / m.volume[t]

    @m.Constraint(m.species, m.t)
    def moles(m, s, t):
        decay = 0.03 * arrhenius(11000, t) * m.amount["C", t]
        rate = m.reaction[t]
        return m.damount[s, t] == {"A": -rate, "B": FEED * m.feed[t] - rate, "C": rate - decay}[s]

    @m.Constraint(m.t)
    def heat(m, t):
        removed = JACKET * m.cooling.u[t] * (m.temperature[t] - WATER)
        mixing = m.feed[t] * (298 - m.temperature[t])
        return m.volume[t] * m.dtemperature[t] == HEATING * m.reaction[t] + mixing - removed

    m.filling = pyo.Constraint(m.t, rule=lambda m, t: m.dvolume[t] == m.feed[t])
    m.safety = pyo.Constraint(m.t, rule=lambda m, t: m.amount["B", t] <= 0.45 * m.volume[t])
    m.first = pyo.ConstraintList()
    for s, amount in zip(m.species, (3, 0, 0), strict=True):
        m.first.add(m.amount[s, 0] == amount)
    m.first.add(m.volume[0] == 1)
    m.first.add(m.temperature[0] == 320)
    m.product = pyo.Objective(expr=m.amount["C", 4] - m.cooling.penalty, sense=pyo.maximize)
    collocation = pyo.TransformationFactory("dae.collocation")
    collocation.apply_to(m, nfe=cells, ncp=3, scheme="LAGRANGE-RADAU")
    collocation.reduce_collocation_points(m, var=m.feed, ncp=1, contset=m.t)
    return m
