"""The binary Van der Pol problem from mintoc.de: bring the oscillator to rest with three dampers.

It uses Radau collocation; the control is constant on each finite element.
"""

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_tvint import TVControl

DAMPING = (-1, 0.75, -2)


def build(cells=400, beta=1e-3):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=np.linspace(0, 20, cells + 1).tolist())
    m.damper = TVControl(time=m.t, levels=[(1, 0, 0), (0, 1, 0), (0, 0, 1)], beta=beta)
    m.x, m.y, m.unrest = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)
    m.dx, m.dy, m.dunrest = DerivativeVar(m.x), DerivativeVar(m.y), DerivativeVar(m.unrest)
    m.x[0].fix(1)
    m.y[0].fix(0)
    m.unrest[0].fix(0)

    @m.Constraint(m.t)
    def position(m, t):
        return m.dx[t] == m.y[t]

    @m.Constraint(m.t)
    def velocity(m, t):
        damping = sum(c * m.damper.u[t, mode] for mode, c in enumerate(DAMPING))
        return m.dy[t] == damping * (1 - m.x[t] ** 2) * m.y[t] - m.x[t]

    # As a state, the cost is integrated to the collocation's own order.
    @m.Constraint(m.t)
    def running_cost(m, t):
        return m.dunrest[t] == m.x[t] ** 2 + m.y[t] ** 2

    m.cost = pyo.Objective(expr=m.unrest[20] + m.damper.penalty)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=cells, ncp=3)
    return m


if __name__ == "__main__":
    model = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("tvint_tr").solve(model))
    print(f"J = {pyo.value(model.cost):.6f}, F = {model.unrest[20].value:.6f}")
    for start, end, mode in model.damper.segments():
        print(f"{start:6.2f} to {end:6.2f}: damping {DAMPING[mode.index(1)]}")
