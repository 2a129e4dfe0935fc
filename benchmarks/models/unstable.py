"""Hold x' = x^3 - u near 0.7 with an on/off control that has a minimum dwell time.

Equations and numbers: the unstable system of Buerger et al. (pycombina) and of the CAMINO toolbox,
after Rawlings, Mayne and Diehl, "Model Predictive Control". Here the horizon is twice as long, the
grid is finer, and the dwell time of 0.1 holds for both levels. Left alone, x blows up at t = 0.62.
"""

import pyomo.environ as pyo

from pyomo_tvint import TVControl

BEST, BOUND, RELAXED = 0.01036791, None, 0.007680574
ORIGIN = (
    "BEST: tvint_tr; not proved. Without it, 0.0104256211: rounding, then annealing for 40 s. "
    "RELAXED: IPOPT, without the TV term or the dwell time. Plain sum-up rounding within the "
    "dwell time gives 0.07871770."
)

HORIZON, DWELL = 3.0, 0.1
FIRST, TARGET = 0.9, 0.7


def runge_kutta(x, u, step):
    k1 = x**3 - u
    k2 = (x + step / 2 * k1) ** 3 - u
    k3 = (x + step / 2 * k2) ** 3 - u
    k4 = (x + step * k3) ** 3 - u
    return x + step / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def build(cells=150):
    step = HORIZON / cells
    m = pyo.ConcreteModel()
    m.steps, m.points = pyo.RangeSet(0, cells - 1), pyo.RangeSet(0, cells)
    m.brake = TVControl(time=m.steps, levels=[0, 1], beta=1e-4, min_dwell=round(DWELL / step))
    m.x = pyo.Var(m.points, initialize=TARGET)
    m.x[0].fix(FIRST)

    @m.Constraint(m.steps)
    def advance(m, k):
        return m.x[k + 1] == runge_kutta(m.x[k], m.brake.u[k], step)

    misfit = step * sum((m.x[k] - TARGET) ** 2 for k in m.points)
    m.cost = pyo.Objective(expr=misfit + m.brake.penalty)
    return m
