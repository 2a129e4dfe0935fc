"""Fish prey and predators into a small box around their steady state, with at most six switches.

Equations and numbers: "Lotka Volterra fishing problem" of mintOC (mintoc.de), after Sager (2005).
The box at the end, the cap on the prey and the limit on switches are our own.
"""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

from pyomo_tvint import TVControl

BEST, BOUND, RELAXED = 1.273806, None, 1.261487
ORIGIN = (
    "BEST: tvint_tr; not proved. Without it, 1.274365199: a beam search over both populations and "
    "the count of switches. RELAXED: IPOPT, without the switching costs and rules."
)

BOX = 0.01


def build(cells=240):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 12))
    m.fishing = TVControl(time=m.t, levels=[0, 1], beta=1e-3, previous=0, max_switches=6)
    m.prey, m.predators = pyo.Var(m.t, bounds=(0, 1.6)), pyo.Var(m.t, bounds=(0, None))
    m.dprey, m.dpredators = DerivativeVar(m.prey), DerivativeVar(m.predators)
    m.prey[0].fix(0.5)
    m.predators[0].fix(0.7)

    @m.Constraint(m.t)
    def prey_growth(m, t):
        return m.dprey[t] == m.prey[t] * (1 - m.predators[t] - 0.4 * m.fishing.u[t])

    @m.Constraint(m.t)
    def predator_growth(m, t):
        return m.dpredators[t] == m.predators[t] * (m.prey[t] - 1 - 0.2 * m.fishing.u[t])

    def distance(m, t):
        return (m.prey[t] - 1) ** 2 + (m.predators[t] - 1) ** 2

    m.last_prey = pyo.Constraint(expr=(1 - BOX, m.prey[12], 1 + BOX))
    m.last_predators = pyo.Constraint(expr=(1 - BOX, m.predators[12], 1 + BOX))
    m.tracking = Integral(m.t, wrt=m.t, rule=distance)
    m.cost = pyo.Objective(expr=m.tracking + m.fishing.penalty)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=cells, scheme="BACKWARD")
    return m
