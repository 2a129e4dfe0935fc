"""Two days of a compressor station with three equal units that feeds a town through a long pipe.

The pipe stores gas, and its pressure drop follows Weymouth's law. All is in SI units, unscaled.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_tvint import TVControl

BEST, BOUND, RELAXED = 28480.18, None, 27236.97
ORIGIN = (
    "BEST: tvint_tr; not proved. Without it, 29477.0015: a simple fixed schedule, with the rest "
    "by IPOPT; feasible, but not near the optimum. RELAXED: IPOPT, without the switching costs "
    "and rules. SCIP 10 found no schedule in 15 s."
)

HOUR = np.arange(48)
DAILY = 17 * np.cos(np.pi * (HOUR - 2) / 12) + 11 * np.cos(np.pi * (HOUR - 2) / 6)
OFFTAKE = 62 - DAILY + HOUR / 6  # kg/s
PRICE = (0.1 + 0.07 * ((HOUR % 24 >= 7) & (HOUR % 24 < 21)) + 0.01 * np.sin(HOUR / 3)) / 3.6e6
SUCTION, FIRST = 4.0e6, 5.6e6  # Pa
LINE_PACK, RESISTANCE = 0.42, 7.5e8  # kg/Pa, and Pa2/(kg/s)2 of each half of the pipe
ENTHALPY, EXPONENT = 5.9e5, 0.23  # J/kg at suction, and (kappa - 1) / kappa
SURGE, CHOKE, IDLE, RATED = 20, 38, 2.5e5, 4.6e6  # of one unit: kg/s, kg/s, W, W


def build():
    m = pyo.ConcreteModel()
    m.t, m.points = pyo.RangeSet(0, 47), pyo.RangeSet(0, 48)
    m.units = TVControl(time=m.t, levels=range(4), beta=120, previous=2, min_dwell=3)
    m.flow = pyo.Var(m.t, within=pyo.NonNegativeReals)
    m.power = pyo.Var(m.t, within=pyo.NonNegativeReals)
    m.outlet = pyo.Var(m.t, bounds=(SUCTION, 7.0e6))
    m.middle = pyo.Var(m.points, bounds=(SUCTION, 7.0e6))
    m.town = pyo.Var(m.t, bounds=(4.5e6, None))
    m.start = pyo.Constraint(expr=m.middle[0] == FIRST)
    m.refill = pyo.Constraint(expr=m.middle[48] >= FIRST)
    m.rows = pyo.ConstraintList()
    for t in m.t:
        running, middle = m.units.u[t], m.middle[t + 1]
        head = ENTHALPY * ((m.outlet[t] / SUCTION) ** EXPONENT - 1)
        m.rows.add(LINE_PACK * (middle - m.middle[t]) == 3600 * (m.flow[t] - OFFTAKE[t]))
        m.rows.add(m.outlet[t] == pyo.sqrt(middle**2 + RESISTANCE * m.flow[t] ** 2))
        m.rows.add(m.town[t] == pyo.sqrt(middle**2 - RESISTANCE * OFFTAKE[t] ** 2))
        m.rows.add(m.power[t] == IDLE * running + m.flow[t] * head / 0.8)
        m.rows.add(m.flow[t] >= SURGE * running)
        m.rows.add(m.flow[t] <= CHOKE * running)
        m.rows.add(m.power[t] <= RATED * running)
    energy = sum(3600 * PRICE[t] * m.power[t] for t in m.t)
    m.cost = pyo.Objective(expr=energy + m.units.penalty)
    return m
