"""Keep two states small by choosing among three unstable linear systems, above a lower limit.

Equations and numbers: "Egerstedt standard problem" of mintOC (mintoc.de), after Egerstedt, Wardi
and Axelsson (2006). The relaxed optimum slides along the limit. The price on switches is our own.
"""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

from pyomo_tvint import TVControl

BEST, BOUND, RELAXED = 0.9925901, None, 0.9879509
ORIGIN = (
    "BEST: tvint_tr; not proved. Without it, 1.002011344: a DP over squares of the state, 0.004 "
    "wide, that keeps exact states. RELAXED: IPOPT, without the switching costs and rules."
)

MODES = [(1, 0, 0), (0, 1, 0), (0, 0, 1)]


def build(cells=200):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.mode = TVControl(time=m.t, levels=MODES, beta=5e-4)
    m.x, m.y = pyo.Var(m.t), pyo.Var(m.t, bounds=(0.4, None))
    m.dx, m.dy = DerivativeVar(m.x), DerivativeVar(m.y)
    m.x[0].fix(0.5)
    m.y[0].fix(0.5)

    def mixed(t, *rates):
        return sum(m.mode.u[t, i] * rate for i, rate in enumerate(rates))

    @m.Constraint(m.t)
    def first(m, t):
        x, y = m.x[t], m.y[t]
        return m.dx[t] == mixed(t, -x, x + y, x - y)

    @m.Constraint(m.t)
    def second(m, t):
        x, y = m.x[t], m.y[t]
        return m.dy[t] == mixed(t, x + 2 * y, x - 2 * y, x + y)

    m.size = Integral(m.t, wrt=m.t, rule=lambda m, t: m.x[t] ** 2 + m.y[t] ** 2)
    m.cost = pyo.Objective(expr=m.size + m.mode.penalty)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=cells, scheme="FORWARD")
    return m
