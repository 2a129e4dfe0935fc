"""Six crossings of a ferry with three equal generator sets and a battery, in steps of five minutes.

The running sets share the load. Each one's fuel is a Piecewise curve that is not convex, and the
battery's loss grows with the square of its power. Powers are in kW, and fuel is in kg.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_tvint import TVControl

BEST, BOUND, RELAXED = 959.869, None, None
ORIGIN = "BEST: a forward recursion over 400 charges of the battery and 46 loads; not proved."

CROSSING = [120, 120, 120, 850, 1250, 1100, 1050, 1050, 1100, 700, 900, 350, 120, 120]
LOAD, FUEL = [150, 250, 350, 430, 500, 600], [42, 60, 79, 88, 103, 131]  # of one set; kg/h
STEP, LOSS, START = 1 / 12, 1.5e-4, 2.5  # h, 1/kW, kg


def demand(cells):
    t = np.arange(cells)
    return np.resize(CROSSING, cells) * (1 + 0.15 * np.sin(t / 11))  # the tide


def build(cells=84):
    m = pyo.ConcreteModel()
    m.t, m.points = pyo.RangeSet(0, cells - 1), pyo.RangeSet(0, cells)
    m.sets = TVControl(time=m.t, levels=[0, 1, 2, 3], previous=0, beta=START / 2)
    m.each = pyo.Var(m.t, bounds=(LOAD[0], LOAD[-1]), initialize=400)
    m.rate = pyo.Var(m.t, initialize=80)
    m.curve = pyo.Piecewise(m.t, m.rate, m.each, pw_pts=LOAD, f_rule=FUEL, pw_constr_type="EQ")
    m.drawn = pyo.Var(m.t, bounds=(-500, 600), initialize=0)
    m.energy = pyo.Var(m.points, bounds=(60, 260), initialize=160)  # kWh
    m.energy[0].fix()
    wanted = demand(cells)

    @m.Constraint(m.t)
    def bus(m, t):
        return m.sets.u[t] * m.each[t] + m.drawn[t] - LOSS * m.drawn[t] ** 2 == wanted[t]

    @m.Constraint(m.t)
    def battery(m, t):
        return m.energy[t + 1] == m.energy[t] - STEP * m.drawn[t]

    m.recharged = pyo.Constraint(expr=m.energy[cells] >= m.energy[0])
    m.fuel = pyo.Objective(expr=sum(STEP * m.sets.u[t] * m.rate[t] for t in m.t) + m.sets.penalty)
    return m
