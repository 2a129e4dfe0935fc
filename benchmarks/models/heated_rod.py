"""Heat a rod evenly with two heaters of three stages, without overheating it below them.

Eighty temperatures are too many states for a search through time.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_tvint import TVControl

BEST, BOUND, RELAXED = 0.3285006, None, 0.2873831
ORIGIN = "BEST: tvint_tr with starts=4; not proved. RELAXED: IPOPT, without the TV term."

TARGET, HOTTEST, DIFFUSION, LOSS = 1.0, 1.12, 0.05, 0.4


def build(cells=96, nodes=80):
    m, step, places = pyo.ConcreteModel(), 4 / cells, np.linspace(0, 1, nodes)
    rate = DIFFUSION * step * (nodes - 1) ** 2
    spread = [np.exp(-(((places - centre) / 0.08) ** 2)) for centre in (0.25, 0.7)]
    m.t, m.x = pyo.RangeSet(1, cells), pyo.RangeSet(0, nodes - 1)
    m.heater = TVControl([0, 1], time=m.t, levels=[0, 1, 2], beta=5e-4, previous=0)
    m.heat = pyo.Var(range(cells + 1), m.x, bounds=(None, HOTTEST))
    m.heat[0, :].fix(0)

    @m.Constraint(m.t, m.x)
    def conduction(m, t, x):
        beside = m.heat[t, abs(x - 1)] + m.heat[t, x + 1 if x + 1 < nodes else x - 1]
        source = sum(2.5 * spread[h][x] * m.heater[h].u[t] for h in (0, 1)) - LOSS * m.heat[t, x]
        return m.heat[t, x] == m.heat[t - 1, x] + rate * (beside - 2 * m.heat[t, x]) + step * source

    misfit = sum((m.heat[t, x] - TARGET) ** 2 for t in m.t for x in m.x) * step / nodes
    m.cost = pyo.Objective(expr=misfit + sum(m.heater[:].penalty))
    return m
