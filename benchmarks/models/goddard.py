"""Lift a rocket to a given height on the least fuel, with an engine that is on or off.

Equations and numbers: "Goddart's rocket problem" of mintOC (mintoc.de), after Goddard (1919), in
units of the Earth's radius, its gravity and the launch mass. Full thrust burns mass at the rate 7.
Time is scaled to [0, 1], and the duration is a decision. The drag is limited.
"""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_tvint import TVControl

BEST, BOUND, RELAXED = 0.3728083, None, 0.3689102
ORIGIN = (
    "BEST: tvint_tr; not proved. Without it, 0.37329503: rounding, then annealing for 40 s. "
    "RELAXED: IPOPT, without the TV term. Plain sum-up rounding gives 0.3760039, but breaks the "
    "drag limit by 0.049."
)


def build(cells=150):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.duration = pyo.Var(bounds=(0.05, 0.5), initialize=0.2)
    m.engine = TVControl(time=m.t, levels=[0, 1], beta=2e-4)
    m.radius = pyo.Var(m.t, bounds=(1, None), initialize=lambda m, t: 1 + 0.01 * t)
    m.speed = pyo.Var(m.t, initialize=0.05)
    m.mass = pyo.Var(m.t, bounds=(0.1, 1), initialize=0.8)
    m.dradius, m.dspeed = DerivativeVar(m.radius), DerivativeVar(m.speed)
    m.dmass = DerivativeVar(m.mass)
    m.radius[0].fix(1)
    m.speed[0].fix(0)
    m.mass[0].fix(1)

    @m.Expression(m.t)
    def drag(m, t):
        return 310 * m.speed[t] ** 2 * pyo.exp(-500 * (m.radius[t] - 1))

    @m.Constraint(m.t)
    def forces(m, t):
        push = (3.5 * m.engine.u[t] - m.drag[t]) / m.mass[t]
        return m.dspeed[t] == m.duration * (push - 1 / m.radius[t] ** 2)

    m.climb = pyo.Constraint(m.t, rule=lambda m, t: m.dradius[t] == m.duration * m.speed[t])
    m.burn = pyo.Constraint(m.t, rule=lambda m, t: m.dmass[t] == -7 * m.duration * m.engine.u[t])
    m.drag_limit = pyo.Constraint(m.t, rule=lambda m, t: m.drag[t] <= 0.6)
    m.arrive = pyo.Constraint(expr=m.radius[1] == 1.01)
    m.fuel = pyo.Objective(expr=1 - m.mass[1] + m.engine.penalty)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=cells, scheme="FORWARD")
    return m
